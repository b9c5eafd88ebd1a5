"""A model's measures in the form of the input: lazy for lazy input, and on the coordinates of a cube."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.sparse_rows import Matrix, SparseRows, is_worth_keeping_sparse
from pkm_dask.engine.blocks import BadValueError, Block, InputSource
from pkm_dask.errors import InputError
from pkm_dask.estimators.chunking import Cut, map_rows, whole
from pkm_dask.readers.objects.python_input import PythonInput, as_rows, is_dask_array, is_sparse, is_xarray
from pkm_dask.solvers.labelling import Rows
from pkm_dask.solvers.model import NEAREST, Measure, Measures, Model, one_hot
from pkm_dask.store.dataset import Dataset

_MAX_CHUNK_BYTES = 2**28
_ENTRIES_AT_ONCE = 2**23


def bare(values: Any) -> Any:
    """The NumPy or Dask array itself."""
    return values.data if is_xarray(values) else values


def like(template: Any, values: Any, name: str, axis: str = "cluster", first: int = 0) -> Any:
    """Give `values` the dimensions and coordinates of an xarray `template`, and number any further axis."""
    if not is_xarray(template):
        return values
    import xarray

    if values.ndim == template.ndim:
        return xarray.DataArray(values, template.coords, template.dims, name)
    labelled = xarray.DataArray(values, template.coords, (*template.dims, axis), name)
    return labelled.assign_coords({axis: first + np.arange(values.shape[-1], dtype=np.int32)})


def _blank(shape: tuple[int, ...], name: Measure, dtype: Any, model: Model, n_nearest: int) -> Array:
    """Room for a measure of rows of this shape and type."""
    if name in ("labels", "margin"):
        return np.empty(shape, np.int32 if name == "labels" else np.float64)
    if name == "nearest":
        return np.empty((*shape, n_nearest), NEAREST)
    return np.empty((*shape, len(model.centers)), dtype)


def output_bytes(dataset: Dataset, model: Model, name: Measure, n_nearest: int) -> int:
    return dataset.n_rows * _blank((1,), name, dataset.dtype, model, n_nearest).nbytes


def _fill(block: Block, *, model: Model, name: Measure, out: Array, first: int = 0) -> None:
    """`out` has the input's rows from number `first` on, and may have only some of the block's."""
    start, n_rows = block.start - first, len(block.values if block.kept is None else block.kept)
    if start < 0 or start + n_rows > len(out):
        low, high = np.searchsorted(block.positions(), (first, first + len(out)))
        is_needed = np.zeros(len(block.values), bool)
        is_needed[low - low % model.slab_rows : high + -high % model.slab_rows] = True
        block = block.only(is_needed)
    Measures(model, block).fill(name, out[max(start, 0) : start + n_rows], max(-start, 0))


def eagerly(rows: Rows, model: Model, name: Measure, n_nearest: int = 0) -> Array:
    """The sweeper runs on threads, which all write into the one output."""
    out = _blank((rows.dataset.n_rows,), name, rows.dataset.dtype, model, n_nearest)
    rows.sweeper.collect(name, partial(_fill, model=model, name=name, out=out))
    return out.reshape(*rows.dataset.row_shape, *out.shape[1:])


def _measure_piece(
    piece: Any,
    model: Model,
    block_id: Any = None,
    *,
    cut: Cut = whole,
    to_table: Callable[[Any], Matrix],
    name: Measure,
    n_nearest: int,
    source: Callable[..., InputSource],
    dtype: str,
    names: tuple[str, ...],
) -> Array:
    rows, feature_map = to_table(piece), model.feature_map
    if len(names) == rows.shape[1]:
        stays_sparse = isinstance(rows, SparseRows) and is_worth_keeping_sparse(len(rows.values), rows.shape)
    else:
        # They are yet to be encoded, and each column will give one entry.
        stays_sparse = is_worth_keeping_sparse(rows.shape[1], (1, len(names)))
    stays_sparse &= feature_map.takes_sparse
    # The caller's chunks may be far too large once they are mapped, or made dense.
    size = max(_ENTRIES_AT_ONCE // ((feature_map.new_width or 1) + len(names) * (not stays_sparse)), 1)
    first, shape = cut(piece.shape[:-1])
    out = _blank((math.prod(shape),), name, dtype, model, n_nearest)
    # A product's last bits depend on the rows beside it, so a part is mapped as it is in the whole chunk.
    begin, end = (first, first + len(out)) if name == "nearest" else (first - first % size, len(rows))
    try:
        with single_threaded_blas():
            for start in range(begin, first + len(out), size):
                some = rows[start : min(start + size, end)]
                block = source(start=start, features=some, is_sparse=stays_sparse).make()
                _fill(block.mapped(feature_map), model=model, name=name, out=out, first=first)
    except BadValueError as error:
        # After a filter, nobody knows how many rows come before this chunk.
        place = f"In chunk {block_id[: piece.ndim - 1]} of X: " if block_id else "In one partition of X: "
        raise InputError(f"{place}{error.explain(names)}") from None
    return out.reshape(*shape, *out.shape[1:])


def piecewise(dataset: Dataset, to_table: Any, name: Measure, n_nearest: int = 0) -> Callable[..., Array]:
    """The measure of one chunk of an array, or one partition of a frame, by the model that follows it."""
    source = partial(
        InputSource, 0, dtype=dataset.dtype, drops_missing=dataset.drops_missing, encoder=dataset.encoder
    )
    return partial(
        _measure_piece, to_table=to_table, name=name, n_nearest=n_nearest, source=source, dtype=dataset.dtype,
        names=dataset.feature_names,
    )  # fmt: skip


def lazily(data: PythonInput, model: Model, name: Measure) -> Any:
    return like(data.template, lazy_values(data, model, name), name)


def lazy_values(data: PythonInput, model: Model, name: Measure, n_nearest: int = 0) -> Any:
    """The output has the caller's chunks of rows, unless they would be too large as input or as output."""
    values, last = data.rows.values, data.rows.values.ndim - 1
    if values.numblocks[-1] > 1:
        is_large = np.prod(values.chunksize[:-1]) * values.shape[-1] * values.itemsize > _MAX_CHUNK_BYTES
        if is_sparse(values._meta):
            values = values.rechunk({last: -1}, method="tasks")
        else:
            values = values.rechunk((*["auto"] * last, -1) if is_large else {last: -1})
    of_chunk = piecewise(data.dataset, partial(as_rows, decoding=data.rows.decoding), name, n_nearest)
    # Otherwise every task would bring its own copy.
    shared = dask.delayed(model, traverse=False, pure=True)
    meta = _blank((0,) * last, name, data.dataset.dtype, model, n_nearest)
    if meta.ndim == last:
        return values.map_blocks(
            of_chunk, model=shared, token=name, drop_axis=last, dtype=meta.dtype, meta=meta
        )
    width = meta.shape[-1]
    return map_rows(
        of_chunk, values, shared, meta=meta[..., :0], width=width, name=name, unit=model.slab_rows
    )


def _labels_of_block(source: InputSource, model: Model, **parts: Any) -> Array:
    with single_threaded_blas():
        return Measures(model, replace(source, **parts).make().mapped(model.feature_map)).labels


def finished_labels(data: PythonInput, rows: Rows, model: Model) -> Any:
    """Lazy labels that keep the fit's quotas: found in its blocks, and cut like the caller's chunks."""
    import dask.array

    shared, parts, layout = dask.delayed(model, traverse=False, pure=True), [], rows.layout
    for source, (start, stop) in zip(rows.dataset.blocks(layout).sources, layout.spans, strict=True):
        assert isinstance(source, InputSource)
        # Dask must not look into the source, and gives it its lazy parts.
        label = partial(_labels_of_block, replace(source, **dict.fromkeys(source.lazy_parts)))  # type: ignore[arg-type]
        labels = dask.delayed(label, name="labels", pure=False)(shared, **source.lazy_parts)
        parts.append(dask.array.from_delayed(labels, (stop - start,), np.int32))
    return dask.array.concatenate(parts).reshape(layout.shape).rechunk(data.rows.values.chunks[:-1])


def labels_and_distances(template: Any, nearest: Any) -> tuple[Any, Any]:
    """The two fields of the measure "nearest". If it is lazy, they share its tasks."""
    labels, distances = (
        like(template, _own_memory(nearest[field]), f"nearest_{field}", "rank", 1)
        for field in ("labels", "distance")
    )
    return labels, distances


def _own_memory(values: Any) -> Any:
    return values.map_blocks(np.copy, meta=values._meta) if is_dask_array(values) else values.copy()


def _one_hot_piece(
    labels: Array, block_id: Any = None, *, cut: Cut = whole, n_clusters: int, kind: str
) -> Array:
    first, shape = cut(labels.shape)
    some = labels.ravel()[first : first + math.prod(shape)]
    return one_hot(some.reshape(shape), np.arange(n_clusters), kind)


def one_hot_of(labels: Any, n_clusters: int, dtype: str) -> Any:
    values, expand = bare(labels), partial(_one_hot_piece, n_clusters=n_clusters, kind=dtype)
    if not is_dask_array(values):
        return like(labels, expand(values), "probabilities")
    meta = np.empty((0,) * (values.ndim + 1), dtype)
    return like(
        labels, map_rows(expand, values, meta=meta, width=n_clusters, name="one-hot"), "probabilities"
    )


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
