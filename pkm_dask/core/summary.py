"""Summaries of blocks merge with ``+``."""

from dataclasses import dataclass, fields
from typing import Self


@dataclass(frozen=True)
class Additive:
    """A summary that merges field by field. A field that is None stays so."""

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, part.name), getattr(other, part.name)) for part in fields(self))
        return type(self)(*(None if mine is None else mine + theirs for mine, theirs in pairs))
