"""Closing a cluster must neither hang nor fail a job whose work is done."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_CLOSE_SECONDS = 60


@contextmanager
def closing_in_time(cluster: Any) -> Iterator[None]:
    """Dask can wait for ever, as on a worker that it was restarting.

    What is then left ends with this process, or on Kubernetes at the operator's idle timeout.
    """
    try:
        yield
    finally:
        with suppress(Exception):
            cluster.close(timeout=_CLOSE_SECONDS)
        # Otherwise it would be tried again at exit, with a traceback.
        cluster.shutdown_on_close = False
