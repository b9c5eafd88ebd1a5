"""The cosine metric: each row gets length 1, and the centres then lie on the sphere."""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import SPHERE
from pkm_dask.core.sparse_rows import Matrix, SparseRows, times_rows
from pkm_dask.engine.buffers import reusable
from pkm_dask.maps.step import Step, squares_of
from pkm_dask.settings import Settings


class UnitLength(Step):
    geometry, has_inverse, can_take_sparse = SPHERE, True, True
    drop_reason = "Cosine needs a direction"

    def apply(self, rows: Matrix) -> tuple[Matrix, Array]:
        limit, rescue = (1e60, 2.0**60) if rows.dtype == np.float32 else (1e280, 2.0**600)
        squares = squares_of(rows)
        if not ((squares > 1 / limit) & (squares < limit)).all():
            factors = np.select([squares <= 1 / limit, squares < limit], [rescue, 1], 1 / rescue)
            rows = times_rows(rows, factors.astype(rows.dtype))
            squares = squares_of(rows)
        factors = (1 / np.sqrt(np.where(squares > 0, squares, 1))).astype(rows.dtype)
        out = None if isinstance(rows, SparseRows) else reusable(rows.shape, rows.dtype)
        return times_rows(rows, factors, out), squares > 0

    @classmethod
    def dense_reason(cls, settings: Settings) -> str | None:
        # Directions, unlike distances, change with the origin.
        return "centring before the cosine" if settings.standardize else None

    def __str__(self) -> str:
        return "unit length"
