from contextlib import contextmanager

import dask
import numpy as np
import pytest
import xarray as xr

from tests.support import blobs, squared_distances


def assert_consistent(model, X, weights=1):
    """The labels are the nearest centres, and the inertia is their error, both by the definition."""
    distances = squared_distances(X, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    assert model.inertia_ == pytest.approx((weights * distances.min(axis=1)).sum(), rel=1e-9)


def assert_same_fit(model, other):
    np.testing.assert_array_equal(model.cluster_centers_, other.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, other.labels_)
    np.testing.assert_array_equal(model.objective_history_, other.objective_history_)
    assert model.inertia_ == other.inertia_


@contextmanager
def nothing_computed():
    def refuse(*arguments, **options):
        raise AssertionError("lazy input was computed")

    with dask.config.set(scheduler=refuse):
        yield


def raster():
    """(band, y, x) with a NaN border, and rows 0 to 9 all NaN. Returns it, and each pixel's class or -1."""
    pixels, members = blobs(40 * 30, 3, 3, spread=40)
    values, classes = pixels.reshape(40, 30, 3).transpose(2, 0, 1).copy(), members.reshape(40, 30)
    masked = np.ones((40, 30), bool)
    masked[10:-2, 2:-2] = False
    values[:, masked], classes[masked] = np.nan, -1
    values[1, 20, 20], classes[20, 20] = np.nan, -1
    coords = {
        "band": ["red", "green", "blue"],
        "y": np.linspace(60, 50, 40),
        "x": ("x", np.arange(30.0), {"units": "m"}),
        "time": np.datetime64("2024-05-01", "ns"),
    }
    return xr.DataArray(values, coords, ("band", "y", "x"), "reflectance"), classes


def with_centers(kind, centers, **settings):
    """An estimator that has these centres, without the time that a fit of so many would take."""
    rows = blobs(20, centers.shape[1])[0].astype(centers.dtype)
    model = kind(2, random_state=0, **settings).fit(rows)
    model.cluster_centers_ = centers
    return model
