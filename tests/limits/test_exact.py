"""The labels meet the limits, and no others that do cost less."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse

from pkm_dask import PKMeans
from pkm_dask.kernels.assign.nearest import cheapest_centers
from pkm_dask.kernels.transport.choices import Choices
from pkm_dask.kernels.transport.scaling import Limits, transport
from pkm_dask.solvers.limits import finish
from tests.limits.reference import bounds_for, check_labels, least_cost
from tests.support import blobs, squared_distances

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@st.composite
def problems(draw):
    """A lattice, noise, mostly one row, or two far groups; with and without weights."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n_rows, k = draw(st.integers(12, 120)), draw(st.integers(1, 9))
    noise, is_rare = rng.normal(size=(n_rows, draw(st.integers(1, 3)))), rng.random((n_rows, 1)) < 0.15
    X = draw(st.sampled_from([noise.round(), noise, noise * is_rare, noise + 1e3 * is_rare]))
    weights = draw(
        st.sampled_from(
            [None, None, rng.integers(1, 4, n_rows) * ~is_rare[:, 0], rng.lognormal(0, 2, n_rows)]
        )
    )
    sizes = [{"balance": True}, {"size_max": round(min(1.4 / k, 1.0), 2)}, {"size_min": n_rows // k // 2}, {}]
    limits = draw(st.sampled_from(sizes))
    limits |= {"trim": draw(st.sampled_from([0.05, 0.2]))} if not limits or draw(st.booleans()) else {}
    bounds = bounds_for(k, n_rows if weights is None else float(weights.sum()), weights is not None, **limits)
    assume(
        bounds[:, 0].sum()
        <= (n_rows if weights is None else weights.sum()) + 1e-9
        <= bounds[:, 1].sum() + 2e-9
    )
    return X.astype(draw(st.sampled_from(["f4", "f8"]))), k, weights, limits


@given(problem=problems(), block_rows=st.sampled_from([None, 7]), is_sparse=st.booleans())
def test_any_centres_get_the_optimal_labels(problem, block_rows, is_sparse):
    X, k, weights, limits = problem
    X = np.pad(X, ((0, 0), (0, 30 * is_sparse)))
    model = PKMeans(k, init=X[:k], max_iter=1, block_rows=block_rows, **limits)
    model.fit(sparse.csr_array(X) if is_sparse else X, sample_weight=weights)
    cost = check_labels(X, model.cluster_centers_, model.labels_, weights, **limits)
    assert model.inertia_ == pytest.approx(cost, rel=1e-6, abs=1e-6)


@settings(max_examples=12)
@given(problem=problems(), init=st.sampled_from(["auto", "random"]))
def test_a_whole_fit_ends_with_the_optimal_labels(problem, init):
    X, k, weights, limits = problem
    model = PKMeans(k, init=init, effort="fast", random_state=0, **limits).fit(X, sample_weight=weights)
    check_labels(X, model.cluster_centers_, model.labels_, weights, **limits)
    assert model.converged_


@pytest.mark.parametrize("weights", [None, np.random.default_rng(0).lognormal(0, 3, 3000)])
@pytest.mark.parametrize("limits", [{"balance": True, "trim": 0.03}, {"size_max": 0.3}, {"trim": 0.1}])
def test_a_band_that_is_drawn_from_many_rows_still_ends_exact(monkeypatch, limits, weights):
    monkeypatch.setattr(finish, "BAND_ROWS", 200)
    X = np.random.default_rng(1).standard_exponential((3000, 2))
    model = PKMeans(5, init=X[:5], max_iter=1, block_rows=1000, **limits).fit(X, sample_weight=weights)
    check_labels(X, model.cluster_centers_, model.labels_, weights, **limits)


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_many_clusters_share_out_rows_that_are_mostly_identical(jitter):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 3)) * np.where(rng.random((6000, 1)) < 0.1, 1, jitter)
    model = PKMeans(40, balance=True, effort="fast", block_rows=500, random_state=0).fit(X)
    assert np.bincount(model.labels_).tolist() == [150] * 40


@pytest.mark.parametrize(
    ("limits", "sizes"), [({"balance": True}, [33, 33, 34]), ({"trim": 0.07}, [0, 0, 93])]
)
def test_rows_that_are_all_identical_meet_the_limits(limits, sizes):
    labels = PKMeans(3, block_rows=16, **limits).fit_predict(np.ones((100, 2)))
    assert sorted(np.bincount(labels[labels >= 0], minlength=3)) == sizes


@pytest.mark.parametrize("seed", range(3))
def test_the_solver_reaches_the_optimum_through_its_coarse_levels(seed):
    rng = np.random.default_rng(seed)
    costs = rng.integers(2**20, size=(2500, 6)) + 2**18 * np.arange(6.0)
    masses, order = rng.lognormal(0, 3 * (seed > 0), 2500), np.argsort(costs, axis=1)
    margins = np.take_along_axis(costs, order, axis=1) - costs.min(axis=1, keepdims=True)
    choices = Choices(np.arange(0, costs.size + 1, 6), order.astype(np.int32).ravel(), margins.ravel())
    bounds = np.tile(masses.sum() * np.array([0.1, 0.2]), (6, 1))
    found = transport(
        choices, masses, np.bincount(order[:, 0], masses, 6), Limits(bounds, np.zeros(6), np.full(6, 2.0**30))
    )
    cost = found.amounts @ choices.margins + masses @ costs.min(axis=1)
    assert cost == pytest.approx(least_cost(costs, masses, bounds), rel=1e-8)
    assert np.abs(found.excess).max() < 1e-9 * masses.sum()


@pytest.mark.parametrize(("n_features", "k", "dtype"), [(2, 30, "f4"), (200, 4, "f4"), (20, 17, "f8")])
def test_the_cheapest_centre_is_exact_and_its_margin_never_too_large(n_features, k, dtype):
    X = blobs(900, n_features, k, dtype=dtype)[0].round() + np.array(1e3, dtype)
    centers, prices = X[:k].astype(float), np.random.default_rng(0).integers(-20, 20, k) * 1.0
    costs = squared_distances(X, centers) + prices
    labels, squares, margins = cheapest_centers(X, centers, prices)
    true = np.diff(np.sort(costs)[:, :2]).ravel()
    assert labels.tolist() == costs.argmin(axis=1).tolist()
    np.testing.assert_allclose(squares, costs.min(axis=1) - prices[labels])
    assert (margins <= true).all()
    np.testing.assert_allclose(margins, true, atol=1e-4 * costs.max())
