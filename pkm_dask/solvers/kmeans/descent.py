"""Descent from vertex to vertex: release every negative multiplier at once, and step to the end.

An iteration is one full sweep. On all but small data, cheap sweeps on a working set follow it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves, Partition
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.events import Event, Iteration
from pkm_dask.kernels.assign.first_pass import assign
from pkm_dask.solvers.kmeans.refill import refill, rounding_of
from pkm_dask.solvers.kmeans.working_set import WorkingSet, working_rows
from pkm_dask.solvers.phase import Outcome, Phase, Problem

_FEW_ROWS = 2**15
_STEPS_FOR_SOME_ROWS, _STEPS_FOR_ALL_ROWS, _NOISE_STEPS = 5, 25, 2e4
_PATIENCE = 2
_SLACK_BEFORE_SEARCH = 10
# After a larger gain on some of the rows, the others are unlikely to pass the check.
_HOPEFUL_GAIN = 20


def _assign(block: Block, *, centers: Array) -> StepResult[Moves]:
    (labels, _, _), moves = assign(block.X, block.weights, centers)
    if block.state:
        moves = replace(moves, n_moved=int(np.count_nonzero(block.weights[labels != block.state["labels"]])))
    return StepResult({"labels": labels}, moves)


def _is_precise(partition: Partition) -> bool:
    """A J far below the error that it was taken from has lost its digits."""
    return partition.objective >= 0.01 * partition.error


@dataclass(frozen=True, kw_only=True)
class Vertex(Phase):
    """`objective` is the J of the best partition so far, and `centers` are those to try next."""

    phase = "vertex"

    means: Array
    """Of that partition."""
    masses: Array
    n_failures: int = 0
    """Rounds whose working set did not lower J. After a few, only Lloyd's steps remain."""
    is_unconfirmed: bool = False
    """Whether `centers` come from a working set, so that a full sweep has yet to confirm them."""
    merges: bool = False
    """Whether the next round also merges and splits clusters."""
    precedes_search: bool = False
    """Whether relocation will follow, and descend again, so that the last small gains can be left to it."""
    moved: int | None = None

    @classmethod
    def start(cls, centers: Array, iteration: int = 0, **more: Any) -> Self:
        return cls(centers=centers, means=centers, iteration=iteration, masses=np.zeros(len(centers)), **more)

    def step(self, problem: Problem) -> Self:
        is_small = problem.moments.n_rows <= _FEW_ROWS and not (self.merges or self.is_unconfirmed)
        is_plain = is_small or self.n_failures >= _PATIENCE or len(self.centers) == 1
        return self._lloyds_step(problem) if is_plain else self._round(problem)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        return self.checked_within(_slack(problem), found)

    def checked_within(self, slack: float, found: Partition) -> Self:
        if found.error > self.objective * (1 + slack / 10):
            return self._taken_back(is_over=found.objective < self.objective * (1 + slack))
        masses, objective = found.sizes[:, 0], min(found.error, self.objective)
        checked = self.stepped(
            objective=objective, means=self.centers, masses=masses, is_unconfirmed=False, moved=None
        )
        # A step gains about as much again from the rows that follow their centres.
        if 2 * (found.error - found.objective) <= slack * found.objective:
            return checked
        return checked.but(centers=found.means, is_over=False)

    def event(self) -> Event:
        return Iteration(
            self.phase, self.iteration, self.objective, tuple(self.masses.tolist()), moved=self.moved
        )

    def outcome(self, problem: Problem) -> Outcome:
        is_estimate = self.is_unconfirmed and not _has_all_rows(problem)
        centers = self.centers if self.is_over or not self.is_unconfirmed else self.means
        return Outcome(centers, self.objective, needs_check=is_estimate and self.is_over)

    def _lloyds_step(self, problem: Problem) -> Self:
        state, moves = problem.sweeper.advance(
            "assign", partial(_assign, centers=self.centers), self.state, {"labels": 4}
        )
        found, moved = problem.partition(self.centers, moves), moves.n_moved if self.state else None
        centers = refill(problem, found.means, found.sizes[:, 1] == 0)
        is_still = (np.abs(centers - self.centers).max(axis=1) <= rounding_of(centers)).all()
        is_slow = moved == 0 or 0 <= self.objective - found.objective < problem.tol * found.objective
        is_over = bool(is_still or (is_slow and _is_precise(found) and np.array_equal(centers, found.means)))
        return self._at(
            found, centers=centers, moved=moved, is_over=is_over, state=None if is_over else state
        )

    def _round(self, problem: Problem) -> Self:
        working, slack = WorkingSet.price(problem, self.centers, self.iteration), _slack(problem)
        slack *= _SLACK_BEFORE_SEARCH if self.precedes_search else 1
        priced = working.priced
        if self.is_unconfirmed and not working.has_all_rows and priced.objective > self.objective:
            return self._taken_back(is_over=priced.objective < self.objective * (1 + slack))
        # A refill measures every row against every centre. Regrouping puts an empty one to use for less.
        is_empty = priced.sizes[:, 1] == 0
        centers = refill(problem, priced.means, is_empty & (not working.is_probed))
        if not (_is_precise(priced) and np.array_equal(centers, priced.means)):
            return self._at(priced, centers=centers, n_failures=self.n_failures + (not _is_precise(priced)))
        merges = working.has_all_rows and (self.merges or (working.is_probed and is_empty.any()))
        descent = working.descend(problem, self.iteration if merges else None)
        found, before = descent.best, self.objective if np.isfinite(self.objective) else priced.objective
        if not working.has_all_rows:
            known, gain = priced, (priced.objective - found.objective) / _HOPEFUL_GAIN
        elif found.objective > self.objective:
            return self._taken_back(is_over=found.objective < self.objective * (1 + slack))
        else:
            known, gain = found, before - found.objective
        merges = self.merges and descent.gain > slack * found.objective / 4
        return self._at(
            known,
            centers=found.means if descent.merged is None else descent.merged,
            moved=found.n_moved,
            is_unconfirmed=True,
            is_over=bool(gain < slack * found.objective and found.sizes[:, 1].all() and not merges),
            n_failures=self.n_failures + (found is priced and not merges),
            merges=bool(merges),
        )

    def _at(self, partition: Partition, **changes: Any) -> Self:
        known = {"means": partition.means, "masses": partition.sizes[:, 0], "objective": partition.objective}
        return self.stepped(**{"is_unconfirmed": False, "moved": None, **known, **changes})

    def _taken_back(self, *, is_over: bool) -> Self:
        return self.stepped(
            centers=self.means,
            is_unconfirmed=False,
            n_failures=self.n_failures + 1,
            is_over=is_over,
            moved=None,
        )


def _slack(problem: Problem) -> float:
    """The share of J that a round must gain: `tol` for each of Lloyd's steps that it is worth.

    With few rows to a cluster, J goes on falling by about K / L as the centres fit their noise.
    """
    blocks, settings = problem.sweeper.blocks, problem.settings
    if not _has_all_rows(problem):
        return _STEPS_FOR_SOME_ROWS * problem.tol
    return max(_STEPS_FOR_ALL_ROWS, _NOISE_STEPS * settings.n_clusters / blocks.n_rows) * problem.tol


def _has_all_rows(problem: Problem) -> bool:
    blocks = problem.sweeper.blocks
    return working_rows(blocks.n_rows, blocks.row_bytes, problem.settings.n_clusters) == blocks.n_rows


@dataclass(frozen=True, kw_only=True)
class Confirm(Vertex):
    """The centres that relocation found are on trial: they must lower J over all the rows."""

    phase = "confirm"

    kept_centers: Array
    kept_objective: float

    @property
    def is_on_trial(self) -> bool:
        return True

    def event(self) -> Event:
        return Vertex.event(self.but(objective=min(self.objective, self.kept_objective)))

    def outcome(self, problem: Problem) -> Outcome:
        if self.kept_objective <= self.objective:
            return Outcome(self.kept_centers, self.kept_objective)
        return super().outcome(problem)
