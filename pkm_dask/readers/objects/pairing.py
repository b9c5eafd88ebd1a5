"""Pair each row with its own weight, and keep a shuffled Dask frame's rows in one order.

Which rows a partition holds after a merge, sort or shuffle is fixed, but their order can differ at every
computation. So two columns of one frame must be computed together, and a fit must order the rows itself.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.utils import key_split

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.arrays.variable import Decoding
from pkm_dask.readers.objects.arrays import describe
from pkm_dask.readers.objects.python_input import (
    PythonInput,
    PythonRows,
    as_csr,
    as_table,
    is_a,
    is_dask_array,
    is_dask_frame,
    is_sparse,
    is_xarray,
)
from pkm_dask.readers.objects.read_only import can_travel, read_only

_ON_DISK = "zpartd"
_SHUFFLES = (_ON_DISK, "shuffle-transfer", "hash-join-transfer")
_WIDE = 4096
_WEIGHT = "__pkm_weight__"


def shuffles_of(values: Any) -> set[Any]:
    """The keys by which Dask's shuffles show in the graph of an array."""
    return (
        {key for key in values.__dask_graph__() if key_split(key) in _SHUFFLES}
        if is_dask_array(values)
        else set()
    )


def _counted(values: Any) -> Any:
    """Counting a filtered Dask array's rows takes a pass. The caller's array is left as it was."""
    return values.copy().compute_chunk_sizes() if math.isnan(math.prod(values.shape)) else values


def _in_byte_order(chunk: Any) -> Array:
    table = as_table(chunk, Decoding())
    return table[np.argsort(table.view(f"V{table.shape[1] * table.itemsize}")[:, 0])]


def _ordered(values: Any) -> Any:
    return values.rechunk({1: -1}).map_blocks(_in_byte_order, meta=np.empty((0, 0)))


def _beside_weights(part: Any, *, to_matrix: Any) -> Array:
    return np.column_stack(
        [to_matrix(part.iloc[:, :-1]), part[_WEIGHT].to_numpy(np.float64, na_value=np.nan)]
    )


def _joint(data: PythonInput, weights: Any) -> Any:
    """Features and weights as one Dask array, if both come from one frame or one shuffle."""
    values = data.rows.values
    if is_dask_frame(data.frame) and is_a(weights, "dask.dataframe", "Series"):
        from dask.dataframe.dask_expr._expr import are_co_aligned

        if are_co_aligned(data.frame.expr, weights.expr):
            join, meta = (
                partial(_beside_weights, to_matrix=data.to_matrix),
                np.empty((0, values.shape[1] + 1)),
            )
            return data.frame.assign(**{_WEIGHT: weights}).map_partitions(join, meta=meta)
    if values.ndim == 2 and (shuffles := shuffles_of(values)) and shuffles == shuffles_of(weights):
        return np.concatenate([_counted(values), _counted(weights)[:, None]], axis=1)
    return None


def _check_pairing(data: PythonInput, weights: Any, values: Any, listener: Listener) -> None:
    """These weights are paired with the rows by position."""
    frames = [each for each in (data.frame, weights) if is_dask_frame(each)]
    is_sorted = any(
        type(step).__name__ in ("SortValues", "SetIndex") for each in frames for step in each.expr.walk()
    )
    if shuffles := shuffles_of(data.rows.values) | shuffles_of(values):
        text = (
            "X or sample_weight comes from a Dask merge, sort or shuffle, whose rows have no fixed order. "
            "Make the weights a column of the same frame, or persist that frame first."
        )
        if not is_sorted and _ON_DISK in map(key_split, shuffles):
            raise InputError(text)
        listener(Notice(text, warning=True))
    elif is_a(data.frame, "pandas", "DataFrame") and is_a(weights, "pandas", "Series"):
        ours, theirs = data.frame.index, weights.index
        if not ours.equals(theirs) and ours.isin(theirs).all():
            text = "sample_weight is paired with X by position, but their indexes are in different orders."
            listener(Notice(f"{text} Use sample_weight.loc[X.index], or its to_numpy().", warning=True))


def _weights(data: PythonInput, weights: Any, listener: Listener) -> PythonRows:
    shape, template, weights = data.rows.values.shape[:-1], data.template, read_only(weights)
    if is_xarray(weights) and template is not None and set(weights.dims) <= set(template.dims):
        import xarray

        try:
            weights = xarray.align(weights, template, join="exact", copy=False)[0]
        except ValueError:
            raise InputError(
                "sample_weight and X have different coordinates. Use sample_weight.reindex_like(X)."
            ) from None
        # Weights may leave dimensions out, as those by latitude do.
        weights = xarray.DataArray(weights.variable.set_dims(template.sizes))
    is_one = np.isscalar(weights)
    variable, values = describe(np.broadcast_to(weights, shape) if is_one else weights, "sample_weight")
    if not is_one:
        _check_pairing(data, weights, values, listener)
    if is_dask_array(values):
        values = (
            _counted(values)
            if data.is_lazy
            else values.compute(scheduler=None if can_travel(values) else "threads")
        )
    if values.shape != shape:
        raise InputError(
            f"sample_weight has shape {values.shape}, but the rows of X have {shape}. Give one weight a row."
        )
    return PythonRows(values[..., None], Decoding.of(variable))


def _entries(chunk: Any) -> int:
    return chunk.nnz if is_sparse(chunk) else chunk.size


def _kept_sparse(data: PythonInput) -> PythonInput:
    """Counting a Dask array's entries takes a pass."""
    values, dataset = data.rows.values, data.dataset
    if dataset.encoder:
        return replace(data, dataset=dataset.storing(dataset.n_rows * values.shape[-1]))
    if is_sparse(values):
        return replace(data, dataset=dataset.storing(values.nnz))
    if not data.is_lazy or data.rows.decoding != Decoding() or values.ndim != 2 or data.frame is not None:
        return data
    chunks = values.to_delayed().ravel()
    if not is_sparse(values._meta):
        # Chunks from ``from_delayed`` are often sparse without saying so. Wide ones are worth a look.
        if values.shape[1] < _WIDE or not isinstance(dataset.features, PythonRows):
            return data
        if not dask.delayed(is_sparse)(chunks[0]).compute():
            return data
        data = replace(data, rows=PythonRows(as_csr(values)))
        dataset = replace(dataset, features=data.rows)
    return replace(data, dataset=dataset.storing(sum(dask.compute(*map(dask.delayed(_entries), chunks)))))


def weighted(data: PythonInput, weights: Any, listener: Listener, *, is_for_fit: bool = False) -> PythonInput:
    """Ready to be cut into blocks: of known size, and with a weight for each row if any are given."""
    if is_for_fit and data.frame is not None and getattr(weights, "name", None) in data.dataset.feature_names:
        listener(
            Notice(
                f"The weights, {weights.name!r}, are also clustered. Drop that column from X.", warning=True
            )
        )
    joint = None if weights is None else _joint(data, weights)
    values, dataset = _counted(data.rows.values if joint is None else joint), data.dataset
    if 0 in values.shape:
        raise InputError("The input has no rows. Check the file or the filter that made it.")
    rows = replace(data.rows, values=values)
    data = replace(data, rows=rows if joint is None else PythonRows(values[:, :-1].astype(dataset.dtype)))
    given = None if weights is None or joint is not None else _weights(data, weights, listener)
    if is_for_fit and values.ndim == 2 and shuffles_of(values):
        joint = values = np.concatenate([values, given.values], axis=1) if given else values
        rows = PythonRows(_ordered(values))
    if joint is not None and weights is not None:
        rows, given = replace(rows, columns=slice(-1)), replace(rows, columns=slice(-1, None))
    if data.is_lazy and isinstance(dataset.features, PythonRows):
        shape, grid = values.shape[:-1], dataset.grid
        dataset = replace(
            dataset, features=rows, n_rows=math.prod(shape), grid=grid and replace(grid, shape=shape),
            chunk_rows=max(values.chunks[0]) * math.prod(shape[1:]),
        )  # fmt: skip
    return _kept_sparse(replace(data, dataset=replace(dataset, weights=given)))
