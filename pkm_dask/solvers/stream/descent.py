"""The stream's phase. Each centre is a moving average of its rows, as in e-means (Bessa et al. 2026).

Being a noisy estimate, a centre seems farther from every row than it is, and in many dimensions that starves
the small clusters. So its variance is taken off its squared distances. Every few batches, the centres that
would be missed least move to split the clusters that would gain most. The result is the means of the last
batches.

Rows find their centres by the index of centres. The pass that labels the rows checks the result, and rounds
follow if it is poor.

The plan chooses it for dense rows with a sampled start, at least 16 a cluster, if they exceed 512 MiB; and
from 128 features on, if a tree's regions would explain under a quarter of the variance. A pass has twelve or
more batches.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.partition import Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.stretches import is_worth_leading
from pkm_dask.events import Estimate
from pkm_dask.kernels.assign.batch import ERROR, MASS, N_TOTALS, SCATTER, SQUARED_WEIGHT, UTILITY
from pkm_dask.solvers.effort import pricing_seconds
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.kmeans.descent import checked_as_estimate
from pkm_dask.solvers.phase import Outcome, Phase, Problem
from pkm_dask.solvers.plan import Plan
from pkm_dask.solvers.stream.batch import Batch
from pkm_dask.solvers.stream.revival import pairs_to_move

_FIRST_RATE, _LAST_RATE = 0.7, 0.15
# The rate of the averages that decide on relocation, and the batches between two relocations.
_SLOW_RATE, _BATCHES_TO_SETTLE = 0.15, 4
_MOST_MOVED_SHARE, _ROWS_TO_JUDGE = 0.1, 8
# From a cluster's mean to those of its halves, in deviations along the axis.
_REACH = 0.64
# What each half of a split cluster keeps of its recent totals.
_HALVES = np.array([1 / 2, 1 / 4, 1 / 2, 1, 1 / 4, 1 / 2])
_BATCHES_TO_LEAD = 16
# Smaller than a round's groups of centres: a row that misses its nearest does little harm to an average.
_LEAST_GROUP = 32
TURN_ARRAYS = 10
"""Of K x D in float64, on the driver or on the worker that leads in its place."""


def _closing_from(plan: Plan) -> int:
    """The first of the turns whose rows make up the result."""
    return plan.stream_turns - min(plan.n_batches, plan.stream_turns // 2)


def _random_axes(problem: Problem, turn: int, count: int) -> Array:
    """A batch's sums are millions of units, so they soon outweigh these."""
    rng = np.random.default_rng([problem.settings.seed, Purpose.STREAM, turn])
    return rng.standard_normal((count, len(problem.moments.mean)), np.float32)


@dataclass(frozen=True, kw_only=True)
class Stream(Phase):
    """Its batches are turns, not iterations, since their J is only an estimate."""

    name = "stream"

    turn: int = 0
    means: Array | None = None
    """(K, D): the moving averages, where the geometry makes `centers` differ from them."""
    recent: Array
    """(K, N_TOTALS): the moving averages of a batch's totals."""
    sided: Array
    """(K, D): the moving average of the signed sums, which turns towards each cluster's longest axis."""
    born: Array
    seen: Array
    """(K,): the turn at which each centre was last placed, and the mass that it has had since."""
    closing: Array | None = None
    """(K, D): the means of the last batches. `masses` are theirs."""
    groups: Array | None = None
    coarse: Array | None = None
    n_probes: int = 0
    """These three are those of the `CenterIndex`, which is kept for a few batches."""

    @classmethod
    def start(cls, problem: Problem, centers: Array) -> Self:
        k = len(centers)
        return cls(
            centers=centers, recent=np.zeros((k, N_TOTALS)), sided=_random_axes(problem, 0, k),
            born=np.zeros(k, int), seen=np.zeros(k), masses=np.zeros(k),
        )  # fmt: skip

    def step(self, problem: Problem) -> Self:
        """One batch, or as many short ones as a worker is to lead."""
        sweeper, plan = problem.sweeper, problem.plan
        seconds = pricing_seconds(sweeper.blocks, len(self.centers), plan.stream_probes) / plan.n_batches
        nbytes = TURN_ARRAYS * 8 * self.centers.size
        if not problem.batches or problem.batches.rereads or not is_worth_leading(sweeper, seconds, nbytes):
            return self._turn(problem)
        return problem.led("stream", self._turns)

    def _turns(self, problem: Problem) -> Self:
        last = min((self.turn // _BATCHES_TO_LEAD + 1) * _BATCHES_TO_LEAD, problem.plan.stream_turns)
        after = self
        while after.turn < last:
            after = after._turn(problem, after.turn + 1 < last)
        return after

    def _turn(self, problem: Problem, goes_on: bool = False) -> Self:
        plan, index = problem.plan, self._index(problem)
        closing_from = _closing_from(plan)
        relocates = plan.relocate and self.turn < closing_from
        axes = self._axes(problem) if relocates else self.sided[:0]
        batch = Batch.take(problem, self.turn, index, axes, self.recent, goes_on)
        after = self._after(problem, batch).but(
            groups=index.groups, coarse=index.coarse, n_probes=index.n_probes
        )
        if self.turn >= closing_from:
            masses = self.masses + batch.totals[:, MASS]
            closing = batch.joining(self._means if self.closing is None else self.closing, masses)
            after = after.but(closing=closing, masses=masses)
        elif relocates and after.turn % _BATCHES_TO_SETTLE == 0 and after.turn < closing_from:
            utilities, scatters = after.recent[:, [UTILITY, SCATTER]].T
            pairs = pairs_to_move(after._weakest(problem), utilities, scatters, index)
            after = after._splitting(problem, axes, *pairs)
        _tell_estimate(problem, after.turn, batch, index)
        return after if after.turn < plan.stream_turns else after._closed(problem)

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers, self.objective, needs_check=self.is_over)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        return checked_as_estimate(problem, self, found)

    @property
    def _means(self) -> Array:
        return self.centers if self.means is None else self.means

    def _at(self, problem: Problem, means: Array) -> Self:
        centers = problem.geometry.constrain(means)
        return self.but(centers=centers, means=None if centers is means else means)

    def _index(self, problem: Problem) -> CenterIndex:
        masses, squares, errors = self.recent[:, [MASS, SQUARED_WEIGHT, ERROR]].T
        masses = np.where(is_filled := masses > 1e-30 * masses.max(), masses, 1)
        # A centre without rows counts as a single one.
        usual = np.median((errors / masses)[is_filled]) if is_filled.any() else 0.0
        variances = np.where(is_filled, errors / masses * (squares / masses / masses), usual)
        handicaps = variances / np.maximum(problem.geometry.radii(self._means), 0.1)
        anchors = frozen(self.centers.astype(problem.sweeper.blocks.dtype, copy=False))
        if self.turn % _BATCHES_TO_SETTLE:
            return CenterIndex(anchors, self.groups, self.coarse, self.n_probes, handicaps)
        rng = np.random.default_rng([problem.settings.seed, Purpose.CENTER_INDEX, self.turn])
        index = CenterIndex.of(anchors, problem.plan.stream_probes, rng, _LEAST_GROUP)
        return replace(index, handicaps=handicaps)

    def _axes(self, problem: Problem) -> Array:
        axes = problem.geometry.tangent(self.sided, self.centers).astype(np.float32, copy=False)
        return axes / np.maximum(lengths_of(axes), np.float32(1e-30))[:, None]

    def _after(self, problem: Problem, batch: Batch) -> Self:
        """Take the batch into the moving averages, at a rate that falls along half a cosine wave."""
        share = (1 + np.cos(np.pi * self.turn / problem.plan.stream_turns)) / 2
        rate = _LAST_RATE + (_FIRST_RATE - _LAST_RATE) * share if self.turn else 1.0
        rates = np.full(N_TOTALS, rate)
        rates[[UTILITY, SCATTER]] = _SLOW_RATE
        powers = 1 + (np.arange(N_TOTALS) == SQUARED_WEIGHT)
        recent, sided = (1 - rates) ** powers * self.recent + rates**powers * batch.totals, self.sided
        if len(batch.sums.sided):
            sided = np.float32(1 - _SLOW_RATE) * sided
            np.add(sided, batch.sums.sided, out=sided, dtype=np.float32, casting="unsafe")
        return self._at(problem, batch.joining(self._means, recent[:, MASS] / rate)).but(
            turn=self.turn + 1,
            recent=recent,
            sided=sided,
            seen=self.seen + batch.totals[:, MASS],
            objective=float(recent[:, ERROR].sum()) * problem.plan.n_batches,
        )

    def _weakest(self, problem: Problem) -> Array:
        """The centres that might be of more use elsewhere, the least useful first."""
        moments, utilities = problem.moments, self.recent[:, UTILITY]
        has_rows = self.seen >= _ROWS_TO_JUDGE * moments.mass / moments.n_weighted
        # The rows of a rare group may come only once in a pass.
        patience = min(problem.plan.n_batches, _closing_from(problem.plan) // 4)
        is_known = has_rows | (self.turn - self.born >= patience)
        weak = np.flatnonzero(is_known & (utilities < self.recent[:, SCATTER].max()))
        most = max(int(_MOST_MOVED_SHARE * len(utilities)), 1)
        return weak[np.argsort(utilities[weak], kind="stable")[:most]]

    def _splitting(self, problem: Problem, axes: Array, new: Array, old: Array) -> Self:
        """Move each new centre into an old cluster, which is cut across its axis."""
        if not len(new):
            return self
        means, recent, sided, born, seen = (
            each.copy() for each in (self._means, self.recent, self.sided, self.born, self.seen)
        )
        scatters, errors, masses = recent[old][:, [SCATTER, ERROR, MASS]].T
        variances = np.minimum(scatters, errors) / np.where(masses > 0, masses, np.inf)
        offsets = _REACH * np.sqrt(variances)[:, None] * axes[old]
        means[new], means[old] = means[old] + offsets, means[old] - offsets
        recent[new] = recent[old] = recent[old] * _HALVES
        both = np.r_[new, old]
        sided[both], born[both], seen[both] = _random_axes(problem, self.turn, len(both)), self.turn, 0
        return self._at(problem, means).but(recent=recent, sided=sided, born=born, seen=seen)

    def _closed(self, problem: Problem) -> Self:
        """End on the last means. A centre that half a pass gave no row splits a large cluster instead."""
        assert self.closing is not None
        plan, closed = problem.plan, self._at(problem, self.closing)
        starved = np.flatnonzero(self.masses == 0)
        if len(starved) and plan.relocate and 2 * (plan.stream_turns - _closing_from(plan)) >= plan.n_batches:
            gains = self.recent[:, SCATTER] * (self.masses >= np.median(self.masses[self.masses > 0]))
            donors = np.argsort(-gains, kind="stable")[: min(len(starved), np.count_nonzero(gains))]
            closed = closed._splitting(problem, closed._axes(problem), starved[: len(donors)], donors)
        return closed.but(is_over=True, closing=None, means=None, sided=self.sided[:0])


def _tell_estimate(problem: Problem, turn: int, batch: Batch, index: CenterIndex) -> None:
    """From the batch alone, since the moving average leaps with every split."""
    masses, errors = batch.totals[:, [MASS, ERROR]].T
    if mass := masses.sum():
        # The errors lack their handicaps, which took at most half of each.
        error = (errors + np.minimum(masses * index.handicaps, errors)).sum()
        objective = float(error / mass * problem.moments.mass)
        problem.listener(Estimate("stream", turn, objective, problem.plan.stream_turns))
