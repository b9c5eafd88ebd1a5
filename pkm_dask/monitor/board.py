"""The runs that a scheduler knows of, and the state that each is in."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distributed import Scheduler
from distributed.core import Status

_ENDED_RUNS_KEPT = 10
_SHORT_JOBS = ("ingest", "predict", "dry run")
_CHARTS = ("history", "search", "stream", "sizes", "ranked")
# A job speaks every two seconds, and a worker at least every five.
_STALLED_SECONDS, _SILENT_SECONDS, _LOST_SECONDS = 3, 10, 20
_SECONDS_BETWEEN_ANSWERS, _SECONDS_FOR_VIEWERS = 0.75, 3


@dataclass(frozen=True)
class _Run:
    picture: dict[str, Any]
    heard: float
    changed: float
    """When its driver last spoke, and when it last had news, by the scheduler's clock."""
    hang: str | None


class Board:
    """It lives on the scheduler's event loop, and outlasts a restart of the cluster."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._runs: dict[str, _Run] = {}
        self._viewers: dict[str, float] = {}
        """When each open page was last answered."""
        self._changes, self._ended = asyncio.Condition(), 0.0

    async def receive(self, picture: dict[str, Any], quiet: float, hang: str | None) -> None:
        """A run's last picture is acknowledged once the open pages have it, since the cluster may then go."""
        now, earlier = time.monotonic(), self._runs.get(picture["id"])
        if earlier and earlier.picture["closed"]:
            return
        self._runs[picture["id"]] = _Run(picture, now, now - quiet, hang)
        if not earlier:
            self._forget_old_runs()
        if picture["closed"]:
            self._ended = now
            await self._changed()
            for name, seen in list(self._viewers.items()):
                patience = seen + _SECONDS_FOR_VIEWERS - time.monotonic()
                await self._until(lambda name=name: self._viewers.get(name, now) >= now, patience)

    async def turn_of(self, viewer: str) -> None:
        """Hold a page's request until its next picture is due, or a run has ended.

        The page then needs no timer, which a browser would slow down in a tab that is out of sight.
        """
        if (seen := self._viewers.get(viewer)) is not None:
            due = seen + _SECONDS_BETWEEN_ANSWERS - time.monotonic()
            await self._until(lambda: self._ended > seen, due)

    async def answered(self, viewer: str) -> None:
        now = time.monotonic()
        recent = {name: seen for name, seen in self._viewers.items() if now - seen < _LOST_SECONDS}
        self._viewers = recent | {viewer: now}
        await self._changed()

    def forget(self, viewer: str) -> None:
        """For a page that has been closed."""
        self._viewers.pop(viewer, None)

    def runs(self, charts_of: str | None = None) -> list[dict[str, Any]]:
        """The running first, and then the newest. Given a run's id, the others come without their charts."""
        runs, trouble = [], self._trouble()
        for name, run in self._runs.items():
            left_out = _CHARTS if charts_of not in (None, name) else ()
            picture = {key: value for key, value in run.picture.items() if key not in left_out}
            runs.append(picture | self._state_of(run, trouble))
        return sorted(runs, key=lambda run: (not run["running"], -run["started"]))

    def _state_of(self, run: _Run, trouble: str | None) -> dict[str, Any]:
        if run.picture["closed"]:
            return {"running": False}
        now = time.monotonic()
        state, message, quiet = "running", None, now - run.changed
        if run.picture["client"] not in self._scheduler.clients:
            state, message = "lost", "The job went away without a word, as after a kill."
        elif now - run.heard > _LOST_SECONDS:
            state, message = "lost", "The job does not answer. Its machine may be down or cut off."
        elif now - run.heard > _SILENT_SECONDS:
            state, message = "stalled", "The job does not answer."
        elif trouble and quiet > _STALLED_SECONDS:
            state, message = "stalled", trouble
        elif run.hang:
            state, message = "stalled", f"There is no sign of life from {run.hang}."
        return {"state": state, "message": message, "quiet": quiet, "running": state != "lost"}

    def _trouble(self) -> str | None:
        """What could hold up any job on this cluster."""
        workers = list(self._scheduler.workers.values())
        if not workers:
            return "The cluster has no workers."
        for worker in workers:
            if worker.processing and time.time() - worker.last_seen > _SILENT_SECONDS:
                return f"The worker at {worker.address} does not answer."
        # While the others are at work, there is progress.
        paused = [each for each in workers if each.status == Status.paused]
        if paused and not any(each.processing for each in workers if each.status != Status.paused):
            return f"{len(paused)} of {len(workers)} workers are paused for lack of memory."
        return None

    def _forget_old_runs(self) -> None:
        """Fits are counted apart, so that many short jobs do not push them out."""
        by_last_word = sorted(self._runs.values(), key=lambda run: -run.heard)
        ended = [run.picture for run in by_last_word if not self._state_of(run, None)["running"]]
        for are_short in (True, False):
            alike = [run for run in ended if (run["command"] in _SHORT_JOBS) == are_short]
            for run in alike[_ENDED_RUNS_KEPT:]:
                del self._runs[run["id"]]

    async def _changed(self) -> None:
        async with self._changes:
            self._changes.notify_all()

    async def _until(self, condition: Callable[..., bool], seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds), self._changes:
                await self._changes.wait_for(condition)
