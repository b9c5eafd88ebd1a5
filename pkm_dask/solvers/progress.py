"""What a solver is working on, and how far it has come."""

from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum
from typing import Any

import numpy as np

from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.settings import Settings


class Phase(StrEnum):
    START = "start"
    SOFT = "soft"
    ACTIVE_SET = "active-set"
    FUZZY = "fuzzy"
    VERTEX = "vertex"
    RELOCATE = "relocate"
    CONFIRM = "confirm"
    DONE = "done"


class Purpose(IntEnum):
    """Each use of chance has its own stream, so a resumed run needs no generator state."""

    START = 0
    SAMPLE = 1
    SEARCH = 2


@dataclass(frozen=True)
class Problem:
    sweeper: Sweeper
    settings: Settings
    """With `init`, `relocate` and `max_iter` decided."""
    moments: Moments
    given_centers: Array | None


@dataclass(frozen=True)
class Progress:
    """Everything that the next step depends on. A checkpoint is one of these."""

    phase: Phase = Phase.START
    iteration: int = 0
    objective: float = np.inf
    converged: bool = False
    centers: Array = None  # type: ignore[assignment]
    sizes: Array = None  # type: ignore[assignment]
    """(K, 2): each cluster's mass and, at a vertex, its count of rows with weight."""
    state: State | None = None
    step: float | None = None
    soft_share: float = 0.0
    moved: int | None = None

    bounded_centers: Array | None = None
    """The centres that the distance bounds in `state` were measured against."""
    largest_sum: float = 0.0
    """The largest error since the sums were counted afresh, which limits their precision."""

    settled: Array | None = None
    """For `fmsagp`, (K, D + 1): the sums and masses of the rows outside the working set."""
    release: Array | None = None
    """For the paper's solvers: the block, row and column that the next sweep releases."""
    step_is_due: bool = False
    """For the paper's solvers: `centers` are those after `step`, but P has yet to take it."""

    kept_centers: Array | None = None
    """While relocated centres are on trial: the ones to go back to."""
    kept_objective: float = np.inf

    def but(self, **changes: Any) -> "Progress":
        return replace(self, **changes)

    def stepped(self, **changes: Any) -> "Progress":
        return replace(self, iteration=self.iteration + 1, **changes)

    @property
    def best_objective(self) -> float:
        return min(self.objective, self.kept_objective)


def sizes_of(masses: Array) -> Array:
    return np.stack([masses, np.zeros_like(masses)], axis=1)


def after_descent(problem: Problem, progress: Progress) -> Progress:
    """Where to go from a local minimum. A sampled start has relocated already."""
    settings = problem.settings
    relocates = settings.relocate and settings.init != "sample" and progress.phase != Phase.CONFIRM
    phase = Phase.RELOCATE if relocates and settings.n_clusters > 1 else Phase.DONE
    return progress.but(phase=phase, converged=True, state=None, step_is_due=False)
