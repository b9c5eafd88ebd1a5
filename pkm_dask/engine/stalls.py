"""Noticing that a cluster has workers, but that none of them will ever move."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from distributed import Scheduler

from pkm_dask.engine.activity import Activity
from pkm_dask.errors import ClusterError, HangError

Workers = Mapping[str, Mapping[str, Any]]
"""What the scheduler knows of each."""
_WORKING = ("executing", "long-running")
_LOOK_SECONDS = 1.0
# A loop that only polls takes less than this share of a core. The least is a few ticks of the clock.
_BUSY_SHARE, _LEAST_BUSY_SECONDS = 0.02, 0.1
# Renewing a lease uses the network too, but not at every look.
_STEADY_LOOKS = 3
_SUSPECT_SHARE = 0.2


class _Pulse:
    """One worker's activity, from one look to the next."""

    def __init__(self, first: Activity) -> None:
        self.last, self._seconds, self.n_transfers = first, first.seconds, 0

    def has_moved(self, now: Activity, timeout: float) -> bool:
        last, self.last = self.last, now
        self.n_transfers = self.n_transfers + 1 if now.network != last.network else 0
        is_busy = abs(now.seconds - self._seconds) >= max(_BUSY_SHARE * timeout, _LEAST_BUSY_SECONDS)
        if has_moved := is_busy or now.marks != last.marks or self.n_transfers >= _STEADY_LOOKS:
            self._seconds = now.seconds
        return has_moved


class Stillness:
    """Whether no task has arrived, ended or shown a sign of life on any worker for `timeout` seconds."""

    def __init__(
        self, timeout: float, look_at: Callable[[Workers], Mapping[str, Activity]], *, are_all_at_work: bool
    ) -> None:
        """`are_all_at_work` is for a call on every worker, which is no task."""
        self._timeout, self._look_at, self._are_all_at_work = timeout, look_at, are_all_at_work
        self._counts: object = None
        self._since = self._looked = time.monotonic()
        self._pulses: dict[str, _Pulse] = {}

    def has_lasted(self, workers: Workers) -> bool:
        counts = {address: worker["metrics"].get("task_counts", {}) for address, worker in workers.items()}
        if counts != self._counts:
            self._counts, self._pulses = counts, {}
            self._since = self._looked = time.monotonic()
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return False
        at_work = [at for at in workers if self._are_all_at_work or any(map(counts[at].get, _WORKING))]
        have_moved = self._have_moved({at: workers[at] for at in at_work})
        self._looked = time.monotonic()
        if have_moved:
            self._since = self._looked
        may_be_steady = any(pulse.n_transfers for pulse in self._pulses.values())
        return self._looked - self._since > self._timeout and not may_be_steady

    def _have_moved(self, workers: Workers) -> bool:
        """One that cannot be reached is left to the scheduler, which will drop it and give its tasks away."""
        seen, pulses = self._look_at(workers), self._pulses
        moves = [at not in pulses or pulses[at].has_moved(now, self._timeout) for at, now in seen.items()]
        self._pulses = {at: pulses.get(at) or _Pulse(now) for at, now in seen.items()}
        return any(moves) or len(seen) < len(workers)

    def suspect(self) -> str | None:
        """What has been still for a good part of the timeout, which is long before the job gives up."""
        if not self._pulses or self._looked - self._since < _SUSPECT_SHARE * self._timeout:
            return None
        address, pulse = next(iter(self._pulses.items()))
        task = f"the task {pulse.last.tasks[0]!r} on " if pulse.last.tasks else ""
        return f"{task}the worker at {address}"

    def hang(self) -> HangError | None:
        if not (suspect := self.suspect()):
            return None
        return HangError(
            f"Nothing has moved for {self._timeout:g} s: {suspect} hangs, as on a mount "
            "or a server that does not answer. Mend that, or raise --worker-timeout (worker_timeout in "
            "Python) if it is only waiting, and run the same command again."
        )


def memory_stall(workers: Workers, seconds: float) -> ClusterError | None:
    """Dask pauses a worker that is short of memory, and kills it only at a level that it never reaches."""
    paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
    if not paused:
        return None
    used, limit = workers[paused[0]]["metrics"].get("memory", 0), workers[paused[0]]["memory_limit"] or 0
    return ClusterError(
        f"Nothing has moved for {seconds:g} s: {len(paused)} of {len(workers)} workers are paused for lack "
        f"of memory, such as {paused[0]} at {used >> 20:,} of {limit >> 20:,} MiB. Raise --memory-limit, "
        "or run `pkm compile` first, and run the same command again."
    )


def count_unplaceable(dask_scheduler: Scheduler) -> int:
    """Runs on the scheduler."""
    return len(dask_scheduler.unrunnable)


def placement_stall(n_tasks: int, seconds: float) -> ClusterError | None:
    if not n_tasks:
        return None
    return ClusterError(
        f"Nothing has moved for {seconds:g} s: no worker can take {n_tasks:,} of the tasks. Start workers "
        "with the resources or the names that they ask for, and try again."
    )
