"""What a run says about itself. Anything that displays progress is a listener."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Notice:
    """One line for the user."""

    text: str
    warning: bool = False


class NotConverged(Notice):
    """The run stopped at its limit of iterations."""


class Advice(Notice):
    """A warning that the fit, though right, is probably not the one that is wanted."""


class Compiling(Notice):
    """The run is the first on its machine, and so is slow to start."""


class Trying(Notice):
    """The fit of one of several candidates has begun. The text names it."""


@dataclass(frozen=True)
class Job:
    """What a run is for. A job that is a step of another keeps that one's name."""

    command: str
    source: str
    k: str = ""
    output: str = ""


@dataclass(frozen=True)
class Planned:
    """A fit knows its route."""

    stages: tuple[str, ...]
    """Those that it expects between the survey and the labels."""
    history: Sequence[float] | None = None
    """If it has resumed: J after each iteration before the checkpoint."""


@dataclass(frozen=True)
class Stage:
    """A stretch of work without iterations has begun, such as reading the input."""

    name: str


@dataclass(frozen=True)
class Estimate:
    """A step of a search or of a stream. It sees only some rows, so its J can rise."""

    phase: str
    number: int
    objective: float
    total: int | None = None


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
class Checkpointed:
    """A checkpoint has been written, or read back."""

    place: str
    iteration: int


@dataclass(frozen=True)
class Kept:
    """The fit that becomes the result."""

    index: int
    """Its place among the candidates."""
    sizes: tuple[float, ...]
    """The rows of each cluster, by the result's numbers."""
    sse: float
    converged: bool
    n_iter: int


@dataclass(frozen=True)
class Written:
    """The output is in place."""

    output: str


@dataclass(frozen=True)
class Connected:
    """The run has a cluster."""

    client: Any
    dashboard: str
    """Its link, as far as a client can know it."""
    hang: Callable[[], str | None]
    """Names a task that seems to hang, if one does now."""


@dataclass(frozen=True)
class Leaving:
    """The run is about to give up its cluster."""

    error: BaseException | None = None


Event = (
    Notice | Job | Planned | Stage | Estimate | Iteration | Reading | Checkpointed | Kept | Written
    | Connected | Leaving
)  # fmt: skip
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener for a run that nobody watches."""


@contextmanager
def leaving_after(listener: Listener) -> Iterator[None]:
    """Tell how the block ended. It belongs inside the life of the cluster, which serves the live page."""
    try:
        yield
    except BaseException as error:
        listener(Leaving(error))
        raise
    listener(Leaving())
