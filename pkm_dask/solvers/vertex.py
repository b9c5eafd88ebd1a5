"""Descent from vertex to vertex: release every negative multiplier at once, and step to the end."""

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Arrays
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.first_pass import assign
from pkm_dask.kernels.vertex import Assignment, Moves, drift_between, follow_rows, reassign
from pkm_dask.solvers.progress import Problem, Progress, after_descent
from pkm_dask.solvers.refill import refill, rounding_of

# Sums are updated, not recounted, so they keep the rounding of the largest value that they ever held.
_RECOUNT_BELOW = 0.01


def row_bytes(itemsize: int) -> dict[str, int]:
    return {"labels": 4, "upper": itemsize, "lower": itemsize}


def _assign(
    block: Block, state: Arrays | None = None, *, centers: Array, drift: Array
) -> tuple[Arrays, Moves]:
    if state is None:
        assignment, moves = assign(block.X, block.weights, centers)
    else:
        assignment = Assignment(**{name: values.copy() for name, values in state.items()})
        moves = reassign(block.X, block.weights, centers, drift, assignment)
    return assignment._asdict(), moves


def step(problem: Problem, progress: Progress) -> Progress:
    sweeper, before, is_fresh = problem.sweeper, progress.centers, progress.state is None
    if is_fresh or progress.bounded_centers is None:
        drift, sizes, counted, largest = np.zeros((len(before), 3)), np.zeros((len(before), 2)), 0.0, 0.0
    else:
        drift = drift_between(progress.bounded_centers, before)
        sizes, counted, largest = progress.sizes, progress.objective, progress.largest_sum
    fields = row_bytes(sweeper.blocks.dtype.itemsize)
    state, moves = sweeper.advance("assign", _assign, progress.state, fields, centers=before, drift=drift)
    means, sizes, objective = follow_rows(before, sizes, counted, moves)
    centers = refill(problem, means, sizes[:, 1] == 0)
    largest = max(largest, counted + moves.error)
    is_imprecise = objective < _RECOUNT_BELOW * largest
    stepped = progress.stepped(
        state=None if is_imprecise else state,
        centers=centers,
        bounded_centers=before,
        sizes=sizes,
        objective=objective,
        largest_sum=largest,
        step=None,
        soft_share=0.0,
        moved=None if is_fresh else moves.n_moved,
    )
    is_still = (np.abs(centers - before).max(axis=1) <= rounding_of(centers)).all()
    is_slow = not is_fresh and 0 <= counted - objective < problem.settings.tol * objective
    if (is_still and is_fresh) or (
        not is_imprecise and (is_still or (is_slow and np.array_equal(centers, means)))
    ):
        return after_descent(problem, stepped)
    return stepped
