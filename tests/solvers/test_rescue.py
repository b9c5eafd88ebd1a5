"""Lost clusters win a centre back from the costliest rows of the last pass."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.metrics import adjusted_rand_score

from pkm_dask.core.geometry import FLAT, SPHERE
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.events import ignore
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from pkm_dask.solvers.kmeans.rescue import Rescued
from pkm_dask.solvers.kmeans.ward import Groups, ward_labels
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from tests.solvers.harness import Watcher, solve
from tests.support import blobs

K = 150
RNG = np.random.default_rng(0)
MEMBERS = RNG.permutation(
    np.repeat(np.arange(K), np.maximum(3000 / np.arange(1, K + 1) ** 1.5, 2).astype(int))
)
X = (100 * RNG.normal(size=(K, 8))[MEMBERS] + RNG.normal(size=(len(MEMBERS), 8))).astype("f4")
OPTIONS = {"block_rows": 2000, "force": {"start": "sample", "search": "tree", "sample_rows": 2 * K}}


def error_of(points, weights, labels, geometry):
    centers = [np.average(points[labels == j], 0, weights[labels == j]) for j in range(labels.max() + 1)]
    return weights @ np.square(points - geometry.constrain(np.array(centers))[labels]).sum(axis=1)


@pytest.mark.parametrize("geometry", [FLAT, SPHERE])
def test_a_merge_costs_the_rise_in_the_error(geometry):
    rng = np.random.default_rng(1)
    points, weights, labels = geometry.constrain(rng.normal(size=(30, 3))), rng.random(30), np.arange(30) % 3
    rows = Groups(points, weights, geometry)
    apart, merged = (error_of(points, weights, each, geometry) for each in (labels, labels // 2))
    assert rows.error_when_joined(labels) == pytest.approx(apart)
    assert rows.joined(labels).merge_costs(np.array([1, 0, 0]))[:2] == pytest.approx(merged - apart)


@pytest.mark.parametrize("n_features", [2, 1100])
def test_merges_in_rounds_are_about_as_good_as_wards_one_by_one(n_features):
    points, weights = blobs(400, n_features, 30, spread=4)[0], np.ones(400)
    labels = ward_labels(Groups(points, weights, FLAT), 25, None, np.random.default_rng(0))
    reference = fcluster(ward(points), 25, "maxclust") - 1
    assert labels.max() == 24
    assert error_of(points, weights, labels, FLAT) < 1.15 * error_of(points, weights, reference, FLAT)


def test_merging_gives_up_only_on_an_error_that_it_cannot_reach():
    rows = Groups(blobs(400, 2, 30, spread=4)[0], np.ones(400), FLAT)
    labels = ward_labels(rows, 25, None, np.random.default_rng(0))
    error = rows.error_when_joined(labels)
    assert (ward_labels(rows, 25, None, np.random.default_rng(0), 1.1 * error) == labels).all()
    assert ward_labels(rows, 25, None, np.random.default_rng(0), error / 2) is None


@pytest.mark.parametrize("in_rounds", [False, True])
def test_small_clusters_that_a_tree_lost_come_back(in_rounds):
    promised, options = [], OPTIONS | {"force": OPTIONS["force"] | {"in_rounds": in_rounds}}
    run = solve(X, K, checkpointer=Watcher(lambda _, phase: promised.append(phase)), **options)
    assert adjusted_rand_score(MEMBERS, run.labels) == 1
    assert (np.diff(run.history) <= 1e-6 * run.history[1:]).all()
    rescues = [phase for phase in promised if isinstance(phase, Rescued)]
    assert rescues
    for phase in rescues:
        error = np.square(X[:, None] - phase.centers).sum(axis=2).min(axis=1).sum()
        assert error <= phase.objective * (1 + 1e-4) < phase.incumbent_objective


@pytest.mark.parametrize("settings", [{"relocate": False}, {"max_iter": 1}])
def test_there_is_none_without_relocation_or_an_iteration_to_spare(settings):
    assert not solve(X, K, **OPTIONS, **settings).count("rescue")


def test_rescues_that_bear_no_fruit_end_and_do_no_harm(monkeypatch):
    def worse(problem, found, kept):
        return Groups(
            found.centers[:1].repeat(K, axis=0) + np.arange(K)[:, None], found.sizes[:, 0], FLAT
        ), 0.0

    monkeypatch.setattr("pkm_dask.solvers.run.rescue", lambda *_: None)
    options = OPTIONS | {"force": OPTIONS["force"] | {"merge_split": False}}
    plain = solve(X, K, **options)
    monkeypatch.setattr("pkm_dask.solvers.run.rescue", worse)
    run = solve(X, K, **options)
    assert run.count("rescue") <= 3
    assert run.sse <= plain.sse


def test_it_resumes_to_the_same_bits(tmp_path):
    class Crashing(StoreCheckpointer):
        def after_step(self, sweeper, progress):
            if isinstance(progress.phase, Rescued):
                super().after_step(sweeper, progress)
                raise SystemExit
            return progress

    store = CheckpointStore(Location.of(tmp_path))
    with pytest.raises(SystemExit):
        solve(X, K, checkpointer=Crashing(store, {}, 0, ignore), **OPTIONS)
    resumed = solve(X, K, checkpointer=StoreCheckpointer(store, {}, 1e9, ignore), **OPTIONS)
    assert resumed.fit.resumed
    assert resumed.bits() == solve(X, K, **OPTIONS).bits()


@pytest.mark.slow
def test_the_bits_are_the_same_on_workers(client):
    assert (
        solve(X, K, executor=ClientExecutor(lambda: client), **OPTIONS).bits()
        == solve(X, K, **OPTIONS).bits()
    )
