import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from pkm_dask.kernels.fuzzy import memberships_of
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
    assert run.solution.converged
    assert adjusted_rand_score(members, run.labels) == 1
    assert (np.diff(run.history) <= 1e-12 * run.history[0]).all()


def test_a_row_on_a_centre_belongs_to_it_alone():
    centers = np.array([[1e6, 0.1], [1e6 + 1, 0.1], [1e6 + 1, 0.1]])
    np.testing.assert_array_equal(memberships_of(centers[:2], centers, 10.0), [[1, 0, 0], [0, 0.5, 0.5]])
