"""Noticing that a cluster has workers, but that none of them will ever move."""

import time
from collections.abc import Mapping
from typing import Any

from distributed import Scheduler

from pkm_dask.errors import ClusterError

Workers = Mapping[str, Mapping[str, Any]]
"""What the scheduler knows of each."""
_WORKING = ("executing", "long-running")


class Stillness:
    """How long no task has run, arrived or ended on any worker."""

    def __init__(self) -> None:
        self._counts: object = None
        self._since = time.monotonic()

    def seconds(self, workers: Workers) -> float:
        counts = {address: worker["metrics"].get("task_counts", {}) for address, worker in workers.items()}
        if counts != self._counts or any(each.get(state) for each in counts.values() for state in _WORKING):
            self._counts, self._since = counts, time.monotonic()
        return time.monotonic() - self._since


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
