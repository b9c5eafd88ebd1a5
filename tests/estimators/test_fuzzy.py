import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from pkm_dask import FuzzyCMeans
from tests.support import blobs


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("m", [1.05, 1.3, 2, 3])
@pytest.mark.parametrize("n_steps", [3, 300])
def test_agrees_with_scikit_fuzzy_from_the_same_start(m, n_steps):
    from skfuzzy.cluster import cmeans

    X, _ = blobs(300, spread=2)
    memberships = np.random.default_rng(0).dirichlet(np.ones(3), 300).T
    start = memberships**m @ X / (memberships**m).sum(axis=1, keepdims=True)
    # Its first step turns the memberships into our start.
    centers, final, *_ = cmeans(X.T, 3, m, error=0, maxiter=n_steps + 1, init=memberships)
    model = FuzzyCMeans(3, m=m, init=start, tol=0, max_iter=n_steps, block_rows=128).fit(X)
    np.testing.assert_allclose(model.cluster_centers_, centers, atol=1e-9)
    np.testing.assert_allclose(model.probabilities_, final.T, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_is_stable_near_m_1(scale):
    X, members = blobs()
    model = FuzzyCMeans(3, m=1.05, random_state=0).fit(X * scale)
    assert adjusted_rand_score(members, model.labels_) == 1
    np.testing.assert_allclose(model.probabilities_.sum(axis=1), 1)


def test_a_row_on_a_centre_belongs_to_it_alone():
    X, _ = blobs()
    model = FuzzyCMeans(3, init=X[:3]).fit(X)
    np.testing.assert_array_equal(model.predict_proba(model.cluster_centers_), np.eye(3))
    assert (np.diff(model.objective_history_) <= 0).all()


def test_n_init_goes_by_the_fuzzy_objective():
    X, _ = blobs(200, 2, 10, spread=20)
    once, best = (FuzzyCMeans(10, m=1.2, init="random", n_init=n, random_state=0).fit(X) for n in (1, 5))
    assert best.objective_history_[-1] < once.objective_history_[-1]


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter = 1"):
        assert not FuzzyCMeans(3, max_iter=1, random_state=0).fit(blobs()[0]).converged_


def test_the_default_start_finds_groups_in_many_dimensions():
    X, members = blobs(400, 40, 12)
    assert adjusted_rand_score(members, FuzzyCMeans(12, random_state=0).fit_predict(X)) == 1


@pytest.mark.parametrize("init", ["auto", "random"])
def test_flat_memberships_are_blamed_on_m(init):
    X = blobs(300, 40, 4, spread=0.6)[0]
    with pytest.warns(ConvergenceWarning, match="near 1/4.*smaller m, such as 1.1"):
        FuzzyCMeans(4, init=init, random_state=0).fit(X)
    assert FuzzyCMeans(4, m=1.1, init=init, random_state=0).fit(X).probabilities_.max(axis=1).mean() > 0.7


def test_centres_that_merge_are_blamed_on_m():
    with pytest.warns(ConvergenceWarning, match="2 of the 4 centres have merged.*smaller m"):
        FuzzyCMeans(4, random_state=0).fit(blobs(300, 40, 3)[0])
