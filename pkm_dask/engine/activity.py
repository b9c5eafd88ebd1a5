"""What a worker's process is doing, by which a long task is told from one that hangs."""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from dask.utils import key_split

from pkm_dask.liveness import latest_progress

# These run whether or not a task does: the driver and its display, Dask's loops and its profiler.
_HOUSEKEEPING = {"MainThread", "_RefreshThread", "IO loop", "Profile"}
_NETWORK_LOOPS = {"fsspecIO", "zarr_io"}


@dataclass(frozen=True)
class Activity:
    """Counters that mean something only beside an earlier reading."""

    seconds: float
    """The processor time of the threads and processes that may be working for a task."""
    marks: object = None
    """It changes when a task ends, reports progress, or reads or writes a file."""
    network: object = None
    """It changes when a piece of a remote file comes or goes."""
    tasks: tuple[str, ...] = ()


def activity_of(dask_worker: Any) -> Activity:
    """Runs on the worker's event loop, which is free even if every task hangs."""
    process, threads, running = psutil.Process(), threading.enumerate(), dask_worker.state.all_running_tasks
    idle = {each.native_id for each in threads if _HOUSEKEEPING & {each.name, type(each).__name__}}
    idle.add(threading.get_native_id())
    seconds = _seconds_of(process)
    seconds -= sum(each.user_time + each.system_time for each in process.threads() if each.id in idle)
    # The times at which processes began are known only to the second.
    began = min((task.start_time or time.time() for task in running), default=time.time()) - 1
    for child in process.children(recursive=True):
        with suppress(psutil.Error):
            if child.create_time() >= began:
                seconds += _seconds_of(child)
    in_tasks = [each for each in threads if each.ident in dask_worker.active_threads]
    return Activity(
        seconds,
        (dask_worker.state.executed_count, latest_progress(), _counters(in_tasks, "io")),
        _counters((each for each in threads if each.name in _NETWORK_LOOPS), "schedstat"),
        tuple(key_split(task.key) for task in running),
    )


def activity_behind(dask_worker: Any) -> Activity:
    """Runs on the nanny of a worker that does not answer, which may only be a task that holds the GIL."""
    return Activity(_seconds_of(psutil.Process(dask_worker.pid)))


def _seconds_of(process: psutil.Process) -> float:
    used = process.cpu_times()
    return used.user + used.system + used.children_user + used.children_system


def _counters(threads: Iterable[threading.Thread], name: str) -> list[bytes]:
    """Only Linux keeps them."""
    with suppress(OSError):
        return [Path(f"/proc/self/task/{each.native_id}/{name}").read_bytes() for each in threads]
    return []
