"""The estimators keep scikit-learn's conventions, and stand in for its KMeans and dask-ml's."""

import subprocess
import sys
import tracemalloc
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from tests.estimators.support import assert_consistent, assert_same_fit
from tests.support import blobs, squared_distances

SPARSE_CHECKS = ("check_estimator_sparse_array", "check_estimator_sparse_matrix")
EXCUSED = dict.fromkeys(SPARSE_CHECKS, "they take all that has predict_proba for a classifier; see below")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@estimator_checks.parametrize_with_checks(
    [PKMeans(3), FuzzyCMeans(3)], expected_failed_checks=lambda estimator: EXCUSED
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", SPARSE_CHECKS)
def test_scikit_learns_sparse_checks_pass_but_for_the_probabilities(estimator, name):
    kind = type(estimator())
    hiding = type(kind.__name__, (kind,), {"predict_proba": property(attrgetter("absent"))})
    getattr(estimator_checks, name)(kind.__name__, hiding(3))


@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_get_feature_names_out_error,
    ],
)
def test_output_names_and_containers(estimator, check):
    model = estimator(2)
    check(type(model).__name__, model)


def test_pipeline_and_grid_search(estimator):
    X, members = blobs(150)
    pipeline = make_pipeline(StandardScaler(), estimator())
    name = f"{pipeline.steps[-1][0]}__n_clusters"
    search = GridSearchCV(pipeline, {name: [2, 3, 5]}, scoring="adjusted_rand_score", cv=2).fit(X, members)
    assert search.best_params_ == {name: 3}
    assert adjusted_rand_score(members, search.predict(X)) == 1
    by_own_score = GridSearchCV(pipeline, {name: [1, 3]}, cv=2).fit(X)
    assert by_own_score.best_params_ == {name: 3}


def test_takes_every_argument_of_kmeans():
    X, _ = blobs()
    theirs = KMeans(3, random_state=0).fit(X)
    ours = PKMeans(**theirs.get_params()).fit(X)
    assert adjusted_rand_score(theirs.labels_, ours.labels_) == 1
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    assert ours.score(X) == pytest.approx(theirs.score(X))
    np.testing.assert_allclose(np.sort(ours.transform(X)), np.sort(theirs.transform(X)))


def test_takes_every_argument_of_dask_ml():
    X, members = blobs()
    model = PKMeans(
        3, init="k-means||", oversampling_factor=2, max_iter=300, tol=1e-4, precompute_distances="auto",
        random_state=0, copy_x=True, n_jobs=1, algorithm="full", init_max_iter=2, n_init="auto",
    )  # fmt: skip
    assert adjusted_rand_score(members, model.fit_predict(X)) == 1


def test_methods_match_their_definitions():
    X, _ = blobs()
    model, new = PKMeans(3, random_state=0).fit(X), blobs(50, seed=1)[0]
    distances = squared_distances(new, model.cluster_centers_)
    weights = np.arange(50.0)
    assert_consistent(model, X)
    np.testing.assert_array_equal(model.predict(new), distances.argmin(axis=1))
    np.testing.assert_allclose(model.transform(new), np.sqrt(distances))
    np.testing.assert_allclose(model.margin(new), np.diff(np.sort(distances))[:, 0])
    np.testing.assert_array_equal(model.predict_proba(new), np.eye(3)[distances.argmin(axis=1)])
    np.testing.assert_array_equal(model.probabilities_, np.eye(3)[model.labels_])
    assert model.score(new, sample_weight=weights) == pytest.approx(-weights @ distances.min(axis=1))
    assert model.converged_
    assert len(model.objective_history_) == model.n_iter_


def test_reordered_centres_renumber_predictions():
    X, _ = blobs()
    model = PKMeans(3, random_state=0).fit(X)
    model.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(model.predict(X), 2 - model.labels_)


@pytest.mark.parametrize("standardize", [False, True])
def test_n_init_keeps_the_best_start(standardize):
    X, _ = blobs(300, 2, 12, spread=20)
    options = {"relocate": False, "standardize": standardize, "random_state": 1}
    once, best = PKMeans(12, **options).fit(X), PKMeans(12, n_init=6, **options).fit(X)
    assert best.inertia_ < once.inertia_
    assert best.score(X) == pytest.approx(-best.inertia_)
    np.testing.assert_array_equal(best.predict(X), best.labels_)


def test_given_centres_descend_as_lloyd_does():
    X, _ = blobs(spread=1.5)
    theirs = KMeans(3, init=X[:3], n_init=1, tol=0).fit(X)
    table = pd.DataFrame(X, columns=list("abcd"))
    for init in (X[:3], X[:3].tolist(), table[list("dcba")][:3], lambda X, k, random_state: X[:k]):
        ours = PKMeans(3, init=init, tol=0).fit(table)
        np.testing.assert_array_equal(ours.labels_, theirs.labels_)
        np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)


@pytest.mark.parametrize("make", [int, np.int64, np.random.RandomState, np.random.default_rng])
def test_random_state_fixes_the_result(make):
    X, _ = blobs(100)
    first, again, other = (PKMeans(3, random_state=make(seed)).fit(X) for seed in (5, 5, 6))
    assert_same_fit(first, again)
    assert first.objective_history_[0] != other.objective_history_[0]


def test_standardize_keeps_centres_in_the_units_of_the_input(estimator):
    X = blobs()[0] * [1, 1e3, 1e-3, 1] + 50
    scaler = StandardScaler().fit(X)
    ours, plain = estimator(3, standardize=True).fit(X), estimator(3).fit(scaler.transform(X))
    centers = scaler.inverse_transform(plain.cluster_centers_)
    np.testing.assert_allclose(ours.cluster_centers_[ours.labels_], centers[plain.labels_])
    np.testing.assert_allclose(np.sort(ours.transform(X)), np.sort(plain.transform(scaler.transform(X))))
    assert ours.inertia_ == pytest.approx(plain.inertia_)


def test_stopping_early_warns_and_leaves_p_soft():
    X, _ = blobs()
    with pytest.warns(ConvergenceWarning, match="max_iter = 2"):
        model = PKMeans(3, max_iter=2, random_state=0).fit(X)
    assert (model.n_iter_, model.converged_) == (2, False)
    assert_consistent(model, X)
    np.testing.assert_allclose(model.probabilities_.sum(axis=1), 1)
    assert (model.probabilities_.max(axis=1) < 0.99).mean() > 0.5


def test_a_slow_solver_warns_before_it_runs():
    with pytest.raises(UserWarning, match="expect about 6,000 iterations"):
        PKMeans(3, solver="msagp").fit(blobs(3000)[0])


def test_verbose_reports_on_standard_error(capsys):
    X, _ = blobs(100)
    PKMeans(3, random_state=0).fit(X)
    assert capsys.readouterr() == ("", "")
    PKMeans(3, verbose=1, random_state=0).fit(X)
    assert "iteration 1," in capsys.readouterr().err


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_clusters": 0}, "n_clusters"),
        ({"n_clusters": 21}, "more clusters"),
        ({"init": "best"}, "init must be one of"),
        ({"init": np.zeros((2, 4))}, r"shape \(2, 4\)"),
        ({"init": {}}, "init must be a name"),
        ({"solver": "fcm"}, "FuzzyCMeans"),
        ({"solver": "newton"}, "no solver 'newton'"),
        ({"relocate": "no"}, "relocate must be"),
        ({"n_init": 0}, "n_init"),
        ({"random_state": -1}, "random_state"),
        ({"missing": "skip"}, "missing must be"),
        ({"feature_dim": 2}, "feature_dim is 2"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(InputError, match=message):
        PKMeans(**parameters).fit(blobs(20)[0])


@pytest.mark.parametrize("name", ["labels_", "probabilities_"])
def test_row_attributes_need_a_fit(name):
    with pytest.raises(NotFittedError):
        getattr(PKMeans(), name)


def test_fit_copies_no_rows_and_stores_no_p():
    X = blobs(100_000, 64, 8, dtype="float32")[0]
    model = PKMeans(64, init=X[:64], tol=0.1)
    model.fit(X)  # Compiling takes memory too.
    tracemalloc.start()
    try:
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 4


def test_importing_the_package_is_light():
    code = "import sys, pkm_dask as p; print({'numpy', 'dask'} & set(sys.modules), 'PKMeans' in dir(p))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set() True"
