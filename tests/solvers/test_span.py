"""The search in the span of a few wide rows."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from pkm_dask.core.geometry import FLAT, SPHERE
from pkm_dask.solvers.search.span import coordinates_of
from tests.solvers.harness import solve


@pytest.mark.parametrize(("dtype", "far", "rtol"), [("f8", 1e9, 1e-9), ("f4", 1e6, 1e-5)])
@pytest.mark.parametrize("at", [0, 7])
def test_coordinates_keep_the_distances_of_close_rows_beside_a_far_one(dtype, far, rtol, at):
    X = (np.random.default_rng(0).normal(size=(12, 20_000)) + 1000).astype(dtype)
    X[at] *= far
    np.testing.assert_allclose(pdist(coordinates_of(X, FLAT)), pdist(X), rtol=rtol)


def test_on_the_sphere_coordinates_keep_the_angles():
    X = np.random.default_rng(0).random((12, 500))
    rows = coordinates_of(X, SPHERE)
    np.testing.assert_allclose(rows @ rows.T, X @ X.T)


@pytest.mark.parametrize("init", ["random", "sample"])
@pytest.mark.parametrize("effort", ["default", "best"])
def test_a_few_wide_rows_get_the_best_of_all_partitions(init, effort):
    rng = np.random.default_rng(1)
    X, weights = rng.normal(size=(11, 300)), rng.uniform(0.5, 2, 11)

    def sse(rows):
        return weights[rows] @ np.square(X[rows] - np.average(X[rows], 0, weights[rows])).sum(axis=1)

    halves = (np.array([False, *each]) for each in itertools.product([False, True], repeat=10) if any(each))
    run = solve(X, 2, weights=weights, init=init, effort=effort)
    assert run.fit.plan.search == "span"
    assert run.sse == pytest.approx(min(sse(half) + sse(~half) for half in halves))
