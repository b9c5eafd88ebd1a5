"""The default solver on sparse rows: a descent that sends only the changes of the sums.

It follows searches that move one row at a time on a sample, from random labels. If a step fails to lower J,
Lloyd's steps take over.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.heavy import HeavyMoments, heavy_features, split_heavy
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import SparseRows, sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.kernels.assign.lloyd import UNASSIGNED
from pkm_dask.kernels.sparse.hartigan import Sums, choose_at_once
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.phase import Phase, Problem

# From a random start, many rows move before J shows it.
_SETTLED_SHARE = 0.05


def heavy_of(problem: Problem) -> Array:
    """On the sphere no value is above 1, and a centre's features cannot be treated apart."""
    return heavy_features(problem.moments.squares) if problem.geometry.centers_are_means else np.empty(0, int)


def _light_total(problem: Problem, by_feature: Array) -> float:
    return float(np.delete(by_feature, heavy_of(problem)).sum())


def table_type(problem: Problem) -> np.dtype[Any]:
    """Sparse rows cannot be centred, so float32 is too coarse for the sums of rows that lie far from zero."""
    moments = problem.moments
    is_near = _light_total(problem, moments.squares) < 10 * _light_total(problem, moments.scatter)
    return problem.sweeper.blocks.dtype if is_near and problem.plan.tol else np.dtype(np.float64)


def sparse_rows_of(block: Block) -> SparseRows:
    assert isinstance(block.values, SparseRows)
    return block.values


@dataclass(frozen=True)
class Change(Additive):
    sums: Any
    """(K, D), sparse."""
    sizes: Array
    """(K, 2): of the mass, and of the count of rows with weight."""
    n_moved: int
    heavy: HeavyMoments
    """Not a change, but of all the rows as they are after it."""

    @classmethod
    def between(cls, block: Block, before: Array, after: Array, n_clusters: int, heavy: Array) -> "Change":
        weights = block.weights
        moved = np.flatnonzero((before != after) & (weights > 0))
        sums, sizes = 0, np.zeros((n_clusters + 1, 2))
        for labels, sign in ((after[moved], 1), (before[moved], -1)):
            sums = sums + sums_by_label(block.values[moved], labels, sign * weights[moved], n_clusters)
            for column, amounts in enumerate((weights[moved], None)):
                sizes[:, column] += sign * np.bincount(labels + 1, amounts, n_clusters + 1)
        apart = HeavyMoments.of(split_heavy(block.values, heavy)[1], weights, after, n_clusters)
        return cls(sums, sizes[1:], len(moved), apart)


def _reassign(block: Block, *, sums: Sums, heavy: Array, is_lloyds: bool) -> StepResult[Change]:
    before = block.state["labels"] if block.state else np.full(len(block.values), UNASSIGNED)
    labels = choose_at_once(
        *split_heavy(sparse_rows_of(block), heavy), block.weights, before, sums, is_lloyds=is_lloyds
    )
    return StepResult({"labels": labels}, Change.between(block, before, labels, len(sums.masses), heavy))


def _random_labels(block: Block, *, n_clusters: int, heavy: Array, seed: int) -> StepResult[Change]:
    labels = block.rng(seed, Purpose.START).integers(n_clusters, size=len(block.values), dtype=np.int32)
    nowhere = np.full(len(labels), UNASSIGNED)
    return StepResult({"labels": labels}, Change.between(block, nowhere, labels, n_clusters, heavy))


@dataclass(frozen=True, kw_only=True)
class SparseVertex(Phase):
    """All rows take Hartigan's moves at once. If that fails to lower J, Lloyd's steps take over."""

    name = "sparse"

    lengths: Array
    """Each cluster's sum of w x is its centre times this."""
    sizes: Array
    has_failed: bool = False

    @classmethod
    def start(cls, problem: Problem, centers: Array | None) -> Self:
        """Without centres, from a random vertex: a soft P would make the sums of every block dense."""
        n_clusters, moments = problem.settings.n_clusters, problem.moments
        given = np.zeros((n_clusters, len(moments.mean))) if centers is None else centers
        blank = cls(centers=given, lengths=np.zeros(n_clusters), sizes=np.zeros((n_clusters, 2)))
        if centers is not None:
            return blank
        draw = partial(
            _random_labels, n_clusters=n_clusters, heavy=heavy_of(problem), seed=problem.settings.seed
        )
        state, change = problem.sweeper.advance("start", draw, None, {"labels": 4})
        return blank._after(change, problem).but(state=state)

    def step(self, problem: Problem) -> Self:
        is_empty = self.sizes[:, 1] == 0
        centers = refill(problem, self.centers, is_empty & ~is_empty.all())
        is_lloyds, ones = self.has_failed or bool(is_empty.any()), np.ones(len(centers))
        lengths, masses = (ones, ones) if is_lloyds else (self.lengths, self.sizes[:, 0])
        light, apart = split_heavy(centers, heavy := heavy_of(problem))
        table = np.multiply(light.T, lengths, out=np.empty(centers.shape[::-1], table_type(problem)))
        norms = np.square(lengths * lengths_of(light))
        sums = Sums(table, norms, masses, apart, problem.geometry.unit_centers)
        reassign = partial(_reassign, sums=sums, heavy=heavy, is_lloyds=is_lloyds)
        state, change = problem.sweeper.advance("assign", reassign, self.state, {"labels": 4})
        after = self.but(centers=centers)._after(change, problem)
        gain = self.objective - after.objective if change.n_moved else 0.0
        if change.n_moved and gain <= 0 and not is_lloyds:
            return self.stepped(has_failed=True, moved=None)
        is_slow = (
            gain < problem.plan.tol * after.objective
            and change.n_moved < _SETTLED_SHARE * problem.moments.n_rows
        )
        is_over = gain <= 0 or (is_slow and bool(after.sizes[:, 1].all()))
        return after.stepped(state=None if is_over else state, is_over=is_over, moved=change.n_moved)

    def _after(self, change: Change, problem: Problem) -> Self:
        sums, sizes = self.centers * self.lengths[:, None], self.sizes + change.sizes
        entries = change.sums.tocoo()
        before = sums[entries.coords]
        after = before + entries.data
        # A feature whose last row has left is zero again, not the rounding of a subtraction.
        sums[entries.coords] = np.where(np.abs(after) > 1e-12 * np.abs(before), after, 0)
        heavy, is_empty = heavy_of(problem), sizes[:, 1] == 0
        sums[:, heavy] = sums[is_empty] = sizes[is_empty] = 0
        geometry, norms = problem.geometry, np.einsum("jf,jf->j", sums, sums)
        objective = _light_total(problem, problem.moments.squares) - geometry.explained(norms, sizes[:, 0])
        objective += change.heavy.error
        lengths = geometry.sum_scales(norms, sizes[:, 0])
        sums /= np.where(lengths > 0, lengths, 1)[:, None]
        sums[:, heavy] = change.heavy.means
        sums[lengths <= 0] = geometry.constrain(self.centers[lengths <= 0])
        return self.but(
            centers=sums, lengths=lengths, sizes=sizes, masses=sizes[:, 0], objective=max(objective, 0.0)
        )
