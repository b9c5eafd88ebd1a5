"""Workers that pass a round's calls down a tree, and its sums back up, over Dask's own connections.

A round through the scheduler costs ten times as much, and sends the centres and the sums of every worker
through one process. A peer keeps its results only for as long as its connection lasts.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dask.typing import Key
from distributed import Worker
from distributed.comm import Comm, connect
from distributed.core import Status
from distributed.protocol.serialize import ToPickle
from distributed.threadpoolexecutor import ThreadPoolExecutor
from distributed.utils_comm import gather_from_workers

from pkm_dask.engine.allocator import keep_freed_memory

_OPERATION = "pkm_peer"
_CONNECT_SECONDS = 3

Subtotals = dict[tuple[int, int], Any]
"""By the place of the first result in each, and their count."""


@dataclass(frozen=True)
class Seat:
    """One worker's part."""

    address: str
    n_threads: int
    keys: Mapping[int, Key] = field(default_factory=dict)
    """The results of Dask's that it works on, by the numbers under which calls ask for them."""
    holders: Mapping[Key, Sequence[str]] = field(default_factory=dict)
    """Where to fetch those that it lacks."""


@dataclass(frozen=True)
class Call:
    number: int
    """Its result is kept under this."""
    function: Callable[..., object]
    inputs: Mapping[str, int | list[int]]


@dataclass
class Order:
    """What one peer is to do in a round. It answers once it has what is wanted, and then does the rest."""

    calls: list[Call] = field(default_factory=list)
    wanted: dict[int, int] = field(default_factory=dict)
    """The numbers of results, by their places in the sum."""
    dropped: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Round:
    orders: Mapping[str, Order]
    """By address."""
    adds: bool
    pick: Callable[[Any], object] | None = None


def added_up(parts: Iterable[tuple[tuple[int, int], Any]]) -> Subtotals:
    """Make those additions of `add_as_tree` for which both terms are here."""
    sums: Subtotals = {}
    for (first, count), value in parts:
        while (other := (first ^ count, count)) in sums:
            value = sums.pop(other) + value if first & count else value + sums.pop(other)
            first, count = first & ~count, 2 * count
        sums[first, count] = value
    return sums


def branches(seats: Sequence[Any]) -> list[Sequence[Any]]:
    """Those below the first, in a binomial tree, which has the shape of the sum. The largest comes first."""
    return [seats[2**level : 2 ** (level + 1)] for level in reversed(range((len(seats) - 1).bit_length()))]


class Peer:
    """The first of some seats. It lives on its worker's event loop."""

    def __init__(self, worker: Worker, seats: Sequence[Seat]) -> None:
        keep_freed_memory(worker.memory_manager.memory_limit)
        self._worker, self._seat, self._branches = worker, seats[0], branches(seats)
        # Not the worker's own threads: two jobs that each held one would wait for each other.
        self._threads = ThreadPoolExecutor(self._seat.n_threads, thread_name_prefix="pkm-peer")
        self._links: list[Comm] = []
        self._results: dict[int, Future[Any]] = {}

    async def open(self) -> None:
        for seats in self._branches:
            link = await connect(seats[0].address, _CONNECT_SECONDS, **self._worker.connection_args)
            self._links.append(link)
            await link.write({"op": _OPERATION, "seats": ToPickle(seats)}, on_error="raise")
        found = await self._found()
        for number, key in self._seat.keys.items():
            self._results[number] = Future()
            self._results[number].set_result(found[key])

    async def _found(self) -> dict[Key, object]:
        """Dask is not told of the copies, since it drops a second copy at any moment."""
        worker, holders = self._worker, self._seat.holders
        found = {key: worker.data[key] for key in holders if key in worker.data}
        if lacking := {key: some for key, some in holders.items() if key not in found}:
            found |= (await gather_from_workers(lacking, worker.rpc, who=worker.address))[0]
        return found

    async def play(self, round_: Round) -> Subtotals:
        """Carry out this peer's order, pass the others on, and give what was wanted of them all."""
        asked = []
        for link, seats in zip(self._links, self._branches, strict=True):
            if orders := {at: round_.orders[at] for seat in seats if (at := seat.address) in round_.orders}:
                await link.write(ToPickle(Round(orders, round_.adds, round_.pick)), on_error="raise")
                asked.append(link)
        combine = added_up if round_.adds else dict
        own = self._start(round_.orders.get(self._seat.address, Order()), combine, round_.pick or _itself)
        answers = await asyncio.gather(asyncio.wrap_future(own), *(link.read() for link in asked))
        return combine(part for answer in answers for part in answer.items())

    def _start(
        self, order: Order, combine: Callable[..., Subtotals], pick: Callable[[Any], object]
    ) -> Future[Any]:
        """The threads take the wanted calls, then their sum, and then the other calls."""
        numbers = set(order.wanted.values())
        count = max((at + 1 for at, call in enumerate(order.calls) if call.number in numbers), default=0)
        self._submit(order.calls[:count])
        wanted = {(place, 1): self._results[number] for place, number in order.wanted.items()}
        own = self._threads.submit(combine, ((at, pick(result.result())) for at, result in wanted.items()))
        self._submit(order.calls[count:])
        for number in order.dropped:
            del self._results[number]
        return own

    def _submit(self, calls: Sequence[Call]) -> None:
        for call in calls:
            inputs = {name: _each(self._results.__getitem__, some) for name, some in call.inputs.items()}
            self._results[call.number] = self._threads.submit(_call, call.function, inputs)

    def close(self) -> None:
        for link in self._links:
            link.abort()
        for result in self._results.values():
            result.cancel()
        self._results.clear()
        self._threads.shutdown(wait=False)


def _itself(value: object) -> object:
    return value


def _each(function: Callable[[Any], Any], some: Any) -> Any:
    return list(map(function, some)) if isinstance(some, list) else function(some)


def _call(function: Callable[..., object], inputs: Mapping[str, Any]) -> object:
    """The inputs were started earlier, so no thread waits for a call that has none."""
    return function(**{name: _each(Future.result, some) for name, some in inputs.items()})


async def _serve(worker: Worker, comm: Comm, seats: Sequence[Seat]) -> Status:
    """Whatever goes wrong here only closes the connection. The work is then done again as plain tasks."""
    peer = Peer(worker, seats)
    try:
        with suppress(Exception):
            await peer.open()
            while True:
                await comm.write(ToPickle(await peer.play(await comm.read())), on_error="raise")
    finally:
        peer.close()
        comm.abort()
    return Status.dont_reply


def listen(dask_worker: Worker) -> None:
    """Runs on a worker, which can then be a peer."""

    async def serve(comm: Comm, seats: Sequence[Seat]) -> Status:
        return await _serve(dask_worker, comm, seats)

    dask_worker.handlers[_OPERATION] = serve
