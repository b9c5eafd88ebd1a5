"""Tell the kinds of input apart, and give output the form of its input."""

import sys
from typing import Any

import numpy as np


def _is_a(value: Any, module: str, *names: str) -> bool:
    """A library that nobody has imported made none of the caller's objects, so none is imported here."""
    return module in sys.modules and isinstance(
        value, tuple(getattr(sys.modules[module], name) for name in names)
    )


def is_dask_array(value: Any) -> bool:
    return _is_a(value, "dask.array", "Array")


def is_dask_frame(value: Any) -> bool:
    return _is_a(value, "dask.dataframe", "DataFrame", "Series")


def is_pandas(value: Any) -> bool:
    return _is_a(value, "pandas", "DataFrame")


def is_xarray(value: Any) -> bool:
    return _is_a(value, "xarray", "DataArray", "Dataset")


def is_zarr(value: Any) -> bool:
    return _is_a(value, "zarr", "Array", "Group")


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


def as_frame(values: Any, columns: list[str], X: Any, library: str) -> Any:
    """What ``set_output`` asks for. Lazy values give a Dask frame, where scikit-learn would compute them."""
    if is_dask_array(values):
        import dask.dataframe

        return dask.dataframe.from_dask_array(values, columns, X.index if is_dask_frame(X) else None)
    if library == "polars":
        import polars

        return polars.DataFrame(values, schema=columns, orient="row")
    if library != "pandas":
        raise ValueError(f"set_output takes 'default', 'pandas' or 'polars', not {library!r}.")
    import pandas

    return pandas.DataFrame(values, X.index if is_pandas(X) else None, columns, copy=False)
