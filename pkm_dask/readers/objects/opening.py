"""Turn whatever the caller passes as X into a data set, without reading or copying its values."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from pkm_dask.errors import InputError
from pkm_dask.events import Listener
from pkm_dask.readers.objects.arrays import Request, open_array
from pkm_dask.readers.objects.python_input import PythonInput, is_a, is_xarray
from pkm_dask.readers.objects.read_only import read_only
from pkm_dask.readers.selection import named_like, with_missing


def open_object(X: Any, request: Request, missing: str, listener: Listener) -> PythonInput:
    if missing not in ("auto", "error", "drop", "impute"):
        raise InputError(f"missing must be 'auto', 'error', 'drop' or 'impute', not {missing!r}.")
    if isinstance(X, str | os.PathLike):
        raise InputError(
            "X is a path. Open it first, with zarr.open_array, xarray.open_dataarray or a reader of pandas "
            "or Dask, or give it to the command `pkm fit`."
        )
    if is_a(X, "polars", "LazyFrame"):
        raise InputError("X is a Polars LazyFrame. Collect it, or open its files with Dask.")
    if is_a(X, "pandas", "Series") and len(X) and np.ndim(X.iloc[0]):
        X = X.to_frame()
    has_categories = request.options.categorical or (request.wanted and request.wanted.categorical)
    if (
        has_categories
        and isinstance(X, np.ndarray | list)
        and np.ndim(X) == 2
        and np.asarray(X).dtype.kind in "OSTU"
    ):
        import pandas

        X = pandas.DataFrame(X)
    if is_xarray(X):
        # Its coordinates may lie in the store too.
        X = read_only(X)
    if is_a(X, "xarray", "Dataset"):
        from pkm_dask.readers.objects.variables import stack_variables

        data = open_array(stack_variables(X, request, listener), replace(request, feature_dim=-1), listener)
    elif hasattr(type(X), "columns") and hasattr(type(X), "shape"):
        from pkm_dask.readers.objects.frames import open_frame

        data = open_frame(X, request, listener)
    else:
        data = open_array(X, request, listener)
    dataset = with_missing(data.dataset, missing)
    return replace(data, dataset=named_like(dataset, request.wanted) if request.wanted else dataset)
