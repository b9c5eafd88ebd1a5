"""The variables of an xarray ``Dataset``, side by side as one array of features."""

from typing import Any

import numpy as np
import xarray

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.arrays.container import FEATURE_DIMS, POINTERS
from pkm_dask.readers.arrays.variable import as_native
from pkm_dask.readers.columns import listing
from pkm_dask.readers.objects.arrays import Request, describe
from pkm_dask.readers.writer import class_name

_FEATURES = "variable"


def _chosen(X: Any, request: Request, listener: Listener) -> list[Any]:
    if request.wanted and request.wanted.are_firm:
        needed = request.wanted.needed_among([str(name) for name in X.data_vars])
        return [name for name in X.data_vars if str(name) in needed or not needed]
    notes = [each.attrs | each.encoding for each in X.variables.values()]
    serving = " ".join(str(note.get(key, "")) for note in notes for key in POINTERS).split()
    chosen = [name for name, each in X.data_vars.items() if each.dtype.kind in "biuf" and name not in serving]
    if not chosen:
        raise InputError("X has no variable of numbers to cluster. Check the selection that made it.")
    if others := [repr(name) for name in X.data_vars if name not in chosen]:
        listener(
            Notice(f"These variables are not features, and were left out: {listing(others)}.", warning=True)
        )
    return chosen


def _feature_dim(X: Any, request: Request, listener: Listener) -> str | None:
    """The dimension that adds to the features, if any."""
    dim = request.feature_dim
    if request.wanted:
        is_spread = any(name.endswith("]") for name in request.wanted.names) or not request.wanted.are_firm
        return str(dim) if dim in X.dims and is_spread else None
    if dim in X.dims:
        return str(dim)
    if dim not in (None, _FEATURES):
        raise InputError(
            f"X has the dimensions {tuple(X.dims)}, and feature_dim is {dim!r}. Set feature_dim to the "
            "name of one, or leave it out if the variables are the only features."
        )
    if likely := [name for name in X.dims if str(name).lower() in FEATURE_DIMS and X.sizes[name] > 1]:
        text = f"Each {likely[0]} of X is taken as a row of its own. If they are features, set feature_dim."
        listener(Notice(text, warning=True))
    return None


def stack_variables(X: Any, request: Request, listener: Listener) -> Any:
    """The features come last. Along `feature_dim`, each step of a variable is one: name[coordinate]."""
    chosen = X[_chosen(X, request, listener)]
    along = _feature_dim(chosen, request, listener)
    all_dims = (dim for each in chosen.data_vars.values() for dim in each.dims if dim != along)
    sizes = {dim: chosen.sizes[dim] for dim in all_dims}
    parts, names = [], []
    for name, each in chosen.data_vars.items():
        variable, values = describe(each, str(name))
        dims = [_FEATURES if dim == along else dim for dim in each.dims]
        decoding = request.decoding(variable)
        decoded = xarray.apply_ufunc(
            decoding.apply, xarray.Variable(dims, values),
            dask="parallelized", output_dtypes=[decoding.apply(np.zeros(0, values.dtype)).dtype],
        )  # fmt: skip
        steps = as_native(chosen[along].to_numpy()) if along in each.dims else None
        names += [class_name(name)] if steps is None else [f"{name}[{class_name(step)}]" for step in steps]
        parts.append(decoded.set_dims({**sizes, _FEATURES: 1 if steps is None else len(steps)}))
    coords = {name: each for name, each in chosen.coords.items() if set(each.dims) <= set(sizes)}
    return xarray.DataArray(xarray.Variable.concat(parts, _FEATURES), {**coords, _FEATURES: names})
