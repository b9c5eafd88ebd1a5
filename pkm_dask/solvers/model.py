"""Fitted centres, and what they say about a block of rows."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.engine.blocks import Block, Scaling, refuse_worst_value
from pkm_dask.engine.sweep import Arrays
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.fuzzy import memberships_of
from pkm_dask.kernels.nearest import Nearest, nearest_centers
from pkm_dask.store.result import Result


@dataclass(frozen=True)
class Model:
    """Its methods take blocks that are already scaled by `scaling`."""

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

    def nearest(self, block: Block) -> Nearest:
        result = nearest_centers(block.X, self.scaled_centers)
        if not np.isfinite(result.squared_distances).all():
            refuse_worst_value(block)
        return result

    def soft_probabilities(self, block: Block, state: Arrays | None = None) -> Array | None:
        """Fuzzy memberships, or the P of a run that stopped short of a vertex. None means one-hot."""
        if self.m is not None:
            return memberships_of(block.X, self.scaled_centers, self.m)
        return None if state is None else state["probabilities"].astype(block.X.dtype)


def one_hot(labels: Array, clusters: Array, dtype: np.typing.DTypeLike) -> Array:
    """The columns of P for the given cluster numbers. A dropped row, labelled -1, is NaN."""
    P = (labels[..., None] == clusters).astype(dtype)
    P[labels < 0] = np.nan
    return P
