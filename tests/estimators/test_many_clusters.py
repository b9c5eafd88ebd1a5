"""Outputs of rows x K come in modest parts, with the values that they would have in one."""

import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from pkm_dask import FuzzyCMeans, PKMeans
from pkm_dask.errors import InputError
from pkm_dask.estimators import chunking, outputs, saving
from pkm_dask.solvers import model as models
from pkm_dask.store import result
from tests.estimators.support import raster, with_centers
from tests.support import blobs


def points(n_rows, seed=0):
    return np.random.default_rng(seed).normal(size=(n_rows, 4))


def largest_chunk(lazy):
    return max(chunk.size for chunk in dask.compute(*lazy.to_delayed().ravel()))


@pytest.mark.parametrize("method", ["transform", "predict_proba"])
def test_an_eager_output_is_held_once(estimator, method, monkeypatch):
    monkeypatch.setattr(models, "_RUN_ENTRIES", 1)
    measure, X = getattr(with_centers(estimator.func, points(1000), missing="drop"), method), points(4000, 1)
    X[5] = np.nan
    measure(X[:9])
    tracemalloc.start()
    with dask.config.set(num_workers=1):
        output = measure(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * output.nbytes
    np.testing.assert_array_equal(np.isnan(output).all(axis=1), np.isnan(X[:, 0]))


@pytest.mark.parametrize("method", ["transform", "predict_proba"])
@pytest.mark.parametrize("settings", [{}, {"kernel": "rbf"}], ids=str)
@pytest.mark.filterwarnings(
    "ignore:This model's centres lie", "ignore::sklearn.exceptions.ConvergenceWarning"
)
def test_long_chunks_are_cut_without_changing_a_bit(estimator, method, settings, monkeypatch):
    monkeypatch.setattr(outputs, "_ENTRIES_AT_ONCE", 1200 + 5000 * len(settings))
    model, X = with_centers(estimator.func, points(1000), missing="drop", **settings), points(700, 1)
    X[3:290:2], X[400:560] = np.nan, np.nan
    measure = getattr(model, method)
    lazy = da.from_array(X, ((391, 0, 309), 4))
    uncut = measure(lazy).compute()
    monkeypatch.setattr(chunking, "CHUNK_ENTRIES", 150_000)
    assert largest_chunk(measure(lazy)) <= 150_000
    np.testing.assert_array_equal(measure(lazy), uncut)
    X[600, 2] = np.inf
    with pytest.raises(InputError, match=r"chunk \(2,\) of X: Row 209 "):
        measure(da.from_array(X, lazy.chunks)).compute()


def test_chunks_of_unknown_length_are_cut_too():
    centers, X = points(3100), points(90, 1)
    lazy = da.from_array(X, (45, 4))
    distances = with_centers(PKMeans, centers).transform(lazy[lazy[:, 0] > 0])
    assert largest_chunk(distances) <= 15 * len(centers)
    np.testing.assert_allclose(distances.compute(), cdist(X[X[:, 0] > 0], centers))


@pytest.mark.parametrize("index", [range(90), [f"row {i:02}" for i in range(90)]], ids=["numbers", "text"])
def test_a_frames_partitions_are_cut_and_keep_their_index(index, monkeypatch):
    monkeypatch.setattr(chunking, "_ENTRIES_FOR_A_PART", 10)
    centers, X = points(30), pd.DataFrame(points(90, 1), index)
    distances = with_centers(PKMeans, centers).set_output(transform="pandas").transform(dd.from_pandas(X, 2))
    assert distances.map_partitions(len).compute().max() <= 16
    found = distances.compute()
    assert found.index.tolist() == list(index)
    np.testing.assert_allclose(found, cdist(X, centers))


@pytest.mark.parametrize("entries", [40, 200])
def test_a_cubes_one_hot_probabilities_are_cut(entries, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_ENTRIES", entries)
    model = PKMeans(3, feature_dim="band", random_state=0).fit(raster()[0].chunk({"y": 25, "x": 17}))
    labels, P = model.labels_.values[..., None], model.probabilities_
    assert np.prod(P.data.chunksize) <= entries
    np.testing.assert_array_equal(P, np.where(labels < 0, np.nan, labels == np.arange(3)))


def test_a_large_block_of_memberships_is_written_and_loaded_in_parts(tmp_path, monkeypatch):
    X = blobs(300)[0]
    X[11] = np.nan
    model = FuzzyCMeans(7, missing="drop", random_state=0).fit(X)
    monkeypatch.setattr(models, "_MAX_HELD_ENTRIES", 100)
    monkeypatch.setattr(models.Model, "slab_rows", 64)
    monkeypatch.setattr(models, "_RUN_ENTRIES", 1)
    monkeypatch.setattr(result, "_MAX_CHUNK_ENTRIES", 900)
    monkeypatch.setattr(saving, "CHUNK_ENTRIES", 900)
    model.save(tmp_path / "out.zarr", X)
    closeness = 1 / cdist(X, model.cluster_centers_, "sqeuclidean")
    expected, loaded = closeness / closeness.sum(axis=1)[:, None], FuzzyCMeans.load(tmp_path / "out.zarr")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr").probabilities, expected)
    assert loaded.probabilities_.chunks == ((300,), (3, 3, 1))
    np.testing.assert_allclose(loaded.probabilities_, expected)
