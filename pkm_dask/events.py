"""What a run says about itself. Anything that displays progress is a listener."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Notice:
    """One line for the user."""

    text: str
    warning: bool = False


class NotConverged(Notice):
    """The run stopped at its limit of iterations."""


class Compiling(Notice):
    """The run is the first on its machine, and so is slow to start."""


@dataclass(frozen=True)
class Stage:
    """A stretch of work without iterations has begun, such as reading the input."""

    name: str


@dataclass(frozen=True)
class Iteration:
    """The solver has taken a step. Where steps are very quick, only some are told."""

    phase: str
    number: int
    objective: float
    sizes: tuple[float, ...]
    """The mass of each cluster."""
    step: float | None = None
    """The step length t. There is none for a step straight to a vertex."""
    soft_share: float = 0.0
    """The share of rows that are not at a vertex."""
    moved: int | None = None
    """The number of rows that changed cluster, once rows have one."""
    remaining: int | None = None
    """For the paper's solvers: the constraints that must still become active to reach a vertex."""


@dataclass(frozen=True)
class Reading:
    """How far a long sweep has come, in bytes of rows."""

    done: int
    total: int
    seconds: float


@dataclass(frozen=True)
class Connected:
    """The run has a cluster."""

    client: Any
    dashboard: str
    """Its link."""


Event = Notice | Stage | Iteration | Reading | Connected
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener for a run that nobody watches."""
