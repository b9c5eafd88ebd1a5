"""The driver's half of the live page: it sends a picture of the run to the scheduler."""

import asyncio
import concurrent.futures
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urljoin, urlsplit

from pkm_dask.errors import message_of
from pkm_dask.events import Connected, Event, Leaving, Listener, Notice
from pkm_dask.monitor.picture import Picture

_SECONDS_BETWEEN_UPDATES, _SECONDS_BETWEEN_HEARTBEATS = 0.75, 2.0
_SECONDS_TO_ATTACH, _SECONDS_TO_LEAVE = 30, 5


class LivePage:
    """A listener that passes every event on. The solver never waits: the client's loop does the sending."""

    def __init__(self, listener: Listener, explain: Callable[[Exception], str] = message_of) -> None:
        self._listener, self._explain, self.picture = listener, explain, Picture()
        self._id, self._started = uuid.uuid4().hex[:12], time.time()
        self._cluster: Connected | None = None

    def __call__(self, event: Event) -> None:
        self.picture.add(event)
        self._listener(event)
        if isinstance(event, Connected):
            self._attach(event)
        elif isinstance(event, Leaving) and self._cluster:
            self._leave(self._cluster, event.error)

    def _attach(self, cluster: Connected) -> None:
        from pkm_dask.engine.connection import Connection
        from pkm_dask.monitor.routes import PAGE, serve_page

        try:
            connection = Connection(lambda: cluster.client, _SECONDS_TO_ATTACH)
            prefix, has_dashboard = connection.ask_scheduler(serve_page)
        except Exception as error:
            self._listener(Notice(f"Dashboard: {cluster.dashboard}"))
            self._listener(Notice(f"The scheduler cannot show the live page. {message_of(error)}"))
            return
        link = cluster.dashboard
        # Any other path comes from the user's `distributed.dashboard.link`, which knows better.
        if (parts := urlsplit(link)).path == "/status":
            link = parts._replace(path=f"{prefix}/status").geturl()
        if has_dashboard:
            self._listener(Notice(f"Dashboard: {link}"))
        # The run must be there for whoever follows its link at once.
        with suppress(Exception):
            _on_loop(cluster, self._send(cluster)).result(_SECONDS_TO_ATTACH)
        self._listener(Notice(f"Live page: {urljoin(link, f'{PAGE}#{self._id}')}"))
        self._cluster = cluster
        _on_loop(cluster, self._publish(cluster))

    def _leave(self, cluster: Connected, error: BaseException | None) -> None:
        self._cluster = None
        if isinstance(error, Exception):
            ending = self.picture.ending("failed", self._explain(error))
        else:
            ending = self.picture.ending("interrupted" if error else "done", None)
        # A scheduler that is gone must neither hide the job's own outcome nor hold it up.
        if cluster.client.status == "running":
            with suppress(Exception):
                _on_loop(cluster, self._send(cluster, ending)).result(_SECONDS_TO_LEAVE)

    async def _publish(self, cluster: Connected) -> None:
        sent = time.monotonic()
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_UPDATES)
            if self._cluster is not cluster or cluster.client.status != "running":
                return
            if self.picture.changed > sent or time.monotonic() - sent > _SECONDS_BETWEEN_HEARTBEATS:
                sent = time.monotonic()
                with suppress(OSError):
                    await self._send(cluster)

    async def _send(self, cluster: Connected, ending: dict[str, Any] | None = None) -> None:
        """Each picture replaces the last, so that the scheduler's memory does not grow with the run."""
        run = {"id": self._id, "client": cluster.client.id, "started": self._started, "closed": bool(ending)}
        await cluster.client.scheduler.pkm_run(
            picture=run | self.picture.as_json() | (ending or {}),
            quiet=time.monotonic() - self.picture.changed,
            hang=cluster.hang(),
        )


def _on_loop(cluster: Connected, coroutine: Any) -> "concurrent.futures.Future[Any]":
    return asyncio.run_coroutine_threadsafe(coroutine, cluster.client.loop.asyncio_loop)
