"""An even sample of all labelled rows, which tells how many labels the present model would change.

The summaries cannot tell: their points lie deeper within the clusters than rows do.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, as_arrays, from_arrays, stacked
from pkm_dask.pipeline.measuring import Measured
from pkm_dask.solvers.model import Model
from pkm_dask.store.bundles import read_bundle, write_bundle
from pkm_dask.store.location import Location

_ROWS = 4000
_BY_ROW = ("weights", "slots", "labels")


@dataclass(frozen=True, eq=False)
class LabelSample:
    rows: Matrix
    """After the feature map."""
    weights: Array
    """How many rows each stands for."""
    slots: Array
    """Of their files."""
    labels: Array
    """As they were written."""

    @classmethod
    def of(cls, files: Mapping[int, Measured], model: Model) -> "LabelSample | None":
        """Of the files, by their slots, that this model labels."""
        parts = {slot: stacked(each.sample) for slot, each in files.items()}
        if not (count := sum(map(len, parts.values()))):
            return None
        rows, n_rows = stacked(list(parts.values())), sum(each.errors.n_rows for each in files.values())
        slots = np.repeat(list(parts), list(map(len, parts.values())))
        return cls(rows, np.full(count, n_rows / count), slots, model.clusters_of(rows))

    @classmethod
    def read(cls, file: Location) -> "LabelSample":
        arrays = read_bundle(file)
        return cls(from_arrays("rows", arrays), *(arrays[name] for name in _BY_ROW))

    def write(self, file: Location) -> None:
        write_bundle(file, as_arrays("rows", self.rows) | {name: getattr(self, name) for name in _BY_ROW})

    def _only(self, chosen: Array, weights: Array) -> "LabelSample":
        rows = np.flatnonzero(chosen)
        return LabelSample(self.rows[rows], weights[rows], self.slots[rows], self.labels[rows])

    def of_slots(self, slots: Collection[int]) -> "LabelSample":
        return self._only(np.isin(self.slots, list(slots)), self.weights)

    def joined(self, other: "LabelSample", night: int) -> "LabelSample":
        """Thinned to its usual size. A row that stays stands for those that go."""
        both = LabelSample(
            *(stacked(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )
        least = both.weights.sum() / _ROWS
        draws = np.random.default_rng([night, Purpose.STALE_SAMPLE]).random(len(both.weights))
        return both._only(draws * least < both.weights, np.maximum(both.weights, least))

    def stale_share(self, model: Model) -> float | None:
        if not len(self.weights):
            return None
        return float(np.average(model.clusters_of(self.rows) != self.labels, weights=self.weights))
