"""The executor for a ``dask.distributed`` cluster."""

import asyncio
import concurrent.futures
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, get_worker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT

from pkm_dask.engine.executor import (
    MERGE_FAN_IN,
    Calls,
    Executor,
    Handle,
    add_as_tree,
    add_in_order,
    as_delayed,
    has_delayed,
    merge_groups,
)
from pkm_dask.engine.span import RunSpan, forget_finished
from pkm_dask.errors import ClusterError
from pkm_dask.settings import DEFAULT_WORKER_TIMEOUT

T = TypeVar("T")

# A worker's interpreter and libraries, and the block in hand. Dask starts to spill at 60% of the limit.
_WORKER_OVERHEAD = 2**28
_USABLE_SHARE = 0.5
_POLL_SECONDS = 1.0
_BATCHES_BETWEEN_TIDYING = 200


def worker_name() -> str:
    """Of the worker that runs the calling task."""
    try:
        return str(get_worker().name)
    except ValueError:
        return "threads"


class ClientExecutor(Executor):
    """A handle is a future. No wait outlasts the workers or the scheduler by more than `timeout` seconds."""

    keeps_lineage = True

    def __init__(self, connect: Callable[[], Client], timeout: float = DEFAULT_WORKER_TIMEOUT) -> None:
        """`connect` is called at the first use, so that bad input is refused before a cluster starts."""
        self._connect, self._timeout = connect, timeout
        self._span, self._n_batches = RunSpan(), 0

    @cached_property
    def client(self) -> Client:
        return self._connect()

    def map(self, name: str, function: Callable[..., Any], calls: Calls) -> list[Handle]:
        client = self.client
        with self._submitting(), warnings.catch_warnings():
            # Rows in the driver's memory travel in the graph: unlike scattered data, that survives a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            if has_delayed(calls):
                return client.compute(as_delayed(name, function, calls, (Delayed, Future)))
            return self._submit(name, function, calls)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        with self._explaining_losses():
            waiting = self._in_background(self.client.gather, list(handles))
            while not concurrent.futures.wait([waiting], _POLL_SECONDS).done:
                self.workers()
            return waiting.result()

    def merge(self, name: str, handles: Sequence[Handle], pick: Callable[[Any], T] | None = None) -> T:
        # These run ahead of the remaining blocks, so that summaries do not pile up.
        with self._submitting():
            if pick is not None:
                handles = self._submit(f"{name}-summary", pick, [(handle,) for handle in handles], priority=1)
            while len(handles) > MERGE_FAN_IN:
                groups = [(list(group),) for group in merge_groups(handles)]
                handles = self._submit(f"{name}-merge", _add_group, groups, priority=1)
        return add_as_tree(self.gather(handles))

    def spare_memory(self) -> int:
        workers = self.workers().values()
        limits = (worker["memory_limit"] or MEMORY_LIMIT // len(workers) for worker in workers)
        return sum(max(int(_USABLE_SHARE * limit) - _WORKER_OVERHEAD, 0) for limit in limits)

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker, once there is at least one."""
        client, deadline = self.client, time.monotonic() + self._timeout
        with self._explaining_losses():
            while True:
                if client.scheduler is None:
                    raise ClosedClientError
                asking = self._in_background(client.scheduler.identity, n_workers=-1)
                if workers := asking.result(self._timeout)["workers"]:
                    return workers
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"The cluster has had no workers for {self._timeout:g} s. Start some, or raise "
                        "--worker-timeout, and run the same command again."
                    )
                time.sleep(_POLL_SECONDS / 5)

    def ask_workers(self, function: Callable[..., T], *arguments: Any) -> dict[str, T]:
        """Call a function once on every worker. One that dies meanwhile is left out."""
        self.workers()
        with self._explaining_losses():
            answers = self._in_background(self.client.run, function, *arguments, on_error="return").result()
        return {address: answer for address, answer in answers.items() if not isinstance(answer, Exception)}

    def _submit(self, name: str, function: Callable[..., Any], calls: Calls, **options: Any) -> list[Handle]:
        # No task is tied to a worker, even loosely: once all workers had died, Dask would never run it.
        # A key is never reused: one made from the arguments could return rows that have since changed.
        batch = f"{name}-{uuid.uuid4().hex}"
        keys = [(batch, index) for index in range(len(calls))]
        return (
            self.client.map(function, *zip(*calls, strict=True), key=keys, pure=False, **options)
            if calls
            else []
        )

    def _in_background(
        self, method: Callable[..., Any], *arguments: Any, **options: Any
    ) -> "concurrent.futures.Future[Any]":
        async def call() -> Any:
            return await method(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        with self._explaining_losses(), self._span.holding_new_tasks():
            self._n_batches += 1
            if self._n_batches % _BATCHES_BETWEEN_TIDYING == 0:
                # Nothing depends on it, so it is not waited for.
                self._in_background(self.client.run_on_scheduler, forget_finished, self._span.id)
            yield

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
                "The connection to the Dask scheduler was lost. Bring it back and run the same command again."
            ) from None


def _is_network_failure(error: OSError) -> bool:
    return isinstance(error, CommClosedError | TimeoutError) or "Timed out" in str(error)


def _add_group(summaries: list[Any]) -> Any:
    return add_in_order(*summaries)
