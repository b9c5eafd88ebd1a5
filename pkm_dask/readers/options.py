"""How to read an input. This module imports nothing heavy, since the command's help needs it."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """A column is a name, or a position counted from 0 (negative from the end)."""

    label: str | None = None
    drop: tuple[str, ...] = ()
    weights: str | None = None
    id: str | None = None
    var: str | None = None
    feature_dim: str | None = None
    missing: Literal["error", "drop"] | None = None
    """Left unset, the masked cells of a cube are dropped and any other missing value is an error."""
