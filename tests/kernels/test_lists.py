"""The kernels of the sparse P, against the definitions."""

import pickle

import numcodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pkm_dask.core.arrays import frozen
from pkm_dask.core.partition import Partition
from pkm_dask.kernels.assign.first_pass import assign
from pkm_dask.kernels.assign.listed import ScaledCenters, choose_among
from pkm_dask.kernels.assign.shortlist import PANEL, Panels, shortlists
from pkm_dask.kernels.assign.split import Planes, sums_beyond
from pkm_dask.kernels.stats.one_hot import one_hot_frame
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.kmeans.merge_split import Halves, merge_and_split
from tests.support import blobs, squared_distances


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    n_features, scale = draw(st.sampled_from([1, 2, 7, 16, 50])), draw(st.sampled_from([1e-9, 1, 1e9]))
    X = (rng.normal(size=(draw(st.integers(1, 60)), n_features)) + 100) * scale
    centers = (rng.normal(size=(draw(st.sampled_from([1, 3, 16, 33, 150])), n_features)) + 100) * scale
    return frozen(X.astype(draw(st.sampled_from("fd")))), centers, rng


def objective(X, weights, labels):
    members = (labels == j for j in np.unique(labels))
    return sum(
        weights[m] @ np.square(X[m] - np.average(X[m].astype(float), 0, weights[m])).sum(axis=1)
        for m in members
    )


@given(cases())
def test_a_list_starts_with_the_nearest_and_goes_outwards(case):
    X, centers, _ = case
    distances, lists = squared_distances(X, centers), shortlists(X, Panels.of(centers))
    listed, slack = np.take_along_axis(distances, lists, 1)[:, : len(centers)], 1e-5 * distances.max()
    np.testing.assert_allclose(listed[:, 0], distances.min(axis=1), atol=slack, rtol=0)
    assert (np.diff(listed) >= -slack).all()
    if len(centers) <= PANEL:
        np.testing.assert_allclose(listed, np.sort(distances)[:, :8], atol=slack, rtol=0)


@pytest.mark.parametrize(("n_features", "most_probes", "n_probes"), [(2, 16, range(3, 6)), (30, 6, [6])])
def test_a_row_gets_the_nearest_centre_of_its_nearest_groups(n_features, most_probes, n_probes):
    rng = np.random.default_rng(0)
    X, centers = rng.normal(size=(2000, n_features)), rng.normal(size=(700, n_features))
    index = CenterIndex.of(centers, most_probes, rng)
    assert index.n_probes in n_probes
    probed = squared_distances(X, index.coarse).argsort(axis=1)[:, : index.n_probes]
    distances = squared_distances(X, centers)
    seen = np.where((probed[..., None] == index.groups).any(axis=1), distances, np.inf)
    found = distances[range(len(X)), index.lists(X, 8)[:, 0]]
    assert np.isclose(found, seen.min(axis=1), atol=1e-4).mean() > 0.998


def test_what_suits_one_processor_is_not_sent_to_another():
    X = frozen(np.random.default_rng(0).normal(size=(50, 3)))
    index, scaled = CenterIndex(X[:9]), ScaledCenters.plain(X[:9], X.dtype)
    sent = pickle.dumps((index, scaled))
    choose_among(X, frozen(np.ones(50)), frozen(index.lists(X, 4)), np.full(50, -1, np.int32), scaled)
    assert len(pickle.dumps((index, scaled))) == len(sent)


@given(cases())
def test_steps_on_lists_keep_the_sums_of_their_labels(case):
    X, centers, rng = case
    weights, labels = frozen(rng.uniform(1, 2, len(X))), np.full(len(X), -1, np.int32)
    lists = frozen(rng.integers(len(centers), size=(len(X), 8), dtype=np.int32))
    now = Partition.counted(
        centers,
        choose_among(X, weights, lists, labels, ScaledCenters.plain(centers, X.dtype)).as_moves(X.shape[1]),
    )
    distances = squared_distances(X, centers)
    np.testing.assert_allclose(
        distances[range(len(X)), labels], np.take_along_axis(distances, lists, 1).min(axis=1), rtol=1e-2
    )
    for _ in range(3):
        ahead = now.means + 0.5 * (now.means - now.centers)
        now = now.after(
            choose_among(
                X, weights, lists, labels, ScaledCenters.allowing_for_shifts(ahead, now.sizes[:, 1], X.dtype)
            ).as_moves(X.shape[1]),
            ahead,
        )
        assert now.objective == pytest.approx(objective(X, weights, labels), abs=1e-9 * distances.sum())


def test_a_centre_finds_its_neighbour_in_its_own_lane():
    centers = np.random.default_rng(0).normal(0, 100, (128, 3))
    centers[64:] = centers[:64] + 0.5
    np.testing.assert_array_equal(CenterIndex(centers).neighbours(), (np.arange(128) + 64) % 128)


def test_regrouping_moves_a_spare_centre_and_knows_its_gain():
    X = frozen(blobs(300, 2, 1, spread=0)[0] + np.array([[0, 0], [50, 0], [50, 30]]).repeat(100, axis=0))
    weights, centers = frozen(np.ones(300)), np.array([[-1.0, 0], [1, 0], [50, 15]])
    (labels, _, _), moves = assign(X, weights, centers)
    whole = Partition.counted(centers, moves)
    halves = Halves.of(
        whole, sums_beyond(X, weights, frozen(labels), Planes(whole.means, np.ones((3, 2)), np.zeros(3)))
    )
    found, gain = merge_and_split(whole, halves, CenterIndex(whole.means))
    assert whole.objective - gain == pytest.approx(objective(X, weights, np.arange(300) // 100))
    assert squared_distances(X, found).min(axis=1).sum() == pytest.approx(whole.objective - gain)


@given(
    st.lists(st.integers(0, 9), max_size=30),
    st.integers(0, 8),
    st.sampled_from([1, 4, 40_000]),
    st.sampled_from("fd"),
)
def test_zstandard_decodes_a_one_hot_frame(labels, first, width, dtype):
    expected = np.array([*labels, -1, -1])[:, None] == np.arange(first, first + width)
    frame = one_hot_frame(np.array(labels, np.int32), first, expected.shape, dtype)
    assert bytes(numcodecs.Zstd().decode(frame)) == expected.astype(dtype).tobytes()


@given(cases(), st.integers(0, 60))
def test_the_sums_of_touched_clusters_add_up_as_those_of_all(case, cut):
    X, centers, rng = case
    lists, scaled = (
        rng.integers(len(centers), size=(len(X), 4), dtype=np.int32),
        ScaledCenters.plain(centers, X.dtype),
    )
    parts = []
    for rows in (slice(cut), slice(cut, None)):
        weights, labels = frozen(np.ones(len(X[rows]))), lists[rows, 0].copy()
        parts.append(choose_among(frozen(X[rows]), weights, frozen(lists[rows]), labels, scaled))
        moved = labels != lists[rows, 0]
        assert len(parts[-1].residuals) == len({*labels[moved], *lists[rows, 0][moved]})
    first, second = parts
    np.testing.assert_equal(
        vars((first + second).as_moves(X.shape[1])),
        vars(first.as_moves(X.shape[1]) + second.as_moves(X.shape[1])),
    )
