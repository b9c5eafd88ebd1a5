"""The task that leads peers through many short rounds, and the executor that it does so with."""

import asyncio
import itertools
import logging
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Worker, get_worker

from pkm_dask.engine.executor import (
    Executor,
    Handle,
    Leading,
    S,
    T,
    Task,
    Watch,
    add_subtotals,
    groups_of,
)
from pkm_dask.engine.memory import Capacity, machine_memory
from pkm_dask.engine.peers import Call, Order, Peer, Round, Seat, Subtotals
from pkm_dask.liveness import bounded_wait

Wrap = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Adds to a function whatever a worker has to do before any task."""


@dataclass(frozen=True)
class _Kept:
    """A result, which its peer drops once this has gone."""

    address: str
    number: int


class PeerExecutor(Executor):
    """A task runs where its inputs are, which must all be in one place. It is sent at the next wait."""

    def __init__(self, seats: Sequence[Seat], play: Callable[[Round], Subtotals], wrap: Wrap) -> None:
        self._threads = {seat.address: seat.n_threads for seat in seats}
        self._play, self._wrap = play, wrap
        places = {number: seat.address for seat in seats for number in seat.keys}
        self.held = [Handle[Any](_Kept(places[number], number)) for number in sorted(places)]
        self._numbers = itertools.count(len(places))
        self._orders = defaultdict[str, Order](Order)
        self._dropped = deque[tuple[str, int]]()

    def map(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> list[Handle[T]]:
        in_turn = itertools.cycle([at for at, count in self._threads.items() for _ in range(count)])
        return [self._order(task, next(in_turn)) for task in tasks]

    def _order(self, task: Task[T], free_address: str) -> Handle[T]:
        function, awaited = task.split(handles_are_values=False)
        inputs: dict[str, Any] = awaited
        kept = [each for some in inputs.values() for each in (some if isinstance(some, list) else [some])]
        (address,) = {each.address for each in kept} or {free_address}
        numbers = {
            name: [each.number for each in some] if isinstance(some, list) else some.number
            for name, some in inputs.items()
        }
        result = _Kept(address, next(self._numbers))
        self._orders[address].calls.append(Call(result.number, self._wrap(function), numbers))
        weakref.finalize(result, self._dropped.append, (address, result.number))
        return Handle(result)

    def _ask(
        self, handles: Sequence[Handle[T]], adds: bool, pick: Callable[[T], S] | None = None
    ) -> list[Any]:
        orders, self._orders = self._orders, defaultdict(Order)
        for place, handle in enumerate(handles):
            orders[handle.reference.address].wanted[place] = handle.reference.number
        while self._dropped:
            address, number = self._dropped.popleft()
            orders[address].dropped.append(number)
        found = self._play(Round(dict(orders), adds, pick))
        return [found[place] for place in sorted(found)]

    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        return self._ask(handles, False)

    def merge(
        self, name: str, handles: Sequence[Handle[T]], pick: Callable[[T], S] | None = None, rest: float = 0
    ) -> S:
        return add_subtotals(self._ask(handles, True, pick))

    def paced(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> Iterator[T]:
        for some in groups_of(self.n_threads(), tasks):
            yield from self.gather(self.map(name, some))

    def by_thread(self, handles: Sequence[Handle[T]]) -> list[list[Handle[T]]]:
        held = {at: [each for each in handles if each.reference.address == at] for at in self._threads}
        return [
            share
            for at, some in held.items()
            if some
            for share in groups_of(-(-len(some) // self._threads[at]), some)
        ]

    def capacity(self) -> Capacity:
        return Capacity(len(self._threads), max(self._threads.values()), machine_memory(), is_guessed=True)

    def spare_memory(self) -> int:
        """The driver has seen to it that there is room."""
        return len(self._threads) * machine_memory()

    def n_threads(self) -> int:
        return sum(self._threads.values())


def lead(
    function: Leading[T], seats: Sequence[Seat], wrap: Wrap, patience: float, near: object = None
) -> tuple[T] | None:
    """Call the function with an executor for the seats. None if anything fails, or a round takes too long.

    `near` is there only to have Dask run this on the worker that holds it.
    """
    worker = get_worker()
    own = [seat for seat in seats if seat.address == worker.address] or [Seat(worker.address, 1)]
    peer = Peer(worker, own + [seat for seat in seats if seat not in own])
    try:
        _on_loop(worker, patience, peer.open())
        executor = PeerExecutor(seats, lambda round_: _on_loop(worker, patience, peer.play(round_)), wrap)
        return (function(executor, executor.held),)
    except Exception as error:
        logging.getLogger("distributed.worker").info(
            "A led stretch will be repeated as tasks, after %r", error
        )
        return None
    finally:
        worker.loop.add_callback(peer.close)


def _on_loop(worker: Worker, patience: float, work: Coroutine[Any, Any, T]) -> T:
    running = asyncio.run_coroutine_threadsafe(work, worker.loop.asyncio_loop)  # type: ignore[attr-defined]
    try:
        with bounded_wait():
            return running.result(patience)
    finally:
        running.cancel()
