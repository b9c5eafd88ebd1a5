"""The three efforts, and the descent for many clusters."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.cluster import KMeans

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.events import Notice, ignore
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from pkm_dask.solvers.effort import EFFORTS
from pkm_dask.solvers.search.searching import Searching
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore
from tests.engine.test_same_bits import NoMemory
from tests.solvers.harness import solve
from tests.support import blobs

CLOUD = np.random.default_rng(0).normal(size=(80_000, 3)).astype("f4")
WEIGHTS = 1.0 + np.arange(len(CLOUD)) % 3
# Each has a search of several steps.
CASES = {
    "bred": (300, 12, {"effort": "best", "init": "sample"}),
    "bred after a descent": (300, 12, {"effort": "best"}),
    "probed": (80_000, 300, {"init": "sample", "max_iter": 2}),
    "fast tree": (80_000, 40, {"effort": "fast"}),
}


def least_error_on_a_line(values, k):
    """Exact, by dynamic programming."""
    sums, squares = (np.cumsum([0, *np.sort(values) ** power]) for power in (1, 2))
    counts = np.subtract.outer(np.arange(len(sums)), np.arange(len(sums)))
    errors = np.subtract.outer(squares, squares) - np.subtract.outer(sums, sums) ** 2 / np.maximum(counts, 1)
    errors[counts <= 0] = np.inf
    least = errors[:, 0]
    for _ in range(k - 1):
        least = (errors + least).min(axis=1)
    return least[-1]


@pytest.fixture
def short_breeding(monkeypatch):
    monkeypatch.setitem(EFFORTS, "best", replace(EFFORTS["best"], least_work=1e6, n_generations=2))


def solve_case(name, **more):
    n_rows, k, settings = CASES[name]
    return solve(CLOUD[:n_rows], k, weights=WEIGHTS[:n_rows], block_rows=n_rows // 5, **settings, **more)


def test_best_finds_the_optimum_that_the_default_misses():
    X = np.random.default_rng(1).normal(size=(600, 1))
    least = least_error_on_a_line(X[:, 0], 40)
    assert solve(X, 40).sse > least * 1.0001
    assert solve(X, 40, effort="best").sse == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("k", [6, 40])
def test_fast_reads_twice_and_comes_near_a_full_descent(k):
    run = solve(CLOUD, k, effort="fast", executor=NoMemory())
    assert (run.reads, run.fit.converged) == (2, True)
    assert run.history.tolist() == [pytest.approx(run.sse)]
    assert run.sse < 1.04 * KMeans(k, random_state=0).fit(CLOUD).inertia_


def test_fast_keeps_a_small_far_cluster():
    X = np.concatenate([*[CLOUD] * 4, np.full((1, 3), 1e4, "f4")])
    assert (solve(X, 4, effort="fast").centers == 1e4).all(axis=1).sum() == 1


@pytest.mark.parametrize(("effort", "n_rows", "k"), [("fast", 9000, 5), ("default", 3000, 600)])
@pytest.mark.usefixtures("trees")
def test_without_a_tolerance_it_still_ends_at_the_means(effort, n_rows, k):
    X = CLOUD[:n_rows].astype(float)
    run = solve(X, k, effort=effort, init="sample", tol=0)
    np.testing.assert_allclose(run.centers, [X[run.labels == j].mean(axis=0) for j in range(k)], atol=1e-12)


@pytest.mark.usefixtures("trees")
def test_looking_into_a_few_groups_costs_hardly_any_error():
    X = blobs(40_000, 8, 50, spread=2, dtype="float32")[0]
    probed = solve(X, 1700, init="sample")
    exact = solve(X, 1700, init="sample", force={"most_probes": None})
    assert probed.sse != exact.sse
    assert probed.sse < 1.005 * exact.sse


@pytest.mark.usefixtures("trees")
def test_more_clusters_than_distinct_rows_end_with_no_error():
    X = np.tile(CLOUD[:500], (70, 1))
    assert solve(X, 600, init="sample").sse == 0


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("trees", "short_breeding")
def test_the_bits_are_the_same_on_a_cluster_and_from_storage(case, client, tmp_path, monkeypatch):
    monkeypatch.setattr("pkm_dask.engine.client._SHARED_BYTES", 1000)
    expected = solve_case(case).bits()
    assert solve_case(case, executor=ClientExecutor(lambda: client)).bits() == expected
    assert (
        solve_case(case, executor=NoMemory(), spill_store=ZarrSpillStore(Location.of(tmp_path))).bits()
        == expected
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("trees", "short_breeding")
def test_a_search_resumes_to_the_same_bits(case, tmp_path):
    class Crashing(StoreCheckpointer):
        def after_step(self, sweeper, progress):
            progress = super().after_step(sweeper, progress)
            if isinstance(progress.phase, Searching) and progress.phase.turn == 1:
                raise SystemExit
            return progress

    store = CheckpointStore(Location.of(tmp_path))
    with pytest.raises(SystemExit):
        solve_case(case, checkpointer=Crashing(store, {}, 0, ignore))
    resumed, whole = (
        solve_case(case, checkpointer=StoreCheckpointer(store, {}, 1e9, ignore)),
        solve_case(case),
    )
    assert resumed.fit.resumed
    assert (resumed.bits(), resumed.passes) == (whole.bits(), whole.passes)


def test_another_solver_says_that_it_has_no_use_for_an_effort():
    plain, run = (solve(CLOUD[:200], 3, solver="fcm", effort=effort) for effort in ("default", "fast"))
    assert Notice("The effort has no effect on the solver fcm. Leave it unset.", warning=True) in run.events
    assert run.bits() == plain.bits()
