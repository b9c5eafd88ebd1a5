"""The executor for a ``dask.distributed`` cluster."""

import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

from distributed import Client, Future, get_worker

from pkm_dask.engine.allocator import keep_freed_memory
from pkm_dask.engine.connection import Connection
from pkm_dask.engine.executor import (
    Executor,
    Handle,
    Leading,
    S,
    T,
    Task,
    Watch,
    add_as_tree,
    as_delayed,
    call_with,
    groups_of,
)
from pkm_dask.engine.leader import Wrap, lead
from pkm_dask.engine.memory import Capacity, bytes_within, in_turn, machine_memory
from pkm_dask.engine.peers import Seat, listen
from pkm_dask.engine.requirements import Check, Requirement, after_checks
from pkm_dask.engine.seating import seats_for
from pkm_dask.engine.span import RunSpan
from pkm_dask.settings import DEFAULT_WORKER_TIMEOUT

# A worker's interpreter and libraries, and the block in hand. Dask starts to spill at 60% of the limit.
_WORKER_OVERHEAD = 2**28
_USABLE_SHARE = 0.5
_MERGE_FAN_IN, _FAN_IN_OF_LARGE = 16, 4
# Beyond so many bytes of summaries, a further task that adds some is quicker than sending all to one place.
_GATHERED_BYTES, _SHARED_BYTES = 2**24, 2**20
_PEER_PATIENCE_SECONDS, _MOST_FAILED_LEADS = 20, 3


def worker_name() -> str:
    """Of the worker that runs the calling task."""
    try:
        return str(get_worker().name)
    except ValueError:
        return "threads"


class ClientExecutor(Connection, Executor):
    """A handle is a future."""

    keeps_lineage = True
    round_seconds = 0.03

    def __init__(
        self, connect: Callable[[], Client], timeout: float = DEFAULT_WORKER_TIMEOUT,
        stated: Capacity | None = None,
    ) -> None:  # fmt: skip
        """`connect` is called at the first use, so that bad input is refused before a cluster starts.

        So is a job that is too large, if the cluster's capacity is `stated`.
        """
        super().__init__(connect, timeout)
        self._stated, self._span = stated, RunSpan()
        self._report: Callable[[], None] | None = None
        self._requirements: dict[Requirement, Check | None] = {}
        self._listening: set[str] = set()
        self._n_failed_leads = 0

    @contextmanager
    def requiring(self, requirement: Requirement) -> Iterator[None]:
        """The workers are asked before the first task, so not at all if there is none."""
        self._requirements[requirement] = None
        try:
            yield
        finally:
            del self._requirements[requirement]

    def meet_requirements(self) -> None:
        for requirement, check in self._requirements.items():
            self._requirements[requirement] = check or requirement(self.ask_workers)

    def map(
        self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None, priority: int = 0
    ) -> list[Handle[T]]:
        """Tasks with a `priority` only pass results on, so they need not wait for their turn."""
        handles = self._start(name, _new_batch(name), 0, tasks, priority)
        if watch:
            self._report = lambda: watch(sum(handle.reference.done() for handle in handles))
        return handles

    def _start(
        self, name: str, batch: str, first: int, tasks: Sequence[Task[T]], priority: int = 0
    ) -> list[Handle[T]]:
        client, calls = self.client, [task.split(handles_are_values=False) for task in tasks]
        guard = self._guard(takes_turns=not priority)
        calls = [(partial(_on_worker, guard(function)), awaited) for function, awaited in calls]
        with self._explaining_losses(), self._span.holding_batch(client), warnings.catch_warnings():
            # Rows in the driver's memory travel in the graph: unlike scattered data, that survives a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            if not tasks or any(task.is_lazy for task in tasks):
                futures = client.compute([as_delayed(name, *call) for call in calls])
            else:
                # No task is tied to a worker, even loosely: once all had died, Dask would never run it.
                keys = [(batch, first + index) for index in range(len(calls))]
                columns = zip(*calls, strict=True)
                futures = client.map(call_with, *columns, key=keys, pure=False, priority=priority)
        return [Handle(future) for future in futures]

    def _guard(self, *, takes_turns: bool) -> Wrap:
        self.meet_requirements()
        is_throttled = takes_turns and self.allotment and self.allotment.is_throttled
        checks = tuple(filter(None, self._requirements.values()))
        return partial(_guarded, checks, self.allotment.n_tasks if self.allotment and is_throttled else 0)

    @property
    def can_lead(self) -> bool:  # type: ignore[override]
        return self._n_failed_leads < _MOST_FAILED_LEADS

    def lead(self, name: str, function: Leading[T], held: Sequence[Handle[Any]]) -> tuple[T] | None:
        self.wait(held)
        seats, patience = self._seats(held), min(self._timeout / 2, _PEER_PATIENCE_SECONDS)
        if not seats:
            return None
        if strangers := [seat.address for seat in seats if seat.address not in self._listening]:
            self._listening.update(self._prompt_answers(listen, strangers))
        leader = partial(lead, function, seats, self._guard(takes_turns=False), patience)
        (led,) = self.gather(self.map(name, [Task(leader, {"near": held[0]} if held else {})], priority=1))
        self._n_failed_leads = 0 if led else self._n_failed_leads + 1
        return led

    def _seats(self, held: Sequence[Handle[Any]]) -> list[Seat]:
        workers = self.workers().items()
        threads = {at: self._allowed(each["nthreads"]) for at, each in workers if each["status"] == "running"}
        return seats_for(threads, [handle.reference.key for handle in held], self._holders(held))

    def paced(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> Iterator[T]:
        size, batch, started = self._window(self.n_threads() + 1), _new_batch(name), deque[Handle[T]]()
        # Lazy inputs that start together share the work of their common graph.
        step = max(size // 2, 1)
        for taken in range(len(tasks)):
            first = taken + len(started)
            if len(started) <= size - step and first < len(tasks):
                started += self._start(name, batch, first, tasks[first : taken + size])
            yield self._wait_for([started.popleft()], watch and partial(watch, taken))[0]

    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        report, self._report = self._report, None
        return self._wait_for(handles, report)

    def wait(self, handles: Sequence[Handle[T]]) -> None:
        report, self._report = self._report, None
        if any(handle.reference.status != "finished" for handle in handles):
            self._wait_for(handles, report, _until_ended)

    def merge(
        self, name: str, handles: Sequence[Handle[T]], pick: Callable[[T], S] | None = None, rest: float = 0
    ) -> S:
        # These tasks run ahead of the remaining blocks, so that summaries do not pile up.
        parts: Sequence[Handle[Any]] = handles
        if pick and rest > _SHARED_BYTES:
            picks = [Task(_added, {"pick": pick, "results": [handle]}) for handle in handles]
            parts, pick = self.map(f"{name}-summary", picks, priority=1), None
        n_at_once = _GATHERED_BYTES // max(self.allotment.summary_bytes if self.allotment else 0, 1)
        most = _MERGE_FAN_IN if 2 * n_at_once >= min(len(parts), _MERGE_FAN_IN) else _FAN_IN_OF_LARGE
        fan_in = 2 if self.must_pace(min(len(parts), most)) else most
        while len(parts) > most:
            sums = [Task(_added, {"pick": pick, "results": group}) for group in groups_of(fan_in, parts)]
            parts, pick = self.map(f"{name}-merge", sums, priority=1), None
        report, self._report = self._report, None
        groups = groups_of(max(n_at_once, 1), parts)
        return _added(pick, (result for group in groups for result in self._wait_for(group, report)))

    def share(self, function: Callable[..., T]) -> Callable[..., T] | Handle[Callable[..., T]]:
        """A worker keeps a task's own arguments as long as its result, so each would hold a copy."""
        if (nbytes := bytes_within(function)) < _SHARED_BYTES:
            return function
        return self.map("share", [Task(partial(_Sized, function, nbytes))], priority=1)[0]

    def by_thread(self, handles: Sequence[Handle[T]]) -> list[list[Handle[T]]]:
        held: dict[str, list[Handle[T]]] = {}
        for handle, holders in zip(handles, self._holders(handles), strict=True):
            held.setdefault(min(holders, default=""), []).append(handle)
        threads = {address: self._allowed(worker["nthreads"]) for address, worker in self.workers().items()}
        return [
            share
            for address, some in held.items()
            for share in groups_of(-(-len(some) // threads.get(address, len(some))), some)
        ]

    def capacity(self) -> Capacity:
        if self._stated:
            return self._stated
        workers = self.workers().values()
        threads, limits = (
            max(each["nthreads"] for each in workers),
            [each["memory_limit"] for each in workers],
        )
        if any(limits):
            return Capacity(len(workers), threads, min(filter(None, limits)))
        # Each host is taken to be like this one.
        on_a_host = max(Counter(each["host"] for each in workers).values())
        return Capacity(len(workers), threads, machine_memory() // on_a_host, is_guessed=True)

    def spare_memory(self) -> int:
        """Until the cluster has started, it is that of the stated workers."""
        capacity = self.allotment.capacity if self.allotment else self.capacity()
        usual = max(int(_USABLE_SHARE * capacity.limit) - _WORKER_OVERHEAD, 0)
        n_workers = self.n_processes() if "client" in vars(self) else capacity.n_workers
        return n_workers * (min(usual, self.allotment.room) if self.allotment else usual)

    def n_threads(self) -> int:
        return sum(self._allowed(worker["nthreads"]) for worker in self.workers().values())

    def n_processes(self) -> int:
        return len(self.workers())


@dataclass(frozen=True)
class _Sized(Generic[T]):
    function: Callable[..., T]
    nbytes: int

    def __call__(self, *arguments: object) -> T:
        return self.function(*arguments)

    def __sizeof__(self) -> int:
        return self.nbytes


def _guarded(checks: Sequence[Check], n_at_once: int, function: Callable[..., T]) -> Callable[..., T]:
    function = partial(in_turn, n_at_once, function) if n_at_once else function
    return partial(after_checks, checks, function) if checks else function


def _on_worker(function: Callable[..., T], /, **arguments: object) -> T:
    keep_freed_memory(get_worker().memory_manager.memory_limit)
    return function(**arguments)


async def _until_ended(futures: "Sequence[Future[Any]]") -> None:
    """It raises as a gather would."""
    for future in futures:
        if await future.exception() or future.cancelled():
            await future


def _new_batch(name: str) -> str:
    """A key is never reused: one made from the arguments could return rows that have changed."""
    return f"{name}-{uuid.uuid4().hex}"


def _added(pick: Callable[[Any], S] | None, results: Iterable[Any]) -> S:
    return add_as_tree(map(pick, results) if pick else results)
