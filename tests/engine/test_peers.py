"""Short rounds that one worker leads: the same bits as on threads, whoever holds what and whoever is lost."""

import os
import signal
import threading
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pkm_dask.engine import stretches
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Task, add_as_tree, add_subtotals
from pkm_dask.engine.peers import added_up, branches
from pkm_dask.engine.seating import seats_for
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSlot, ZarrSpillStore
from tests.solvers.harness import solve, sweeper_of
from tests.solvers.routes import ROUTES
from tests.support import blobs, local_client

X = blobs(3000, 6, 12, spread=1.5, dtype="float32")[0]
LED_ROUTES = ("tree", "merges", "all rows", "some rows", "stream")


def fit(route, **options):
    force = ROUTES[route][0] | ({"search": "tree"} if route == "stream" else {"in_rounds": True})
    return solve(X, 12, force=force, block_rows=256, **options)


class Watched(ClientExecutor):
    def __init__(self, client, spare=None, **options):
        super().__init__(lambda: client, **options)
        self.leads, self.names, self.spare = [], set(), spare

    def lead(self, name, function, held):
        self.leads.append(outcome := super().lead(name, function, held))
        return outcome

    def map(self, name, *arguments, **options):
        self.names.add(name)
        return super().map(name, *arguments, **options)

    def spare_memory(self):
        return super().spare_memory() if self.spare is None else self.spare


class Sum(str):
    """It shows the order of its additions."""

    def __add__(self, other):
        return Sum(f"({self} {other})")


@given(st.lists(st.integers(0, 6), min_size=1, max_size=40))
def test_sums_keep_their_order_however_the_terms_are_shared(holders):
    def passed_up(seats):
        own = [((place, 1), Sum(place)) for place, holder in enumerate(holders) if holder == seats[0]]
        return added_up([*own, *(part for branch in branches(seats) for part in passed_up(branch).items())])

    found = passed_up(range(7))
    assert add_subtotals([found[at] for at in sorted(found)]) == add_as_tree(map(Sum, range(len(holders))))


@pytest.mark.parametrize("route", LED_ROUTES)
def test_led_rounds_change_no_bit(client, route):
    there, here = fit(route, executor=(executor := Watched(client))), fit(route)
    assert executor.leads
    assert all(executor.leads)
    assert (there.bits(), there.passes) == (here.bits(), here.passes)
    assert [each for each in there.events if "objective" in repr(each)] == [
        each for each in here.events if "objective" in repr(each)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("route", LED_ROUTES)
def test_long_rounds_are_tasks(client, route, monkeypatch):
    monkeypatch.setattr(stretches, "SHORT_SECONDS", 0)
    assert fit(route, executor=(executor := Watched(client))).bits() == fit(route).bits()
    assert not executor.leads


@pytest.mark.slow
@pytest.mark.parametrize(("spare", "is_led"), [(0, False), (X.nbytes // 2, True), (X.nbytes + 2**12, True)])
def test_a_stream_from_storage_is_led_if_there_is_room(client, tmp_path, spare, is_led):
    """The last has room to read ahead, but not for the rows and their state."""
    executor, store = Watched(client, spare), ZarrSpillStore(Location.of(tmp_path))
    there = fit("stream", executor=executor, spill_store=store)
    assert there.bits() == fit("stream").bits()
    assert there.reads > 4
    assert [bool(each) for each in executor.leads] == [True] * is_led


def test_reading_ahead_reads_no_batch_twice(tmp_path, monkeypatch):
    loads, load = [], ZarrSlot.load
    monkeypatch.setattr(ZarrSlot, "load", lambda *arguments: loads.append(1) or load(*arguments))
    counts = []
    with local_client(1, processes=False, protocol="tcp://") as client:
        for spare in (X.nbytes // 2, X.nbytes + 2**12):
            store = ZarrSpillStore(Location.of(tmp_path / str(spare)))
            fit("stream", executor=Watched(client, spare), spill_store=store)
            counts.append(len(loads) - sum(counts))
    assert counts[0] == counts[1] >= 16 * 12


def test_a_large_sample_is_sorted_out_to_the_same_tree(client, monkeypatch):
    monkeypatch.setattr("pkm_dask.solvers.search.tree._LEAST_TASK_SECONDS", 1e-9)
    runs = []
    for most_bytes in (2**20, 0):
        monkeypatch.setattr(stretches, "_MAX_TOGETHER_BYTES", most_bytes)
        runs.append(fit("merges", executor=(executor := Watched(client))).bits())
        assert ("route" in executor.names) == (not most_bytes)
    assert runs == [fit("merges").bits()] * 2


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=5), st.lists(st.integers(0, 5), min_size=1, max_size=40)
)
def test_shares_are_even_and_only_what_is_over_is_copied(counts, holders):
    threads, keys = {str(at): count for at, count in enumerate(counts)}, list(range(len(holders)))
    seats = seats_for(threads, keys, [[str(at)] for at in holders])
    most = -(-len(keys) // sum(counts))
    assert sorted(key for seat in seats for key in seat.keys.values()) == keys
    assert all(len(seat.keys) <= most * threads[seat.address] for seat in seats)
    n_over = sum(max(holders.count(at) - most * threads.get(str(at), 0), 0) for at in set(holders))
    assert sum(str(holders[key]) != seat.address for seat in seats for key in seat.keys) == n_over


def _thread(block):
    return threading.get_ident()


def _threads(sweeper):
    return sweeper.collect("test", _thread)


def test_a_worker_that_joins_gets_its_share_though_dask_drops_spare_copies():
    class Dropping(Watched):
        def map(self, *arguments, **options):
            self.client.amm.run_once()
            return super().map(*arguments, **options)

    with local_client(1, processes=False, protocol="tcp://") as client:
        sweeper = sweeper_of(X, 750, executor=Dropping(client))
        sweeper.keep_blocks(0)
        client.cluster.scale(2)
        client.wait_for_workers(2, timeout=60)
        assert sorted(Counter(stretches.led(sweeper, "test", _threads)).values()) == [2, 2]
        assert all(sweeper.executor.leads)


def _refuse(block):
    raise ArithmeticError("its own words")


def _refusing_sweep(sweeper):
    return sweeper.summarize("test", _refuse)


def test_a_fault_in_a_led_round_is_raised_as_from_a_task(client):
    sweeper = sweeper_of(X, 1000, executor=Watched(client))
    sweeper.keep_blocks(0)
    for _ in range(3):
        assert stretches.is_worth_leading(sweeper, 0, 0)
        with pytest.raises(ArithmeticError, match="its own words"):
            stretches.led(sweeper, "test", _refusing_sweep)
    assert not stretches.is_worth_leading(sweeper, 0, 0)


def _signalling(function, number, victim, mark, executor, held):
    """Leads as the function does, but in its third round a worker gets the signal, unless one has before."""
    merge, rounds = executor.merge, iter(range(10**6))

    def merge_or_signal(*arguments):
        if next(rounds) == 2 and not mark.exists():
            others = set(executor.gather(executor.map("test", [Task(os.getpid)] * 3))) - {os.getpid()}
            mark.write_text(str(pid := os.getpid() if victim == "leader" else others.pop()))
            os.kill(pid, number)
        return merge(*arguments)

    executor.merge = merge_or_signal
    return function(executor, held)


@pytest.fixture
def crowd():
    with local_client(3) as started:
        yield started


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["leader", "peer"])
@pytest.mark.parametrize("route", ["merges", "stream"])
def test_a_worker_killed_in_a_led_round_changes_no_bit(crowd, route, victim, tmp_path):
    class Killing(Watched):
        def lead(self, name, function, held):
            kill = partial(_signalling, function, signal.SIGKILL, victim, tmp_path / "killed")
            return super().lead(name, kill, held)

    assert fit(route, executor=(executor := Killing(crowd))).bits() == fit(route).bits()
    assert executor.leads[0] is None
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
def test_a_frozen_peer_is_not_waited_for(crowd, tmp_path, monkeypatch):
    class Freezing(Watched):
        def lead(self, name, function, held):
            freeze = partial(_signalling, function, signal.SIGSTOP, "peer", tmp_path / "frozen")
            try:
                return super().lead(name, freeze, held)
            finally:
                with suppress(FileNotFoundError):
                    os.kill(int((tmp_path / "frozen").read_text()), signal.SIGCONT)

    fit("merges", executor=Watched(crowd))
    monkeypatch.setattr("pkm_dask.engine.client._PEER_PATIENCE_SECONDS", 2)
    assert fit("merges", executor=(executor := Freezing(crowd))).bits() == fit("merges").bits()
    assert executor.leads[0] is None
    assert (tmp_path / "frozen").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "batch"),
    [
        ("multi-start", "survey"),
        ("multi-start", "search"),
        ("merges", "leaves"),
        ("some rows", "assign"),
        ("stream", "label"),
    ],
)
def test_a_worker_killed_in_any_other_phase_changes_no_bit(crowd, route, batch):
    pids = list(crowd.run(os.getpid).values())[:1]

    class Killing(Watched):
        def map(self, name, *arguments, **options):
            handles = super().map(name, *arguments, **options)
            if name == batch and pids:
                os.kill(pids.pop(), signal.SIGKILL)
            return handles

    assert fit(route, executor=Killing(crowd)).bits() == fit(route).bits()
    assert not pids


@pytest.mark.slow
def test_many_peers_with_several_threads():
    with local_client(6, threads_per_worker=2, processes=False, protocol="tcp://") as client:
        for route in ("merges", "stream"):
            assert fit(route, executor=(executor := Watched(client))).bits() == fit(route).bits()
            assert all(executor.leads)


def _page_faults():
    import resource

    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(100):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before


@pytest.mark.skipif(
    not hasattr(os, "confstr") or "CS_GNU_LIBC_VERSION" not in os.confstr_names, reason="glibc"
)
def test_a_worker_uses_freed_memory_again(client):
    # With Dask's own threshold, each of the hundred arrays takes 256.
    assert max(ClientExecutor(lambda: client).run("test", [_page_faults] * 2)) < 1000
