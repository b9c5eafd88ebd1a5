import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from pkm_dask.core.arrays import frozen
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.kernels.soft.fuzzy_step import fuzzy_step
from pkm_dask.kernels.soft.memberships import memberships_of
from tests.solvers.harness import solve
from tests.support import blobs, squared_distances


@pytest.mark.parametrize("m", [1.3, 2.0, 4.0])
def test_one_step_is_equation_4(m):
    X = blobs(200, 3, spread=2)[0]
    weights, start = np.random.default_rng(0).random(200), X[:3] + 0.1
    closeness = squared_distances(X, start) ** (-1 / (m - 1))
    powers = weights[:, None] * (closeness / closeness.sum(axis=1, keepdims=True)) ** m
    run = solve(X, 3, solver="fcm", m=m, centers=start, weights=weights, max_iter=1, block_rows=64)
    np.testing.assert_allclose(run.centers, powers.T @ X / powers.sum(axis=0)[:, None])
    assert run.history[0] == pytest.approx((powers * squared_distances(X, start)).sum())


@pytest.mark.parametrize("m", [1.001, 1.05, 2.0])
@pytest.mark.parametrize("init", ["random", "sample"])
def test_it_leaves_the_flat_start_and_descends(m, init):
    X, members = blobs(50_000, 3, 2, spread=20)
    run = solve(X * 1e4, 2, solver="fcm", m=m, init=init)
    assert run.fit.converged
    assert adjusted_rand_score(members, run.labels) == 1
    assert (np.diff(run.history) <= 1e-12 * run.history[0]).all()


def test_a_row_on_a_centre_belongs_to_it_alone():
    centers = np.array([[1e6, 0.1], [1e6 + 1, 0.1], [1e6 + 1, 0.1]])
    np.testing.assert_array_equal(memberships_of(centers[:2], centers, 10.0), [[1, 0, 0], [0, 0.5, 0.5]])


@given(
    st.sampled_from([1.01, 1.1, 1.3, 1.5, 2.0, 2.7, 30.0]),
    st.sampled_from([(1, 1), (2, 7), (9, 4), (300, 5)]),
    st.sampled_from([(1, 0), (1, 1e5), (1e-25, 0), (1e25, 0)]),
    st.sampled_from(["float32", "float64"]),
)
def test_the_vector_kernel_is_equation_4(m, shape, units, dtype):
    (n_features, k), (scale, offset) = shape, units
    X = frozen((blobs(400, n_features, k, spread=1)[0] * scale + offset).astype(dtype))
    weights, mean = frozen(np.arange(400) % 3 * 1e40), X.mean(axis=0, dtype=float)
    centers = X[1 : 3 * k : 3].astype(float)
    u = memberships_of(frozen(X.astype(float)), centers, m)
    powers, step = weights[:, None] * u**m, fuzzy_step(X, weights, centers, mean, m)
    rtol = (2e-6 if dtype == "float32" else 1e-11) * (m + 1 / (m - 1))
    np.testing.assert_allclose(step.sizes, weights @ u, rtol=rtol)
    np.testing.assert_allclose(step.sums.masses, powers.sum(axis=0), rtol=rtol)
    np.testing.assert_allclose(step.sums.sums, powers.T @ (X - mean), atol=rtol * powers.sum() * scale)
    assert step.objective == pytest.approx((powers * squared_distances(X, centers)).sum(), rel=rtol, abs=0)


def test_a_far_outlier_costs_float32_rows_no_digits():
    X = blobs(300, 3, 2, dtype="float32")[0]
    X[0] = 1e12
    narrow, wide = (
        solve(X.astype(each), 3, solver="fcm", centers=X[:3], max_iter=5) for each in ("f4", "f8")
    )
    np.testing.assert_allclose(narrow.centers, wide.centers, rtol=1e-5)


def test_steps_on_the_sample_save_passes_and_end_at_the_same_centres(client):
    X = np.random.default_rng(0).standard_normal((300_000, 3), "f4") * np.float32([3, 2, 1])
    options = {"solver": "fcm", "m": 1.6, "init": "sample"}
    run = solve(X, 5, **options)
    assert solve(X, 5, executor=ClientExecutor(lambda: client), **options).bits() == run.bits()
    plain = solve(X, 5, force={"descent": "fuzzy", "sample_steps": 0}, **options)
    assert run.fit.converged
    assert run.passes < plain.passes / 3
    assert (np.diff(run.history) <= 2e-7 * run.history[0]).all()
    np.testing.assert_allclose(run.centers, plain.centers, atol=0.01)
