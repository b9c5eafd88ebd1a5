"""Sparse rows give what the same rows give when dense, and never become dense."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from tests.estimators.support import assert_consistent, assert_same_fit
from tests.maps.support import MAPS, estimator_for, flags_of, means_of, topics
from tests.maps.test_references import assert_solves, map_of
from tests.support import stored_files

SPARSE_MAPS = {"none": {}, "standardize": {"standardize": True}} | {
    name: MAPS[name] for name in ("cosine", "pca", "kernel")
}


@pytest.mark.parametrize(
    "options", [{}, {"init": "random"}, {"effort": "best"}, {"relocate": False}], ids=str
)
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_sparse_fit_is_a_local_minimum(metric, options):
    X, weights = topics(300, 500)[0], np.arange(300) % 4 / 2
    model = PKMeans(6, metric=metric, tol=0, random_state=0, block_rows=128, **options)
    model.fit(X, sample_weight=weights)
    rows = normalize(X.toarray()) if metric == "cosine" else X.toarray()
    distances = assert_solves(model, rows, on_sphere=metric == "cosine", weights=weights)
    np.testing.assert_allclose(model.transform(X) ** 2, distances, atol=1e-9)
    np.testing.assert_array_equal(model.predict_proba(X), np.eye(6)[model.labels_])
    assert model.objective_history_[-1] == pytest.approx(model.inertia_)
    assert (np.diff(model.objective_history_) <= 1e-9 * model.inertia_).all()


@pytest.mark.parametrize("effort", ["fast", "default"])
def test_it_finds_planted_topics(effort):
    X, members = topics(4000, 20_000, 12, dtype="float32")
    assert adjusted_rand_score(members, PKMeans(12, effort=effort, random_state=0).fit_predict(X)) > 0.99


@pytest.mark.parametrize("solver", ["batched", "fcm"])
@pytest.mark.parametrize("name", SPARSE_MAPS)
def test_a_model_says_the_same_of_sparse_and_dense_rows(name, solver):
    X, _ = topics(200, 300)
    options = SPARSE_MAPS[name] | ({"m": 1.01} if solver == "fcm" else {})
    for fitted_on in (X, X.toarray()):
        model = estimator_for(solver, 4, **options).fit(fitted_on)
        for rows in (X, X.toarray()):
            np.testing.assert_array_equal(model.predict(rows), model.labels_)
            assert model.score(rows) == pytest.approx(-model.inertia_)
        for method in (model.transform, model.predict_proba, model.margin):
            np.testing.assert_allclose(method(X), method(X.toarray()), atol=1e-7)


def test_fuzzy_steps_on_sparse_rows_are_those_on_dense_ones():
    X, members = topics(200, 300)
    start = means_of(X.toarray(), members)
    ours, reference = (FuzzyCMeans(4, m=1.05, init=start, tol=1e-13).fit(rows) for rows in (X, X.toarray()))
    np.testing.assert_allclose(ours.cluster_centers_, reference.cluster_centers_, atol=1e-6)


def test_sparse_components_are_centred_as_scikit_learns_are():
    X, _ = topics(600, 3000)
    model = PKMeans(4, pca=3, random_state=0).fit(X)
    np.testing.assert_allclose(map_of(model).apply(X.toarray())[0], PCA(3).fit_transform(X), atol=0.02)
    np.testing.assert_allclose(model.cluster_centers_, means_of(X.toarray(), model.labels_))


def test_the_papers_solver_takes_sparse_rows_as_dense_ones():
    X, _ = topics(40, 200)
    assert_same_fit(*(PKMeans(3, solver="fmsagp", random_state=0).fit(rows) for rows in (X, X.toarray())))


def test_every_container_gives_the_same_bits(client):
    X, _ = topics(300, 500)
    model = PKMeans(4, random_state=0, block_rows=128)
    expected = PKMeans(**model.get_params()).fit(X)
    # Each entry twice, at half its value, and out of order.
    entries = X.tocoo()
    places = [np.tile(index[::-1], 2) for index in entries.coords]
    halves = sparse.coo_array((np.tile(entries.data[::-1] / 2, 2), places), X.shape)
    lazy = [da.from_array(sparse.csr_matrix(X), chunks, asarray=False) for chunks in ((70, -1), (100, 200))]
    for rows in (X.tocsc(), sparse.lil_matrix(X), halves, X.astype("i8"), *lazy):
        assert_same_fit(model.fit(rows), expected)
    assert halves.nnz == 2 * X.nnz
    with client.as_current():
        assert_same_fit(model.fit(lazy[0]), expected)
        np.testing.assert_array_equal(model.predict_proba(lazy[0]), expected.probabilities_)


def test_empty_rows_and_bad_values():
    X = sparse.vstack([topics(100, 300)[0], sparse.csr_array((50, 300))]).tocsr()
    assert_consistent(PKMeans(5, tol=0, block_rows=50).fit(X), X.toarray())
    with pytest.warns(UserWarning, match="50 of the rows lack"):
        assert (PKMeans(4, metric="cosine", block_rows=50).fit_predict(X)[100:] == -1).all()
    X.data[X.indptr[60]] = np.nan
    with pytest.raises(InputError, match=rf"Row 60 .*{X.indices[X.indptr[60]]}' is missing"):
        PKMeans(4, block_rows=50).fit(X)
    assert np.flatnonzero(PKMeans(4, missing="drop").fit_predict(X) < 0).tolist() == [60]


@pytest.mark.slow
@pytest.mark.parametrize("name", SPARSE_MAPS)
def test_the_rows_never_become_dense(name):
    X, _ = topics(20_000, 50_000, length=10, dtype="float32")
    model = PKMeans(4, random_state=0, **SPARSE_MAPS[name])
    model.fit(X[:200]).predict_proba(X[:10])
    tracemalloc.start()
    try:
        model.fit(X).predict_proba(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * X.shape[0] * X.shape[1] / 40


@pytest.mark.parametrize("name", SPARSE_MAPS)
@pytest.mark.slow
def test_the_command_gives_the_estimators_bits(run, name):
    X, _ = topics(300, 500)
    sparse.save_npz("in.npz", X)
    model = PKMeans(4, random_state=0, block_rows=128, **SPARSE_MAPS[name]).fit(X)
    summary = run(
        "fit", "in.npz", "-k", 4, "--block-rows", 128, *flags_of(SPARSE_MAPS[name]), "-o", "out.zarr"
    )
    assert summary["sse"] == model.inertia_
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").centers, model.cluster_centers_)
    run("predict", "out.zarr", "in.npz", "-o", "again.zarr")
    run("export", "again.zarr", "-o", "labels.csv")
    np.testing.assert_array_equal(pd.read_csv("labels.csv").label, model.labels_)
    np.testing.assert_array_equal(PKMeans.load("out.zarr").transform(X), model.transform(X))


def test_a_sparse_data_set_is_stored_as_compressed_rows(run, tmp_path):
    X, _ = topics(300, 500)
    (tmp_path / "parts").mkdir()
    sparse.save_npz("parts/1.npz", X[:100], compressed=False)
    sparse.save_npz("parts/2.npz", X[100:].tocsc())
    sparse.save_npz("whole.npz", X.tocoo())
    scipy.io.savemat("whole.mat", {"x": X})
    for source in ("parts", "whole.npz", "whole.mat"):
        run("ingest", source, "-o", "data.zarr")
        group = zarr.open_group("data.zarr")
        stored = sparse.csr_array(
            tuple(group[f"features/{part}"][:] for part in ("data", "indices", "indptr")), X.shape
        )
        assert (stored != X).nnz == 0
        assert group.attrs["format_version"] == 2
    assert sum(map(len, stored_files(tmp_path / "data.zarr").values())) < 20 * X.nnz + 50_000
    assert run("fit", "data.zarr", "-k", "3:5", "-o", "out.zarr")["n_clusters"] == 4
    run("report", "out.zarr", "-o", "report.html")


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize(
    ("member", "place", "value"),
    [("indices", 5, 10**6), ("indices", 5, -1), ("indptr", 7, 10**6), ("indptr", 0, 3), ("shape", 0, 10**12)],
)
def test_an_invalid_sparse_file_is_refused(run, kind, member, place, value):
    sparse.save_npz("in.npz", topics(100, 100)[0].asformat(kind))
    with np.load("in.npz") as stored:
        arrays = dict(stored)
    arrays[member][place] = value
    np.savez("in.npz", **arrays)
    assert "in.npz" in run("fit", "in.npz", "-k", 2, "-o", "out.zarr", status=2)


@pytest.mark.slow
def test_a_lower_error_than_scikit_learns_on_newsgroups(shared_data):
    X = sparse.load_npz(shared_data / "sparse" / "news20_tfidf.npz")
    assert PKMeans(30, random_state=0).fit(X).inertia_ < KMeans(30, random_state=0).fit(X).inertia_
