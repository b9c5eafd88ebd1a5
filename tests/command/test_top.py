"""`pkm predict --top`, into a store and into a table."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pkm_dask import PKMeans
from pkm_dask.jobs import predict
from tests.estimators.support import raster
from tests.support import blobs, squared_distances


@pytest.fixture
def squares(run):
    X = blobs(300)[0]
    model = PKMeans(5, random_state=0).fit(X)
    model.save("model.zarr")
    np.save("rows.npy", X)
    return squared_distances(X, model.cluster_centers_)


def test_a_store_has_the_ranks_and_exports_them(run, squares, monkeypatch):
    monkeypatch.setattr(predict, "_MAX_NEAREST_ENTRIES", 400)
    run("predict", "model.zarr", "rows.npy", "--top", 3, "-o", "top.zarr")
    stored = xr.open_zarr("top.zarr")
    assert stored.nearest_labels.chunksizes == {"sample": (133, 133, 34), "rank": (3,)}
    np.testing.assert_array_equal(stored.nearest_labels, np.argsort(squares)[:, :3])
    np.testing.assert_allclose(stored.nearest_distance**2, np.sort(squares)[:, :3])
    np.testing.assert_array_equal(stored.nearest_distance.sel(rank=1), stored.distance)
    for flags in (["--memberships"], []):
        run("export", "top.zarr", *flags, "-o", "top.parquet")
    np.testing.assert_array_equal(pd.read_parquet("top.parquet").label_3, np.argsort(squares)[:, 2])


def test_a_table_gains_columns_and_can_be_replaced(run, squares):
    run("predict", "model.zarr", "rows.npy", "--top", 3, "-o", "top.csv")
    table = pd.read_csv("top.csv")
    np.testing.assert_array_equal(table[["label", "label_2", "label_3"]], np.argsort(squares)[:, :3])
    np.testing.assert_allclose(table[["distance", "distance_2", "distance_3"]] ** 2, np.sort(squares)[:, :3])
    run("predict", "model.zarr", "rows.npy", "-o", "top.csv")
    pd.testing.assert_frame_equal(pd.read_csv("top.csv"), table.iloc[:, :-4])


@pytest.mark.slow
def test_a_cube_has_the_ranks_on_its_grid(run):
    cube = raster()[0]
    model = PKMeans(3, feature_dim="band", random_state=0).fit(cube)
    model.save("model.zarr")
    cube.to_dataset().to_zarr("cube.zarr", zarr_format=2)
    run("predict", "model.zarr", "cube.zarr", "--feature-dim", "band", "--top", 2, "-o", "top.zarr")
    stored = xr.open_zarr("top.zarr")
    assert stored.nearest_labels.dims == ("y", "x", "rank")
    np.testing.assert_array_equal(stored.nearest_labels[..., 0], model.labels_)
    np.testing.assert_allclose(stored.nearest_distance, np.sort(model.transform(cube).values)[..., :2])


@pytest.mark.parametrize(("top", "text"), [(0, "at least 1"), (6, "only 5 centres")])
def test_a_count_out_of_range_is_refused_before_the_input_is_read(run, squares, top, text):
    assert text in run("predict", "model.zarr", "absent.npy", "--top", top, "-o", "top.zarr", status=2)
    assert sorted(os.listdir()) == ["model.zarr", "rows.npy"]
