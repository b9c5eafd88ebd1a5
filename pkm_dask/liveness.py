"""Signs of life from work that takes little processor time, such as waiting for storage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_latest = 0.0
_waits: set[object] = set()


def note_progress() -> None:
    global _latest
    _latest = time.monotonic()


@contextmanager
def bounded_wait() -> Iterator[None]:
    """A wait that ends by itself is no hang."""
    _waits.add(wait := object())
    try:
        yield
    finally:
        _waits.discard(wait)


def latest_progress() -> float:
    """When this process last showed any, on its own clock."""
    return time.monotonic() if _waits else _latest
