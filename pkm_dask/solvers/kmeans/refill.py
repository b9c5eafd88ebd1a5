"""A cluster that has lost all its rows starts again on a row that is far from every centre."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.distinct import first_distinct
from pkm_dask.core.sparse_rows import Matrix, dense, stacked
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.sparse.nearest import nearest_to
from pkm_dask.solvers.phase import Problem


@dataclass(frozen=True)
class _Farthest:
    count: int
    distances: Array
    rows: Matrix

    @classmethod
    def among(cls, count: int, distances: Array, rows: Matrix) -> "_Farthest":
        farthest_first = np.argsort(-distances, kind="stable")[: np.count_nonzero(distances)]
        chosen = first_distinct(rows, farthest_first, count)
        return cls(count, distances[chosen], rows[chosen])

    def __add__(self, other: "_Farthest") -> "_Farthest":
        distances = np.concatenate([self.distances, other.distances])
        return self.among(self.count, distances, stacked([self.rows, other.rows]))


def _farthest_rows(block: Block, *, centers: Array, count: int) -> _Farthest:
    distances = nearest_to(block.rows, centers).squared_distances
    return _Farthest.among(count, np.where(block.weights > 0, distances, 0), block.rows)


def rounding_of(points: Array) -> Array:
    """For each point, the distance within which another differs from it only by rounding."""
    return 1e-14 * np.abs(points).max(axis=1).astype(np.float64) * np.sqrt(points.shape[1])


def refill(problem: Problem, centers: Array, empty: Array, resolution: float = 0.0) -> Array:
    """New centres. With too few distinct rows, some of the empty clusters stay where they are.

    `resolution` is for centres that were summed about the data's mean, and so are less precise.
    """
    if not empty.any():
        return centers
    found = problem.sweeper.summarize(
        "refill", partial(_farthest_rows, centers=centers[~empty], count=int(empty.sum()))
    )
    rows = dense(found.rows)
    rows = rows[np.sqrt(found.distances) > rounding_of(rows) + resolution]
    refilled = centers.copy()
    refilled[np.flatnonzero(empty)[: len(rows)]] = rows
    return refilled
