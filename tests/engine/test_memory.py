"""A memory limit decides how much runs at once and what is spilled, and never a bit of the result."""

import threading
import time
from functools import partial

import numpy as np
import pytest
from distributed import system

from pkm_dask import FuzzyCMeans, PKMeans
from pkm_dask.engine import memory
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Task, ThreadExecutor
from pkm_dask.engine.memory import MIB, Allotment, Capacity, Needs
from pkm_dask.errors import InputError
from pkm_dask.solvers.labelling import ScoringSink
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore
from tests.solvers.harness import solve
from tests.solvers.routes import ROUTES
from tests.support import blobs, local_client

GIB = 2**30
X = blobs(1500, 6, 5, spread=2, dtype="float32")[0]
# Too small for anything. Being a guess, it refuses nothing.
TINY = Capacity(1, 2, 64 * MIB, is_guessed=True)
QUICK = {"merges"}


class Cramped(ThreadExecutor):
    n_paced = 0

    def capacity(self):
        return TINY

    def paced(self, *arguments):
        self.n_paced += 1
        return super().paced(*arguments)


@pytest.fixture(scope="module")
def threaded_client():
    with local_client(
        1, threads_per_worker=2, processes=False, protocol="tcp://", memory_limit=None
    ) as client:
        yield client


def outcome(route, **options):
    force, solver, _ = ROUTES[route]
    run = solve(X, 7, force=force, solver=solver, block_rows=300, max_iter=6, sink=ScoringSink(), **options)
    return *run.bits(), run.scores.spreads.tobytes(), run.passes


@pytest.mark.parametrize(
    "route", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in ROUTES]
)
def test_every_route_has_the_same_bits_without_room(route, tmp_path, monkeypatch):
    expected, executor = outcome(route), Cramped()
    monkeypatch.setattr(memory, "_LEAST_WAITING_BYTES", 0)
    assert outcome(route, executor=executor, spill_store=ZarrSpillStore(Location.of(tmp_path))) == expected
    assert executor.n_paced


@pytest.mark.slow
@pytest.mark.parametrize("route", ["merges", "some rows", "stream"])
def test_and_on_a_cluster(route, threaded_client, tmp_path, monkeypatch):
    expected = outcome(route)
    monkeypatch.setattr(memory, "_LEAST_WAITING_BYTES", 0)
    # As large centres are, so that the function reaches a throttled task as an argument.
    monkeypatch.setattr("pkm_dask.engine.client._SHARED_BYTES", 0)
    executor = ClientExecutor(lambda: threaded_client, stated=TINY)
    assert outcome(route, executor=executor, spill_store=ZarrSpillStore(Location.of(tmp_path))) == expected


_running, _started = threading.Semaphore(1), []


def is_alone(number):
    _started.append(number)
    if alone := _running.acquire(blocking=False):
        time.sleep(0.02)
        _running.release()
    return alone


@pytest.mark.parametrize("on_cluster", [False, True])
def test_large_tasks_take_turns_and_their_summaries_do_not_pile_up(on_cluster, threaded_client):
    executor = ClientExecutor(lambda: threaded_client, stated=TINY) if on_cluster else Cramped()
    tasks = [Task(partial(is_alone, number)) for number in range(8)]
    with executor.allotting([Needs(task=GIB, summary=GIB)]):
        assert all(executor.gather(executor.map("test", tasks)))
        _started.clear()
        results = executor.paced("test", tasks)
        assert next(results)
        time.sleep(0.2)
        assert len(_started) <= 2
        assert list(results) == [True] * 7
    assert sorted(_started) == list(range(8))


def test_workers_without_a_limit_refuse_nothing(threaded_client):
    capacity = ClientExecutor(lambda: threaded_client).capacity()
    assert not Allotment([Needs(task=2 * system.MEMORY_LIMIT)], capacity).shortage


def test_a_stage_that_may_never_come_only_warns():
    events, stages = [], [Needs(task=MIB), Needs(task=2 * GIB, is_certain=False)]
    Allotment(stages, Capacity(2, 1, GIB)).require_fit(events.append)
    assert [event.warning and "may need" in event.text for event in events] == [True]


def test_local_workers_must_fit_the_machine_together(monkeypatch):
    monkeypatch.setattr(system, "MEMORY_LIMIT", 4 * GIB)
    stages = [Needs(task=GIB)]
    assert "--workers 3 --memory-limit 1664MiB" in Allotment(stages, Capacity(8, 1, GIB, "machine")).shortage
    advised = Allotment(stages, Capacity(3, 1, 1664 * MIB, "machine"))
    assert (advised.shortage, advised.risk) == (None, None)


def test_an_estimator_refuses_what_outgrows_its_process(monkeypatch):
    rows = np.broadcast_to(np.float32(1), (10**6, 4))
    model = PKMeans(1000, init=X[:1000, :4], max_iter=1).fit(X[:1000, :4])
    monkeypatch.setattr(system, "MEMORY_LIMIT", GIB)
    with pytest.raises(InputError, match="Dask array, which leaves the output of 3,815 MiB lazy"):
        model.transform(rows)
    with pytest.raises(InputError, match="Dask array"):
        FuzzyCMeans(1000).fit(rows)
    with pytest.raises(InputError, match=r"needs up to [\d,]+ MiB.* has 1,024 MiB.*fewer clusters"):
        PKMeans(2000).fit(np.broadcast_to(np.float32(1), (2000, 10_000)))
    assert model.transform(rows[:10]).shape == (10, 1000)
