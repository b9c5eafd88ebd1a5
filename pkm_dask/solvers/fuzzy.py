"""Fuzzy c-means: alternate the two halves of eq. 4.

From a sampled start on large data, most of the steps are taken on the sample, and each full pass corrects it.

A pass that finds J higher goes back to the plain step. An entry costs one power, which is a few products if 1
/ (m - 1) is whole, as at m = 2, 1.5 or 1.1.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.soft import SoftSums, random_probabilities
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.soft.fuzzy_step import FuzzyStep, fuzzy_step
from pkm_dask.kernels.soft.memberships import memberships_of
from pkm_dask.kernels.soft.sums import soft_sums
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.labelling import Labelled
from pkm_dask.solvers.methods import Method
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.phase import Outcome, Phase, Problem, Terms
from pkm_dask.solvers.sampling import joined

# A cluster has merged with another if its rows belong to both within this share. Memberships are flat if the
# largest is typically below this many times 1 / K.
_MERGED, _FLAT = 0.02, 1.2
_NOISE = 1e-5


def _random_sums(block: Block, *, terms: Terms) -> SoftSums:
    settings, rng = terms.settings, block.rng(terms.settings.seed, Purpose.START)
    memberships = random_probabilities(len(block.rows), settings.n_clusters, np.float64, rng)
    return soft_sums(block.rows, block.weights, memberships**settings.m, terms.moments.mean)


def _step_rows(block: Block, *, centers: Array, origin: Moments, m: float) -> FuzzyStep:
    return fuzzy_step(block.rows, block.weights, centers, origin.mean, m)


def _origin_among(centers: Array, terms: Terms) -> Moments:
    """Sums are taken about the centres' median, since one wild cell can carry the mean far from all rows."""
    return replace(terms.moments, mean=np.median(centers, axis=0))


def _has_settled(before: Array, after: Array, tol: float, dtype: np.dtype[Any], terms: Terms) -> bool:
    # J is nearly flat where a random start leaves the centres, all close to the mean. So compare their move
    # with their distance from it, not J with J.
    moments, move = terms.moments, np.sqrt(np.square(after - before).sum(axis=1).max())
    offsets = np.square(after - terms.geometry.constrain(moments.mean[None])).sum(axis=1)
    rounding = np.finfo(dtype).eps * max(moments.spread, np.sqrt(offsets.max()))
    return bool(move <= tol * np.sqrt(offsets.mean()) + moments.resolution + rounding)


def _look_ahead(
    blocks: list[Block], *, centers: Array, exact: SoftSums | None, n_steps: int, terms: Terms
) -> Array:
    """Iterate on the sample, whose sums are shifted to be the `exact` ones at these centres."""
    sample, shift, origin = joined(blocks), SoftSums.zero(*centers.shape), _origin_among(centers, terms)
    for step in range(n_steps):
        sums = _step_rows(sample, centers=centers, origin=origin, m=terms.settings.m).sums
        if exact and not step:
            shift = SoftSums(exact.sums - sums.sums, exact.masses - sums.masses)
        sums += shift
        if not (sums.masses > 0).all():
            break
        before, centers = centers, sums.centers(origin, terms.geometry, centers)
        if _has_settled(before, centers, terms.plan.tol / 4, sample.rows.dtype, terms):
            break
    return centers


def _ahead(problem: Problem, centers: Array, exact: SoftSums | None, n_failures: int) -> Array | None:
    """Better centres from the sample, if the plan has steps for that. Each failure quarters them."""
    if (n_steps := problem.plan.sample_steps // 4**n_failures) < 2:
        return None
    look = partial(_look_ahead, centers=centers, exact=exact, n_steps=n_steps, terms=problem.terms)
    return problem.sweeper.executor.gather(problem.drawn_sample.with_all("look-ahead", [look]))[0]


@dataclass(frozen=True, kw_only=True)
class Fuzzy(Phase):
    name = "fuzzy"

    sure_centers: Array | None = None
    """While `centers` come from the sample: those of the plain step, which cannot raise J."""
    n_failures: int = 0

    def step(self, problem: Problem) -> Self:
        before, origin = self.centers, _origin_among(self.centers, problem)
        taken = problem.sweeper.summarize(
            "memberships", partial(_step_rows, centers=before, origin=origin, m=problem.settings.m)
        )
        if self.sure_centers is not None and taken.objective > self.objective * (1 + 1e-7):
            return self.stepped(centers=self.sure_centers, sure_centers=None, n_failures=self.n_failures + 1)
        empty = taken.sums.masses == 0
        centers = taken.sums.centers(origin, problem.geometry, before)
        centers = refill(problem, centers, empty & ~empty.all(), problem.moments.resolution)
        is_over = _has_settled(before, centers, problem.plan.tol, problem.sweeper.blocks.dtype, problem)
        # A centre on a far row makes every move look small.
        is_over &= self.objective <= taken.objective * (1 + max(problem.plan.tol, _NOISE))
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


@dataclass(frozen=True, kw_only=True)
class FuzzyModel(Model):
    is_soft = True

    m: float

    def memberships(self, rows: Matrix, centers: Any) -> Array:
        return memberships_of(rows, centers, self.m)


class FuzzyMethod(Method):
    minimises_sse = False

    def descend(self, problem: Problem, centers: Array | None) -> Phase:
        moments = problem.moments
        if centers is None:
            draw = partial(_random_sums, terms=problem.terms)
            centers = problem.sweeper.summarize("start", draw).centers(
                moments, problem.geometry, moments.mean
            )
        elif (ahead := _ahead(problem, centers, None, 0)) is not None:
            centers = ahead
        return Fuzzy(centers=centers, soft_share=1.0)

    def model(self, settings: Settings, **fields: Any) -> Model:
        return FuzzyModel(m=settings.m, **fields)

    def warning(self, problem: Problem, outcome: Outcome, labelled: Labelled) -> str | None:
        """In many dimensions, too large an m draws the centres together, at last onto the mean."""
        if labelled.firmness is None or not labelled.error:
            return None
        (margins, errors), m = labelled.firmness, problem.settings.m
        # A row's part of the objective is its squared distance, times its largest membership to the m - 1.
        largest = min(outcome.objective / labelled.error, 1) ** (1 / (m - 1))
        if largest * len(errors) < _FLAT:
            fault = f"Every membership is near 1/{len(errors)}"
        elif n_merged := np.count_nonzero(margins <= _MERGED * (m - 1) * errors):
            fault = f"{n_merged} of the {len(errors)} centres have merged with another"
        else:
            return None
        return (
            f"{fault}, so the clusters say little. m = {m:g} is too fuzzy for this data: try a smaller m, "
            f"such as {1 + min(m - 1, 1) / 10:g}."
        )
