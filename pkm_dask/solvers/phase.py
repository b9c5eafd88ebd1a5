"""What a solver is working on, and what every phase of a fit has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import Geometry
from pkm_dask.core.moments import Moments
from pkm_dask.core.partition import Partition
from pkm_dask.core.soft import SoftSums
from pkm_dask.engine.batches import Batches, Dealt
from pkm_dask.engine.executor import T
from pkm_dask.engine.stretches import led
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.events import Event, Iteration, Listener, ignore
from pkm_dask.settings import Settings
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.plan import Plan

PHASES: dict[str, type["Phase"]] = {}
"""By name, so that a checkpoint can be read back."""


@dataclass(frozen=True)
class Terms:
    """All of a problem but its rows. A task can take these along."""

    settings: Settings
    plan: Plan
    moments: Moments
    geometry: Geometry
    bounds: Bounds | None = field(default=None, kw_only=True)
    is_partial: bool = field(default=False, kw_only=True)
    """Whether the map leaves out a part of each distance."""


@dataclass(frozen=True)
class Problem(Terms):
    sweeper: Sweeper
    """It gives the rows after any map."""
    listener: Listener = ignore
    sample: Sweeper | None = None
    """A weighted sample, for as long as a phase needs one."""
    batches: Batches | None = None
    """For a streaming descent."""

    @property
    def terms(self) -> Terms:
        return Terms(**{part.name: getattr(self, part.name) for part in fields(Terms)})

    @property
    def drawn_sample(self) -> Sweeper:
        assert self.sample is not None
        return self.sample

    def led(self, name: str, function: Callable[["Problem"], T]) -> T:
        """Call a function of many short sweeps on a worker, and then tell what it told."""
        dealt = self.batches.prepared() if self.batches else None
        result, events = led(self.sweeper, name, partial(_on_problem, function, self.terms, dealt))
        for event in events:
            self.listener(event)
        return result


def _on_problem(
    function: Callable[[Problem], T], terms: Terms, dealt: Dealt | None, sweeper: Sweeper
) -> tuple[T, list[Event]]:
    events: list[Event] = []
    batches = Batches(sweeper, dealt) if dealt else None
    return function(Problem(**vars(terms), sweeper=sweeper, listener=events.append, batches=batches)), events


@dataclass(frozen=True)
class Outcome:
    centers: Array
    objective: float
    soft_state: State | None = None
    """P, if it is not at a vertex."""
    needs_check: bool = False
    """Whether the last pass must confirm it."""
    prices: Array | None = None
    """(2, K + 1), if the rows went by prices: those, not yet exact, and how far each may be off."""


@dataclass(frozen=True, kw_only=True)
class Phase(ABC):
    """All that a phase's next step depends on. A checkpoint is one of these, written down.

    Each kind adds its own fields, which are arrays, phases, or values that JSON holds.
    """

    name: ClassVar[str]
    is_past_search: ClassVar[bool] = False
    """Whether no relocation can follow it."""

    centers: Array
    """(K, D)."""
    iteration: int = 0
    objective: float = np.inf
    state: State | None = None
    is_over: bool = False
    incumbent: Array | None = None
    """After relocation or a rescue has begun: the centres from before, which the fit has to beat."""
    incumbent_objective: float = np.inf
    follows_rescue: bool = False

    # What its `event` tells. `events.Iteration` explains them.
    masses: Array = field(default_factory=lambda: np.empty(0))
    length: float | None = None
    soft_share: float = 0.0
    moved: int | None = None
    remaining: int | None = None
    earlier: Array = field(default_factory=lambda: np.empty(0))
    """J after each iteration of the step that led here, but the last."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            PHASES[cls.name] = cls

    @abstractmethod
    def step(self, problem: Problem) -> Self:
        """Take one iteration, several or none."""

    def event(self) -> Iteration:
        """Describe the iteration that led here."""
        sizes = tuple(self.masses.tolist())
        return Iteration(
            self.name,
            self.iteration,
            self.objective,
            sizes,
            self.length,
            self.soft_share,
            self.moved,
            self.remaining,
        )

    def outcome(self, problem: Problem) -> Outcome:
        """What the fit comes to if it ends here."""
        return Outcome(self.centers, self.objective)

    def checked(self, problem: Problem, found: Partition) -> "Phase":
        """Take in the last pass's partition, which may show that there is more to do."""
        return self

    def with_sums(self, sums: SoftSums, terms: Terms) -> Self:
        """With the centres, the masses and the J that follow from the sums of a soft P."""
        centers = sums.centers(terms.moments, terms.geometry, self.centers)
        return self.but(
            centers=centers, masses=sums.masses, objective=sums.objective(terms.moments, terms.geometry)
        )

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def following(self, ended: "Phase") -> Self:
        """With the count of iterations and the incumbent of the phase before."""
        names = ("iteration", "incumbent", "incumbent_objective", "follows_rescue")
        return self.but(**{name: getattr(ended, name) for name in names})

    def stepped(self, **changes: Any) -> Self:
        return replace(self, iteration=self.iteration + 1, **changes)


class Prelude(Phase):
    """A phase that ends short of a local minimum."""

    @abstractmethod
    def successor(self, problem: Problem) -> Phase:
        """The phase that goes on from here."""


@dataclass(frozen=True, kw_only=True)
class Final(Phase):
    """Centres that were placed, and from which no phase goes on."""

    is_past_search = True

    is_over: bool = True

    def step(self, problem: Problem) -> Self:
        return self


class OnEveryRow(Final):
    """Each distinct row has a centre, so J is 0."""

    name = "distinct"


class Refilled(Final):
    """The last pass found clusters empty. `objective` is the error that it found, which can only fall."""

    name = "refill"
