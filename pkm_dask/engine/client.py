"""The executor for a ``dask.distributed`` cluster."""

import asyncio
import concurrent.futures
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic

from distributed import Client, Future, KilledWorker, get_worker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from pkm_dask.engine.activity import Activity, activity_behind, activity_of
from pkm_dask.engine.allocator import keep_freed_memory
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
from pkm_dask.engine.span import RunSpan
from pkm_dask.engine.stalls import Stillness, Workers, count_unplaceable, memory_stall, placement_stall
from pkm_dask.errors import ClusterError
from pkm_dask.settings import DEFAULT_WORKER_TIMEOUT

# A worker's interpreter and libraries, and the block in hand. Dask starts to spill at 60% of the limit.
_WORKER_OVERHEAD = 2**28
_USABLE_SHARE = 0.5
_SEND_SECONDS, _POLL_SECONDS, _ANSWER_SECONDS = 0.001, 0.5, 2.0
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


class ClientExecutor(Executor):
    """A handle is a future. No wait outlasts the workers or the scheduler by more than `timeout` seconds."""

    keeps_lineage = True
    round_seconds = 0.03

    def __init__(
        self, connect: Callable[[], Client], timeout: float = DEFAULT_WORKER_TIMEOUT,
        stated: Capacity | None = None,
    ) -> None:  # fmt: skip
        """`connect` is called at the first use, so that bad input is refused before a cluster starts.

        So is a job that is too large, if the cluster's capacity is `stated`.
        """
        self._connect, self._timeout, self._stated = connect, timeout, stated
        self._span = RunSpan()
        self._report: Callable[[], None] | None = None
        self._requirements: dict[Requirement, Check | None] = {}
        self._listening: set[str] = set()
        self._n_failed_leads = 0

    @cached_property
    def client(self) -> Client:
        client = self._connect()
        if stream := client.scheduler_comm:
            # Dask sends at most every 10 ms, so a batch would wait behind the release of the one before.
            stream.interval = min(stream.interval, _SEND_SECONDS)
        return client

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
        if not (seats := self._seats(held)):
            return None
        if strangers := [seat.address for seat in seats if seat.address not in self._listening]:
            self._listening.update(self._prompt_answers(listen, strangers))
        patience = min(self._timeout, _PEER_PATIENCE_SECONDS)
        leader = partial(lead, function, seats, self._guard(takes_turns=False), patience)
        (led,) = self.gather(self.map(name, [Task(leader, {"near": held[0]} if held else {})], priority=1))
        self._n_failed_leads = 0 if led else self._n_failed_leads + 1
        return led

    def _seats(self, held: Sequence[Handle[Any]]) -> list[Seat]:
        """Those of the holders, in the order of the results, or of all if nothing is held."""
        workers = {at: each for at, each in self.workers().items() if each["status"] == "running"}
        keys: dict[str, dict[int, Any]] = {} if held else {at: {} for at in workers}
        for number, (handle, holders) in enumerate(zip(held, self._holders(held), strict=True)):
            if not (able := sorted(workers.keys() & holders)):
                return []
            keys.setdefault(min(able, key=lambda at: len(keys.get(at, ()))), {})[number] = (
                handle.reference.key
            )
        return [Seat(at, self._allowed(workers[at]["nthreads"]), some) for at, some in keys.items()]

    def _holders(self, handles: Sequence[Handle[T]]) -> list[Sequence[str]]:
        with self._explaining_losses():
            holders = self.client.who_has([handle.reference for handle in handles]) if handles else {}
        return [holders.get(handle.reference.key) or () for handle in handles]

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

    def _wait_for(
        self, handles: Sequence[Handle[T]], report: Callable[[], None] | None,
        fetch: Callable[..., Any] | None = None,
    ) -> list[T]:  # fmt: skip
        with self._explaining_losses():
            futures = [handle.reference for handle in handles]
            waiting = self._in_background(fetch or self.client.gather, futures)
            stillness = Stillness(self._timeout, self._look_at, are_all_at_work=False)
            try:
                while not concurrent.futures.wait([waiting], _POLL_SECONDS).done:
                    if stillness.has_lasted(workers := self.workers()) and not waiting.done():
                        self._raise_for_stall(workers, stillness)
                    if report:
                        report()
                return waiting.result()
            finally:
                waiting.cancel()

    def _raise_for_stall(self, workers: Workers, stillness: Stillness) -> None:
        """Without a cause, the scheduler may only be busy with a large graph."""
        if stall := (
            stillness.hang()
            or memory_stall(workers, self._timeout)
            or placement_stall(self.ask_scheduler(count_unplaceable), self._timeout)
        ):
            raise stall

    def _look_at(self, workers: Workers) -> dict[str, Activity]:
        """Without those of which nothing can be learnt."""
        seen = self._prompt_answers(activity_of, list(workers))
        silent = [at for at, worker in workers.items() if at not in seen and worker["nanny"]]
        return seen | self._prompt_answers(activity_behind, silent, nanny=True)

    def _prompt_answers(
        self, function: Callable[..., T], addresses: Sequence[str], nanny: bool = False
    ) -> dict[str, T]:
        asked = {
            at: self._in_background(self.client.run, function, workers=[at], nanny=nanny) for at in addresses
        }
        concurrent.futures.wait(asked.values(), _ANSWER_SECONDS)
        answered = {at: asking for at, asking in asked.items() if not (asking.cancel() or asking.exception())}
        return {at: said for at, asking in answered.items() for said in asking.result().values()}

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

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker, once there is at least one."""
        client, deadline = self.client, time.monotonic() + self._timeout
        demand = None
        with self._explaining_losses():
            while True:
                if client.scheduler is None:
                    raise ClosedClientError
                asking = self._in_background(client.scheduler.identity, n_workers=-1)
                if workers := asking.result(self._timeout)["workers"]:
                    return workers
                # An adaptive cluster starts a worker only once a task is waiting.
                demand = demand or client.submit(int, key=f"wake-{uuid.uuid4().hex}")
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"The cluster has had no workers for {self._timeout:g} s. Start some, or raise "
                        "--worker-timeout (worker_timeout in Python), and run the same command again."
                    )
                time.sleep(_POLL_SECONDS / 2)

    def ask_workers(self, function: Callable[..., T], *arguments: Any) -> dict[str, T | Exception]:
        """Call a function once on every worker. One that cannot be reached is left out."""
        with self._explaining_losses():
            while True:
                asked = self.workers().keys()
                # On the worker's own thread it would hold up the heartbeats.
                asking = self._in_background(
                    self.client.run, asyncio.to_thread, function, *arguments, on_error="return"
                )
                # A worker that has frozen never answers, but the scheduler drops it in the end.
                stillness = Stillness(self._timeout, self._look_at, are_all_at_work=True)
                while not concurrent.futures.wait([asking], _POLL_SECONDS).done:
                    if not asked <= (workers := self.workers()).keys() and asking.cancel():
                        break
                    if stillness.has_lasted(workers) and asking.cancel():
                        self._raise_for_stall(workers, stillness)
                else:
                    return {at: said for at, said in asking.result().items() if not isinstance(said, OSError)}

    def ask_scheduler(self, function: Callable[..., T], *arguments: Any) -> T:
        with self._explaining_losses():
            return self._in_background(self.client.run_on_scheduler, function, *arguments).result(
                self._timeout
            )

    def _in_background(
        self, method: Callable[..., Any], *arguments: Any, **options: Any
    ) -> "concurrent.futures.Future[Any]":
        async def call() -> Any:
            return await method(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    @contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise ClusterError(
                "Workers keep dying during one task, most likely for lack of memory. Raise --memory-limit or "
                "lower --block-rows, and run the command again."
            ) from None
        except (
            ClosedClientError,
            concurrent.futures.CancelledError,
            asyncio.CancelledError,
            OSError,
        ) as error:
            if (
                isinstance(error, OSError)
                and self.client.status == "running"
                and not _is_network_failure(error)
            ):
                raise
            raise ClusterError(
                "The connection to the Dask scheduler was lost. Bring it back and run the same command again."
            ) from None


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


async def _until_ended(futures: Sequence[Future[Any]]) -> None:
    """It raises as a gather would."""
    for future in futures:
        if await future.exception() or future.cancelled():
            await future


def _new_batch(name: str) -> str:
    """A key is never reused: one made from the arguments could return rows that have changed."""
    return f"{name}-{uuid.uuid4().hex}"


def _is_network_failure(error: OSError) -> bool:
    return isinstance(error, CommClosedError | TimeoutError) or "Timed out" in str(error)


def _added(pick: Callable[[Any], S] | None, results: Iterable[Any]) -> S:
    return add_as_tree(map(pick, results) if pick else results)
