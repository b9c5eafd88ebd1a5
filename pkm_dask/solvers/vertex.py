"""Descent from vertex to vertex: release every negative multiplier at once, and step to the end."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Advanced
from pkm_dask.events import Iteration
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.first_pass import assign
from pkm_dask.kernels.vertex import Assignment, Moves, drift_between, follow_rows, reassign
from pkm_dask.solvers.progress import Outcome, Problem, Progress
from pkm_dask.solvers.refill import refill, rounding_of

# Sums are updated, not recounted, so they keep the rounding of the largest value that they ever held.
_RECOUNT_BELOW = 0.01


def row_bytes(itemsize: int) -> dict[str, int]:
    return {"labels": 4, "upper": itemsize, "lower": itemsize}


def _assign(block: Block, *, centers: Array, drift: Array) -> Advanced[Moves]:
    if not block.state:
        assignment, moves = assign(block.X, block.weights, centers)
    else:
        assignment = Assignment(**{name: values.copy() for name, values in block.state.items()})
        moves = reassign(block.X, block.weights, centers, drift, assignment)
    return Advanced(assignment._asdict(), moves)


@dataclass(frozen=True, kw_only=True)
class Vertex(Progress):
    """Without a state, the next step counts every row afresh."""

    phase = "vertex"

    sizes: Array
    """(K, 2): each cluster's mass, and its count of rows with weight."""
    bounded_centers: Array
    """The centres that the distance bounds in `state` were measured against."""
    largest_sum: float = 0.0
    """The largest error since the sums were counted afresh, which limits their precision."""
    moved: int | None = None

    @classmethod
    def start(cls, centers: Array, iteration: int = 0, **more: Any) -> Self:
        sizes = np.zeros((len(centers), 2))
        return cls(centers=centers, iteration=iteration, sizes=sizes, bounded_centers=centers, **more)

    def step(self, problem: Problem) -> Self:
        sweeper, before, is_fresh = problem.sweeper, self.centers, self.state is None
        if is_fresh:
            drift, sizes, counted, largest = np.zeros((len(before), 3)), np.zeros((len(before), 2)), 0.0, 0.0
        else:
            drift = drift_between(self.bounded_centers, before)
            sizes, counted, largest = self.sizes, self.objective, self.largest_sum
        fields = row_bytes(sweeper.blocks.dtype.itemsize)
        state, moves = sweeper.advance(
            "assign", partial(_assign, centers=before, drift=drift), self.state, fields
        )
        means, sizes, objective = follow_rows(before, sizes, counted, moves)
        centers = refill(problem, means, sizes[:, 1] == 0)
        largest = max(largest, counted + moves.error)
        is_imprecise = objective < _RECOUNT_BELOW * largest
        is_still = (np.abs(centers - before).max(axis=1) <= rounding_of(centers)).all()
        is_slow = not is_fresh and 0 <= counted - objective < problem.settings.tol * objective
        is_over = (is_still and is_fresh) or (
            not is_imprecise and (is_still or (is_slow and np.array_equal(centers, means)))
        )
        return self.stepped(
            is_over=bool(is_over),
            state=None if is_imprecise or is_over else state,
            centers=centers,
            bounded_centers=before,
            sizes=sizes,
            objective=objective,
            largest_sum=largest,
            moved=None if is_fresh else moves.n_moved,
        )

    def event(self) -> Iteration:
        sizes = tuple(self.sizes[:, 0].tolist())
        return Iteration(self.phase, self.iteration, self.objective, sizes, moved=self.moved)


@dataclass(frozen=True, kw_only=True)
class Confirm(Vertex):
    """The centres that relocation found are on trial: they must lower J over all the rows."""

    phase = "confirm"

    kept_centers: Array
    kept_objective: float

    def event(self) -> Iteration:
        return replace(super().event(), objective=min(self.objective, self.kept_objective))

    def outcome(self, problem: Problem) -> Outcome:
        if self.kept_objective <= self.objective:
            return Outcome(self.kept_centers, self.kept_objective)
        return super().outcome(problem)
