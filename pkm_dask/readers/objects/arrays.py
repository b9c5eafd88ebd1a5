"""NumPy, SciPy, Dask, Zarr and xarray arrays, described as a file's array is."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from pkm_dask.errors import InputError
from pkm_dask.events import Listener
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.opening import array_dataset
from pkm_dask.readers.arrays.variable import ArrayRows, Decoding, Loaded, Variable, plain_attributes, unmasked
from pkm_dask.readers.arrays.zarr_stores import zarr_variable
from pkm_dask.readers.columns import Wanted, listing, marked_values
from pkm_dask.readers.levels import without_auto
from pkm_dask.readers.objects.open_files import load_open_array, warn_of_palette
from pkm_dask.readers.objects.python_input import (
    PythonInput,
    PythonRows,
    as_csr,
    is_a,
    is_dask_array,
    is_dask_frame,
    is_sparse,
    is_xarray,
)
from pkm_dask.readers.objects.read_only import can_travel, read_only
from pkm_dask.readers.objects.stores import Checked, with_checked_stores
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import compute_type
from pkm_dask.readers.roles import Columns
from pkm_dask.readers.selection import is_binary, with_categories
from pkm_dask.store.location import Location

_NETCDF = (".nc", ".nc4", ".cdf")
_CODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


@dataclass(frozen=True)
class Request:
    feature_dim: str | int | None = None
    wanted: Wanted | None = None
    """The features of a fitted model. Without them, the input is about to be fitted."""
    unpacks: bool = True
    options: ReadOptions = field(default_factory=ReadOptions)
    """Of these, an object takes `categorical`, `missing_mark`, and the spelling that is `inherited`."""

    def decoding(self, variable: Variable) -> Decoding:
        decoding = Decoding.of(variable)
        decoding = decoding if self.unpacks else Decoding(decoding.fills)
        return replace(decoding, fills=(*decoding.fills, *marked_values(self.options)))


def _attributes_of_xarray(X: Any) -> dict[str, Any]:
    """A valid range outlives unpacking and arithmetic, so it counts only for a file's undecoded values."""
    attributes, defaults, is_from_file = plain_attributes(X.attrs), {}, "source" in X.encoding
    # In other files, the default of an integer type is an ordinary value.
    has_default = X.dtype.kind == "f" or str(X.encoding.get("source")).lower().endswith(_NETCDF)
    if is_from_file and has_default and "_FillValue" not in X.encoding:
        from pkm_dask.readers.arrays.hdf5 import with_default_fill

        # xarray shows the cells that were never written as huge numbers.
        defaults = with_default_fill({}, X.dtype)
    if is_from_file and attributes.keys() & _CODING and not X.encoding.keys() & _CODING:
        return defaults | attributes
    return defaults | {key: value for key, value in attributes.items() if not key.startswith("valid_")}


def describe(X: Any, name: str = "X") -> tuple[Variable, Any]:
    """Any array as a variable, and as a NumPy, CSR or Dask array of its stored values."""
    X, dims, attributes = load_open_array(X) or (read_only(X), None, {})
    # The features of such a table are its columns, whatever its dimensions are called.
    dims = dims if dims and len(dims) > 2 else None
    if isinstance(X, list | tuple) and any(np.ma.is_masked(row) for row in X):
        X = np.ma.stack(X)
    if is_a(X, "zarr", "Group"):
        raise InputError(
            f"{name} is a Zarr group. Pass one of its arrays: {listing(sorted(X.array_keys()))}."
        )
    if is_a(X, "zarr", "Array"):
        import dask.array

        # A name made from the store's path could bring back rows that have since changed.
        lazy = dask.array.from_array(X, X.chunks, name=False, meta=np.empty((0,) * X.ndim, X.dtype))
        return zarr_variable(name, X, Loaded(Checked(X))), with_checked_stores(lazy)
    if is_xarray(X):
        if X.chunks is None and not X.variable._in_memory and can_travel(X.variable):
            # xarray reads a file that was opened without chunks all at once, at the first touch.
            X = X.chunk({dim: X.encoding.get("preferred_chunks", {}).get(dim, "auto") for dim in X.dims})
        dims, attributes, X = tuple(map(str, X.dims)), _attributes_of_xarray(X), X.data
    if is_dask_frame(X):
        X = read_only(X.astype(np.float64).to_dask_array())
    elif not (is_dask_array(X) or isinstance(X, np.ma.MaskedArray) or (dims is not None and X.ndim < 2)):
        # The first sweep finds NaN and infinity, and names the cell, so a scan here would be a wasted pass.
        X = check_array(
            X, "csr", ensure_all_finite=False, ensure_2d=name == "X", allow_nd=True, input_name=name
        )
    if X.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {X.dtype}, not real numbers. Convert it with astype.")
    if is_dask_array(X):
        X = with_checked_stores(X)
    if is_dask_array(X) and isinstance(X._meta, np.ma.MaskedArray):
        # Not every step of Dask or xarray keeps a mask.
        X = X.map_blocks(unmasked, meta=np.empty((0,) * X.ndim, compute_type(X.dtype)))
    if is_dask_array(X) and is_sparse(X._meta):
        X = as_csr(X)
    chunks = tuple(map(max, X.chunks)) if is_dask_array(X) else None
    return Variable(name, Loaded(X), X.shape, X.dtype, "copy here", dims, chunks, attributes), X


def _feature_axis(variable: Variable, request: Request) -> int:
    shape, dims, chosen = variable.shape, variable.dims, request.feature_dim
    if len(shape) < 2:
        raise InputError(
            f"X has shape {shape}, but needs rows and features. Reshape your data with X.reshape(-1, 1) if "
            "it has one feature, or X.reshape(1, -1) if it is one row."
        )
    if request.wanted and isinstance(chosen, str) and dims is None and len(shape) == 2:
        # A model of a cube also labels a plain table of its cells.
        return 1
    try:
        return (
            Container(Location("X"), []).feature_axis(variable, None if chosen is None else str(chosen)) or 0
        )
    except InputError:
        raise InputError(
            f"X has the dimensions {dims or shape}, and feature_dim is {chosen!r}. Set feature_dim to the "
            f"{'name or ' if dims else ''}position of the one that holds the features."
        ) from None


def open_array(X: Any, request: Request, listener: Listener) -> PythonInput:
    variable, values = describe(X)
    warn_of_palette(X, listener)
    axis, decoding = _feature_axis(variable, request), request.decoding(variable)
    if math.isnan(width := variable.shape[axis]):
        raise InputError("The number of features is unknown. Call X.compute_chunk_sizes() first.")
    if width == 0:
        raise InputError("X has no features. Check the selection that made it.")
    if is_sparse(getattr(values, "_meta", values)):
        limits.check_array_columns("X", width)
    if axis != values.ndim - 1:
        values = values.T.tocsr() if sparse.issparse(values) else np.moveaxis(values, axis, -1)
    names = X[X.dims[axis]].to_numpy() if is_xarray(X) and X.dims[axis] in X.coords else None
    if names is not None and len(set(names.tolist())) < width:
        raise InputError(f"X has several features of one name along {X.dims[axis]!r}. Rename them.")
    dataset = array_dataset(variable, ArrayRows(variable.cells, variable.shape, axis, decoding), names)
    if request.wanted:
        positions = request.wanted.positions_in(
            width if names is None else dataset.feature_names, "X", listener
        )
        values = values if positions == list(range(width)) else values[..., positions]
    rows, template = (
        PythonRows(values, decoding),
        X.isel({X.dims[axis]: 0}, drop=True) if is_xarray(X) else None,
    )
    data = PythonInput(
        dataset if is_a(X, "zarr", "Array") else replace(dataset, features=rows), rows, template
    )
    return _with_categories(data, request.options) if request.options.categorical else data


def _with_categories(data: PythonInput, options: ReadOptions) -> PythonInput:
    (is_auto, items), names = without_auto(options.categorical), data.dataset.feature_names
    chosen = set(Columns("X", names).picked(items, "categorical"))
    if is_auto and not is_sparse(getattr(data.rows.values, "_meta", data.rows.values)):
        chosen.update(itertools.compress(names, np.asarray(is_binary(data.decoded()))))
    return replace(data, dataset=with_categories(data.dataset, chosen))
