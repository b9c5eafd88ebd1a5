"""The descent on a working set, on data that is just large enough to have one."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, davies_bouldin_score

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import add_as_tree, groups_of
from pkm_dask.events import Reading
from pkm_dask.monitor.terminal import Status
from pkm_dask.solvers.labelling import label_rows, recorder_of, score
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore
from tests.engine.test_same_bits import NoMemory
from tests.solvers.harness import solve, sweeper_of
from tests.support import blobs, squared_distances

CLOUD = (np.random.default_rng(0).normal(size=(120_000, 4)) * [3, 2, 1, 1]).astype("f4")
# With 5 clusters the working set is some of the rows, and with 12 all of them.
BOTH_KINDS = pytest.mark.parametrize("k", [5, 12])


@BOTH_KINDS
def test_it_ends_as_low_as_lloyds_steps_in_fewer_iterations(k):
    weights = np.arange(len(CLOUD)) % 3 * 1.0
    lloyd = KMeans(k, init=CLOUD[:k], tol=1e-6).fit(CLOUD, sample_weight=weights)
    run = solve(CLOUD, k, centers=CLOUD[:k].astype(float), weights=weights)
    assert run.sse <= lloyd.inertia_ * 1.002
    assert len(run.history) < lloyd.n_iter_ / 3
    assert (np.diff([*run.history, run.sse]) <= 1e-6 * run.sse).all()


@BOTH_KINDS
def test_without_a_tolerance_every_centre_is_the_mean_of_its_rows(k):
    X = CLOUD.astype(float)
    run = solve(X, k, init="sample", relocate=False, tol=0)
    np.testing.assert_allclose(run.centers, [X[run.labels == j].mean(axis=0) for j in range(k)], atol=1e-12)


@pytest.mark.slow
@BOTH_KINDS
def test_the_bits_are_the_same_on_a_cluster_and_from_storage(k, client, tmp_path):
    options = {"init": "sample", "relocate": False, "block_rows": 7000, "standardize": True, "max_iter": 2}
    expected = solve(CLOUD, k, **options).bits()
    assert solve(CLOUD, k, executor=ClientExecutor(lambda: client), **options).bits() == expected
    assert (
        solve(
            CLOUD, k, executor=NoMemory(), spill_store=ZarrSpillStore(Location.of(tmp_path)), **options
        ).bits()
        == expected
    )


def test_sorted_clear_clusters_take_three_reads():
    X, members = blobs(200_000, 4, 6, spread=20, dtype="float32")
    run = solve(X[members.argsort()], 6, init="sample", executor=NoMemory(), block_rows=9000)
    assert adjusted_rand_score(np.sort(members), run.labels) == 1
    assert run.reads == 3


def test_a_few_heavy_blocks_get_a_sample_of_their_own():
    X, members = blobs(400_000, 2, 40, spread=200)
    weights = np.where(np.arange(len(X)) < 1000, 1.0, 1e-12)
    run = solve(X, 40, init="sample", weights=weights, block_rows=1000)
    assert adjusted_rand_score(members[:1000], run.labels[:1000]) == 1


@pytest.mark.parametrize("n_features", [2, 24])
@pytest.mark.usefixtures("trees")
def test_a_tree_and_its_merges_find_many_clear_clusters(n_features):
    X, members = blobs(40_000, n_features, 200, spread=2000 if n_features == 2 else 5, dtype="float32")
    alone, relocated = (solve(X, 200, init="sample", relocate=relocate) for relocate in (False, True))
    assert adjusted_rand_score(members, relocated.labels) > 0.995
    assert relocated.sse < alone.sse


@pytest.mark.parametrize("n_items", range(1, 40))
def test_aligned_runs_add_up_in_the_same_order(n_items):
    class Text(str):
        def __add__(self, other):
            return Text(f"({self} {other})")

    items = [Text(item) for item in range(n_items)]
    assert {add_as_tree(map(add_as_tree, groups_of(size, items))) for size in (1, 2, 8, 64)} == {
        add_as_tree(items)
    }


@pytest.mark.parametrize(("shift", "n_passes"), [(0.002, 1), (0.3, 2)])
def test_spreads_need_a_second_pass_only_if_the_centres_are_far_from_the_means(shift, n_passes, monkeypatch):
    monkeypatch.setattr("pkm_dask.solvers.labelling._WORTH_SAVING_A_PASS", 0)
    X, members = blobs(3000, 8, spread=20)
    model = Model(np.array([X[members == j].mean(axis=0) for j in range(3)]) + shift)
    sweeper, recorder = sweeper_of(X, 700), recorder_of(Dataset(None, 3000, (), "float64"))
    scores = score(sweeper, model, label_rows(sweeper, model, recorder=recorder))
    expected = davies_bouldin_score(X, squared_distances(X, model.centers).argmin(axis=1))
    assert (scores.metrics["dbi"], sweeper.meter.passes) == (pytest.approx(expected, rel=1e-7), n_passes)


def test_a_long_pass_says_its_speed_and_the_time_left(monkeypatch):
    monkeypatch.setattr("pkm_dask.engine.sweep._QUIET_SECONDS", 0)
    sweeper, events, status = sweeper_of(CLOUD, 30_000), [], Status()
    sweeper._listener = events.append
    sweeper.summarize("count", lambda block: len(block.X))
    assert [event.done / event.total for event in events] == [0.25, 0.5, 0.75, 1]
    status.update(Reading(2**30, 2**32, 2.0))
    assert status.line == "starting; 25% of this pass, 512.00 MiB/s, 6 s left in it"
