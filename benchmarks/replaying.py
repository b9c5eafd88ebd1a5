"""Play a recorded fit on real workers. Its tasks sleep for their times, and send their bytes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from recording import Event, Job

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor, Handle, Task
from pkm_dask.engine.peers import branches


def _bytes(count: int) -> np.ndarray:
    """They take no memory until they are sent."""
    return np.empty(count, np.uint8)


def _sleep(seconds: float, result_bytes: int, sent: object, inputs: object = None) -> np.ndarray:
    time.sleep(seconds)
    return _bytes(result_bytes)


@dataclass
class _Sum:
    data: np.ndarray
    seconds: float
    """Of adding another to it."""

    def __add__(self, other: "_Sum") -> "_Sum":
        time.sleep(self.seconds)
        return _Sum(max(self.data, other.data, key=len), self.seconds)


def sleep_and_sum(seconds: float, own_bytes: int, add_seconds: float, sent: object) -> _Sum:
    return _Sum(_sleep(seconds, own_bytes, sent), add_seconds)


def _lead(job: Job, sent: object, executor: Executor, held: object) -> np.ndarray:
    for round_ in job.rounds:
        time.sleep(round_.leader_seconds)
        parts = round_.parts
        common, adding = _bytes(parts[-1].down_bytes), parts[0].merge_seconds / max(len(branches(parts)), 1)
        calls = [partial(sleep_and_sum, part.seconds, part.own_bytes, adding, common) for part in parts]
        sums = executor.map("sleep", list(map(Task, calls)))
        executor.map("sleep", [Task(partial(time.sleep, part.later_seconds)) for part in parts])
        executor.merge("sleep", sums)
    return _sleep(job.seconds, job.result_bytes, sent)


def replay(events: Sequence[Event], executor: ClientExecutor) -> None:
    """Dask places the tasks itself. A result is kept until its last use."""
    handles: dict[int, Handle[Any]] = {}
    uses = [[*event.awaited, *(key for job in event.jobs for key in job.inputs)] for event in events]
    last_use = {key: at for at, keys in enumerate(uses) for key in keys}
    for at, event in enumerate(events):
        time.sleep(event.seconds)
        if event.jobs and (job := event.jobs[0]).rounds is not None:
            if not executor.lead(event.name, partial(_lead, job, _bytes(job.sent_bytes)), []):
                raise RuntimeError("A leader failed.")
        elif event.jobs:
            tasks = [
                Task(
                    partial(_sleep, job.seconds, job.result_bytes, _bytes(job.sent_bytes)),
                    {"inputs": [handles[key] for key in job.inputs]},
                )
                for job in event.jobs
            ]
            keys, is_urgent = [job.key for job in event.jobs], event.name.endswith(("-summary", "-merge"))
            handles.update(zip(keys, executor.map(event.name, tasks, priority=is_urgent), strict=True))
        elif awaited := [handles[key] for key in event.awaited if key in handles]:
            (executor.gather if event.fetches else executor.wait)(awaited)
        elif not event.awaited:
            executor.workers()
        for key in uses[at]:
            if last_use[key] == at:
                handles.pop(key, None)
