import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pkm_dask.core.sparse_rows import SparseRows, dense
from pkm_dask.engine.blocks import Block
from pkm_dask.pipeline.ages import Aging
from pkm_dask.pipeline.ledger import Counted
from pkm_dask.pipeline.tree import frontier, tree_of
from pkm_dask.solvers.coreset.points import Coreset
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import order_by_members
from tests.support import blobs, squared_distances


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("count", [1, 200, 1500])
def test_a_coreset_keeps_each_clusters_weight_mean_and_error(is_sparse, count):
    rng, X = np.random.default_rng(count), blobs(3000, spread=1)[0].round(1).clip(0) + 1e3 * (not is_sparse)
    weights, model = rng.integers(3, size=len(X)) * 1.0, Model(X[:3] + 0.01 * rng.random((3, 4)))
    block = Block(0, 0, SparseRows.of(sparse.csr_array(X)) if is_sparse else X, weights, None)
    coreset = Coreset.load(Coreset.of_block(block, model).reduced(model, count, 0).arrays())
    nearest, distances = coreset.nearest(model), squared_distances(X, model.centers)
    assert 0.7 * count < len(coreset) <= max(count, 3)
    assert coreset.counts.sum() == np.count_nonzero(weights)
    assert coreset.error(nearest) == pytest.approx(weights @ distances.min(axis=1))
    for cluster in range(3):
        ours, theirs = nearest.labels == cluster, distances.argmin(axis=1) == cluster
        np.testing.assert_allclose(
            coreset.masses[ours] @ dense(coreset.points)[ours], weights[theirs] @ X[theirs]
        )


def test_a_few_far_rows_stay_apart_and_equal_ones_end_the_splitting():
    X, model = np.r_[blobs(20_000)[0], np.full((2, 4), 500.0), np.zeros((5000, 4))], Model(np.zeros((1, 4)))
    coreset = Coreset.of_block(Block(0, 0, X, None, None), model).reduced(model, 400, 0)
    assert coreset.masses[(coreset.points == 500).all(axis=1)].sum() == 2
    assert len(Coreset.of_block(Block(0, 0, X[-5000:], None, None), model).reduced(model, 400, 0)) == 1


def test_numbers_follow_the_rows_and_not_the_nearest_centre():
    given, centers = np.array([[0.0], [1], [10]]), np.array([[10.0], [0.8], [-3]])
    order, reused = order_by_members(given, centers, np.arange(3), np.array([1, 1, 0]), np.array([5.0, 4, 1]))
    assert (order.tolist(), reused) == ([1, 2, 0], [1])


def files(slots):
    return {f"day{slot}": Counted("", slot, rows=1000, summary=f"leaf{slot}") for slot in slots}


@given(
    st.sets(st.integers(0, 700), min_size=2), st.sampled_from([Aging(), Aging(half_life=3), Aging(window=40)])
)
def test_a_fit_sees_every_file_once_and_one_change_renames_only_a_path(slots, aging):
    root, live = tree_of(files(slots), aging), sorted(slots)[-int(aging.window or len(slots)) :]
    nodes = frontier(root, aging, lambda rows: min(rows, 3000), 18_000)
    assert [leaf.key for node in nodes for leaf in node.walk() if not leaf.children] == [
        f"leaf{slot}" for slot in live
    ]
    assert sum(min(node.rows, 3000) for node in nodes) <= 18_000
    for changed in (slots | {701}, slots - {live[len(live) // 2]}):
        new = {node.key for node in tree_of(files(changed), aging).walk()} - {
            node.key for node in root.walk()
        }
        assert len(new) <= (11 if aging.window else 6)
