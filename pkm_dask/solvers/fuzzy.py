"""Fuzzy c-means: alternate the two halves of eq. 4."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.events import Iteration
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.fuzzy import FuzzyStep, fuzzy_step
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.soft import SoftSums, random_probabilities, soft_sums
from pkm_dask.solvers.progress import Problem, Progress, Purpose
from pkm_dask.solvers.refill import refill


def _random_sums(block: Block, *, n_clusters: int, seed: int, m: float, moments: Moments) -> SoftSums:
    memberships = random_probabilities(len(block.X), n_clusters, np.float64, block.rng(seed, Purpose.START))
    return soft_sums(block.X, block.weights, memberships**m, moments)


def _step_rows(block: Block, *, centers: Array, mean: Array, m: float) -> FuzzyStep:
    return fuzzy_step(block.X, block.weights, centers, mean, m)


@dataclass(frozen=True, kw_only=True)
class Fuzzy(Progress):
    phase = "fuzzy"

    masses: Array

    @classmethod
    def start(cls, problem: Problem, centers: Array | None) -> Self:
        """From random memberships, or from the given centres."""
        settings, moments = problem.settings, problem.moments
        if centers is None:
            draw = partial(
                _random_sums,
                n_clusters=settings.n_clusters,
                seed=settings.seed,
                m=settings.m,
                moments=moments,
            )
            centers = problem.sweeper.summarize("start", draw).centers(moments, moments.mean)
        return cls(centers=centers, masses=np.zeros(len(centers)))

    def step(self, problem: Problem) -> Self:
        settings, moments, before = problem.settings, problem.moments, self.centers
        step_rows = partial(_step_rows, centers=before, mean=moments.mean, m=settings.m)
        taken = problem.sweeper.summarize("memberships", step_rows)
        empty = taken.sums.masses == 0
        centers = refill(
            problem, taken.sums.centers(moments, before), empty & ~empty.all(), moments.resolution
        )
        # J is nearly flat where a random start leaves the centres, all close to the mean. So compare their
        # move with their distance from it, not J with J.
        move = np.sqrt(np.square(centers - before).sum(axis=1).max())
        extent = np.sqrt(np.square(centers - moments.mean).sum(axis=1).mean())
        is_over = bool(move <= settings.tol * extent + moments.resolution)
        return self.stepped(is_over=is_over, centers=centers, masses=taken.sizes, objective=taken.objective)

    def event(self) -> Iteration:
        return Iteration(
            self.phase, self.iteration, self.objective, tuple(self.masses.tolist()), soft_share=1.0
        )
