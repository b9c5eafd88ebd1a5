"""A coreset: rows summarized as the weighted means of many small groups.

Rows are grouped within the clusters of the model at hand, so that a step of descent on the points is that on
the rows. Groups are merged without regard to it. Otherwise its boundaries would be cut into all the history,
and a better model would look worse.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, SparseRows, as_arrays, from_arrays, stacked
from pkm_dask.engine.blocks import Block, is_finite, refuse_worst_value
from pkm_dask.kernels.assign.nearest import Nearest
from pkm_dask.solvers.coreset.grouping import group_labels, group_means, squares_from
from pkm_dask.solvers.model import Measures, Model, unrepresented

# The points of one coreset: for each cluster, and in all, unless their entries would be too many.
_POINTS_A_CLUSTER, _LEAST_POINTS_A_CLUSTER, _LEAST_POINTS, _MOST_ENTRIES = 192, 16, 16384, 2**22
_ROWS_A_POINT = 8
FITTED_CORESETS = 6
"""A fit sees as many points as so many full coresets have."""
COPIES = 3
"""To reduce points takes up to so many times their memory."""
_PERIODS_IN_A_WINDOW = 16


@dataclass(frozen=True, eq=False)
class Coreset:
    points: Matrix
    """(n, D), after the feature map."""
    masses: Array
    """Above zero."""
    counts: Array
    """The rows of each point."""
    scatters: Array
    """The weighted sum of their squared distances from it, with any part that the map leaves out."""
    inputs: Matrix | None = None
    """Their mean in the input's units, if the map has no inverse."""
    times: Array | None = None
    """That of the newest, if rows leave a window by their times."""

    @classmethod
    def of_block(cls, block: Block, model: Model, times: Array | None = None) -> "Coreset":
        """A point for each row of a block that is not yet mapped. `times` has one for each too."""
        mapped = block.mapped(model.feature_map)
        if not is_finite(mapped.values):
            refuse_worst_value(mapped)
        own = np.searchsorted(block.positions(), mapped.positions())
        rest = unrepresented(mapped.rows) if model.feature_map.is_partial else 0
        whole = cls(
            mapped.rows, mapped.weights, np.ones(len(own)), mapped.weights * rest,
            None if model.mapped is None else block.rows[own], None if times is None else times[own],
        )  # fmt: skip
        return whole.only(whole.masses > 0)

    @classmethod
    def of_centers(cls, model: Model, masses: Array, sse: float) -> "Coreset":
        """All that is left of rows that were fitted without one."""
        inputs = None if model.mapped is None else model.centers
        scatters = np.nan_to_num(sse) * masses / (masses.sum() or 1)
        return cls(model.mapped_centers, masses, np.ceil(masses), scatters, inputs).only(masses > 0)

    @classmethod
    def joined(cls, parts: Sequence["Coreset"]) -> "Coreset":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        joined: list[Any] = [
            None if any(each is None for each in some) else stacked(some) for some in columns
        ]
        return cls(*joined)

    def __len__(self) -> int:
        return len(self.masses)

    def only(self, chosen: Array) -> "Coreset":
        """It is a copy, since a block's memory may be used again."""
        rows = np.flatnonzero(chosen)
        return replace(
            self, **{name: values[rows] for name, values in vars(self).items() if values is not None}
        )

    def weighted(self, factors: Array | float) -> "Coreset":
        weighted = replace(self, masses=self.masses * factors, scatters=self.scatters * factors)
        return weighted if (weighted.masses > 0).all() else weighted.only(weighted.masses > 0)

    def nearest(self, model: Model) -> Nearest:
        with single_threaded_blas():
            return Measures(model, Block(0, 0, self.points, self.masses, None)).nearest

    def error(self, nearest: Nearest) -> float:
        """The SSE of the rows, if each stays with its point. Their own nearest centres give no more."""
        return float((self.masses * nearest.squared_distances).sum() + self.scatters.sum())

    def reduced(self, model: Model, count: int, seed: int, window: float | None = None) -> "Coreset":
        """With about `count` points. Those with times stay within a small part of the `window`."""
        if len(self) <= count:
            return self
        # Nearness says too little about sparse rows to do without the model.
        is_nested = self.counts.max() == 1 or isinstance(self.points, SparseRows)
        regions = np.zeros(len(self), np.int64) + (self.nearest(model).labels if is_nested else 0)
        times = None
        if window and self.times is not None:
            periods = np.unique(self.times // (window / _PERIODS_IN_A_WINDOW), return_inverse=True)[1]
            regions += periods * len(model.centers)
        rng = np.random.default_rng([seed, Purpose.CORESET, len(self)])
        with single_threaded_blas():
            labels = group_labels(self.points, self.masses, regions, count, rng)
        points = group_means(self.points, labels, self.masses)
        scatters = self.scatters + self.masses * squares_from(self.points, points, labels)
        if window and self.times is not None:
            np.maximum.at(times := np.full(len(points), -np.inf), labels, self.times)
        masses, counts, scatters = (
            np.bincount(labels, each) for each in (self.masses, self.counts, scatters)
        )
        inputs = None if self.inputs is None else group_means(self.inputs, labels, self.masses)
        return Coreset(points, masses, counts, scatters, inputs, times)

    def arrays(self) -> dict[str, Array]:
        present = ((name, values) for name, values in vars(self).items() if values is not None)
        return {name: array for pair in present for name, array in as_arrays(*pair).items()}

    @classmethod
    def load(cls, arrays: Mapping[str, Array]) -> "Coreset":
        return cls(*(from_arrays(part.name, arrays) for part in fields(cls)))


def full_size(model: Model) -> int:
    """The most points that one coreset has."""
    k = len(model.centers)
    width = model.centers.shape[1] + (0 if model.mapped is None else model.mapped.shape[1])
    wanted = max(_POINTS_A_CLUSTER * k, _LEAST_POINTS)
    return max(min(wanted, _MOST_ENTRIES // width), _LEAST_POINTS_A_CLUSTER * k)


def size_for(n_rows: float, model: Model) -> int:
    """The points for so many rows. Fewer rows get fewer, so that the coresets of small files stay small."""
    most = full_size(model)
    return int(min(max(n_rows / _ROWS_A_POINT, most / 4), most, n_rows))
