"""Fuzzy c-means: alternate the two halves of eq. 4."""

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.fuzzy import FuzzyStep, fuzzy_step
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.soft import SoftSums, random_probabilities, soft_sums
from pkm_dask.solvers.progress import Phase, Problem, Progress, Purpose, sizes_of
from pkm_dask.solvers.refill import refill


def _random_sums(block: Block, *, n_clusters: int, seed: int, m: float, moments: Moments) -> SoftSums:
    memberships = random_probabilities(len(block.X), n_clusters, np.float64, block.rng(seed, Purpose.START))
    return soft_sums(block.X, block.weights, memberships**m, moments)


def _step_rows(block: Block, *, centers: Array, mean: Array, m: float) -> FuzzyStep:
    return fuzzy_step(block.X, block.weights, centers, mean, m)


def random_centers(problem: Problem) -> Array:
    settings, moments = problem.settings, problem.moments
    sums = problem.sweeper.summarize(
        "start",
        _random_sums,
        n_clusters=settings.n_clusters,
        seed=settings.seed,
        m=settings.m,
        moments=moments,
    )
    return sums.centers(moments, moments.mean)


def step(problem: Problem, progress: Progress) -> Progress:
    settings, moments, before = problem.settings, problem.moments, progress.centers
    taken = problem.sweeper.summarize(
        "memberships", _step_rows, centers=before, mean=moments.mean, m=settings.m
    )
    empty = taken.sums.masses == 0
    centers = refill(problem, taken.sums.centers(moments, before), empty & ~empty.all(), moments.resolution)
    # J is nearly flat where a random start leaves the centres, all close to the mean. So compare their
    # move with their distance from it, not J with J.
    move = np.sqrt(np.square(centers - before).sum(axis=1).max())
    extent = np.sqrt(np.square(centers - moments.mean).sum(axis=1).mean())
    converged = bool(move <= settings.tol * extent + moments.resolution)
    return progress.stepped(
        phase=Phase.DONE if converged else Phase.FUZZY,
        converged=converged,
        centers=centers,
        sizes=sizes_of(taken.sizes),
        objective=taken.objective,
        soft_share=1.0,
    )
