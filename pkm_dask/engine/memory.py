"""Fitting a job's needs into a cluster's memory: how much runs at once, and what may stay on the workers.

None of this reaches the blocks or the order of the sums, so none of it changes a bit.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from functools import cached_property, partial
from typing import Any, Literal, TypeVar

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice, ignore

T = TypeVar("T")

MIB = 2**20
# The interpreter and the libraries. The driver also has the scheduler, and a first run has the compiler.
_WORKER_BYTES, _DRIVER_BYTES, _COMPILER_BYTES = 232 * MIB, 256 * MIB, 128 * MIB
# At these shares of its limit, Dask spills a worker's results, pauses it, and kills it.
_SPILLS_AT, _PAUSES_AT, _KILLS_AT = 0.7, 0.8, 0.95
# Needs are upper bounds. A job is refused only if even this share of them is too much.
_SURE_SHARE = 0.8
_WAITING_SHARE, _LEAST_WAITING_BYTES = 1 / 8, 8 * MIB
# Dask does not spread results quite evenly.
_UNEVENNESS = 1.25
_LIMIT_STEP = 128 * MIB
_gates: dict[int, threading.Semaphore] = {}


def machine_memory() -> int:
    """Of this machine, or of the container or job that this process runs in."""
    from distributed import system

    return system.MEMORY_LIMIT


@dataclass(frozen=True)
class Needs:
    """The most bytes that one stage of a job takes, beside the interpreter."""

    driver: int = 0
    shared: int = 0
    """The arguments that the tasks of a worker have in common."""
    task: int = 0
    summary: int = 0
    """Of one task."""
    n_runs: int = 0
    """The tasks of a sweep."""
    rows: int = 0
    state: int = 0
    """These two are over all the workers, and are held only if there is room."""
    sample: int = 0
    """Over all the workers, with its copies. Dask spills what does not fit."""
    leader: int = 0
    """On a worker that leads short rounds, which it does only if there is room."""
    output: int = 0
    """What the caller gets in memory."""
    is_certain: bool = True
    """Whether the job is sure to reach this stage."""


@dataclass(frozen=True)
class Capacity:
    """The workers. If they differ, each counts as having the most threads and the least memory of any."""

    n_workers: int
    threads: int
    limit: int
    place: Literal["driver", "machine", "elsewhere"] = "elsewhere"
    """Whether they are known to share the driver's process, or its machine."""
    is_guessed: bool = False
    """Whether they have no limit of their own. A guess refuses nothing."""


@dataclass(frozen=True)
class Allotment:
    """How a job, whose stages come one after another, uses the memory."""

    stages: Sequence[Needs]
    capacity: Capacity

    @cached_property
    def summary_bytes(self) -> int:
        return max(each.summary for each in self.stages)

    @cached_property
    def n_tasks(self) -> int:
        """How many run at once on a worker."""
        most = _PAUSES_AT * self._limit
        fitting = ((most - self._worker(each, 0)) // max(each.task + each.summary, 1) for each in self.stages)
        return int(max(min(self.capacity.threads, *fitting), 1))

    @property
    def is_throttled(self) -> bool:
        return self.n_tasks < self.capacity.threads

    @cached_property
    def n_waiting(self) -> int:
        """How many tasks' summaries may wait, over all the workers. A sweep of more tasks is paced."""
        allowed = max(min(_WAITING_SHARE * self._limit, self._free / 2), _LEAST_WAITING_BYTES)
        return int(allowed * self.capacity.n_workers / max(2 * self.summary_bytes, 1))

    @cached_property
    def room(self) -> int:
        """The bytes that each worker has left for rows and state."""
        return max(self._free - max(map(self._waiting, self.stages)), 0)

    def peaks(self, spare: int) -> tuple[int, int]:
        """The most that the driver and a worker take, if the workers may hold `spare` bytes in all."""
        capacity, worker = self.capacity, 0
        rows, state = (max(getattr(each, name) for each in self.stages) for name in ("rows", "state"))
        held = rows * (rows + state <= spare) + state * (state <= spare)
        for each in self.stages:
            results = min((held + each.sample) * min(_UNEVENNESS / capacity.n_workers, 1), self._spills(each))
            results += min(each.leader, max(spare - held, 0) / capacity.n_workers) * (
                capacity.place != "driver"
            )
            worker = max(worker, self._worker(each, self.n_tasks) + self._waiting(each) + int(results))
        worker += _COMPILER_BYTES
        if capacity.place == "driver":
            return worker, worker
        return max(map(_driver, self.stages)) + _COMPILER_BYTES, worker

    @cached_property
    def shortage(self) -> str | None:
        """Why the job cannot fit, even with one task at a time and nothing held, and what would do."""
        certain = [each for each in self.stages if each.is_certain]
        return self._lack("needs", certain, _SURE_SHARE)

    @cached_property
    def risk(self) -> str | None:
        """The same for a job that may fit, but not if it takes all that its needs allow for."""
        return None if self.shortage else self._lack("may need", self.stages, 1)

    def require_fit(self, listener: Listener = ignore) -> None:
        if self.shortage:
            raise InputError(self.shortage)
        if self.risk:
            listener(Notice(self.risk, warning=True))

    def _lack(self, verb: str, stages: Sequence[Needs], share: float) -> str | None:
        """It judges by a share of some stages' needs, but names enough for the whole of all."""
        capacity, machine = self.capacity, machine_memory()
        (driver, worker), (all_driver, all_worker) = self._least(stages, share), self._least(self.stages, 1)
        is_over_limit = worker > _KILLS_AT * capacity.limit and not capacity.is_guessed
        if self._on_machine(driver, worker, 1) > machine:
            needed, output = self._on_machine(all_driver, all_worker, 1), max(each.output for each in stages)
            other = (
                f"give X as a Dask array, which leaves the output of {in_mib(output)} lazy"
                if needed - output <= machine
                else "use fewer clusters or features"
            )
            return (
                f"This job {verb} up to {in_mib(needed)} of memory, but this machine or container has "
                f"{in_mib(machine)}. Run it with that much{', on one worker' * (capacity.place == 'machine')}"
                f", or {other}."
            )
        enough = f"--memory-limit {-int(-all_worker / _PAUSES_AT // _LIMIT_STEP) * _LIMIT_STEP // MIB}MiB"
        if self._on_machine(driver, worker, capacity.n_workers) > machine:
            needed = self._on_machine(all_driver, all_worker, capacity.n_workers)
            return (
                f"This job {verb} up to {in_mib(needed)} of memory for the driver and {capacity.n_workers} "
                f"workers, but this machine or container has {in_mib(machine)}. Give --workers "
                f"{max((machine - all_driver) // all_worker, 1)}{f' {enough}' * is_over_limit}."
            )
        if is_over_limit:
            return (
                f"This job {verb} up to {in_mib(all_worker)} of memory on each worker, whose limit is "
                f"{in_mib(capacity.limit)}. Start the workers with {enough} (memory_limit in a file or in "
                "Python), or use fewer clusters or features."
            )
        return None

    def _least(self, stages: Sequence[Needs], share: float) -> tuple[int, int]:
        """Of the driver, and of a worker with one task."""
        return (
            max(_driver(each, share) for each in stages),
            max(self._worker(each, 1, share) for each in stages),
        )

    def _on_machine(self, driver: int, worker: int, n_workers: int) -> int:
        """What the driver's machine has to hold."""
        by_place = {"driver": worker, "machine": driver + n_workers * worker, "elsewhere": driver}
        return by_place[self.capacity.place]

    def _worker(self, needs: Needs, n_tasks: int, share: float = 1) -> int:
        """One sweep's arguments may arrive before those of the last have gone."""
        own = _driver(needs, share) if self.capacity.place == "driver" else _WORKER_BYTES
        return own + int(share * (2 * needs.shared + n_tasks * (needs.task + needs.summary)))

    @cached_property
    def _limit(self) -> int:
        """The limits of local workers may add up to more than there is."""
        capacity = self.capacity
        if capacity.place != "machine":
            return capacity.limit
        return min(capacity.limit, (machine_memory() - max(map(_driver, self.stages))) // capacity.n_workers)

    @cached_property
    def _free(self) -> int:
        busy = max(self._worker(each, self.n_tasks) for each in self.stages)
        return max(int(_SPILLS_AT * self._limit) - busy, 0)

    def _waiting(self, needs: Needs) -> int:
        """On each worker. A state keeps its sweep's summaries, so those of two sweeps may be there."""
        return 2 * min(self.n_waiting, needs.n_runs) * needs.summary // self.capacity.n_workers

    def _spills(self, needs: Needs) -> float:
        """The results beyond which a worker writes them to disk."""
        return max(_SPILLS_AT * self.capacity.limit - self._worker(needs, 0), 0)


def _driver(needs: Needs, share: float = 1) -> int:
    """Shared arguments are pickled for the scheduler, which may be in this process and keeps them."""
    return _DRIVER_BYTES + needs.output + int(share * (needs.driver + 2 * needs.shared))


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


def in_turn(n_at_once: int, function: Callable[..., T], /, **arguments: Any) -> T:
    """Call the function once fewer than `n_at_once` such calls are running in this process."""
    with _gates.setdefault(n_at_once, threading.Semaphore(n_at_once)):
        return function(**arguments)
