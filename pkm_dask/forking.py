"""A forked child has a copy of its parent's memory, but none of its other threads. Windows never forks."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial


def in_forked_child(reset: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def hold_across_fork(lock: AbstractContextManager[object]) -> None:
    """A fork waits for the lock, so the child finds it free, and what it guards whole.

    The locks are taken in the reverse order of these calls.
    """
    if hasattr(os, "register_at_fork"):
        release = partial(lock.__exit__, None, None, None)
        os.register_at_fork(before=lock.__enter__, after_in_parent=release, after_in_child=release)
