"""Where the blocks and their state are kept must not change a single bit."""

import pytest

from pkm_dask.engine import sweep
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore
from tests.solvers.harness import Watcher, solve
from tests.support import blobs, local_client

X = blobs(3000, 6, 5, spread=2, dtype="float32")[0]
# Twenty blocks, so that summaries merge as a tree.
CASES = {
    "random": {"block_rows": 150},
    "sample": {"block_rows": 150, "init": "sample", "standardize": True},
    "fcm": {"block_rows": 150, "solver": "fcm", "max_iter": 5},
    "fmsagp": {"block_rows": 1000, "solver": "fmsagp", "max_iter": 12},
}


class NoMemory(ThreadExecutor):
    def spare_memory(self):
        return 0


@pytest.fixture(scope="module")
def expected():
    return {name: solve(X, 7, **options).bits() for name, options in CASES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("n_workers", [1, 3])
def test_on_any_number_of_workers(expected, n_workers):
    with local_client(n_workers) as client:
        for name, options in CASES.items():
            assert solve(X, 7, executor=ClientExecutor(lambda: client), **options).bits() == expected[name], (
                name
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random", "fmsagp"])
def test_with_the_state_streamed_through_zarr(expected, name, tmp_path):
    generations = []
    checkpointer = Watcher(lambda sweeper, progress: generations.append(len(list(tmp_path.iterdir()))))
    run = solve(
        X,
        7,
        executor=NoMemory(),
        spill_store=ZarrSpillStore(Location.of(tmp_path)),
        checkpointer=checkpointer,
        **CASES[name],
    )
    assert run.bits() == expected[name]
    assert max(generations) in (2, 3)


def test_the_scheduler_forgets_old_sweeps(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "MAX_LINEAGE", 2)
    monkeypatch.setattr("pkm_dask.engine.span._BATCHES_BETWEEN_TIDYING", 2)
    with local_client(1, processes=False, protocol="tcp://") as client:
        known = []
        checkpointer = Watcher(lambda sweeper, progress: known.append(len(client.cluster.scheduler.tasks)))
        spill_store, executor = ZarrSpillStore(Location.of(tmp_path)), ClientExecutor(lambda: client)
        run = solve(
            X, 7, executor=executor, spill_store=spill_store, checkpointer=checkpointer, **CASES["fmsagp"]
        )
        (span,) = client.cluster.scheduler.extensions["spans"].spans.values()
        assert span.name == ("pkm",)
        assert len(span.groups) < CASES["fmsagp"]["max_iter"]
        assert len(span.metadata["collections"]) < CASES["fmsagp"]["max_iter"]
    assert run.bits() == expected["fmsagp"]
    assert max(known) <= 3 * 7
