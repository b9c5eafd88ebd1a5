"""One batch: what the workers are given, the units in which they sum, and what comes back."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.geometry import lengths_of
from pkm_dask.engine.batches import Piece
from pkm_dask.kernels.assign.batch import (
    LENGTH,
    MASS,
    MOST_UNITS,
    UTILITY,
    BatchSums,
    Targets,
    add_batch,
    moved_towards,
)
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.phase import Problem

# How much more than usual a cluster may get in one batch before its sums wrap round.
_HEADROOM = 64
_UNITS_IN_A_ROW = 2.0**16


def _padded(points: Array, like: Array) -> Array:
    padded = aligned_zeros(like, len(points), v.padded(points.shape[1], like.dtype))
    padded[:, : points.shape[1]] = points
    return padded


def _sum_pieces(pieces: Iterable[Piece], *, index: CenterIndex, axes: Array, scales: Array) -> BatchSums:
    anchors, width = index.centers, index.centers.shape[1]
    targets = Targets(
        _padded(anchors, anchors), _padded(axes, anchors), np.array(index.handicaps), np.array(scales)
    )
    sums = BatchSums.zero(targets)
    for block, rows in pieces:
        add_batch(block.X, rows, block.weights, index.lists(block.X, 4, rows), targets, sums)
    return BatchSums(sums.residuals[:, :width], sums.sided[:, :width], sums.totals)


def _scales(problem: Problem, centers: Array, recent: Array) -> Array:
    """Units in which a batch's totals have digits enough, and room to be far larger than the last."""
    moments, masses, lengths = problem.moments, recent[:, MASS], recent[:, LENGTH]
    weight, is_filled = moments.mass / moments.n_weighted, (lengths > 0) & (masses > 0)
    if is_filled.any():
        radius = float(np.median(lengths[is_filled] / masses[is_filled]))
    else:
        some = centers[:: max(len(centers) // 64, 1)]
        radius = float(np.median(lengths_of(some - np.median(some, axis=0)))) or moments.spread
    radius = max(radius, moments.resolution * 1e-30, 1e-140)
    usual = radius * max(moments.mass / problem.plan.n_batches / len(masses), weight)
    scales = np.empty(recent.shape)
    scales[:] = _UNITS_IN_A_ROW / np.array([weight, weight**2, *[weight * radius**2] * 3, 1])
    scales[:, LENGTH] = MOST_UNITS / _HEADROOM / np.maximum(lengths, usual)
    return scales


@dataclass(frozen=True)
class Batch:
    """What each cluster got."""

    anchors: Array
    """(K, D): the centres from which it was measured."""
    sums: BatchSums
    totals: Array
    """(K, N_TOTALS)."""
    units: Array
    """(K,): those of the summed vectors, or 0 where they have wrapped round and are lost."""

    @classmethod
    def take(
        cls, problem: Problem, turn: int, index: CenterIndex, axes: Array, recent: Array, goes_on: bool
    ) -> "Batch":
        """The index has its centres in the rows' type. `recent` holds the usual totals."""
        assert problem.batches is not None
        scales = _scales(problem, index.centers, recent)
        take = partial(_sum_pieces, index=index, axes=axes, scales=scales)
        sums = problem.batches.summarize("stream", take, turn % problem.plan.n_batches, goes_on)
        totals, is_sound = sums.totals / scales, sums.totals[:, LENGTH] < MOST_UNITS
        # The length stays, so that the next unit is larger.
        totals[~is_sound, :UTILITY] = 0
        return cls(index.centers, sums, totals, is_sound / scales[:, LENGTH])

    def joining(self, means: Array, masses: Array) -> Array:
        """Take this batch's rows into means, which then stand for `masses` in all."""
        own = self.totals[:, MASS]
        gains = np.divide(1, masses, out=np.zeros(len(own)), where=own > 0)
        return moved_towards(
            frozen(means), frozen(self.anchors), gains * own, frozen(self.sums.residuals), gains * self.units
        )
