"""Parameters of any numeric type, parameters through a store, and centres that were edited."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from pkm_dask.jobs.evaluate import run_evaluate
from tests.estimators.support import assert_same_fit
from tests.support import blobs, squared_distances, write_table

X = blobs(300, 4, 4)[0]
SHARED = {
    "n_clusters": 4, "tol": 2**-14, "max_iter": 50, "random_state": 3, "n_init": 2, "standardize": True,
    "metric": "cosine", "pca": 3, "whiten": True, "kernel": "rbf", "gamma": 0.5, "landmarks": 20,
    "missing": "drop", "feature_dim": 1, "block_rows": 100, "checkpoint_every": 0, "worker_timeout": 30,
}  # fmt: skip
GIVEN = {PKMeans: SHARED | {"relocate": True, "effort": "fast"}, FuzzyCMeans: SHARED | {"m": 1.5}}


@pytest.mark.parametrize("kind", GIVEN)
@pytest.mark.parametrize("wrap", [lambda value: np.array(value)[()], np.array], ids=["scalar", "0-d"])
def test_numpy_values_act_as_plain_ones(kind, wrap, tmp_path):
    given = GIVEN[kind] | {"checkpoint": str(tmp_path / "checkpoints")}
    wrapped = {name: value if isinstance(value, str) else wrap(value) for name, value in given.items()}
    model = kind(**wrapped).fit(X)
    assert_same_fit(model, kind(**given).fit(X))
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    model.save(tmp_path / "model.zarr", X)
    assert kind.load(tmp_path / "model.zarr").get_params() == kind(**given).get_params()


@pytest.mark.parametrize("rows", [None, X], ids=["alone", "with rows"])
@pytest.mark.parametrize(
    "model",
    [
        PKMeans(3),
        PKMeans(3, init="k-means++", n_init=3, random_state=1, n_jobs=2, algorithm="elkan"),
        PKMeans(2, solver="msagp", init="sample"),
        FuzzyCMeans(3, m=1.2),
    ],
    ids=repr,
)
def test_parameters_come_back_as_they_were_given(model, rows, tmp_path):
    model.fit(X).save(tmp_path / "model.zarr", rows)
    assert type(model).load(tmp_path / "model.zarr").get_params() == model.get_params()


def test_the_attributes_still_hold_what_the_fit_decided(tmp_path):
    PKMeans(3, random_state=0).fit(X).save(tmp_path / "model.zarr")
    stored = xr.open_zarr(tmp_path / "model.zarr").attrs
    assert (stored["init"], stored["relocate"], stored["max_iter"]) == ("random", True, 1000)
    assert (stored["plan"]["start"], stored["plan"]["descent"]) == ("random", "lloyd")


def test_given_centres_come_back_in_the_order_of_the_features(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = PKMeans(3, init=frame[list("dcba")][:3]).fit(frame)
    model.save(tmp_path / "model.zarr")
    loaded = PKMeans.load(tmp_path / "model.zarr")
    np.testing.assert_array_equal(loaded.init, X[:3])
    assert_same_fit(loaded.fit(frame), model)


def test_what_a_store_cannot_hold_comes_back_as_a_value_that_fits(tmp_path):
    model = PKMeans(3, init=lambda X, k, random_state: X[:k], random_state=np.random.default_rng(0)).fit(X)
    model.set_params(checkpoint="sftp://me:hunter2@host/folder").save(tmp_path / "model.zarr")
    loaded = PKMeans.load(tmp_path / "model.zarr")
    assert (loaded.init, type(loaded.random_state), loaded.checkpoint) == ("auto", int, None)
    assert "hunter2" not in (tmp_path / "model.zarr/zarr.json").read_text()


def test_parameters_that_were_set_after_the_fit_do_not_describe_the_stored_model(tmp_path):
    model = FuzzyCMeans(3, random_state=0).fit(X)
    expected = model.get_params() | {"missing": "drop"}
    for _ in range(2):
        model.set_params(m=5, metric="cosine", init="bogus", missing="drop").save(tmp_path / "model.zarr")
        model = FuzzyCMeans.load(tmp_path / "model.zarr")
        assert model.get_params() == expected


def test_a_result_of_the_command_loads_with_the_flags_that_were_given(run):
    write_table("in.csv", X)
    summary = run("fit", "in.csv", "-k", "2:4", "-o", "fit.zarr", "--seed", 7)
    run("predict", "fit.zarr", "in.csv", "-o", "new.zarr")
    for store in ("fit.zarr", "new.zarr"):
        assert PKMeans.load(store).get_params() == PKMeans(summary["n_clusters"], random_state=7).get_params()


EDITS = {
    "fewer": lambda centers: centers[:3],
    "more": lambda centers: np.vstack([centers, X[0]]),
    "moved": lambda centers: (centers + 1).round().astype(int).tolist(),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("kind", [PKMeans, FuzzyCMeans])
def test_edited_centres_make_a_consistent_store(kind, edit, tmp_path):
    model = kind(4, init=X[:4]).fit(X)
    model.cluster_centers_ = EDITS[edit](model.cluster_centers_)
    k, distances = len(model.cluster_centers_), squared_distances(X, model.cluster_centers_)
    assert len(model.get_feature_names_out()) == k
    assert model.probabilities_.shape == (len(X), 4)

    model.save(tmp_path / "rows.zarr", X)
    scores = run_evaluate(str(tmp_path / "rows.zarr"))
    assert (scores["n_clusters"], scores["sse"]) == (k, pytest.approx(distances.min(axis=1).sum()))
    model.save(tmp_path / "alone.zarr")
    loaded = kind.load(tmp_path / "alone.zarr")
    assert loaded.n_clusters == k
    assert np.isnan(loaded.inertia_)
    np.testing.assert_array_equal(loaded.predict(X), distances.argmin(axis=1))
    assert len(loaded.fit(X).cluster_centers_) == k


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"pca": 2}], ids=str)
def test_reordered_centres_keep_their_error_and_fewer_keep_their_places(options, tmp_path):
    model = PKMeans(4, random_state=0, **options).fit(X)
    distances, model.cluster_centers_ = model.transform(X), model.cluster_centers_[::-1]
    model.save(tmp_path / "model.zarr")
    assert PKMeans.load(tmp_path / "model.zarr").inertia_ == model.inertia_
    model.cluster_centers_ = model.cluster_centers_[:2]
    model.save(tmp_path / "model.zarr")
    np.testing.assert_allclose(PKMeans.load(tmp_path / "model.zarr").transform(X), distances[:, :1:-1])


def test_changing_a_centre_that_is_only_a_mean_of_members_draws_a_warning():
    model = PKMeans(4, kernel="rbf", landmarks=20, random_state=0).fit(X)
    model.cluster_centers_[0] += 1e-9
    with pytest.warns(UserWarning, match="mapped like a row"):
        model.predict(X)


@pytest.mark.parametrize("centers", [X[:3, :2], X[0], X[:0], X[:3] * np.nan, "abc", None], ids=range(6))
def test_unusable_centres_are_refused_before_anything_is_written(centers, tmp_path):
    model = PKMeans(4, random_state=0).fit(X)
    model.cluster_centers_ = centers
    for use in (lambda: model.predict(X), lambda: model.save(tmp_path / "model.zarr")):
        with pytest.raises(InputError, match=r"cluster_centers_ must be .* \(n_clusters, 4\)"):
            use()
    assert not list(tmp_path.iterdir())
