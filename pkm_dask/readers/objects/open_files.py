"""The arrays of files that the caller has opened, with what their own libraries know of masks."""

from typing import Any

import numpy as np

from pkm_dask.events import Listener, Notice
from pkm_dask.readers.arrays.variable import plain_attributes
from pkm_dask.readers.objects.python_input import is_a


def _of_netcdf4(variable: Any) -> Any:
    masks, scales = variable.mask, variable.scale
    variable.set_auto_maskandscale(True)
    try:
        return variable[...]
    finally:
        variable.set_auto_mask(masks)
        variable.set_auto_scale(scales)


def is_raster(X: Any) -> bool:
    return is_a(X, "rasterio.io", "DatasetReaderBase")


def load_open_array(X: Any) -> tuple[Any, tuple[str, ...] | None, dict[str, Any]] | None:
    """Its values, its dimensions, and the attributes that are yet to be applied. None for other objects."""
    if is_a(X, "netCDF4", "Variable"):
        return _of_netcdf4(X), X.dimensions, {}
    if is_raster(X):
        from pkm_dask.readers.arrays.geotiff import Bands

        return Bands.of(X).read(X), ("band", "y", "x"), {}
    is_classic = is_a(X, "scipy.io._netcdf", "netcdf_variable")
    if not (is_classic or is_a(X, "h5py", "Dataset") or is_a(X, "h5netcdf", "Variable")):
        return None
    from pkm_dask.readers.arrays import hdf5

    if is_a(X, "h5py", "Dataset"):
        return X[...], hdf5.dims_of_dataset(X), hdf5.attributes_of_dataset(X)
    values, attributes = (np.array(X.data), X._attributes) if is_classic else (X[...], X.attrs)
    return values, tuple(X.dimensions), hdf5.with_default_fill(plain_attributes(attributes), values.dtype)


def warn_of_palette(X: Any, listener: Listener) -> None:
    if is_raster(X):
        from pkm_dask.readers.arrays.geotiff import palette_warning

        if text := palette_warning(X, "X"):
            listener(Notice(text, warning=True))
