"""The rows that add most to the error. The last pass keeps them, since a sample may have missed them."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, stacked

# Of the count, one in so many is kept however cheap, since an empty cluster can use any row.
_SPARE_SHARE = 32


@dataclass(frozen=True)
class Costliest:
    """At most `count` rows, the dearest first. Of two that cost the same, the earlier comes first."""

    count: int
    costs: Array
    rows: Matrix
    weights: Array
    labels: Array

    @classmethod
    def among(
        cls, count: int, costs: Array, rows: Matrix, weights: Array, labels: Array, least: float = 0.0
    ) -> "Costliest":
        """Rows that cost no more than `least` are kept only to make up a few."""
        n_spare = min(count // _SPARE_SHARE, len(costs) - 1)
        floor = min(least, np.partition(costs, -1 - n_spare)[-1 - n_spare]) if len(costs) else least
        dear = np.flatnonzero(costs > floor)
        kept = dear[np.argsort(-costs[dear], kind="stable")[:count]]
        return cls(count, costs[kept], rows[kept], weights[kept], labels[kept])

    def __add__(self, other: "Costliest") -> "Costliest":
        return self.among(
            self.count, np.r_[self.costs, other.costs], stacked([self.rows, other.rows]),
            np.r_[self.weights, other.weights], np.r_[self.labels, other.labels],
        )  # fmt: skip
