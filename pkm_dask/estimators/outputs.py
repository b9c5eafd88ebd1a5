"""A model's measures in the form of the input: lazy for lazy input, and on the coordinates of a cube."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.sparse_rows import Matrix, SparseRows, is_worth_keeping_sparse
from pkm_dask.engine.blocks import BadValueError, InputSource
from pkm_dask.errors import InputError
from pkm_dask.readers.objects.python_input import PythonInput, as_rows, is_dask_array, is_sparse, is_xarray
from pkm_dask.solvers.model import Measure, Model, measure, one_hot
from pkm_dask.store.dataset import Dataset

_MAX_CHUNK_BYTES = 2**28
_ENTRIES_AT_ONCE = 2**23


def bare(values: Any) -> Any:
    """The NumPy or Dask array itself."""
    return values.data if is_xarray(values) else values


def like(template: Any, values: Any, name: str) -> Any:
    """Give `values` the dimensions and coordinates of an xarray `template`. One more axis is the cluster."""
    if not is_xarray(template):
        return values
    import xarray

    if values.ndim == template.ndim:
        return xarray.DataArray(values, template.coords, template.dims, name)
    labelled = xarray.DataArray(values, template.coords, (*template.dims, "cluster"), name)
    return labelled.assign_coords(cluster=np.arange(values.shape[-1], dtype=np.int32))


def _measure_piece(
    piece: Any,
    block_id: Any = None,
    *,
    to_table: Callable[[Any], Matrix],
    model: Model,
    name: Measure,
    source: Callable[..., InputSource],
    names: tuple[str, ...],
) -> Array:
    rows, feature_map = to_table(piece), model.feature_map
    stays_sparse = isinstance(rows, SparseRows) and is_worth_keeping_sparse(len(rows.values), rows.shape)
    stays_sparse &= feature_map.takes_sparse
    # The caller's chunks may be far too large once they are mapped, or made dense.
    size = max(_ENTRIES_AT_ONCE // ((feature_map.new_width or 1) + rows.shape[1] * (not stays_sparse)), 1)

    def of_rows(start: int) -> Array:
        block = source(start=start, features=rows[start : start + size], is_sparse=stays_sparse).make()
        return measure(block.mapped(feature_map), model=model, name=name)

    try:
        with single_threaded_blas():
            values = np.concatenate([of_rows(start) for start in range(0, max(len(rows), 1), size)])
    except BadValueError as error:
        # After a filter, nobody knows how many rows come before this chunk.
        place = f"In chunk {block_id[: piece.ndim - 1]} of X: " if block_id else "In one partition of X: "
        raise InputError(f"{place}{error.explain(names)}") from None
    return values.reshape(*piece.shape[:-1], *values.shape[1:])


def piecewise(dataset: Dataset, to_table: Any, model: Any, name: Measure) -> Callable[..., Array]:
    """The measure of one chunk of an array, or one partition of a frame. The model may come later."""
    source = partial(InputSource, 0, dtype=dataset.dtype, drops_missing=dataset.drops_missing)
    return partial(
        _measure_piece, to_table=to_table, model=model, name=name, source=source, names=dataset.feature_names
    )


def lazily(data: PythonInput, model: Model, name: Measure) -> Any:
    """The output has the caller's chunks of rows, unless whole rows would make those too large."""
    values, last = data.rows.values, data.rows.values.ndim - 1
    if values.numblocks[-1] > 1:
        is_large = np.prod(values.chunksize[:-1]) * values.shape[-1] * values.itemsize > _MAX_CHUNK_BYTES
        if is_sparse(values._meta):
            values = values.rechunk({last: -1}, method="tasks")
        else:
            values = values.rechunk((*["auto"] * last, -1) if is_large else {last: -1})
    if dtype := {"labels": "int32", "margin": "float64"}.get(name):
        shape: dict[str, Any] = {"drop_axis": last, "meta": np.empty((0,) * last, dtype)}
    else:
        meta = np.empty((0,) * values.ndim, data.dataset.dtype)
        shape = {"chunks": (*values.chunks[:-1], (len(model.centers),)), "meta": meta}
    of_chunk = piecewise(data.dataset, partial(as_rows, decoding=data.rows.decoding), None, name)
    # Otherwise every task would bring its own copy.
    shape["model"] = dask.delayed(model, traverse=False, pure=True)
    return like(
        data.template, values.map_blocks(of_chunk, token=name, dtype=shape["meta"].dtype, **shape), name
    )


def one_hot_of(labels: Any, n_clusters: int, dtype: str) -> Any:
    values, expand = bare(labels), partial(one_hot, clusters=np.arange(n_clusters), dtype=dtype)
    if not is_dask_array(values):
        return like(labels, expand(values), "probabilities")
    meta = np.empty((0,) * (values.ndim + 1), dtype)
    lazy = values.map_blocks(expand, new_axis=values.ndim, chunks=(*values.chunks, (n_clusters,)), meta=meta)
    return like(labels, lazy, "probabilities")


def as_frame(values: Any, columns: list[str], index: Any, library: str) -> Any:
    """What ``set_output`` asks for. Lazy values give a Dask frame, where scikit-learn would compute them."""
    if is_dask_array(values):
        import dask.dataframe

        return dask.dataframe.from_dask_array(values, columns)
    if library == "polars":
        import polars

        return polars.DataFrame(values, schema=columns, orient="row")
    if library != "pandas":
        raise ValueError(f"set_output takes 'default', 'pandas' or 'polars', not {library!r}.")
    import pandas

    return pandas.DataFrame(values, index, columns, copy=False)
