"""Where tasks run: the interface, and the executor for Dask's threads."""

import itertools
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Generic, Protocol, Self, TypeVar

import dask
import dask.threaded
import dask.tokenize
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from pkm_dask.engine.memory import Allotment, Capacity, Needs, machine_memory
from pkm_dask.engine.requirements import Requirement
from pkm_dask.forking import in_forked_child


class Summary(Protocol):
    """A small result of a block, which merges with those of the others."""

    def __add__(self, other: Self, /) -> Self: ...


T = TypeVar("T")
S = TypeVar("S", bound=Summary)
T_co = TypeVar("T_co", covariant=True)

Watch = Callable[[int], None]
"""Is told now and then how many tasks of a batch have ended."""


@dataclass(frozen=True)
class Handle(Generic[T_co]):
    """A task's result, wherever it is held. Only the executor that made it can look inside."""

    reference: Any


@dataclass(frozen=True)
class Task(Generic[T_co]):
    function: Callable[..., T_co]
    inputs: Mapping[str, object] = field(default_factory=dict)
    """Its keyword arguments. A `Handle`, a list of them or a Dask ``Delayed`` arrives as its value."""

    @property
    def is_lazy(self) -> bool:
        return any(isinstance(value, Delayed) for value in self.inputs.values())

    def split(self, *, handles_are_values: bool) -> tuple[Callable[..., T_co], dict[str, object]]:
        """The function with its plain arguments bound, and the arguments that Dask has to supply.

        Dask must not see the plain ones: it would take them apart, or make each a task.
        """
        plain: dict[str, object] = {}
        awaited: dict[str, object] = {}
        for name, value in self.inputs.items():
            held = plain if handles_are_values else awaited
            if isinstance(value, Handle):
                held[name] = value.reference
            elif isinstance(value, list) and value and isinstance(value[0], Handle):
                held[name] = [handle.reference for handle in value]
            else:
                (awaited if isinstance(value, Delayed) else plain)[name] = value
        return partial(self.function, **plain), awaited


class Run(Protocol):
    """Calls the functions somewhere, and brings their results back."""

    def __call__(self, name: str, functions: Sequence[Callable[[], T]]) -> list[T]: ...


Leading = Callable[["Executor", Sequence[Handle[Any]]], T]
"""Makes many short rounds with an executor, on results that it is given that executor's handles of."""


class Executor(ABC):
    """Runs batches of pure tasks. A task may run twice, and on another machine."""

    keeps_lineage = False
    round_seconds = 0.0
    """What a batch costs beyond its work."""
    can_lead = False
    """Whether `lead` is worth a try."""
    allotment: Allotment | None = None
    """That of the job in hand, if it has said what it needs."""

    @abstractmethod
    def map(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> list[Handle[T]]:
        """Start the tasks."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        """Wait for results and bring them to the driver."""

    @abstractmethod
    def merge(
        self, name: str, handles: Sequence[Handle[T]], pick: Callable[[T], S] | None = None, rest: float = 0
    ) -> S:
        """Add up the results, or ``pick(result)`` of each, in the order of `add_as_tree`.

        `rest` is the bytes of all that is not picked. If they are many, they stay where they are.
        """

    @abstractmethod
    def paced(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> Iterator[T]:
        """Give the results in order, and start further tasks only as those are taken."""

    @abstractmethod
    def capacity(self) -> Capacity: ...

    @abstractmethod
    def spare_memory(self) -> int:
        """The bytes that results kept between tasks may take, over all workers."""

    @abstractmethod
    def n_threads(self) -> int:
        """How many tasks can run at once."""

    def wait(self, handles: Sequence[Handle[T]]) -> None:  # noqa: B027
        """Wait for results, and leave them where they are."""

    def lead(self, name: str, function: Leading[T], held: Sequence[Handle[Any]]) -> tuple[T] | None:
        """Run the function in one task, which calls on the other workers itself. None if that fails."""
        return None

    @contextmanager
    def allotting(self, stages: Sequence[Needs]) -> Iterator[Allotment]:
        """Within this, tasks leave room for the needs. The caller checks that those can be met at all."""
        before, self.allotment = self.allotment, Allotment(stages, self.capacity())
        try:
            yield self.allotment
        finally:
            self.allotment = before

    def must_pace(self, n_tasks: int) -> bool:
        """Whether the summaries of so many tasks are too large to wait all at once."""
        return bool(self.allotment and n_tasks > self.allotment.n_waiting)

    def _window(self, least: int) -> int:
        return max(self.allotment.n_waiting if self.allotment else 0, least)

    def _allowed(self, threads: int) -> int:
        """Of a worker's threads, those that may have a task at once."""
        allotment = self.allotment
        return min(threads, allotment.n_tasks) if allotment and allotment.is_throttled else threads

    def share(self, function: Callable[..., T]) -> "Callable[..., T] | Handle[Callable[..., T]]":
        """A task's input, for a function that many tasks need and that may have large arrays bound to it."""
        return function

    def by_thread(self, handles: Sequence[Handle[T]]) -> list[list[Handle[T]]]:
        """About one share for each thread, such that a task can take a share without fetching any of it."""
        return groups_of(-(-len(handles) // self.n_threads()), handles)

    def requiring(self, requirement: Requirement) -> AbstractContextManager[object]:
        """It holds for the tasks that are started within. This process meets it anyway."""
        return nullcontext()

    def meet_requirements(self) -> None:  # noqa: B027
        """Now, and not at the next task."""

    def n_processes(self) -> int:
        """How many tasks can run Python at once."""
        return 1

    def run(self, name: str, functions: Sequence[Callable[[], T]]) -> list[T]:
        return self.gather(self.map(name, [Task(function) for function in functions]))


def run_here(name: str, functions: Sequence[Callable[[], T]]) -> list[T]:
    return [function() for function in functions]


def add_as_tree(summaries: Iterable[S]) -> S:
    """Add neighbours in pairs, then the pairs, and so on.

    So any task that has 2^k of them, from a multiple of 2^k on, may add those first, and no bit changes.
    """
    sums: list[S] = []
    # Not `enumerate`, which would hold on to each summary while the next is made.
    counts = itertools.count(1)
    for summary in summaries:
        count = next(counts)
        for _ in range((count & -count).bit_length() - 1):
            summary = sums.pop() + summary
        sums.append(summary)
        del summary
    return add_subtotals(sums)


def add_subtotals(sums: Sequence[S]) -> S:
    """The last step of `add_as_tree`, on sums of ever fewer summaries."""
    return reduce(lambda later, earlier: earlier + later, reversed(sums))


def groups_of(size: int, items: Sequence[T]) -> list[list[T]]:
    return [list(items[start : start + size]) for start in range(0, len(items), size)]


def call_with(function: Callable[..., T], arguments: Mapping[str, object]) -> T:
    return function(**arguments)


def as_delayed(name: str, function: Callable[..., object], arguments: Mapping[str, object]) -> Delayed:
    """A Dask task, for arguments that come with a graph of their own."""
    call = dask.delayed(partial(call_with, function), name=name, pure=False)
    return call(arguments, dask_key_name=f"{name}-{uuid.uuid4().hex}")


def _forget_threads() -> None:
    """Dask would wait for ever for its pools' threads, or for a lock that a thread of the parent held."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    locks: list[Any] = [dask.threaded.pools_lock, dask.config.config_lock, dask.tokenize.tokenize_lock]
    for lock in locks:
        lock._at_fork_reinit()


in_forked_child(_forget_threads)


class ThreadExecutor(Executor):
    """Dask's threaded scheduler. A handle holds the result itself."""

    round_seconds = 0.0005

    def map(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> list[Handle[T]]:
        calls = [task.split(handles_are_values=True) for task in tasks]
        fewer = {"num_workers": self.n_threads()} if self.n_threads() < _all_threads() else {}
        if any(task.is_lazy for task in tasks):
            results = dask.compute(*(as_delayed(name, *call) for call in calls), scheduler="threads", **fewer)
        elif len(calls) == 1 or self.n_threads() == 1:
            results = [function() for function, _ in calls]
        else:
            graph = {(name, index): (function,) for index, (function, _) in enumerate(calls)}
            ended = itertools.count(1)
            callbacks = [(None, None, None, lambda *_: watch(next(ended)), None)] if watch else None
            results = dask.threaded.get(graph, list(graph), callbacks=callbacks, **fewer)
        return [Handle(result) for result in results]

    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        return [handle.reference for handle in handles]

    def merge(
        self, name: str, handles: Sequence[Handle[T]], pick: Callable[[T], S] | None = None, rest: float = 0
    ) -> S:
        return add_as_tree([pick(handle.reference) if pick else handle.reference for handle in handles])

    def paced(self, name: str, tasks: Sequence[Task[T]], watch: Watch | None = None) -> Iterator[T]:
        size = self._window(self.n_threads())
        for first in range(0, len(tasks), size):
            if watch:
                watch(first)
            results = self.gather(self.map(name, tasks[first : first + size]))
            while results:
                yield results.pop(0)

    def capacity(self) -> Capacity:
        return Capacity(1, _all_threads(), machine_memory(), "driver")

    def spare_memory(self) -> int:
        usual = machine_memory() // 3
        return min(usual, self.allotment.room) if self.allotment else usual

    def n_threads(self) -> int:
        return self._allowed(_all_threads())


def _all_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


class SerialExecutor(ThreadExecutor):
    """For sweeps within one task."""

    round_seconds = 0.0

    def n_threads(self) -> int:
        return 1
