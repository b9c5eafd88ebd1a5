"""Where tasks run: the interface, and the executor for Dask's threads."""

import operator
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Generic, Protocol, Self, TypeVar

import dask
import dask.threaded
from dask.delayed import Delayed


class Summary(Protocol):
    """A small result of a block, which merges with those of the others."""

    def __add__(self, other: Self, /) -> Self: ...


T = TypeVar("T")
S = TypeVar("S", bound=Summary)
T_co = TypeVar("T_co", covariant=True)

MERGE_FAN_IN = 16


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


class Executor(ABC):
    """Runs batches of pure tasks. A task may run twice, and on another machine."""

    keeps_lineage = False

    @abstractmethod
    def map(self, name: str, tasks: Sequence[Task[T]]) -> list[Handle[T]]:
        """Start the tasks."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        """Wait for results and bring them to the driver."""

    @abstractmethod
    def merge(self, name: str, handles: Sequence[Handle[T]], pick: Callable[[T], S] | None = None) -> S:
        """Add up the results, or ``pick(result)`` of each, in the order of `add_as_tree`."""

    @abstractmethod
    def spare_memory(self) -> int:
        """The bytes that results kept between tasks may take, over all workers."""

    def run(self, name: str, functions: Sequence[Callable[[], T]]) -> list[T]:
        return self.gather(self.map(name, [Task(function) for function in functions]))


def run_here(name: str, functions: Sequence[Callable[[], T]]) -> list[T]:
    return [function() for function in functions]


def add_in_order(summaries: Sequence[S]) -> S:
    return reduce(operator.add, summaries)


def merge_groups(items: Sequence[T]) -> list[list[T]]:
    return [list(items[start : start + MERGE_FAN_IN]) for start in range(0, len(items), MERGE_FAN_IN)]


def add_as_tree(summaries: Sequence[S]) -> S:
    """Add in an order that depends on the count alone, so that the bits never depend on the workers."""
    while len(summaries) > 1:
        summaries = [add_in_order(group) for group in merge_groups(summaries)]
    return summaries[0]


def call_with(function: Callable[..., T], arguments: Mapping[str, object]) -> T:
    return function(**arguments)


def as_delayed(name: str, function: Callable[..., object], arguments: Mapping[str, object]) -> Delayed:
    """A Dask task, for arguments that come with a graph of their own."""
    call = dask.delayed(partial(call_with, function), name=name, pure=False)
    return call(arguments, dask_key_name=f"{name}-{uuid.uuid4().hex}")


class ThreadExecutor(Executor):
    """Dask's threaded scheduler. A handle holds the result itself."""

    def map(self, name: str, tasks: Sequence[Task[T]]) -> list[Handle[T]]:
        calls = [task.split(handles_are_values=True) for task in tasks]
        if any(task.is_lazy for task in tasks):
            results = dask.compute(*(as_delayed(name, *call) for call in calls), scheduler="threads")
        elif len(calls) == 1:
            results = [calls[0][0]()]
        else:
            graph = {(name, index): (function,) for index, (function, _) in enumerate(calls)}
            results = dask.threaded.get(graph, list(graph))
        return [Handle(result) for result in results]

    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        return [handle.reference for handle in handles]

    def merge(self, name: str, handles: Sequence[Handle[T]], pick: Callable[[T], S] | None = None) -> S:
        return add_as_tree([pick(handle.reference) if pick else handle.reference for handle in handles])

    def spare_memory(self) -> int:
        from distributed.system import MEMORY_LIMIT

        return MEMORY_LIMIT // 3
