"""Relocation on a sparse sample. It works on labels, since dense centres may be far larger than the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import Geometry
from pkm_dask.core.heavy import HeavyMoments, split_heavy
from pkm_dask.core.sparse_rows import SparseRows
from pkm_dask.kernels.assign.lloyd import UNASSIGNED
from pkm_dask.kernels.sparse.hartigan import Choices, Sums, move_in_turn, sums_of
from pkm_dask.solvers.effort import sparse_row_cost

_LOOSE_TOL, _TRIAL_TOL, _FINE_TOL = 5e-4, 2e-4, 1e-5
_LEAST_GAIN = 2e-5
_MAX_ROUNDS, _SHORT_PASSES, _DOUBTFUL_SHARE = 50, 4, 0.2
_PATIENCE, _RUN_ROWS = 8, 8
_MOST_ADDED_ENTRIES = 2**24
_CALL_COST = 30_000


@dataclass(frozen=True)
class Labelling:
    choices: Choices
    objective: float


class SparseSearch:
    """One search of a weighted sample. Every weight is above zero."""

    def __init__(
        self,
        X: SparseRows,
        weights: Array,
        rng: np.random.Generator,
        geometry: Geometry,
        dtype: np.dtype[Any],
        heavy: Array,
    ) -> None:
        """`heavy` lists the heavy features, and `dtype` is that of the clusters' sums of the others.

        Those have only the features that occur, the common ones side by side so that they stay in the cache.
        """
        X, self.heavy = split_heavy(X, heavy)
        counts = np.bincount(X.features, minlength=X.shape[1])
        places = np.empty(len(counts), np.int32)
        places[np.argsort(-counts, kind="stable")] = np.arange(len(counts))
        shape = len(X), max(np.count_nonzero(counts), 1)
        self.X = SparseRows(sparse.csr_array((X.values, places[X.features], X.matrix.indptr), shape=shape))
        self.weights, self.rng, self.geometry, self.dtype = weights, rng, geometry, dtype
        self._total = float(weights @ X.row_totals(np.square(X.values, dtype=np.float64)))
        # Sorted input must not be met in its order, but short runs of rows are quicker to read.
        self._order = np.argsort(rng.random(len(X))[np.arange(len(X)) // _RUN_ROWS], kind="stable")
        self.work = 0.0

    def descend(self, labels: Array | None, n_clusters: int, tol: float = _TRIAL_TOL) -> Labelling:
        """From the labels, or from random ones. An empty cluster is free, so the next row takes it."""
        choices = Choices.of(self.rng.integers(n_clusters, size=len(self.X)) if labels is None else labels)
        table = np.zeros((self.X.shape[1], n_clusters), self.dtype)
        sums = sums_of(self.X, self.heavy, self.weights, choices.labels, table, self.geometry.unit_centers)
        self.work += 2 * table.size + 4 * len(self.X.values)

        def move(rows: Array) -> float:
            self.work += _CALL_COST + len(rows) * sparse_row_cost(
                len(self.X.values) / len(self.X), n_clusters
            )
            return move_in_turn(self.X, self.heavy, self.weights, rows, sums, choices)

        move(self._order[choices.labels[self._order] == UNASSIGNED])
        for _ in range(_MAX_ROUNDS):
            first = move(self._order)
            doubtful = np.flatnonzero(
                choices.gaps <= np.quantile(choices.gaps, _DOUBTFUL_SHARE, method="lower")
            )
            for _ in range(_SHORT_PASSES):
                if move(doubtful) <= first / 10:
                    break
            if first <= tol * self._objective(sums, choices):
                break
        return Labelling(choices, max(self._objective(sums, choices), 0.0))

    def relocate(self, best: Labelling, n_clusters: int, budget: float) -> Labelling:
        """Each try splits clusters, at first all, descends, dissolves as many, and descends again."""
        count, n_failed = min(n_clusters, max(_MOST_ADDED_ENTRIES // self.X.shape[1], 1)), 0
        rounding = 10 * float(np.finfo(self.dtype).eps) * self._total
        while self.work < budget and n_failed < _PATIENCE and best.objective > rounding:
            crowded = self.descend(
                self._split(best, n_clusters, count, n_failed), n_clusters + count, _LOOSE_TOL
            )
            trial = self.descend(self._dissolved(crowded, n_clusters, count), n_clusters)
            if not trial.objective < best.objective * (1 - _LEAST_GAIN):
                count, n_failed = max(count * 2 // 3, 1), n_failed + 1
            else:
                n_failed = 0
            best = trial if trial.objective < best.objective else best
        return self.descend(best.choices.labels, n_clusters, _FINE_TOL)

    def _objective(self, sums: Sums, choices: Choices) -> float:
        apart = HeavyMoments.of(self.heavy, self.weights, choices.labels, len(sums.masses))
        return self._total - self.geometry.explained(sums.norms, sums.masses) + apart.error

    def _split(self, found: Labelling, n_clusters: int, count: int, boldness: int) -> Array:
        """One row of each, drawn by its error, founds the new cluster. The others choose anew."""
        labels, errors = found.choices.labels.copy(), self.weights * np.maximum(found.choices.costs, 1e-300)
        scores = np.bincount(labels, errors, n_clusters) * np.exp(
            0.3 * boldness * self.rng.normal(size=n_clusters)
        )
        for new, split in enumerate(np.argsort(-scores, kind="stable")[:count], n_clusters):
            if len(members := np.flatnonzero(labels == split)) > 1:
                labels[members[(self.rng.exponential(size=len(members)) / errors[members]).argmin()]] = new
        return labels

    def _dissolved(self, found: Labelling, n_clusters: int, count: int) -> Array:
        """Without the clusters whose rows would lose least elsewhere."""
        labels, _, gaps, rivals = found.choices
        utility, kept = (
            np.bincount(labels, self.weights * gaps, n_clusters + count),
            np.ones(n_clusters + count, bool),
        )
        for _ in range(count):
            j = np.flatnonzero(kept)[utility[kept].argmin()]
            kept[j] = False
            # Two halves of one group each look useless, but only while the other stays.
            if len(heirs := np.bincount(rivals[labels == j])) and 2 * heirs.max() > heirs.sum():
                utility[heirs.argmax()] = np.inf
        return np.where(kept, np.cumsum(kept) - 1, UNASSIGNED)[labels]
