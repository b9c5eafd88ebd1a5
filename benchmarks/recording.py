"""Run a real fit as if on N workers, one task at a time, and note what each part takes."""

import itertools
import pickle
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from harness import timed

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Handle, Leading, Task
from pkm_dask.engine.leader import PeerExecutor
from pkm_dask.engine.memory import Capacity
from pkm_dask.engine.peers import Order, Round, Seat, Subtotals, added_up, branches

# So that every count of workers holds all the rows, and none gains by its memory alone.
MEMORY_LIMIT = 10 * 2**30


@dataclass
class Part:
    """What one peer does in a round."""

    seconds: float = 0.0
    later_seconds: float = 0.0
    """Its calls that are wanted now, and those that fill the time afterwards."""
    own_bytes: int = 0
    merge_seconds: float = 0.0
    """Of adding what those below it send."""
    down_bytes: int = 0
    up_bytes: int = 0


@dataclass
class PeerRound:
    leader_seconds: float
    """The leader's own work since the round before."""
    parts: list[Part]


@dataclass
class Job:
    """One task."""

    key: int
    worker: int
    inputs: list[int]
    sent_bytes: int
    seconds: float = 0.0
    result_bytes: int = 0
    rounds: list[PeerRound] | None = None
    seats: list[int] = field(default_factory=list)
    """For a leader, whose `seconds` come after its last round."""


@dataclass
class Event:
    """The driver works for a while, and then starts tasks, or waits for some, or asks the scheduler."""

    seconds: float
    name: str = ""
    jobs: list[Job] = field(default_factory=list)
    awaited: list[int] = field(default_factory=list)
    fetches: bool = False


@dataclass(eq=False)
class _Result:
    key: int
    worker: int
    nbytes: int
    copies: dict[int, Any]
    """By worker. Each prepares its own, as a real one would."""

    def done(self) -> bool:
        return True

    def on(self, worker: int) -> Any:
        if worker not in self.copies:
            self.copies[worker] = _sent(self.copies[self.worker])[0]
        return self.copies[worker]


def _sent(value: Any) -> tuple[Any, int]:
    """A copy as another process would get it, though it shares the arrays, and the bytes on the wire."""
    buffers: list[pickle.PickleBuffer] = []
    data = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=buffers), len(data) + sum(each.raw().nbytes for each in buffers)


def _flat(inputs: dict[str, Any]) -> list[Any]:
    return [each for some in inputs.values() for each in (some if isinstance(some, list) else [some])]


def _with_values(inputs: dict[str, Any], value_of: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        name: list(map(value_of, some)) if isinstance(some, list) else value_of(some)
        for name, some in inputs.items()
    }


class _Stopwatch:
    """It runs only outside `stopped`."""

    def __init__(self) -> None:
        self._since = time.perf_counter()

    @contextmanager
    def stopped(self) -> Iterator[float]:
        yield time.perf_counter() - self._since
        self._since = time.perf_counter()


class Recorder(ClientExecutor):
    """It makes the batches of a cluster of single-thread workers, and places their tasks as Dask does."""

    def __init__(self, n_workers: int) -> None:
        super().__init__(lambda: None, stated=Capacity(n_workers, 1, MEMORY_LIMIT))
        self.events: list[Event] = []
        self._n_workers, self._keys, self._watch = n_workers, itertools.count(), _Stopwatch()
        self._released: list[object] = []
        """The driver's time must not include giving the workers' memory back."""

    def finished(self) -> list[Event]:
        with self._watch.stopped() as seconds:
            return [*self.events, Event(seconds)]

    def requiring(self, requirement: object) -> AbstractContextManager[object]:
        return nullcontext()

    def workers(self) -> dict[Any, dict[str, Any]]:
        with self._watch.stopped() as seconds:
            self.events.append(Event(seconds))
        return {worker: {"nthreads": 1, "status": "running"} for worker in range(self._n_workers)}

    def _holders(self, handles: Sequence[Handle[Any]]) -> list[Any]:
        return [list(handle.reference.copies) for handle in handles]

    def _wait_for(self, handles: Sequence[Handle[Any]], report: object, fetch: object = None) -> list[Any]:
        results = [handle.reference for handle in handles]
        with self._watch.stopped() as seconds:
            self.events.append(Event(seconds, awaited=[each.key for each in results], fetches=not fetch))
            return [] if fetch else [_sent(each.on(each.worker))[0] for each in results]

    def wait(self, handles: Sequence[Handle[Any]]) -> None:
        self._wait_for(handles, None, True)

    def _start(self, name: str, batch: str, first: int, tasks: Sequence[Task[Any]], priority: int = 0) -> Any:
        with self._watch.stopped() as seconds:
            self.events.append(Event(seconds, name))
            self._released.clear()
            calls = [task.split(handles_are_values=False) for task in tasks]
            workers = self._place([_flat(awaited) for _, awaited in calls])
            return [self._run(*call, worker) for call, worker in zip(calls, workers, strict=True)]

    def _place(self, inputs: Sequence[Sequence[_Result]]) -> list[int]:
        """Dask weighs half a second for each task ahead against a second for each 100 MB to fetch.

        It looks only at the holders of a task's inputs, unless the batch is large and its inputs are few.
        """
        is_queued = len(inputs) > 2 * self._n_workers and len({each for some in inputs for each in some}) < 5
        workers: list[int] = []
        for some in inputs:
            holders = () if is_queued else sorted({worker for each in some for worker in each.copies})
            waits = {
                worker: 0.5 * workers.count(worker)
                + sum(each.nbytes for each in some if worker not in each.copies) / 1e8
                for worker in holders or range(self._n_workers)
            }
            workers.append(min(waits, key=waits.__getitem__))
        return workers

    def _run(self, function: Any, awaited: dict[str, Any], worker: int) -> Handle[Any]:
        function, sent_bytes = _sent(function)
        job = Job(next(self._keys), worker, [each.key for each in _flat(awaited)], sent_bytes)
        job.seconds, value = timed(partial(function, **_with_values(awaited, lambda each: each.on(worker))))
        return self._ended(job, value)

    def _ended(self, job: Job, value: Any) -> Handle[Any]:
        job.result_bytes = _sent(value)[1]
        self.events[-1].jobs.append(job)
        result = _Result(job.key, job.worker, job.result_bytes, {job.worker: value})
        weakref.finalize(result, self._released.append, result.copies)
        return Handle(result)

    def lead(self, name: str, function: Leading[Any], held: Sequence[Handle[Any]]) -> Any:
        self.wait(held)
        seats = self._seats(held)
        with self._watch.stopped() as seconds:
            self.events.append(Event(seconds, name))
            function, sent_bytes = _sent(function)
            peers, workers = _Peers(seats, held), [seat.address for seat in seats]
            executor = PeerExecutor(seats, peers.play, lambda call: call)
            value = (function(executor, executor.held),)
            with peers.watch.stopped() as last:
                job = Job(next(self._keys), workers[0], [], sent_bytes, last, 0, peers.rounds, workers)
            handle = self._ended(job, value)
        return self.gather([handle])[0]


class _Peers:
    def __init__(self, seats: Sequence[Seat], held: Sequence[Handle[Any]]) -> None:
        self._seats, self.rounds, self.watch = seats, list[PeerRound](), _Stopwatch()
        self._results = {
            number: held[number].reference.on(seat.address) for seat in seats for number in seat.keys
        }

    def play(self, round_: Round) -> Subtotals:
        with self.watch.stopped() as seconds:
            parts = defaultdict[Any, Part](Part)
            found = self._play(self._seats, round_, parts)
            self.rounds.append(PeerRound(seconds, [parts[seat.address] for seat in self._seats]))
        return found

    def _play(self, seats: Sequence[Seat], round_: Round, parts: dict[Any, Part]) -> Subtotals:
        orders = {seat.address: round_.orders.get(seat.address, Order()) for seat in seats}
        part, combine = parts[seats[0].address], added_up if round_.adds else dict
        orders, part.down_bytes = _sent(orders)
        order = orders[seats[0].address]
        for call in order.calls:
            inputs = _with_values(call.inputs, self._results.__getitem__)
            seconds, self._results[call.number] = timed(partial(call.function, **inputs))
            part.seconds += seconds * (is_wanted := call.number in order.wanted.values())
            part.later_seconds += seconds * (not is_wanted)
        pick = round_.pick or (lambda result: result)
        wanted = [((place, 1), pick(self._results[number])) for place, number in order.wanted.items()]
        seconds, own = timed(combine, wanted)
        part.seconds, part.own_bytes = part.seconds + seconds, _sent(own)[1]
        for number in order.dropped:
            del self._results[number]
        below = [self._play(branch, round_, parts) for branch in branches(seats)]
        part.merge_seconds, found = timed(combine, [each for some in (own, *below) for each in some.items()])
        part.up_bytes = _sent(found)[1]
        return found
