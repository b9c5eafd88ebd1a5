"""Fitting a job's needs into a cluster's memory: how much runs at once, and what may stay on the workers.

None of this reaches the blocks or the order of the sums, so none of it changes a bit.
"""

import threading
from collections.abc import Callable
from dataclasses import astuple, dataclass, is_dataclass
from functools import partial
from typing import Any, Literal, TypeVar

from pkm_dask.errors import InputError

T = TypeVar("T")

MIB = 2**20
# The interpreter and the libraries. The driver also has the scheduler, and a first run has the compiler.
_WORKER_BYTES, _DRIVER_BYTES, _COMPILER_BYTES = 232 * MIB, 272 * MIB, 160 * MIB
# At these shares of its limit, Dask spills a worker's results, pauses it, and kills it.
_SPILLS_AT, _PAUSES_AT, _KILLS_AT = 0.7, 0.8, 0.95
_WAITING_SHARE, _LEAST_WAITING_BYTES = 1 / 8, 8 * MIB
# Dask does not spread results quite evenly.
_UNEVENNESS = 1.5
_LIMIT_STEP = 128 * MIB
_gates: dict[int, threading.Semaphore] = {}


def machine_memory() -> int:
    """Of this machine, or of the container or job that this process runs in."""
    from distributed import system

    return system.MEMORY_LIMIT


@dataclass(frozen=True)
class Needs:
    """The bytes that a job takes at its peak, beside the interpreter."""

    driver: int = 0
    shared: int = 0
    """The arguments that the tasks of a worker have in common."""
    task: int = 0
    summary: int = 0
    """Of one task."""
    n_runs: int = 1
    """The tasks of a sweep."""
    rows: int = 0
    state: int = 0
    sample: int = 0
    """These three are over all the workers, and are held only if there is room."""

    def __or__(self, other: "Needs") -> "Needs":
        """For one after the other."""
        return Needs(*map(max, astuple(self), astuple(other)))


@dataclass(frozen=True)
class Capacity:
    """The workers. If they differ, each counts as having the most threads and the least memory of any."""

    n_workers: int
    threads: int
    limit: int
    place: Literal["driver", "machine", "elsewhere"] = "elsewhere"
    """Whether they are known to share the driver's process, or its machine."""


@dataclass(frozen=True)
class Allotment:
    """How a job uses the memory. Bytes are those of one worker."""

    needs: Needs
    capacity: Capacity
    n_tasks: int
    """How many run at once on a worker."""
    n_waiting: int
    """How many tasks' summaries may wait, over all the workers. A sweep of more tasks is paced."""
    busy: int
    """What the tasks and their summaries take, with the interpreter."""
    room: int
    """For rows, state and samples."""

    @classmethod
    def of(cls, needs: Needs, capacity: Capacity) -> "Allotment":
        limit, n_workers = capacity.limit, capacity.n_workers
        if capacity.place == "machine":
            limit = min(limit, (machine_memory() - _driver_bytes(needs, capacity)) // n_workers)
        resting, each = _resting_bytes(needs, capacity), max(needs.task + needs.summary, 1)
        n_tasks = max(min(int(_PAUSES_AT * limit - resting) // each, capacity.threads), 1)
        free = max(int(_SPILLS_AT * limit) - resting - n_tasks * each, 0)
        # A state keeps its sweep's summaries, so those of two sweeps may be there.
        pair = max(2 * needs.summary, 1)
        n_waiting = int(max(min(_WAITING_SHARE * limit, free / 2), _LEAST_WAITING_BYTES) * n_workers / pair)
        waiting = min(n_waiting, needs.n_runs) * pair // n_workers
        busy = resting + n_tasks * each + waiting
        return cls(needs, capacity, n_tasks, n_waiting, busy, max(free - waiting, 0))

    def peaks(self, spare: int) -> tuple[int, int]:
        """The most that the driver and a worker take, if the workers may hold `spare` bytes in all."""
        needs, capacity = self.needs, self.capacity
        held = sum(part for part in (needs.state, needs.sample) if part <= spare)
        held = min(held + needs.rows * (needs.rows + needs.state <= spare), spare + needs.sample * bool(held))
        worker = self.busy + min(held, int(_UNEVENNESS * held / capacity.n_workers)) + _COMPILER_BYTES
        if not self.shortage:
            worker = min(worker, int(_KILLS_AT * capacity.limit))
        return worker if capacity.place == "driver" else _driver_bytes(needs, capacity), worker

    @property
    def shortage(self) -> str | None:
        """Why the job cannot fit, even with one task at a time and nothing held, and what would do."""
        needs, capacity, machine = self.needs, self.capacity, machine_memory()
        driver = _driver_bytes(needs, capacity)
        least = _resting_bytes(needs, capacity) + needs.task + needs.summary
        here = {"driver": int(least / _KILLS_AT), "machine": driver + least, "elsewhere": driver}[
            capacity.place
        ]
        has = f"this machine or container has {in_mib(machine)}"
        if here > machine:
            return (
                f"This job needs {in_mib(here)} of memory, but {has}. Run it with at least that much"
                f"{', on one worker' * (capacity.place == 'machine')}, or with fewer clusters or features."
            )
        if capacity.place == "machine" and (total := driver + capacity.n_workers * least) > machine:
            return (
                f"This job needs {in_mib(total)} of memory for the driver and {capacity.n_workers} workers, "
                f"but {has}. Give --workers {(machine - driver) // least}."
            )
        if least > _KILLS_AT * capacity.limit:
            enough = -int(-least / _PAUSES_AT // _LIMIT_STEP) * _LIMIT_STEP // MIB
            return (
                f"This job needs {in_mib(least)} of memory on each worker, and Dask stops one before its "
                f"limit of {in_mib(capacity.limit)}. Give --memory-limit {enough}MiB (memory_limit in a "
                "pipeline or on a cluster of your own), or use fewer clusters or features."
            )
        return None

    def require_fit(self) -> None:
        if shortage := self.shortage:
            raise InputError(shortage)


def _driver_bytes(needs: Needs, capacity: Capacity) -> int:
    """Shared arguments are pickled for the scheduler, which may be in this process and keeps them."""
    return _DRIVER_BYTES + needs.driver + 2 * needs.shared


def _resting_bytes(needs: Needs, capacity: Capacity) -> int:
    """Of a worker's process between tasks. One sweep's arguments may arrive before the last one's have gone."""
    own = _driver_bytes(needs, capacity) if capacity.place == "driver" else _WORKER_BYTES
    return own + 2 * needs.shared


def in_mib(nbytes: int) -> str:
    return f"{-(-nbytes // MIB):,} MiB"


def bytes_within(value: object) -> int:
    """Of the arrays that are bound to a function, or are the fields of an object."""
    if hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, tuple):
        return sum(map(bytes_within, value))
    if isinstance(value, partial):
        return sum(map(bytes_within, value.keywords.values()))
    return sum(map(bytes_within, vars(value).values())) if is_dataclass(value) else 0


def in_turn(n_at_once: int, function: Callable[..., T], **arguments: Any) -> T:
    """Call the function once fewer than `n_at_once` such calls are running in this process."""
    with _gates.setdefault(n_at_once, threading.Semaphore(n_at_once)):
        return function(**arguments)
