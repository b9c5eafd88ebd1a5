"""Turn whatever the caller passes as X into `Rows`, without reading or copying its values."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from pkm_dask.errors import InputError
from pkm_dask.estimators.containers import is_dask_array, is_dask_frame, is_pandas, is_xarray, is_zarr
from pkm_dask.estimators.rows import Rows, reader_of, unmasked
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.variable import Variable, as_native
from pkm_dask.readers.columns import listing
from pkm_dask.readers.outcome import compute_type
from pkm_dask.readers.writer import class_name
from pkm_dask.store.location import Location

Names = tuple[str, ...] | None


def open_rows(X: Any, feature_dim: str | int | None, missing: str, wanted: Names = None) -> Rows:
    """If X names its features, the `wanted` ones are taken from it, in that order."""
    if missing not in ("error", "drop"):
        raise InputError(f"missing must be 'error' or 'drop', not {missing!r}.")
    if isinstance(X, str | os.PathLike):
        raise InputError(
            "X is a path. Open it first, with zarr.open_array, xarray.open_dataarray or a reader of pandas "
            "or Dask, or give it to the command `pkm fit`."
        )
    if is_xarray(X):
        rows = _from_xarray(X, feature_dim, wanted)
    elif hasattr(X, "columns") and len(X.shape) == 2:
        rows = _from_frame(X, wanted)
    elif is_zarr(X):
        rows = _from_zarr(X, feature_dim)
    else:
        rows = _from_array(X.to_dask_array() if is_dask_frame(X) else X, feature_dim)
    _require_features(rows.values)
    return replace(rows, drops_missing=missing == "drop" or rows.values.ndim > 2)


def _require_features(values: Any) -> None:
    if values.dtype.kind not in "biuf":
        raise InputError(f"X holds {values.dtype}, not real numbers. Convert it with astype.")
    if math.isnan(values.shape[-1]):
        raise InputError("The number of features is unknown. Call X.compute_chunk_sizes() first.")
    if values.shape[-1] == 0:
        raise InputError("X has no features. Check the selection that made it.")


def _feature_axis(shape: tuple[int, ...], dims: tuple[str, ...] | None, wanted: str | int | None) -> int:
    """By the command's rule. A name says nothing about a plain table, whose features are its columns."""
    if len(shape) < 2:
        raise InputError(
            f"X has shape {shape}, but needs rows and features. Reshape your data with X.reshape(-1, 1) if "
            "it has one feature, or X.reshape(1, -1) if it is one row."
        )
    if dims is None and len(shape) == 2 and (wanted is None or isinstance(wanted, str)):
        return 1
    variable = Variable("X", None, shape, np.dtype(float), "copy here", dims)  # type: ignore[arg-type]
    try:
        axis = Container(Location("X"), []).feature_axis(variable, None if wanted is None else str(wanted))
    except InputError:
        raise InputError(
            f"X has the dimensions {dims or shape}, and feature_dim is {wanted!r}. Set feature_dim to the "
            f"{'name or ' if dims else ''}position of the one that holds the features."
        ) from None
    assert axis is not None
    return axis


def _positions(names: Sequence[str], wanted: Names) -> list[int] | None:
    """Where the wanted features are. None if they are all there is, in order."""
    chosen = names if wanted is None else wanted
    counts = Counter(names)
    if absent := [repr(name) for name in chosen if name not in counts]:
        raise InputError(f"X lacks {listing(absent)}, which the model was fitted on. Add or rename them.")
    if repeated := [name for name in chosen if counts[name] > 1]:
        raise InputError(f"X has more than one feature named {repeated[0]!r}. Give each a name of its own.")
    place = {name: index for index, name in enumerate(names)}
    return None if tuple(chosen) == tuple(names) else [place[name] for name in chosen]


def _checked(X: Any, **options: Any) -> Any:
    # The first sweep finds NaN and infinity, and names the cell, so a scan here would be a wasted pass.
    return check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X", **options)


def _from_array(X: Any, feature_dim: str | int | None, dims: tuple[str, ...] | None = None) -> Rows:
    values = X if is_dask_array(X) else _checked(unmasked(X), allow_nd=True)
    axis = _feature_axis(values.shape, dims, feature_dim)
    if axis == values.ndim - 1:
        return Rows(values)
    return Rows(values.T.tocsr() if sparse.issparse(values) else np.moveaxis(values, axis, -1))


def _from_frame(X: Any, wanted: Names) -> Rows:
    names: Names = tuple(X.columns) if all(isinstance(name, str) for name in X.columns) else None
    if names is not None and _positions(names, wanted) is not None:
        names = wanted
        X = X[list(wanted or ())]
    if not (is_pandas(X) or is_dask_frame(X)):
        return Rows(_checked(X), names)
    # pandas' own types, which can hold NA, name the NumPy type behind them.
    dtypes = [getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in X.dtypes]
    unfit = [
        f"{name!r} ({shown})"
        for name, shown, dtype in zip(X.columns, X.dtypes, dtypes, strict=True)
        if not (isinstance(dtype, np.dtype) and dtype.kind in "biufO")
    ]
    if unfit:
        raise InputError(f"These columns do not hold numbers: {listing(unfit)}. Drop or encode them.")
    if is_dask_frame(X):
        return Rows(X.astype(compute_type(*dtypes)).to_dask_array(), names)
    is_plain = all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in X.dtypes)
    return Rows(_checked(X, dtype="numeric" if is_plain else compute_type(*dtypes)), names)


def _from_zarr(X: Any, feature_dim: str | int | None) -> Rows:
    import dask.array

    if not hasattr(X, "shape"):
        raise InputError(f"X is a Zarr group. Pass one of its arrays: {listing(sorted(X.array_keys()))}.")
    dims = getattr(X.metadata, "dimension_names", None) or X.attrs.get("_ARRAY_DIMENSIONS")
    axis = _feature_axis(X.shape, tuple(dims) if dims and all(dims) else None, feature_dim)
    # A name made from the store's path could bring back rows that have since changed.
    values = dask.array.from_array(X, X.chunks, name=False, meta=np.empty((0,) * X.ndim, X.dtype))
    return Rows(np.moveaxis(values, axis, -1), stored=reader_of(X, axis))


def _from_xarray(X: Any, feature_dim: str | int | None, wanted: Names) -> Rows:
    if hasattr(X, "data_vars"):
        X = _lazy_if_on_disk(X).to_dataarray("variable")
        feature_dim = "variable"
    X = _lazy_if_on_disk(X)
    dims = tuple(map(str, X.dims))
    axis = _feature_axis(X.shape, dims, feature_dim)
    dim, names = X.dims[axis], None
    if dim in X.coords:
        names = tuple(map(class_name, as_native(X[dim].to_numpy())))
        if (positions := _positions(names, wanted)) is not None:
            X, names = X.isel({dim: positions}), wanted
    template = X.isel({dim: 0}, drop=True) if X.shape[axis] else None
    return replace(_from_array(X.data, axis, dims), names=names, template=template)


def _lazy_if_on_disk(X: Any) -> Any:
    """xarray reads a file that was opened without chunks all at once, at the first touch."""
    if hasattr(X, "data_vars"):
        return X.assign({name: _lazy_if_on_disk(variable) for name, variable in X.data_vars.items()})
    if X.chunks is not None or X.variable._in_memory:
        return X
    preferred = X.encoding.get("preferred_chunks", {})
    return X.chunk({dim: preferred.get(dim, "auto") for dim in X.dims})
