"""Lay a recorded fit out in time, from what a batch, a task, a message and a byte cost on a real cluster.

Each task of a real `pkm fit` is timed alone, and laid out on N single-thread workers that hold the rows. The
model leaves out the cluster's start, and takes the network to be as fast as loopback, 3.4 GB/s. It is within
19% of real runs on one and two workers, and within 23% of 16 workers whose tasks sleep for their measured
times.
"""

import math
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import psutil
from harness import timed
from recording import Event, Job, PeerRound
from replaying import sleep_and_sum

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor, Task
from pkm_dask.engine.peers import branches

_MANY_TASKS, _MANY_BYTES = 128, 2**22
_N_BATCHES, _N_HOPS, _IDLE_SECONDS = 25, 1500, 3


@dataclass(frozen=True)
class Costs:
    """In seconds. All but the first are processor time."""

    batch: float
    """From starting one empty task to having its result, less the costs of the task."""
    scheduler_task: float
    """With the driver's part."""
    worker_task: float
    message: float
    byte: float
    """These two are from one process to another, at both ends together."""
    idle: float
    """Of all the processes in a second without work."""


def _rounds(count: int, nbytes: int, executor: Executor, held: object) -> None:
    tasks = [Task(partial(sleep_and_sum, 0, nbytes, 0, np.ones(nbytes, np.uint8)))] * executor.n_threads()
    for _ in range(count):
        executor.merge("cost", executor.map("cost", tasks))


def measure_costs(client: Any) -> Costs:
    """On a cluster of several single-thread workers, whose scheduler is in this process."""
    executor, below = ClientExecutor(lambda: client), psutil.Process().children(recursive=True)
    executor.wait(held := executor.map("cost", [Task(int)] * _MANY_TASKS))
    tasks, n_links = [Task(dict, {"near": each}) for each in held], executor.n_processes() - 1
    executor.lead("cost", partial(_rounds, 1, 1), [])

    def used() -> np.ndarray:
        return np.array([time.process_time(), sum(sum(each.cpu_times()[:2]) for each in below)])

    def spent(function: Callable[[], object], idle: np.ndarray | float) -> np.ndarray:
        """By this process, and by the workers."""
        before, (seconds, _) = used(), timed(function)
        return used() - before - seconds * idle

    def batches(size: int) -> float:
        run = partial(executor.map, "cost", tasks[:size])
        return statistics.median(timed(lambda: executor.gather(run()))[0] for _ in range(_N_BATCHES))

    def hop(nbytes: int) -> float:
        count = _N_HOPS // 2 // n_links
        lead = partial(executor.lead, "cost", partial(_rounds, count, nbytes), [])
        return spent(lead, idle).sum() / (2 * count * n_links)

    idle = spent(partial(time.sleep, _IDLE_SECONDS), 0) / _IDLE_SECONDS
    a_task, message = spent(partial(batches, _MANY_TASKS), idle) / _N_BATCHES / _MANY_TASKS, hop(1)
    byte = (hop(_MANY_BYTES) - message) / _MANY_BYTES
    return Costs(*map(float, (batches(1) - a_task.sum(), *a_task, message, byte, idle.sum())))


@dataclass(eq=False)
class _Step:
    seconds: float
    place: Hashable
    """What it has to itself, such as a worker's thread. None for a mere delay."""
    uses_core: bool
    n_awaited: int = 0
    following: list["_Step"] = field(default_factory=list)


class Timeline:
    """Steps that wait for each other and for their places. Those that run at once share the cores."""

    def __init__(self) -> None:
        self._first: list[_Step] = []

    def add(self, seconds: float, place: Hashable, *after: _Step, uses_core: bool = True) -> _Step:
        step = _Step(seconds, place, uses_core and place is not None, len(after))
        for each in after:
            each.following.append(step)
        self._first += [step] * (not after)
        return step

    def length(self, n_cores: float) -> float:
        """It uses the steps up."""
        queues, running, now = defaultdict[Hashable, deque[_Step]](deque), list[_Step](), 0.0

        def arrive(step: _Step) -> None:
            if step.place is not None:
                queues[step.place].append(step)
            if step.place is None or len(queues[step.place]) == 1:
                running.append(step)

        for step in self._first:
            arrive(step)
        while running:
            share = min(n_cores / max(sum(step.uses_core for step in running), 1), 1)
            speeds = [share if step.uses_core else 1 for step in running]
            seconds, at = min((step.seconds / speeds[at], at) for at, step in enumerate(running))
            for step, speed in zip(running, speeds, strict=True):
                step.seconds -= seconds * speed
            now, ended = now + seconds, running.pop(at)
            if ended.place is not None:
                queues[ended.place].popleft()
                running.extend(list(queues[ended.place])[:1])
            for step in ended.following:
                step.n_awaited -= 1
                if not step.n_awaited:
                    arrive(step)
        return now


class _Layout:
    """A worker has a thread for tasks and a loop for messages. The driver shares the scheduler's process."""

    def __init__(self, costs: Costs, sleeps: bool) -> None:
        self.timeline, self._costs, self._sleeps = Timeline(), costs, sleeps
        self._jobs: dict[int, Job] = {}
        self._ready: dict[tuple[int, int], _Step] = {}
        """By a result and a worker that has it."""

    def after(self, event: Event, last: _Step) -> _Step:
        """Add the event, and give the step after which the driver goes on."""
        add, costs = self.timeline.add, self._costs
        last = self._work(event.seconds, "driver", last)
        if event.jobs:
            last = self._send(sum(job.sent_bytes for job in event.jobs), "scheduler", "scheduler", last)
            known = add(
                costs.scheduler_task / 2 * len(event.jobs), "scheduler", add(costs.batch / 2, None, last)
            )
            for job in event.jobs:
                self._run(job, known)
            return last
        if not event.awaited:
            return add(2 * costs.message, "scheduler", last)
        jobs = [self._jobs[key] for key in event.awaited]
        ended = add(0, None, last, *(self._ready[job.key, job.worker] for job in jobs))
        if not event.fetches:
            return ended
        sizes = defaultdict[int, int](int)
        for job in jobs:
            sizes[job.worker] += job.result_bytes
        asked = add(costs.batch / 2, None, ended)
        fetched = [self._send(size, ("loop", worker), "scheduler", asked) for worker, size in sizes.items()]
        return self._send(sum(sizes.values()), "scheduler", "scheduler", *fetched)

    def _work(self, seconds: float, place: Hashable, *after: _Step) -> _Step:
        return self.timeline.add(seconds, place, *after, uses_core=not self._sleeps)

    def _send(self, nbytes: int, source: Hashable, target: Hashable, *after: _Step) -> _Step:
        half = (self._costs.message + nbytes * self._costs.byte) / 2
        return self.timeline.add(half, target, self.timeline.add(half, source, *after))

    def _run(self, job: Job, known: _Step) -> None:
        add, costs, loop = self.timeline.add, self._costs, ("loop", job.worker)
        made = [self._ready[key, self._jobs[key].worker] for key in job.inputs]
        given = add(job.sent_bytes * costs.byte / 2, "scheduler", known, *made)
        taken = add(job.sent_bytes * costs.byte / 2 + costs.worker_task, loop, given)
        for key in job.inputs:
            if (key, job.worker) not in self._ready:
                other = self._jobs[key]
                asked = add(costs.worker_task, loop, taken)
                self._ready[key, job.worker] = self._send(
                    other.result_bytes, ("loop", other.worker), loop, asked
                )
        last = add(0, None, taken, *(self._ready[key, job.worker] for key in job.inputs))
        for round_ in job.rounds or ():
            last = self._work(round_.leader_seconds, ("leader", job.worker), last)
            last = self._play(round_, job.seats, range(len(job.seats)), last)
        done = self._work(job.seconds, ("thread", job.worker), last)
        self._jobs[job.key] = job
        self._ready[job.key, job.worker] = add(costs.scheduler_task / 2, "scheduler", done)

    def _play(self, round_: PeerRound, workers: list[int], seats: Sequence[int], told: _Step) -> _Step:
        worker, part, answers = workers[seats[0]], round_.parts[seats[0]], []
        for branch in branches(seats):
            below, ends = round_.parts[branch[0]], (("loop", worker), ("loop", workers[branch[0]]))
            added = self._play(round_, workers, branch, self._send(below.down_bytes, *ends, told))
            answers.append(self._send(below.up_bytes, *ends[::-1], added))
        own = self._work(part.seconds, ("thread", worker), told)
        self._work(part.later_seconds, ("thread", worker), own)
        return self._work(part.merge_seconds, ("adder", worker), own, *answers)


def laid_out(events: Sequence[Event], costs: Costs, n_cores: float = math.inf, sleeps: bool = False) -> float:
    """The seconds of the whole fit. If its work only `sleeps`, the cores are left to the overheads."""
    layout = _Layout(costs, sleeps)
    last = layout.timeline.add(0, None)
    for event in events:
        last = layout.after(event, last)
    return layout.timeline.length(n_cores - costs.idle)
