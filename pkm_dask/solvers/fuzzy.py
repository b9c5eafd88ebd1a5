"""Fuzzy c-means: alternate the two halves of eq. 4.

From a sampled start on large data, most of the steps are taken on the sample, and each full pass corrects it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.soft import SoftSums, random_probabilities
from pkm_dask.engine.blocks import Block
from pkm_dask.events import Iteration
from pkm_dask.kernels.soft.fuzzy_step import FuzzyStep, fuzzy_step
from pkm_dask.kernels.soft.sums import soft_sums
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.phase import Outcome, Phase, Problem
from pkm_dask.solvers.sampling import SampleSize, joined

_LEAST_SAMPLES = 8
_PASSES_ON_A_SAMPLE, _MOST_STEPS = 2, 400


def _random_sums(block: Block, *, n_clusters: int, seed: int, m: float, moments: Moments) -> SoftSums:
    memberships = random_probabilities(
        len(block.rows), n_clusters, np.float64, block.rng(seed, Purpose.START)
    )
    return soft_sums(block.rows, block.weights, memberships**m, moments.mean)


def _step_rows(block: Block, *, centers: Array, mean: Array, m: float) -> FuzzyStep:
    return fuzzy_step(block.rows, block.weights, centers, mean, m)


def uses_sample(problem: Problem) -> bool:
    settings, size = problem.settings, SampleSize.of_problem(problem)
    is_large = problem.moments.n_weighted >= _LEAST_SAMPLES * size.drawn and not size.is_for_tree
    return settings.solver == "fcm" and settings.init == "sample" and settings.tol > 0 and is_large


def _has_settled(before: Array, after: Array, moments: Moments, tol: float, dtype: np.dtype[Any]) -> bool:
    # J is nearly flat where a random start leaves the centres, all close to the mean. So compare their move
    # with their distance from it, not J with J.
    move = np.sqrt(np.square(after - before).sum(axis=1).max())
    offsets = np.square(after - moments.allowed(moments.mean[None])).sum(axis=1)
    rounding = np.finfo(dtype).eps * max(moments.spread, np.sqrt(offsets.max()))
    return bool(move <= tol * np.sqrt(offsets.mean()) + moments.resolution + rounding)


def _look_ahead(
    blocks: list[Block],
    *,
    centers: Array,
    exact: SoftSums | None,
    moments: Moments,
    settings: Settings,
    n_steps: int,
) -> Array:
    """Iterate on the sample, whose sums are shifted to be the `exact` ones at these centres."""
    sample, shift = joined(blocks), SoftSums.zero(*centers.shape)
    for step in range(n_steps):
        sums = fuzzy_step(sample.rows, sample.weights, centers, moments.mean, settings.m).sums
        if exact and not step:
            shift = SoftSums(exact.sums - sums.sums, exact.masses - sums.masses)
        sums += shift
        if not (sums.masses > 0).all():
            break
        before, centers = centers, sums.centers(moments, centers)
        if _has_settled(before, centers, moments, settings.tol / 4, sample.rows.dtype):
            break
    return centers


def _ahead(problem: Problem, centers: Array, exact: SoftSums | None, n_failures: int) -> Array | None:
    """Each failure quarters the steps."""
    if not problem.sample:
        return None
    affordable = _PASSES_ON_A_SAMPLE * problem.moments.n_weighted // SampleSize.of_problem(problem).drawn
    if (n_steps := min(affordable, _MOST_STEPS) // 4**n_failures) < 2:
        return None
    look = partial(
        _look_ahead,
        centers=centers,
        exact=exact,
        moments=problem.moments,
        settings=problem.settings,
        n_steps=n_steps,
    )
    return problem.sample.executor.gather(problem.sample.with_all("look-ahead", [look]))[0]


@dataclass(frozen=True, kw_only=True)
class Fuzzy(Phase):
    phase = "fuzzy"

    masses: Array
    sure_centers: Array | None = None
    """While `centers` come from the sample: those of the plain step, which cannot raise J."""
    n_failures: int = 0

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
        elif (ahead := _ahead(problem, centers, None, 0)) is not None:
            centers = ahead
        return cls(centers=centers, masses=np.zeros(len(centers)))

    def step(self, problem: Problem) -> Self:
        settings, moments, before = problem.settings, problem.moments, self.centers
        step_rows = partial(_step_rows, centers=before, mean=moments.mean, m=settings.m)
        taken = problem.sweeper.summarize("memberships", step_rows)
        if self.sure_centers is not None and taken.objective > self.objective * (1 + 1e-7):
            return self.stepped(centers=self.sure_centers, sure_centers=None, n_failures=self.n_failures + 1)
        empty = taken.sums.masses == 0
        centers = refill(
            problem, taken.sums.centers(moments, before), empty & ~empty.all(), moments.resolution
        )
        is_over = _has_settled(before, centers, moments, settings.tol, problem.sweeper.blocks.dtype)
        ahead = None if is_over or empty.any() else _ahead(problem, before, taken.sums, self.n_failures)
        return self.stepped(
            is_over=is_over,
            centers=centers if ahead is None else ahead,
            sure_centers=None if ahead is None else centers,
            masses=taken.sizes,
            objective=taken.objective,
        )

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers if self.sure_centers is None else self.sure_centers, self.objective)

    def event(self) -> Iteration:
        return Iteration(
            self.phase, self.iteration, self.objective, tuple(self.masses.tolist()), soft_share=1.0
        )
