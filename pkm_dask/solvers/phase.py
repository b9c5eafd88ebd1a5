"""What a solver is working on, and what every phase of a fit has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.partition import Moves, Partition
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.events import Event
from pkm_dask.settings import Settings
from pkm_dask.solvers.effort import EFFORTS, Effort


@dataclass(frozen=True)
class Problem:
    sweeper: Sweeper
    settings: Settings
    """With `init`, `relocate` and `max_iter` decided."""
    moments: Moments
    sample: Sweeper | None = None
    """A weighted sample, from the survey for as long as a phase needs one."""

    @property
    def drawn_sample(self) -> Sweeper:
        assert self.sample is not None
        return self.sample

    @property
    def effort(self) -> Effort:
        return EFFORTS[self.settings.effort]

    @property
    def tol(self) -> float:
        return self.settings.tol * self.effort.tol_factor

    def partition(self, centers: Array, moves: Moves) -> Partition:
        return Partition.counted(centers, moves, self.moments.on_sphere)


@dataclass(frozen=True, kw_only=True)
class Phase(ABC):
    """All that a phase's next step depends on. A checkpoint is one of these, written down.

    Each solver adds its own fields, which are arrays or values that JSON holds.
    """

    phase: ClassVar[str]
    is_prelude: ClassVar[bool] = False
    """Whether it ends short of a local minimum, so that another phase must follow."""

    centers: Array
    """(K, D)."""
    iteration: int = 0
    objective: float = np.inf
    state: State | None = None
    is_over: bool = False

    @abstractmethod
    def step(self, problem: Problem) -> Self:
        """It may be one iteration, several or none."""

    @abstractmethod
    def event(self) -> Event:
        """Describes the step that led here."""

    @property
    def is_on_trial(self) -> bool:
        """Whether it descends from what relocation found, which is kept only if J ends lower."""
        return False

    def earlier_objectives(self) -> list[float]:
        """J after each iteration of that step but the last."""
        return []

    def outcome(self, problem: Problem) -> "Outcome":
        """What the fit comes to if it ends here."""
        return Outcome(self.centers, self.objective)

    def checked(self, problem: Problem, found: Partition) -> "Phase":
        """Once it is over, the last pass has `found` this. It may show that there is more to do."""
        return self

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def stepped(self, **changes: Any) -> Self:
        return replace(self, iteration=self.iteration + 1, **changes)


@dataclass(frozen=True)
class Outcome:
    centers: Array
    objective: float
    soft_state: State | None = None
    """P, if it is not at a vertex."""
    needs_check: bool = False
    """Whether the last pass must confirm it."""
