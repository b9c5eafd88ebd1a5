"""Fitted centres, and what they say about a block of rows."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.engine.blocks import Block, Scaling, refuse_worst_value
from pkm_dask.engine.sweep import Arrays
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.fuzzy import memberships_of
from pkm_dask.kernels.nearest import Nearest, nearest_centers


@dataclass(frozen=True)
class Model:
    """Its methods take blocks that are already scaled by `scaling`."""

    centers: Array
    """(K, D), in the input's units."""
    scaling: Scaling | None = None
    m: float | None = None
    """The fuzziness, if the model is fuzzy."""

    @property
    def scaled_centers(self) -> Array:
        centers = self.centers.astype(np.float64)
        return self.scaling.apply(centers) if self.scaling else centers

    def nearest(self, block: Block) -> Nearest:
        result = nearest_centers(block.X, self.scaled_centers)
        if not np.isfinite(result.squared_distances).all():
            refuse_worst_value(block)
        return result

    def probabilities(self, block: Block, labels: Array, state: Arrays | None, rows: slice = slice(None)) -> Array:
        """Fuzzy memberships, or the P in `state` of a run that stopped short of a vertex, or else one-hot."""
        if self.m is not None:
            return memberships_of(block.X[rows], self.scaled_centers, self.m)
        if state is not None:
            return state["probabilities"][rows].astype(block.X.dtype)
        return one_hot(labels[rows], len(self.centers), block.X.dtype)


def one_hot(labels: Array, n_clusters: int, dtype: np.typing.DTypeLike) -> Array:
    return (labels[..., None] == np.arange(n_clusters)).astype(dtype)
