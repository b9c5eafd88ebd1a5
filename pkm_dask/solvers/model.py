"""Fitted centres, and what they say about a block of rows."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pkm_dask.caching import computed_once
from pkm_dask.engine.blocks import Block, Scaling, refuse_worst_value
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.fuzzy import distances_to, memberships_of
from pkm_dask.kernels.nearest import Nearest, nearest_centers
from pkm_dask.settings import Settings
from pkm_dask.store.result import Result

Measure = Literal["labels", "distance", "margin", "weights", "probabilities", "distances"]


@dataclass(frozen=True)
class Model:
    centers: Array
    """(K, D), in the input's units."""
    scaling: Scaling | None = None
    m: float | None = None
    """The fuzziness, if the model is fuzzy."""

    @classmethod
    def load(cls, result: Result) -> "Model":
        is_fuzzy = result.attributes["solver"] == "fcm"
        return cls(result.array("centers"), result.scaling, result.attributes["m"] if is_fuzzy else None)

    @property
    def scaled_centers(self) -> Array:
        centers = self.centers.astype(np.float64)
        return self.scaling.apply(centers) if self.scaling else centers

    def sizing(self, block_rows: int | None = None) -> Settings:
        """Settings under which the blocks suit one pass with the model."""
        return Settings(len(self.centers), "fcm" if self.m else "batched", "sample", block_rows=block_rows)


@dataclass(frozen=True)
class Measures:
    """All that a model says about a block. Each has an entry for every row, dropped ones included."""

    model: Model
    block: Block
    """Already scaled. Its state, if it has one, is the P of a run that stopped short of a vertex."""

    @computed_once
    def nearest(self) -> Nearest:
        result = nearest_centers(self.block.X, self.model.scaled_centers)
        if not np.isfinite(result.squared_distances).all():
            refuse_worst_value(self.block)
        return result

    @computed_once
    def labels(self) -> Array:
        return self.block.with_gaps(self.nearest.labels, -1)

    def named(self, name: Measure, clusters: slice = slice(None)) -> Array:
        """`clusters` picks columns of the probabilities."""
        block, nearest = self.block, self.nearest
        match name:
            case "labels":
                return self.labels
            case "probabilities" if self._soft is None:
                return one_hot(self.labels, np.arange(len(self.model.centers))[clusters], block.X.dtype)
            case "probabilities" if self._soft is not None:
                values = self._soft[:, clusters]
            case "distances":
                values = distances_to(block.X, self.model.scaled_centers)
            case "distance":
                values = np.sqrt(nearest.squared_distances)
            case _:
                values = nearest.margins if name == "margin" else block.weights
        return block.with_gaps(values, np.nan)

    @computed_once
    def _soft(self) -> Array | None:
        if self.model.m is not None:
            return memberships_of(self.block.X, self.model.scaled_centers, self.model.m)
        return self.block.state["probabilities"].astype(self.block.X.dtype) if self.block.state else None


def measure(block: Block, *, model: Model, name: Measure) -> Array:
    return Measures(model, block).named(name)


def one_hot(labels: Array, clusters: Array, dtype: np.typing.DTypeLike) -> Array:
    """The columns of P for the given cluster numbers. A dropped row, labelled -1, is NaN."""
    P = (labels[..., None] == clusters).astype(dtype)
    P[labels < 0] = np.nan
    return P
