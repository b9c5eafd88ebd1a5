"""What a worker must meet before it runs a task, also one that joins in the middle of a run."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Ask(Protocol):
    def __call__(self, function: Callable[..., T], *arguments: Any) -> dict[str, T | Exception]:
        """Calls the function once on every worker."""


class Check(Hashable, Protocol):
    def __call__(self) -> object:
        """Raises on a worker that falls short. Every task carries it, so it must be small."""


Requirement = Callable[[Ask], Check]
"""Raises if one of the present workers falls short, and gives the check for later ones."""


@functools.lru_cache(256)
def _pass_once(check: Check) -> None:
    check()


def after_checks(checks: Sequence[Check], function: Callable[..., T], /, **arguments: object) -> T:
    for check in checks:
        _pass_once(check)
    return function(**arguments)
