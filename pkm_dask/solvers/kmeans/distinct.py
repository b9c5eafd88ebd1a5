"""With no more distinct rows than clusters, each gets a centre, and there is nothing to solve."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.distinct import first_distinct
from pkm_dask.core.sparse_rows import Matrix, dense, stacked
from pkm_dask.solvers.numbering import order_of


@dataclass(frozen=True)
class FewRows:
    """A summary of the distinct rows that have weight, as long as they are few."""

    most: int
    rows: Matrix | None
    """None once there are more."""

    @classmethod
    def among(cls, most: int, rows: Matrix, weights: Array | None = None) -> "FewRows":
        positions = np.arange(len(rows)) if weights is None else np.flatnonzero(weights)
        distinct = first_distinct(rows, positions, most + 1)
        return cls(most, rows[distinct] if len(distinct) <= most else None)

    def __add__(self, other: "FewRows") -> "FewRows":
        if self.rows is None or other.rows is None:
            return FewRows(self.most, None)
        return self.among(self.most, stacked([self.rows, other.rows]))


def centers_on(rows: Matrix, n_clusters: int, given: Array | None) -> Array:
    """A centre on each row. The others stay where they were given, or else repeat those."""
    points = dense(rows).astype(np.float64)
    if given is None:
        return points[np.arange(n_clusters) % len(points)]
    order = order_of(given, points)
    return np.where(order[:, None] < 0, given, points[order])
