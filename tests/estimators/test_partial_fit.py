import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from sklearn.cluster import KMeans

from pkm_dask import PKMeans
from pkm_dask.solvers.coreset import points
from tests.releases.test_promises import FIXTURES
from tests.support import blobs, squared_distances

X, MEMBERS = blobs(1800, 5, 6)
slow = pytest.mark.slow


def streamed(batches, n_clusters=6, **parameters):
    model = PKMeans(n_clusters, random_state=0, **parameters)
    for batch in batches:
        assert model.partial_fit(batch) is model
    return model


@pytest.fixture
def small_coresets(monkeypatch):
    monkeypatch.setattr(points, "_LEAST_POINTS", 1)
    monkeypatch.setattr(points, "_POINTS_A_CLUSTER", 16)


def test_a_sorted_stream_ends_where_a_whole_fit_does_in_bounded_memory(small_coresets):
    rows, members = blobs(30_000, 5, 6)
    model, sizes = PKMeans(6, random_state=0), []
    for batch in np.array_split(rows[np.argsort(members)], 25):
        sizes.append(len(pickle.dumps(model.partial_fit(batch)._fitted.stream)))
    assert -model.score(rows) == pytest.approx(
        KMeans(6, n_init=10, random_state=0).fit(rows).inertia_, rel=1e-3
    )
    assert max(sizes) < 6 * 16 * 6 * 8 * 8 + 2000
    distances = squared_distances(batch, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    assert model.inertia_ == pytest.approx(distances.min(axis=1).sum())
    assert model.objective_history_[-1] == pytest.approx(-model.score(rows), rel=1e-3)


def test_weights_count_and_clusters_keep_their_numbers():
    weights = np.random.default_rng(0).integers(4, size=len(X))
    model = PKMeans(6, random_state=0).partial_fit(X[:600], sample_weight=weights[:600])
    numbers = model.predict(X)
    model.partial_fit(X[600:601], sample_weight=[0]).partial_fit(X[600:], sample_weight=weights[600:])
    np.testing.assert_array_equal(model.predict(X), numbers)
    means = [np.average(X[numbers == each], 0, weights[numbers == each]) for each in range(6)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-12)


@pytest.mark.parametrize("kept", ["itself", "pickle", "store"])
def test_it_follows_a_fit_which_starts_anew(tmp_path, kept):
    model = PKMeans(6, random_state=0).partial_fit(X + 100).fit(X[:1500])
    model.cluster_centers_ = model.cluster_centers_[::-1]
    numbers = model.predict(X)
    if kept == "store":
        model.save(tmp_path / "model.zarr")
        model = PKMeans.load(tmp_path / "model.zarr")
    model = pickle.loads(pickle.dumps(model)) if kept == "pickle" else model
    means = [X[numbers == each].mean(axis=0) for each in range(6)]
    np.testing.assert_allclose(model.partial_fit(X[1500:]).cluster_centers_, means, atol=1e-12)


def wide(rows):
    return sparse.hstack([rows, sparse.csr_array((len(rows), 95))], "csr")


@slow
@pytest.mark.parametrize(
    ("form", "parameters"),
    [
        (lambda rows: rows.astype("f4"), {}),
        (lambda rows: da.from_array(rows, (250, -1)), {"standardize": True}),
        (
            lambda rows: xr.DataArray(rows.reshape(-1, 20, 5), dims=("y", "x", "band")),
            {"feature_dim": "band"},
        ),
        (
            lambda rows: pd.DataFrame(rows, columns=list("abcde")).assign(up=rows[:, 0] > 0),
            {"categorical": ["up"]},
        ),
        (lambda rows: np.where(rows > 9, np.nan, rows), {"missing": "drop"}),
        (wide, {"metric": "cosine"}),
        (wide, {"pca": 3}),
        (lambda rows: rows, {"kernel": "rbf", "landmarks": 50}),
    ],
)
def test_any_input_resumes_from_a_store_with_the_same_bits(small_coresets, tmp_path, form, parameters):
    batches = list(map(form, np.split(X, 3)))
    streamed(batches[:2], **parameters).save(tmp_path / "model.zarr")
    model, resumed = (
        streamed(batches, **parameters),
        PKMeans.load(tmp_path / "model.zarr").partial_fit(batches[2]),
    )
    np.testing.assert_array_equal(resumed.cluster_centers_, model.cluster_centers_)
    first = streamed(batches[:1], **parameters)
    assert model.cluster_centers_.dtype == first.cluster_centers_.dtype
    assert type(model.labels_) is type(first.labels_)
    np.testing.assert_array_equal(model.labels_, model.predict(batches[2]))
    assert model.score(form(X)) > first.score(form(X))
    assert model.objective_history_[-1] == pytest.approx(-model.score(form(X)), rel=0.02)


@slow
def test_workers_give_the_same_bits(small_coresets, client):
    batches = [da.from_array(each) for each in np.split(X, 2)]
    with client.as_current():
        model = streamed(batches, block_rows=16)
    np.testing.assert_array_equal(model.cluster_centers_, streamed(batches, block_rows=16).cluster_centers_)


def test_a_bad_batch_is_refused_and_costs_nothing():
    model = streamed([X[:900]])
    with pytest.raises(ValueError, match=r"Row 1 .* is infinity"):
        model.partial_fit(np.array([[0.0] * 5, [np.inf] * 5]))
    np.testing.assert_array_equal(
        model.partial_fit(X[900:]).cluster_centers_, streamed(np.split(X, 2)).cluster_centers_
    )
    with pytest.raises(ValueError, match="keeps the model's 6 clusters"):
        model.set_params(n_clusters=7).partial_fit(X)
    with pytest.raises(ValueError, match="Use the default solver"):
        streamed([X], solver="agp")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_it_follows_the_fit_of_a_release():
    model = pickle.loads((FIXTURES / "estimators_0_1" / "plain.pickle").read_bytes())
    before, size = model.cluster_centers_.copy(), (model.labels_ == 0).sum()
    model.partial_fit(before[:1] + 0.5)
    np.testing.assert_allclose(model.cluster_centers_[0], before[0] + 0.5 / (size + 1))


@slow
def test_a_spare_centre_does_not_hop_between_groups_by_chance():
    first, *batches = np.split(blobs(24_000, 6, 4)[0], 8)
    model = PKMeans(5, random_state=0).partial_fit(first)
    groups = KMeans(4, n_init=10, random_state=0).fit(first)
    before = groups.predict(model.cluster_centers_)
    for batch in batches:
        np.testing.assert_array_equal(groups.predict(model.partial_fit(batch).cluster_centers_), before)
