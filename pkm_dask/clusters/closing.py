"""Closing a cluster must neither hang nor fail a job whose work is done."""

import concurrent.futures.thread
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_CLOSE_SECONDS = 60


@contextmanager
def closing_in_time(cluster: Any) -> Iterator[None]:
    """Dask can wait for ever, as on a worker that it was restarting.

    What is then left ends with this process.
    """
    try:
        yield
    finally:
        with suppress(Exception):
            cluster.close(timeout=_CLOSE_SECONDS)
        # Otherwise it would be tried again at exit, with a traceback.
        cluster.shutdown_on_close = False


def abandon_tasks(cluster: Any) -> None:
    """Let this process end, though a task hangs on a worker within it."""
    for worker in cluster.workers.values():
        with suppress(Exception):
            cluster.sync(worker.close, executor_wait=False, callback_timeout=_CLOSE_SECONDS)
    # At exit Python waits for the threads of every pool, even for daemons.
    awaited = getattr(concurrent.futures.thread, "_threads_queues", {})
    for thread in [each for each in list(awaited) if each.daemon]:
        awaited.pop(thread, None)
