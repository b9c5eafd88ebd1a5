"""Relocation: a search for better centres on a sample that fits one task.

Each try adds centres, descends, removes as many where they are least useful, and descends again, after
Fritzke's breathing k-means. It is kept only if J falls. Work is counted, not timed, so the outcome does not
depend on the machine's speed.

Centres are added by turns in the clusters of highest error, and on the far rows that would lower J most,
which finds small groups. When the sample is all the data, Hartigan's single-row moves follow each descent. A
search ends after eight failures in a row, or when its share of the work is spent.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.geometry import Geometry
from pkm_dask.core.partition import Partition
from pkm_dask.kernels.assign.first_pass import assign
from pkm_dask.kernels.assign.hartigan import move_single_rows
from pkm_dask.kernels.assign.lloyd import drift_between, reassign
from pkm_dask.kernels.assign.nearest import Nearest, nearest_centers
from pkm_dask.solvers.effort import row_cost

_LOOSE_TOL = 1e-3
_TRIAL_TOL = 2e-4
_FINE_TOL = 1e-6
_MAX_STEPS = 300
_CALL_COST = 60_000
_CHEAP_PASS = 2 * _CALL_COST
_PATIENCE = 8
# The last polish may go this far past the budget.
_OVERDRAFT = 1.5


@dataclass(frozen=True)
class LocalMinimum:
    centers: Array
    objective: float

    def __add__(self, other: "LocalMinimum") -> "LocalMinimum":
        """Merging keeps the better."""
        return other if other.objective < self.objective else self


def is_mostly_calls(n_rows: int, n_features: int, n_clusters: int, itemsize: int) -> bool:
    """Whether a search spends most of its time in Python, where threads only hinder each other."""
    return n_rows * row_cost(n_features, n_clusters, itemsize) <= _CHEAP_PASS


class BreathingSearch:
    """One search of a weighted sample. Every weight is above zero."""

    def __init__(
        self, X: Array, weights: Array, rng: np.random.Generator, is_whole: bool, geometry: Geometry
    ) -> None:
        """`is_whole` says that the sample is all the data. Single-row moves would overfit anything less."""
        self.X, self.weights, self.rng, self.is_whole = frozen(X), frozen(weights), rng, is_whole
        self.geometry, self.work, self.budget = geometry, 0.0, np.inf
        self._measured: tuple[Array, Nearest] | None = None

    def seed(self, n_clusters: int) -> Array:
        """Draw rows by their squared distance from the centres so far, in batches once those are many."""
        centers = self.X[self._draw(self.weights, 1)].astype(np.float64)
        distances = nearest_centers(self.X, centers).squared_distances
        while len(centers) < n_clusters:
            count = min(1 + len(centers) // 16, n_clusters - len(centers))
            added = self.X[self._draw(self.weights * distances, count)]
            distances = np.minimum(distances, self._measure(added).squared_distances)
            centers = np.concatenate([centers, added])
        return centers

    def descend(self, centers: Array, tol: float) -> LocalMinimum:
        found = self._descend(centers, tol)[0]
        return LocalMinimum(found.means, found.objective)

    def polish(self, centers: Array, tol: float = _FINE_TOL) -> LocalMinimum:
        if not self.is_whole:
            return self.descend(centers, max(tol, 0.1 * _TRIAL_TOL))
        return self._move_single_rows(*self._descend(centers, tol), tol)

    def repair(self, centers: Array, tol: float) -> LocalMinimum:
        """Like `polish`, for centres of which few are out of place. On few rows, single moves do it all."""
        if not self.is_whole or not is_mostly_calls(
            len(self.X), self.X.shape[1], len(centers), self.X.itemsize
        ):
            return self.polish(centers, tol)
        assignment, moves = assign(self.X, self.weights, centers)
        self._charge(len(self.X), len(centers))
        return self._move_single_rows(
            Partition.counted(centers, moves, self.geometry), assignment.labels, tol
        )

    def relocate(self, centers: Array, budget: float) -> LocalMinimum:
        """Try moves until several in a row have failed or the budget of work is spent."""
        self.budget = budget
        best = self.polish(centers, _TRIAL_TOL)
        n_clusters = len(centers)
        widest = max(min(n_clusters, 4), n_clusters // 10)
        count, n_failed, splits = widest, 0, itertools.cycle((True, False))
        while self.work < budget and n_failed < _PATIENCE and best.objective > 0:
            trial = self.polish(self.breathe(best.centers, count, n_failed, next(splits)), _TRIAL_TOL)
            if trial.objective < best.objective * (1 - _TRIAL_TOL):
                n_failed = 0
            elif count > 4:
                count = count * 2 // 3
            else:
                count, n_failed = int(self.rng.integers(1, min(widest, 4) + 1)), n_failed + 1
            best += trial
        return self.polish(best.centers)

    def breathe(self, centers: Array, count: int, boldness: int, splits: bool) -> Array:
        """Add `count` centres, by splitting clusters or else on far rows, descend, and remove as many."""
        added = (self._split_clusters if splits else self._find_strays)(centers, count, boldness)
        crowded = self.descend(np.concatenate([centers, added]), _LOOSE_TOL)
        return self._remove_centers(crowded.centers, count, boldness)

    def jump(self, centers: Array) -> Array:
        """Move any one centre to a row that is drawn by its squared distance from the others."""
        others = np.delete(centers, self.rng.integers(len(centers)), axis=0)
        row = self._draw(self.weights * self._measure(others).squared_distances, 1)
        return np.concatenate([others, self.X[row]])

    def _descend(self, centers: Array, tol: float) -> tuple[Partition, Array]:
        assignment, moves = assign(self.X, self.weights, centers)
        self._charge(3 * len(self.X) // 2, len(centers))
        now = Partition.counted(centers, moves, self.geometry)
        before = now.means
        for step in range(_MAX_STEPS):
            # The first steps are long, and say little about the way ahead.
            centers = now.ahead_of(before) if step > 1 else now.means
            moves = reassign(self.X, self.weights, centers, drift_between(now.centers, centers), assignment)
            self._charge(moves.n_measured + moves.n_moved // 2, len(centers))
            last, now = now, now.after(moves, centers)
            gain = last.objective - now.objective
            if moves.n_moved == 0 or 0 <= gain <= tol * now.objective:
                break
            before = last.means if gain > 0 else now.means
        return now, assignment.labels

    def _move_single_rows(self, start: Partition, labels: Array, tol: float) -> LocalMinimum:
        centers, pass_cost = start.centroids.copy(), 3 * len(self.X) * self._row_cost(len(start.centers))
        most_passes = int(min(max((_OVERDRAFT * self.budget - self.work) / pass_cost, 1), _MAX_STEPS))
        gain, n_passes, n_tried = move_single_rows(
            self.X, self.weights, labels, centers, float(tol * start.objective), most_passes, self.geometry
        )
        self._charge(2 * len(self.X) * n_passes + 5 * n_tried, len(centers))
        return LocalMinimum(self.geometry.constrain(centers), max(start.objective - gain, 0.0))

    def _row_cost(self, n_clusters: int) -> float:
        return row_cost(self.X.shape[1], n_clusters, self.X.itemsize)

    def _find_strays(self, centers: Array, count: int, boldness: int) -> Array:
        """Of many far rows, those that would lower J most as centres.

        A small group with no centre adds little to its cluster's error, so splitting overlooks it.
        """
        distances = self._nearest(centers).squared_distances
        remoteness = np.square(distances / max(distances.max(), 1e-300))
        rows = self.X[self._draw(self.weights * remoteness, len(centers))].astype(np.float64)
        nearest, to_rows, _ = self._measure(rows)
        gains = np.bincount(nearest, self.weights * np.maximum(distances - to_rows, 0), len(rows))
        return rows[np.argsort(-self._blur(gains, boldness), kind="stable")[:count]]

    def _split_clusters(self, centers: Array, count: int, boldness: int) -> Array:
        """New centres in the clusters of highest error. The more tries have failed, the more is chance."""
        labels, distances, _ = self._nearest(centers)
        errors = self.weights * distances
        cluster_errors = np.bincount(labels, errors, len(centers))
        chosen = np.argsort(-self._blur(cluster_errors, boldness), kind="stable")[:count]
        # Each cluster draws one of its rows by error: the least of exponential waiting times.
        waits = self.rng.exponential(size=len(errors)) / np.maximum(errors, 1e-300)
        shortest = np.full(len(centers), np.inf)
        np.minimum.at(shortest, labels, waits)
        drawn = np.zeros(len(centers), np.intp)
        winners = np.flatnonzero(waits == shortest[labels])
        drawn[labels[winners]] = winners
        # A centre beside the old one halves the cluster; one on the row may capture a far group.
        reach = np.where(self.rng.random((count, 1)) < (0.5 if boldness else 0.2), 1.0, 0.01)
        return centers[chosen] + reach * (self.X[drawn[chosen]] - centers[chosen])

    def _remove_centers(self, centers: Array, count: int, boldness: int) -> Array:
        """Remove those whose rows would lose least by going to their next centre."""
        labels, _, margins = self._measure(centers)
        utility = self._blur(np.bincount(labels, self.weights * margins, len(centers)), boldness)
        kept = np.ones(len(centers), bool)
        for _ in range(count):
            j = np.flatnonzero(kept)[utility[kept].argmin()]
            kept[j] = False
            # Two close centres each look useless, but only while the other stays.
            distances = np.where(kept, np.square(centers - centers[j]).sum(axis=1), np.inf)
            utility[distances.argmin()] = np.inf
        return centers[kept]

    def _nearest(self, centers: Array) -> Nearest:
        """Most tries fail, and the next then starts from the same centres."""
        if self._measured is None or self._measured[0] is not centers:
            self._measured = centers, self._measure(centers)
        return self._measured[1]

    def _measure(self, centers: Array) -> Nearest:
        self._charge(len(self.X), len(centers))
        return nearest_centers(self.X, centers)

    def _blur(self, scores: Array, boldness: int) -> Array:
        return scores * np.exp(0.15 * boldness * self.rng.standard_normal(len(scores)))

    def _draw(self, scores: Array, count: int) -> Array:
        cumulative = np.cumsum(scores)
        drawn = np.searchsorted(cumulative, self.rng.random(count) * cumulative[-1], side="right")
        return np.minimum(drawn, len(scores) - 1)

    def _charge(self, n_rows: int, n_clusters: int) -> None:
        self.work += _CALL_COST + 2 * len(self.X) + n_rows * self._row_cost(n_clusters)
