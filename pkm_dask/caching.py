"""Cached properties of objects that several threads use, or that are sent to workers."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class computed_once(Generic[T]):
    """Python 3.11's ``cached_property`` has one lock for all instances, so threads would take turns."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: object, owner: type | None = None) -> T:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def fields_only(instance: Any) -> dict[str, object]:
    """The ``__getstate__`` of a dataclass that is sent without what it has computed."""
    return {part.name: getattr(instance, part.name) for part in fields(instance)}
