"""Pauses for Python's garbage collector."""

import atexit
import functools
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_START_SECONDS, _MANY_OBJECTS = 4, 10**6


@contextmanager
def without_collecting() -> Iterator[None]:
    """Importing and compiling make so many lasting objects that searching them takes a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def spare_the_start() -> None:
    """For a process of our own: hardly any collecting while it imports its libraries, and none at its exit.

    Each would take half a second.
    """
    timer = threading.Timer(_START_SECONDS, gc.set_threshold, gc.get_threshold())
    timer.daemon = True
    timer.start()
    gc.set_threshold(_MANY_OBJECTS)
    atexit.register(gc.freeze)
