"""Standardizing: each feature gets mean 0 and variance 1."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense
from pkm_dask.engine.moments import block_moments, require_weighted_rows
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.maps.step import Step
from pkm_dask.settings import Settings


@dataclass(frozen=True, eq=False)
class Scaling(Step):
    dims: ClassVar = {"feature_mean": ("feature",), "feature_scale": ("feature",)}
    has_inverse, mixes_columns, can_take_sparse = True, False, True

    mean: Array
    """Zero if it was fitted on sparse rows, which then stay sparse. A shift changes no distance."""
    scale: Array

    @classmethod
    def fit(cls, sweeper: Sweeper, settings: Settings) -> Self:
        require_weighted_rows(moments := sweeper.summarize("survey", block_moments))
        return cls.of(moments, sweeper.blocks.dtype, sweeper.blocks.is_sparse)

    @classmethod
    def of(cls, moments: Moments, dtype: DTypeLike, is_sparse: bool) -> Self:
        # A constant's rounding must stay as small as it is beside the constant.
        unvarying = np.where(moments.scatter > 0, np.maximum(np.abs(moments.mean), 1), 1)
        scale = np.where(moments.scatter > moments.rounding(dtype), moments.deviations, unvarying)
        return cls(np.zeros_like(scale) if is_sparse else moments.mean, scale)

    def apply(self, rows: Matrix) -> tuple[Matrix, None]:
        if isinstance(rows, SparseRows) and self.takes_sparse:
            return rows.with_values((rows.values / self.scale[rows.features]).astype(rows.dtype)), None
        return ((dense(rows) - self.mean) / self.scale).astype(rows.dtype, copy=False), None

    @property
    def takes_sparse(self) -> bool:
        return not self.mean.any()

    def to_input(self, centers: Array) -> Array:
        return centers * self.scale + self.mean

    def from_input(self, centers: Array) -> Array:
        return (centers.astype(np.float64) - self.mean) / self.scale

    def __str__(self) -> str:
        return "standardized"
