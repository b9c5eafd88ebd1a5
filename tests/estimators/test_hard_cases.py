"""Inputs that have broken other clustering libraries."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from tests.estimators.support import assert_consistent, assert_same_fit
from tests.support import blobs, squared_distances


@pytest.fixture(params=["batched", "sampled", "fmsagp", "fcm"])
def any_solver(request):
    kind, options = {
        "batched": (PKMeans, {}),
        "sampled": (PKMeans, {"init": "sample"}),
        "fmsagp": (PKMeans, {"solver": "fmsagp"}),
        "fcm": (FuzzyCMeans, {"m": 1.3}),
    }[request.param]
    return lambda k, **more: kind(k, random_state=0, **options, **more)


def test_more_clusters_than_distinct_rows(any_solver):
    distinct = blobs(9, 2)[0]
    X = np.concatenate([distinct, distinct[:8]])
    with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(9\) is smaller than k \(10\)"):
        model = any_solver(10).fit(X)
    assert model.converged_
    assert model.inertia_ == pytest.approx(0, abs=1e-12)
    np.testing.assert_array_equal(model.labels_[:8], model.labels_[9:])


def test_all_rows_equal(any_solver):
    with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(1\)"):
        model = any_solver(3).fit(np.full((20, 3), 0.1))
    assert model.inertia_ == 0
    np.testing.assert_array_equal(model.cluster_centers_, 0.1)
    np.testing.assert_allclose(model.probabilities_.sum(axis=1), 1)


def test_one_cluster(any_solver):
    X, _ = blobs(50)
    model = any_solver(1).fit(X)
    np.testing.assert_allclose(model.cluster_centers_, [X.mean(axis=0)])
    assert model.inertia_ == pytest.approx(50 * X.var(axis=0).sum())
    np.testing.assert_array_equal(model.margin(X), np.inf)


def test_as_many_clusters_as_rows(any_solver):
    model = any_solver(8).fit(blobs(8)[0])
    assert sorted(model.labels_) == list(range(8))
    assert model.inertia_ == pytest.approx(0, abs=1e-12)


def test_one_feature(any_solver):
    X = np.array([[0.0], [1], [2], [100], [101], [102]])
    model = any_solver(2).fit(X)
    np.testing.assert_allclose(np.sort(model.cluster_centers_[:, 0]), [1, 101])


@pytest.mark.parametrize("standardize", [False, True])
def test_a_constant_feature_changes_nothing(any_solver, standardize):
    X, _ = blobs(90)
    plain = any_solver(3, standardize=standardize).fit(X)
    padded = any_solver(3, standardize=standardize).fit(np.insert(X, 2, 7.7, axis=1))
    assert adjusted_rand_score(plain.labels_, padded.labels_) == 1
    assert padded.inertia_ == pytest.approx(plain.inertia_)
    np.testing.assert_allclose(padded.cluster_centers_[:, 2], 7.7)


@pytest.mark.parametrize("n_features", [2, 20])
def test_float32_far_from_zero(estimator, n_features):
    X = (blobs(1200, n_features, spread=1.5)[0] + 1e6).astype(np.float32)
    fitted, new = X[:600], X[600:]
    model = estimator(3).fit(fitted)
    assert_consistent(model, fitted)
    assert model.inertia_ == pytest.approx(estimator(3).fit(fitted.astype(float) - 1e6).inertia_, rel=1e-3)
    distances = squared_distances(new, model.cluster_centers_)
    np.testing.assert_array_equal(model.predict(new), distances.argmin(axis=1))
    np.testing.assert_allclose(model.transform(new), np.sqrt(distances), rtol=1e-5)


def test_more_rows_in_a_cluster_than_float32_can_count():
    n_rows = 2**24 + 2**21
    X = np.ones((n_rows + 4, 1), np.float32)
    X[:n_rows:2], X[n_rows:] = 2, 1e5
    model = PKMeans(2, random_state=0).fit(X)
    np.testing.assert_allclose(np.sort(model.cluster_centers_[:, 0]), [1.5, 1e5], rtol=1e-7)
    assert model.inertia_ == pytest.approx(n_rows / 4, rel=1e-9)
    assert np.count_nonzero(model.labels_ == model.labels_[0]) == n_rows


def read_only(X):
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.uint8),
        lambda X: X.astype(np.float16),
        lambda X: X.astype(">f4"),
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        lambda X: X.astype(np.uint8).astype("float32", order="F"),
        read_only,
        sparse.csr_array,
        sparse.coo_matrix,
        pd.DataFrame,
        lambda X: pd.DataFrame(X).astype("UInt8"),
    ],
    ids=[
        "uint8",
        "float16",
        "big-endian",
        "strided",
        "fortran",
        "read-only",
        "csr",
        "coo",
        "pandas",
        "nullable",
    ],
)
def test_every_form_of_the_same_values_gives_the_same_bits(estimator, convert):
    X = np.clip(blobs(200)[0] * 12 + 128, 0, 255).round().astype(np.float32)
    given = convert(X.copy())
    model = estimator(3, block_rows=64).fit(given)
    assert_same_fit(model, estimator(3, block_rows=64).fit(X))
    np.testing.assert_array_equal(model.predict(given), model.labels_)
    np.testing.assert_array_equal(given.toarray() if sparse.issparse(given) else np.asarray(given, float), X)


def test_standardizing_leaves_the_input_alone():
    X, weights = blobs()[0], np.ones(600)
    PKMeans(3, standardize=True, random_state=0).fit_transform(X, sample_weight=weights)
    np.testing.assert_array_equal(X, blobs()[0])
    np.testing.assert_array_equal(weights, 1)


def test_weights_count_as_repeated_rows(any_solver):
    X, weights = np.array([[0.0, 0], [1, 2], [9, 9], [2, 0], [10, 8], [12, 9]]), [1, 1, 1, 2, 2, 2]
    weighted = any_solver(2, tol=0).fit(X, sample_weight=weights)
    repeated = any_solver(2, tol=0).fit(np.repeat(X, weights, axis=0))
    assert weighted.inertia_ == pytest.approx(repeated.inertia_, rel=1e-9)
    assert weighted.inertia_ == pytest.approx(5.75 + 8.4, rel=1e-6)


def test_rows_of_zero_weight_are_labelled_but_move_no_centre(any_solver):
    X, _ = blobs(90)
    with_outliers, weights = np.concatenate([X, X[:10] * 1e3]), np.repeat([1.0, 0], [90, 10])
    model = any_solver(3).fit(with_outliers, sample_weight=weights)
    assert model.inertia_ == pytest.approx(any_solver(3).fit(X).inertia_)
    assert_consistent(model, with_outliers, weights)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1, 1, -2, 1, 1], "weight of row 3 .* is -2"),
        ([1, np.nan, 1, 1, 1, 1], "weight of row 1 .* is nan"),
        ([0] * 6, "Every weight is zero"),
        ([1] * 5, r"shape \(5,\)"),
    ],
)
def test_bad_weights_are_refused(scheduler, weights, message, lazy):
    X = da.from_array(blobs(6)[0], 2) if lazy else blobs(6)[0]
    with pytest.raises(InputError, match=message):
        PKMeans(2, block_rows=2).fit(X, sample_weight=weights)


def test_columns_are_matched_by_name(estimator):
    table = pd.DataFrame(blobs()[0], columns=list("abcd"))
    model = estimator(3).fit(table)
    assert model.feature_names_in_.tolist() == list("abcd")
    shuffled = table[list("cadb")].assign(note="unused")
    np.testing.assert_array_equal(model.predict(shuffled), model.labels_)
    np.testing.assert_array_equal(model.transform(shuffled), model.transform(table))
    with pytest.raises(InputError, match="lacks 'c'"):
        model.predict(table.rename(columns={"c": "e"}))
    with pytest.raises(InputError, match="several columns of one name, 'a'"):
        model.predict(table[list("abcda")])
    with pytest.warns(UserWarning, match="taken in order"):
        model.predict(table.to_numpy())
    assert not hasattr(model.fit(table.to_numpy()), "feature_names_in_")


def test_missing_values_are_named_or_dropped(estimator):
    table = pd.DataFrame(blobs(100)[0], columns=list("abcd")).astype({"b": "Float64"})
    holed = table.copy()
    holed.loc[7, "b"] = pd.NA
    with pytest.raises(InputError, match=r"Row 7 .*column 'b' is missing.*missing='drop'"):
        estimator(3).fit(holed)
    model = estimator(3, missing="drop").fit(holed)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [7]
    assert model.inertia_ == pytest.approx(estimator(3).fit(table.drop(7)).inertia_)
    assert model.score(holed) == -model.inertia_
    for values in (model.probabilities_, model.transform(holed), model.margin(holed)[:, None]):
        assert np.flatnonzero(np.isnan(values).any(axis=1)).tolist() == [7]


@pytest.mark.parametrize("method", ["predict", "predict_proba", "transform", "margin", "score"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_no_method_passes_over_a_bad_value(estimator, method, value):
    X, _ = blobs(30)
    model = estimator(3).fit(X)
    X[11, 2] = value
    with pytest.raises(InputError, match="Row 11 "):
        getattr(model, method)(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ("rows.csv", "is a path"),
        (pd.DataFrame({"day": pd.to_datetime([0, 1])}), "do not hold numbers: 'day'"),
        (np.zeros((3, 4, 5)), "Set feature_dim"),
        (da.zeros(5), "Reshape your data"),
        (da.zeros((0, 2)), "no rows"),
        (da.zeros((5, 0)), "no features"),
        (da.zeros((5, 2), dtype=complex), "not real numbers"),
        (da.ones((5, 2))[:, da.ones(2) > 0], "compute_chunk_sizes"),
    ],
)
def test_unusable_input_is_explained(X, message):
    with pytest.raises(InputError, match=message):
        PKMeans(2).fit(X)
