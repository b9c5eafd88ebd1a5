"""Where tasks run: the interface, and the executor for Dask's threads."""

import operator
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.delayed import Delayed

T = TypeVar("T")
Handle = Any
"""A task's result, wherever it is held. It can be an argument of a later task."""
Calls = Sequence[tuple[Any, ...]]

MERGE_FAN_IN = 16


class Executor(ABC):
    """Runs batches of pure tasks. A task may run twice, and on another machine."""

    keeps_lineage = False

    @abstractmethod
    def map(self, name: str, function: Callable[..., Any], calls: Calls) -> list[Handle]:
        """Start ``function(*call)`` for each call. An argument may be a handle or a Dask ``Delayed``."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for results and bring them to the driver."""

    @abstractmethod
    def merge(self, name: str, handles: Sequence[Handle], pick: Callable[[Any], T] | None = None) -> T:
        """Add up ``pick(result)`` over the results, in the order of `add_as_tree`."""

    @abstractmethod
    def spare_memory(self) -> int:
        """The bytes that results kept between tasks may take, over all workers."""

    def run(self, name: str, function: Callable[..., T], calls: Calls) -> list[T]:
        return self.gather(self.map(name, function, calls))


def add_in_order(*summaries: Any) -> Any:
    return reduce(operator.add, summaries)


def merge_groups(items: Sequence[T]) -> list[tuple[T, ...]]:
    return [tuple(items[start : start + MERGE_FAN_IN]) for start in range(0, len(items), MERGE_FAN_IN)]


def add_as_tree(summaries: Sequence[T]) -> T:
    """Add in an order that depends on the count alone, so that the bits never depend on the workers."""
    while len(summaries) > 1:
        summaries = [add_in_order(*group) for group in merge_groups(summaries)]
    return summaries[0]


def _call_with(function: Callable[..., Any], call: list[Any], places: list[int], *values: Any) -> Any:
    filled = dict(zip(places, values, strict=True))
    return function(*(filled.get(place, argument) for place, argument in enumerate(call)))


def as_delayed(
    name: str, function: Callable[..., Any], calls: Calls, lazy_types: tuple[type, ...] = (Delayed,)
) -> list[Delayed]:
    """The calls as Dask tasks, for arguments that come with a graph of their own.

    Dask sees only the arguments of the `lazy_types`. It would take the others apart, or make each a task.
    """
    tasks = []
    for call in calls:
        places = [place for place, argument in enumerate(call) if isinstance(argument, lazy_types)]
        known = [None if place in places else argument for place, argument in enumerate(call)]
        task = dask.delayed(partial(_call_with, function, known, places), name=name, pure=False)
        tasks.append(task(*(call[place] for place in places), dask_key_name=f"{name}-{uuid.uuid4().hex}"))
    return tasks


def has_delayed(calls: Calls) -> bool:
    return any(isinstance(argument, Delayed) for call in calls for argument in call)


class ThreadExecutor(Executor):
    """Dask's threaded scheduler. A handle is the result itself."""

    def map(self, name: str, function: Callable[..., Any], calls: Calls) -> list[Handle]:
        if has_delayed(calls):
            return list(dask.compute(*as_delayed(name, function, calls), scheduler="threads"))
        if len(calls) == 1:
            return [function(*calls[0])]
        graph = {(name, index): (partial(function, *call),) for index, call in enumerate(calls)}
        return list(dask.threaded.get(graph, list(graph)))

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return list(handles)

    def merge(self, name: str, handles: Sequence[Handle], pick: Callable[[Any], T] | None = None) -> T:
        return add_as_tree(handles if pick is None else [pick(handle) for handle in handles])

    def spare_memory(self) -> int:
        from distributed.system import MEMORY_LIMIT

        return MEMORY_LIMIT // 3
