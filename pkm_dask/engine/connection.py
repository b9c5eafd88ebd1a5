"""Asking a cluster and waiting for it, with an end to every wait and a cause for every loss."""

import asyncio
import concurrent.futures
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from distributed import Client, KilledWorker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from pkm_dask.engine.activity import Activity, activity_behind, activity_of
from pkm_dask.engine.executor import (
    Handle,
    T,
)
from pkm_dask.engine.stalls import Stillness, Workers, count_unplaceable, memory_stall, placement_stall
from pkm_dask.errors import ClusterError

_SEND_SECONDS, _POLL_SECONDS, _ANSWER_SECONDS = 0.001, 0.5, 2.0


class Connection:
    """No wait outlasts the workers or the scheduler by more than `timeout` seconds."""

    def __init__(self, connect: Callable[[], Client], timeout: float) -> None:
        self._connect, self._timeout = connect, timeout
        self._suspect: str | None = None

    def hang(self) -> str | None:
        """The task that the present wait is for, if it shows no sign of life. Any thread may ask."""
        return self._suspect

    @cached_property
    def client(self) -> Client:
        client = self._connect()
        if stream := client.scheduler_comm:
            # Dask sends at most every 10 ms, so a batch would wait behind the release of the one before.
            stream.interval = min(stream.interval, _SEND_SECONDS)
        return client

    def _holders(self, handles: Sequence[Handle[T]]) -> list[Sequence[str]]:
        with self._explaining_losses():
            holders = self.client.who_has([handle.reference for handle in handles]) if handles else {}
        return [holders.get(handle.reference.key) or () for handle in handles]

    def _wait_for(
        self, handles: Sequence[Handle[T]], report: Callable[[], None] | None,
        fetch: Callable[..., Any] | None = None,
    ) -> list[T]:  # fmt: skip
        with self._explaining_losses():
            futures = [handle.reference for handle in handles]
            waiting = self._in_background(fetch or self.client.gather, futures)
            stillness = Stillness(self._timeout, self._look_at, are_all_at_work=False)
            try:
                while not concurrent.futures.wait([waiting], _POLL_SECONDS).done:
                    if stillness.has_lasted(workers := self.workers()) and not waiting.done():
                        self._raise_for_stall(workers, stillness)
                    self._suspect = stillness.suspect()
                    if report:
                        report()
                return waiting.result()
            finally:
                waiting.cancel()
                self._suspect = None

    def _raise_for_stall(self, workers: Workers, stillness: Stillness) -> None:
        """Without a cause, the scheduler may only be busy with a large graph."""
        if stall := (
            stillness.hang()
            or memory_stall(workers, self._timeout)
            or placement_stall(self.ask_scheduler(count_unplaceable), self._timeout)
        ):
            raise stall

    def _look_at(self, workers: Workers) -> dict[str, Activity]:
        """Without those of which nothing can be learnt."""
        seen = self._prompt_answers(activity_of, list(workers))
        silent = [at for at, worker in workers.items() if at not in seen and worker["nanny"]]
        return seen | self._prompt_answers(activity_behind, silent, nanny=True)

    def _prompt_answers(
        self, function: Callable[..., T], addresses: Sequence[str], nanny: bool = False
    ) -> dict[str, T]:
        asked = {
            at: self._in_background(self.client.run, function, workers=[at], nanny=nanny) for at in addresses
        }
        concurrent.futures.wait(asked.values(), _ANSWER_SECONDS)
        answered = {at: asking for at, asking in asked.items() if not (asking.cancel() or asking.exception())}
        return {at: said for at, asking in answered.items() for said in asking.result().values()}

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker, once there is at least one."""
        client, deadline = self.client, time.monotonic() + self._timeout
        demand = None
        with self._explaining_losses():
            while True:
                if client.scheduler is None:
                    raise ClosedClientError
                asking = self._in_background(client.scheduler.identity, n_workers=-1)
                if workers := asking.result(self._timeout)["workers"]:
                    return workers
                # An adaptive cluster starts a worker only once a task is waiting.
                demand = demand or client.submit(int, key=f"wake-{uuid.uuid4().hex}")
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"The cluster has had no workers for {self._timeout:g} s. Start some, or raise "
                        "--worker-timeout (worker_timeout in Python), and run the same command again."
                    )
                time.sleep(_POLL_SECONDS / 2)

    def ask_workers(self, function: Callable[..., T], *arguments: Any) -> dict[str, T | Exception]:
        """Call a function once on every worker. One that cannot be reached is left out."""
        with self._explaining_losses():
            while True:
                asked = self.workers().keys()
                # On the worker's own thread it would hold up the heartbeats.
                asking = self._in_background(
                    self.client.run, asyncio.to_thread, function, *arguments, on_error="return"
                )
                # A worker that has frozen never answers, but the scheduler drops it in the end.
                stillness = Stillness(self._timeout, self._look_at, are_all_at_work=True)
                while not concurrent.futures.wait([asking], _POLL_SECONDS).done:
                    if not asked <= (workers := self.workers()).keys() and asking.cancel():
                        break
                    if stillness.has_lasted(workers) and asking.cancel():
                        self._raise_for_stall(workers, stillness)
                else:
                    return {at: said for at, said in asking.result().items() if not isinstance(said, OSError)}

    def ask_scheduler(self, function: Callable[..., T], *arguments: Any) -> T:
        with self._explaining_losses():
            return self._in_background(self.client.run_on_scheduler, function, *arguments).result(
                self._timeout
            )

    def _in_background(
        self, method: Callable[..., Any], *arguments: Any, **options: Any
    ) -> "concurrent.futures.Future[Any]":
        async def call() -> Any:
            return await method(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    @contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise ClusterError(
                "Workers keep dying during one task, most likely for lack of memory. Raise --memory-limit or "
                "lower --block-rows, and run the command again."
            ) from None
        except (
            ClosedClientError,
            concurrent.futures.CancelledError,
            asyncio.CancelledError,
            OSError,
        ) as error:
            if (
                isinstance(error, OSError)
                and self.client.status == "running"
                and not _is_network_failure(error)
            ):
                raise
            raise ClusterError(
                "The connection to the Dask scheduler was lost, or the cluster was restarted. Run the same "
                "command again, once any scheduler that you started is back."
            ) from None


def _is_network_failure(error: OSError) -> bool:
    return isinstance(error, CommClosedError | TimeoutError) or "Timed out" in str(error)
