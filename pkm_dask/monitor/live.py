"""The driver's half of the live page: a bounded picture of the run, sent to the scheduler."""

import asyncio
import math
import time
import uuid
from typing import Any

from pkm_dask.events import Connected, Event, Iteration, Listener, Notice, Reading, Stage
from pkm_dask.monitor.terminal import Status

_MAX_POINTS = 400
_MAX_BARS = 500
_SECONDS_BETWEEN_UPDATES = 0.4
_SERIES = {
    "iteration": "number",
    "objective": "objective",
    "step": "step",
    "soft_share": "soft_share",
    "moved": "moved",
}


class History:
    """Evenly spaced iterations, and always the latest. The spacing doubles whenever there are too many."""

    def __init__(self) -> None:
        self._kept: list[tuple[Any, ...]] = []
        self._count, self._stride = 0, 1
        self._latest: Iteration | None = None

    def add(self, event: Iteration) -> None:
        if self._latest and event.number < self._latest.number:
            # The next k of a range has begun.
            self._kept, self._count, self._stride = [], 0, 1
        if self._count % self._stride == 0:
            self._kept.append(_point(event))
        if len(self._kept) > _MAX_POINTS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._count, self._latest = self._count + 1, event

    def picture(self) -> dict[str, Any]:
        points, latest = list(self._kept), self._latest
        if latest and points[-1:] != [_point(latest)]:
            points.append(_point(latest))
        sizes = latest.sizes if latest else ()
        largest = sorted(sorted(range(len(sizes)), key=lambda cluster: -sizes[cluster])[:_MAX_BARS])
        return {
            "history": {name: [point[index] for point in points] for index, name in enumerate(_SERIES)},
            "sizes": {"cluster": largest, "size": [_number(sizes[cluster]) for cluster in largest]},
            "n_clusters": len(sizes),
        }


def _number(value: Any) -> float | None:
    """JSON has no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def _point(event: Iteration) -> tuple[float | None, ...]:
    return tuple(_number(getattr(event, field)) for field in _SERIES.values())


class LivePage:
    """A listener that passes every event on. The solver never waits: the client's loop does the sending."""

    def __init__(self, listener: Listener) -> None:
        self._listener, self._history = listener, History()
        self._latest: Event = Stage("start")
        self._status = Status()
        self._is_closed = False

    def __call__(self, event: Event) -> None:
        self._listener(event)
        if isinstance(event, Connected):
            self._attach(event.client, event.dashboard)
        if isinstance(event, Iteration):
            self._history.add(event)
        if isinstance(event, Iteration | Reading | Stage):
            self._status.update(event)
            self._latest = event

    def close(self) -> None:
        """End the run on the page. It also ends when its client closes."""
        self._is_closed = True

    def _attach(self, client: Any, dashboard: str) -> None:
        from pkm_dask.monitor.routes import add_page

        try:
            link = dashboard.removesuffix("status") + client.run_on_scheduler(add_page)
        except Exception as error:
            self._listener(Notice(f"The scheduler cannot show the live page: {error}", warning=True))
            return
        self._listener(Notice(f"Live page: {link}"))
        asyncio.run_coroutine_threadsafe(self._publish(client), client.loop.asyncio_loop)

    async def _publish(self, client: Any) -> None:
        from pkm_dask.monitor.routes import RUNS

        keys, run = [RUNS, uuid.uuid4().hex], {"client": client.id, "started": time.time()}
        sent, is_closed = None, False
        while client.status == "running" and not is_closed:
            is_closed, latest = self._is_closed, self._latest
            if is_closed or latest is not sent:
                picture = {**run, "closed": is_closed, "status": self._status.line, **self._history.picture()}
                # Each picture replaces the last, so that the scheduler's memory does not grow with the run.
                await client.scheduler.set_metadata(keys=keys, value=picture)
                sent = latest
            await asyncio.sleep(_SECONDS_BETWEEN_UPDATES)
