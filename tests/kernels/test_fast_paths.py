"""Every fast loop against plain NumPy in float64."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pkm_dask.core.arrays import frozen
from pkm_dask.core.partition import Partition
from pkm_dask.kernels.assign import first_pass, lloyd, nearest, tiles
from tests.support import squared_distances


@pytest.fixture(params=[tiles.FUSED, tiles.DOTS, tiles.PRODUCT], ids=["fused", "dots", "product"])
def method(request, monkeypatch):
    monkeypatch.setattr(first_pass, "_FEW_ROWS", 0)
    monkeypatch.setattr(tiles, "choose_method", lambda centers: request.param)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n_features = draw(st.sampled_from([1, 2, 3, 7, 8, 9, 15, 16, 17, 33, 100, 200]))
    X = rng.normal(0, 2, (draw(st.sampled_from([0, 1, 31, 129, 700])), n_features))
    centers = rng.normal(0, 2, (draw(st.integers(1, 23)), n_features))
    if draw(st.booleans()):
        X, centers = X.round(), centers.round()
    offset, dtype = draw(st.sampled_from([0, 1e6])), draw(st.sampled_from(["float32", "float64"]))
    return frozen((X + offset).astype(dtype)), centers + offset, rng


@given(case=cases())
def test_nearest_centres(method, case):
    X, centers, _ = case
    expected = squared_distances(X, centers)
    labels, distances, margins = nearest.nearest_centers(X, centers)
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_allclose(distances, expected.min(axis=1), rtol=1e-13)
    ranked = np.sort(np.pad(expected, ((0, 0), (0, 1)), constant_values=np.inf), axis=1)
    rounding = 50 * np.finfo(X.dtype).eps * expected.max(initial=0)
    np.testing.assert_allclose(margins, ranked[:, 1] - ranked[:, 0], atol=rounding)


@pytest.mark.parametrize("n_features", [3, 200])
@pytest.mark.parametrize("n_close", [2, 7, 9])
def test_a_near_tie_far_from_the_other_centres_is_exact(method, n_features, n_close):
    rng = np.random.default_rng(0)
    X = frozen(rng.normal(1e4, 0.01, (500, n_features)).astype("float32"))
    centers = np.vstack([np.full(n_features, -1e4), rng.normal(1e4, 0.001, (n_close, n_features))])
    expected = squared_distances(X, centers)
    labels, _, margins = nearest.nearest_centers(X, centers)
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_allclose(margins, np.diff(np.sort(expected, axis=1))[:, 0], rtol=1e-6)


@given(case=cases())
def test_bounds_and_updated_sums_follow_the_plain_step(method, case):
    X, centers, rng = case
    weights = frozen(rng.integers(0, 3, len(X)).astype(float))
    assignment, moves = first_pass.assign(X, weights, centers)
    partition = Partition.counted(centers, moves)
    precision = 1e-5 if X.dtype == "float32" else 1e-8
    for _ in range(6):
        labels = squared_distances(X, centers).argmin(axis=1)
        np.testing.assert_array_equal(assignment.labels, labels)
        means, sizes, objective = partition.means, partition.sizes, partition.objective
        np.testing.assert_array_equal(sizes[:, 0], np.bincount(labels, weights, len(centers)))
        for j in np.flatnonzero(sizes[:, 0]):
            expected = np.average(X[labels == j].astype(float), axis=0, weights=weights[labels == j])
            np.testing.assert_allclose(means[j], expected, atol=100 * precision, rtol=0)
        errors = weights * np.square(X - means[labels]).sum(axis=1)
        assert objective == pytest.approx(errors.sum(), rel=precision, abs=precision * 50 * X.shape[1])
        moves = lloyd.reassign(X, weights, means, lloyd.drift_between(centers, means), assignment)
        centers, partition = means, partition.after(moves, means)


def test_settled_rows_are_skipped():
    X = frozen(np.random.default_rng(0).normal(size=(5000, 4)))
    weights, centers = frozen(np.ones(5000)), X[:8].copy()
    assignment, _ = first_pass.assign(X, weights, centers)
    moves = lloyd.reassign(
        X, weights, centers + 0.002, lloyd.drift_between(centers, centers + 0.002), assignment
    )
    assert 0 < moves.n_moved <= moves.n_measured < 250


@pytest.mark.skipif(tiles.v._BITS == 256, reason="this processor's own vectors are the narrow ones")
@pytest.mark.slow
def test_the_loops_hold_with_narrower_vectors():
    environment = {**os.environ, "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
