"""The step that treats each column of a table in its own way: logarithm, standardizing and weight."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense
from pkm_dask.engine.buffers import reusable
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.maps.scaling import Scaling
from pkm_dask.settings import Settings

# Two rows that differ in one category differ in two of its features, and so are 1 apart.
LEVEL_SQUARE = 0.5


def signed_log(values: Array) -> Array:
    return np.copysign(np.log1p(np.abs(values)), values)


def signed_exp(values: Array) -> Array:
    return np.copysign(np.expm1(np.abs(values)), values)


@dataclass(frozen=True, eq=False)
class ColumnScaling(Scaling):
    """x, or its `signed_log`, becomes (x - mean) / scale * sqrt(weight). A level's weight is halved."""

    dims: ClassVar = {
        **Scaling.dims,
        **dict.fromkeys(("feature_weight", "feature_is_logged", "feature_is_level"), ("feature",)),
    }

    weight: Array
    is_logged: Array
    is_level: Array

    @classmethod
    def fit(cls, sweeper: Sweeper, settings: Settings) -> Self:
        raise AssertionError("It is fitted with the encoding, since its sweeper no longer shows the gaps.")

    @property
    def _factors(self) -> Array:
        return np.sqrt(self.weight * np.where(self.is_level, LEVEL_SQUARE, 1)) / self.scale

    def apply(self, rows: Matrix) -> tuple[Matrix, None]:
        if isinstance(rows, SparseRows) and self.takes_sparse:
            values = rows.values.astype(np.float64)
            if self.is_logged.any():
                is_logged = self.is_logged[rows.features]
                values[is_logged] = signed_log(values[is_logged])
            values *= self._factors[rows.features]
            return rows.with_values(values.astype(rows.dtype, copy=False)), None
        return self._mapped(dense(rows), reusable(rows.shape, np.float64)).astype(
            rows.dtype, copy=False
        ), None

    def _mapped(self, rows: Array, out: Array) -> Array:
        np.subtract(rows, self.mean, out=out)
        out[:, self.is_logged] = (
            signed_log(rows[:, self.is_logged].astype(np.float64)) - self.mean[self.is_logged]
        )
        return np.multiply(out, self._factors, out=out)

    def from_input(self, centers: Array) -> Array:
        return self._mapped(centers, np.empty(centers.shape))

    def to_input(self, centers: Array) -> Array:
        values = centers / self._factors + self.mean
        values[:, self.is_logged] = signed_exp(values[:, self.is_logged])
        # Rounding must not leave a share just beside 0 or 1.
        values[:, self.is_level] = values[:, self.is_level].round(14).clip(0, 1) + 0.0
        return values

    def __str__(self) -> str:
        done = {
            "one-hot categories": self.is_level.any(),
            "logarithms": self.is_logged.any(),
            "standardized numbers": (self.scale != 1).any(),
            "weighted columns": (self.weight != 1).any(),
        }
        return ", ".join(name for name, is_done in done.items() if is_done) or "the input's units"
