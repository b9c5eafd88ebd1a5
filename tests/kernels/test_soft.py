import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pkm_dask.core.arrays import frozen
from pkm_dask.core.geometry import FLAT
from pkm_dask.kernels.assign.hartigan import move_single_rows
from pkm_dask.kernels.soft.projected_step import SparseP, take_step
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.solvers.kmeans.soft import SoftRows
from tests.solvers.harness import solve
from tests.support import blobs, squared_distances


def onto_simplex(point):
    """The textbook projection, by sorting."""
    ranked = np.sort(point)[::-1]
    thresholds = (np.cumsum(ranked) - 1) / np.arange(1, len(point) + 1)
    return np.maximum(point - thresholds[ranked > thresholds][-1], 0)


def soft_case(seed, dtype="float64"):
    rng = np.random.default_rng(seed)
    X, weights = frozen(blobs(150, 3, seed=seed, dtype=dtype)[0]), frozen(rng.random(150))
    P = np.array([onto_simplex(row) for row in rng.random((150, 5))], dtype)
    moments = moments_of(X, weights)
    centers = X[:5].astype(float)
    return X, weights, frozen(P), centers, moments, squared_distances(X, centers) / moments.spread**2


@given(st.integers(0, 999), st.sampled_from([1e-3, 0.3, 1e3]), st.sampled_from(["float32", "float64"]))
def test_the_step_is_the_projection_onto_the_rows_face_of_the_simplex(seed, step, dtype):
    X, weights, P, centers, moments, gradient = soft_case(seed, dtype)
    free = P > 0
    before = SparseP(free.sum(axis=1, dtype="u1"), free.nonzero()[1].astype("u1"), P[free])
    after, sums = take_step(X, weights, before, centers, moments, step)
    stepped = after.dense(5)
    expected = np.array([onto_simplex(row) for row in np.where(free, P - step * gradient, -1e9)])
    np.testing.assert_allclose(stepped, expected, atol=100 * np.finfo(dtype).eps * max(step, 1))
    np.testing.assert_array_equal(after.counts, (stepped > 0).sum(axis=1))
    np.testing.assert_array_equal(after.dense(5, np.array([70, 3])), stepped[[70, 3]])
    shares = weights[:, None] * stepped
    means = sums.centers(moments, FLAT, centers)
    np.testing.assert_allclose(means * shares.sum(axis=0)[:, None], shares.T @ X, rtol=1e-4, atol=1e-3)
    assert sums.objective(moments, FLAT) == pytest.approx(
        (shares * squared_distances(X, means)).sum(), rel=1e-3
    )


@given(st.integers(0, 999), st.sampled_from([0.0, 0.1, 0.3]))
def test_the_sample_finds_the_wanted_breakpoint(seed, fraction):
    X, _, P, centers, moments, gradient = soft_case(seed)
    free = P > 0
    direction = np.where(free, np.mean(gradient, axis=1, where=free, keepdims=True) - gradient, 0)
    breakpoints = np.sort(-P[direction < 0] / direction[direction < 0])
    halves = [SoftRows(X[rows], P[rows]) for rows in (slice(70), slice(70, None))]
    wanted = breakpoints[max(int(np.ceil(fraction * (free.sum() - len(X)))), 1) - 1]
    assert wanted <= (halves[0] + halves[1]).step_passing(fraction, centers, moments) <= wanted * 1.13


@given(st.integers(1, 199))
def test_moments_merge_to_those_of_the_whole(cut):
    X, weights = (
        frozen(blobs(200)[0] + 1e8),
        frozen(np.random.default_rng(0).integers(0, 3, 200).astype(float)),
    )
    merged = moments_of(X[:cut], weights[:cut]) + moments_of(X[cut:], weights[cut:])
    repeated = X.repeat(weights.astype(int), axis=0) - 1e8
    np.testing.assert_allclose(merged.mean - 1e8, repeated.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(merged.scatter / merged.mass, repeated.var(axis=0), rtol=1e-7)


def test_single_row_moves_go_on_where_lloyd_ends():
    X = frozen(np.random.default_rng(0).normal(size=(120, 60)))
    run = solve(X, 12, centers=X[:12], tol=0)
    labels, centers = run.labels.copy(), run.centers.copy()
    gain, *_ = move_single_rows(X, frozen(np.ones(120)), labels, centers, 0.0, 1)
    np.testing.assert_allclose(centers, [X[labels == j].mean(axis=0) for j in range(12)], atol=1e-12)
    assert np.square(X - centers[labels]).sum() == pytest.approx(run.sse - gain)
    assert gain > 0.01 * run.sse
