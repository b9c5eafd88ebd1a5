"""Rows that the caller holds: in memory, or as a Dask graph."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.engine.blocks import Part, RowRange
from pkm_dask.engine.layout import Layout
from pkm_dask.readers.arrays.variable import ArrayRows, Decoding, Loaded
from pkm_dask.store.dataset import Dataset


def is_a(value: object, module: str, *names: str) -> bool:
    """A library that nobody has imported made none of the caller's objects, so none is imported here."""
    return module in sys.modules and isinstance(
        value, tuple(getattr(sys.modules[module], name) for name in names)
    )


def is_dask_array(value: object) -> bool:
    return is_a(value, "dask.array", "Array")


def is_dask_frame(value: object) -> bool:
    return is_a(value, "dask.dataframe", "DataFrame", "Series")


def is_xarray(value: object) -> bool:
    return is_a(value, "xarray", "DataArray", "Dataset")


def _reader(piece: Any, decoding: Decoding) -> ArrayRows:
    return ArrayRows(Loaded(piece), piece.shape, piece.ndim - 1, decoding)


def as_table(piece: Any, decoding: Decoding) -> Array:
    return _reader(piece, decoding).read(0, math.prod(piece.shape[:-1]))


def is_sparse(value: object) -> bool:
    """A matrix of SciPy, or of the package ``sparse``."""
    return hasattr(value, "tocsr") and getattr(value, "ndim", 0) == 2


def as_rows(piece: Any, decoding: Decoding) -> Matrix:
    """A table, which is sparse if the piece is."""
    return SparseRows.of(piece) if is_sparse(piece) and decoding == Decoding() else as_table(piece, decoding)


def as_csr(values: Any) -> Any:
    """A Dask array of sparse chunks, in the one format that Dask can both cut and join."""
    return values.map_blocks(_csr, meta=sparse.csr_matrix((0, 0), dtype=values.dtype))


def _csr(chunk: Any) -> Any:
    return sparse.csr_matrix(chunk.tocsr() if is_sparse(chunk) else chunk)


@dataclass(frozen=True)
class PythonRows:
    values: Any
    """A NumPy, SciPy CSR or Dask array whose last axis holds the features."""
    decoding: Decoding = field(default_factory=Decoding)
    columns: slice | None = None
    """Taken after the cut, so that two readers of one Dask array share its tasks."""

    def read(self, start: int, stop: int) -> Array:
        return _reader(self.values, self.decoding).read(start, stop)[:, self.columns or slice(None)]

    def parts(self, layout: Layout) -> Sequence[Part]:
        if is_sparse(self.values):
            return [self.values[start:stop] for start, stop in layout.spans]
        if is_dask_array(self.values) and is_sparse(self.values._meta) and self.decoding == Decoding():
            return list(self.values.rechunk((*layout.sizes, -1), method="tasks").to_delayed().flat)
        if not is_dask_array(self.values):
            pieces = (self.values[region] for region in layout.regions)
            return [
                RowRange(_reader(piece, self.decoding), 0, math.prod(piece.shape[:-1])) for piece in pieces
            ]
        cut = self.values.rechunk((*layout.sizes, -1))
        # Dask fuses this with the task before it. The shape is then wrong, but only the chunks are used.
        tables = cut.map_blocks(partial(as_table, decoding=self.decoding), meta=np.empty((0,) * cut.ndim))
        return [part[:, self.columns] if self.columns else part for part in tables.to_delayed().flat]


@dataclass(frozen=True)
class PythonInput:
    """A caller's object as a data set, and what it takes to answer in kind."""

    dataset: Dataset
    """Its `n_rows` is NaN while the sizes of a Dask array's chunks are unknown."""
    rows: PythonRows
    """The features as the caller gave them. Sweeps may read them otherwise: in place, or in a fixed order."""
    template: Any = None
    """For xarray: an array with the dimensions and coordinates of the rows."""
    frame: Any = None
    to_matrix: Callable[[Any], Array] | None = None
    """For a frame: the features of it, or of one of its partitions."""

    @property
    def is_lazy(self) -> bool:
        return is_dask_array(self.rows.values)

    def decoded(self) -> Any:
        """The features as one NumPy, CSR or Dask array."""
        values, decoding = self.rows.values, self.rows.decoding
        if decoding == Decoding() and not isinstance(values, np.ma.MaskedArray):
            return values
        if self.is_lazy:
            return values.map_blocks(decoding.apply, dtype=self.dataset.dtype)
        return as_table(values, decoding).reshape(values.shape)
