"""The streaming descent, which moves the centres after each batch of rows and so needs few passes.

Each centre is a moving average of its rows, as in e-means (Bessa et al. 2026). Being a noisy estimate, it
seems farther from every row than it is, and in many dimensions that starves the small clusters. So its
variance is taken off its squared distances. Every few batches, the centres that would be missed least move to
split the clusters that would gain most. The result is the means of the last batches.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.partition import Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.batches import Piece
from pkm_dask.events import Stage
from pkm_dask.kernels.assign import batch as columns
from pkm_dask.kernels.assign.batch import BatchSums, Targets, add_batch
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.kmeans.descent import Vertex, slack_of
from pkm_dask.solvers.phase import Outcome, Phase, Problem

_FIRST_RATE, _LAST_RATE = 0.7, 0.15
# The rate of the averages that decide on relocation, and the batches between two relocations.
_SLOW_RATE, _BATCHES_TO_SETTLE = 0.15, 4
_MOST_MOVED_SHARE, _ROWS_TO_JUDGE = 0.1, 8
_HEADROOM, _BATCHES_TO_TELL = 64, 16
_STEPS_FOR_A_STREAM = 100
_TINY = 1e-300


def _padded(points: Array, dtype: np.dtype) -> Array:  # type: ignore[type-arg]
    padded = aligned_zeros(np.empty(0, dtype), len(points), v.padded(points.shape[1], dtype))
    padded[:, : points.shape[1]] = points
    return padded


def _take_batch(pieces: Iterable[Piece], *, index: CenterIndex, axes: Array, scales: Array) -> BatchSums:
    sums = None
    for block, rows in pieces:
        if sums is None:
            assert index.handicaps is not None
            anchors, directions = (_padded(each, block.X.dtype) for each in (index.centers, axes))
            targets = Targets(anchors, directions, np.array(index.handicaps), np.array(scales))
            sums = BatchSums.zero(targets)
        add_batch(block.X, rows, block.weights, index.lists(block.X, 4, rows), targets, sums)
    assert sums is not None
    width = index.centers.shape[1]
    return BatchSums(sums.residuals[:, :width], sums.sided[:, :width], sums.totals)


@dataclass(frozen=True, kw_only=True)
class Stream(Phase):
    """A step is one batch. Its steps are turns, not iterations, since their J is only an estimate."""

    name = "stream"

    turn: int = 0
    means: Array
    """(K, D): the moving averages, which the geometry turns into `centers`."""
    recent: Array
    """(K, N_TOTALS): the moving averages of a batch's totals."""
    sided: Array
    """(K, D): the moving average of the signed sums, which turns towards each cluster's longest axis."""
    born: Array
    seen: Array
    """(K,): the turn at which each centre was last placed, and the mass that it has had since."""
    closing: Array | None = None
    """(K, D): the means of the last batches, whose masses are `closing_masses`."""
    closing_masses: Array | None = None
    groups: Array | None = None
    coarse: Array | None = None
    n_probes: int = 0
    """These three are those of the `CenterIndex`, which is kept for a few batches."""

    @classmethod
    def start(cls, problem: Problem, centers: Array) -> Self:
        k = len(centers)
        recent = np.zeros((k, columns.N_TOTALS))
        sided = np.random.default_rng([problem.settings.seed, Purpose.STREAM]).standard_normal(
            centers.shape, "f4"
        )
        sided *= np.float32(1e-6)
        return cls(
            centers=centers, means=centers, recent=recent, sided=sided, born=np.zeros(k, int), seen=np.zeros(k),

        )  # fmt: skip

    def step(self, problem: Problem) -> Self:
        plan, batches = problem.plan, problem.batches
        assert batches is not None
        n_turns = plan.stream_turns
        closing_from = n_turns - min(plan.n_batches, n_turns // 2)
        index, scales = self._index(problem), self._scales(problem)
        relocates = plan.relocate and len(self.centers) > 1 and self.turn < closing_from
        axes = self._axes(problem) if relocates else self.sided[:0]
        take = partial(_take_batch, index=index, axes=axes, scales=scales)
        sums = batches.summarize("stream", take, self.turn % plan.n_batches)
        after = self._after(problem, sums, scales, self.turn >= closing_from)
        after = after.but(groups=index.groups, coarse=index.coarse, n_probes=index.n_probes)
        if relocates and after.turn % _BATCHES_TO_SETTLE == 0 and after.turn < closing_from:
            after = after._relocated(problem, axes, index)
        after = after.but(objective=float(after.recent[:, columns.ERROR].sum()) * plan.n_batches)
        if after.turn % _BATCHES_TO_TELL == 0:
            text = f"streaming: batch {after.turn} of {n_turns}, objective about {after.objective:.6g}"
            problem.listener(Stage(text))
        if after.turn < n_turns:
            return after
        assert after.closing is not None
        return after.but(centers=problem.geometry.constrain(after.closing), is_over=True)

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers, self.objective, needs_check=self.is_over)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        unchecked = Vertex.start(
            self.centers, is_over=True, iteration=self.iteration, merges=problem.plan.relocate
        )
        return unchecked.checked_within(max(_STEPS_FOR_A_STREAM * problem.plan.tol, slack_of(problem)), found)

    def _index(self, problem: Problem) -> CenterIndex:
        masses, squares, errors = self.recent[:, [columns.MASS, columns.SQUARED_WEIGHT, columns.ERROR]].T
        masses = np.where(is_filled := masses > 1e-30 * masses.max(), masses, 1)
        # A centre without rows counts as a single one.
        usual = float(np.median((errors / masses)[is_filled])) if is_filled.any() else 0.0
        variances = np.where(is_filled, errors / masses * (squares / masses / masses), usual)
        handicaps = variances / np.maximum(problem.geometry.radii(self.means), 0.1)
        if self.turn % _BATCHES_TO_SETTLE:
            return CenterIndex(self.centers, self.groups, self.coarse, self.n_probes, handicaps)
        rng = np.random.default_rng([problem.settings.seed, Purpose.CENTER_INDEX, self.turn])
        return replace(CenterIndex.of(self.centers, problem.plan.stream_probes, rng), handicaps=handicaps)

    def _scales(self, problem: Problem) -> Array:
        """Units in which a batch's totals have digits enough, and room to be far larger than the last."""
        moments, masses, lengths = (
            problem.moments,
            self.recent[:, columns.MASS],
            self.recent[:, columns.LENGTH],
        )
        weight, is_filled = moments.mass / moments.n_weighted, lengths > 0
        if is_filled.any():
            radius = float(np.median(lengths[is_filled] / np.maximum(masses[is_filled], _TINY)))
        else:
            radius = (
                float(np.median(lengths_of(self.centers - np.median(self.centers, axis=0)))) or moments.spread
            )
        radius = max(radius, moments.resolution * 1e-30, 1e-140)
        usual = radius * max(moments.mass / problem.plan.n_batches / len(masses), weight)
        scales = np.empty(self.recent.shape)
        scales[:] = 2.0**16 / np.array([weight, weight**2, *[weight * radius**2] * 3, 1])
        scales[:, columns.LENGTH] = columns.MOST_UNITS / _HEADROOM / np.maximum(lengths, usual)
        return scales

    def _axes(self, problem: Problem) -> Array:
        axes = problem.geometry.tangent(self.sided, self.centers).astype(np.float32, copy=False)
        return axes / np.maximum(lengths_of(axes), np.float32(1e-30))[:, None]

    def _after(self, problem: Problem, sums: BatchSums, scales: Array, is_closing: bool) -> Self:
        plan, totals = problem.plan, sums.totals / scales
        share = (1 + np.cos(np.pi * self.turn / plan.stream_turns)) / 2
        rate = _LAST_RATE + (_FIRST_RATE - _LAST_RATE) * share if self.turn else 1.0
        # Sums that have wrapped round are lost. The next unit will be larger.
        is_sound = sums.totals[:, columns.LENGTH] < columns.MOST_UNITS
        totals[~is_sound, : columns.UTILITY] = 0
        rates = np.array([rate, rate, rate, _SLOW_RATE, _SLOW_RATE, rate])
        recent = (1 - rates) * self.recent + rates * totals
        recent[:, columns.SQUARED_WEIGHT] = (1 - rate) ** 2 * self.recent[
            :, columns.SQUARED_WEIGHT
        ] + rate**2 * totals[:, columns.SQUARED_WEIGHT]
        masses, units = totals[:, columns.MASS], is_sound / scales[:, columns.LENGTH]
        anchors = self.centers.astype(problem.sweeper.blocks.dtype)

        def moved(points: Array, gain: Array) -> Array:
            return (
                points
                + (gain * masses)[:, None] * (anchors - points)
                + (gain * units)[:, None] * sums.residuals
            )

        means = moved(self.means, np.where(masses > 0, rate / np.maximum(recent[:, columns.MASS], _TINY), 0))
        after = self.but(
            turn=self.turn + 1, means=means, centers=problem.geometry.constrain(means), recent=recent,
            seen=self.seen + masses,
        )  # fmt: skip
        if len(sums.sided):
            factors = (_SLOW_RATE * units * scales[:, columns.LENGTH].min() / columns.MOST_UNITS).astype("f4")
            after = after.but(
                sided=self.sided * np.float32(1 - _SLOW_RATE)
                + sums.sided.astype("f4") * (factors * 1e6)[:, None]
            )
        if is_closing:
            closing_masses = masses if self.closing_masses is None else self.closing_masses + masses
            gain = np.where(masses > 0, 1 / np.maximum(closing_masses, _TINY), 0)
            closing = moved(self.means if self.closing is None else self.closing, gain)
            after = after.but(closing=closing, closing_masses=closing_masses)
        return after

    def _relocated(self, problem: Problem, axes: Array, index: CenterIndex) -> Self:
        """A centre moves if its rows would lose less by going elsewhere than another cluster has along its axis."""
        moments, ages = problem.moments, self.turn - self.born
        utilities, scatters = self.recent[:, columns.UTILITY], self.recent[:, columns.SCATTER]
        # The rows of a rare group may come only once in a pass.
        is_known = (self.seen >= _ROWS_TO_JUDGE * moments.mass / moments.n_weighted) | (
            ages >= problem.plan.n_batches
        )
        weak = np.flatnonzero(is_known & (utilities < scatters.max()))
        weak = weak[np.argsort(utilities[weak], kind="stable")][: max(int(_MOST_MOVED_SHARE * len(ages)), 1)]
        lists = replace(index, centers=self.centers, handicaps=None).lists(self.centers[weak], 2)
        is_taken, donors, pairs = (
            np.zeros(len(ages), bool),
            iter(np.argsort(-scatters, kind="stable").tolist()),
            [],
        )
        for j, near in zip(weak.tolist(), lists.tolist(), strict=True):
            if is_taken[j]:
                continue
            is_taken[j] = True
            donor = next((each for each in donors if not is_taken[each]), None)
            if donor is None or not utilities[j] < scatters[donor]:
                break
            # Two close centres each look useless, but only while the other stays.
            is_taken[[donor, near[near[0] == j]]] = True
            pairs.append((j, donor))
        if not pairs:
            return self
        new, old = np.array(pairs).T
        means, recent, sided, born, seen = (
            each.copy() for each in (self.means, self.recent, self.sided, self.born, self.seen)
        )
        reach = (
            0.64
            * np.sqrt(
                np.minimum(scatters, recent[:, columns.ERROR])[old]
                / np.maximum(recent[old, columns.MASS], _TINY)
            )[:, None]
        )
        means[new], means[old] = means[old] + reach * axes[old], means[old] - reach * axes[old]
        recent[new] = recent[old] = recent[old] * [1 / 2, 1 / 4, 1 / 2, 1, 1 / 4, 1 / 2]
        both = np.r_[new, old]
        rng = np.random.default_rng([problem.settings.seed, Purpose.STREAM, self.turn])
        sided[both] = 1e-6 * rng.standard_normal((len(both), means.shape[1]))
        born[both], seen[both] = self.turn, 0
        return self.but(
            means=means,
            centers=problem.geometry.constrain(means),
            recent=recent,
            sided=sided,
            born=born,
            seen=seen,
        )
