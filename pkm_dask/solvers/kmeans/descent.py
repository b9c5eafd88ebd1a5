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
from pkm_dask.kernels.assign.first_pass import assign
from pkm_dask.solvers.kmeans.refill import refill, rounding_of
from pkm_dask.solvers.kmeans.working_set import WorkingSet, is_short_round
from pkm_dask.solvers.phase import Outcome, Phase, Problem

_STEPS_FOR_SOME_ROWS, _STEPS_FOR_ALL_ROWS, _NOISE_STEPS = 5, 25, 2e4
# Centres from a sample are a few percent from the best at worst, unless the sample was unlucky.
_STEPS_FOR_A_SAMPLE, _STEPS_FOR_A_STREAM = 40, 100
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

    name = "vertex"

    means: Array
    """Of that partition."""
    n_failures: int = 0
    """Rounds whose working set did not lower J. After a few, only Lloyd's steps remain."""
    is_unconfirmed: bool = False
    """Whether `centers` come from a working set, so that a full sweep has yet to confirm them."""
    merges: bool = False
    """Whether the next round also merges and splits clusters."""
    precedes_search: bool = False
    """Whether relocation will follow, and descend again, so that the last small gains can be left to it."""

    @classmethod
    def start(cls, centers: Array, **more: Any) -> Self:
        return cls(centers=centers, means=centers, masses=np.zeros(len(centers)), **more)

    def step(self, problem: Problem) -> Self:
        is_small = not (problem.plan.in_rounds or self.merges or self.is_unconfirmed)
        is_plain = is_small or self.n_failures >= _PATIENCE or len(self.centers) == 1
        if is_plain:
            return self._lloyds_step(problem)
        if not is_short_round(problem):
            return self._round(problem)
        after = problem.led("descend", self.but(state=None, incumbent=None)._round)
        return after.but(state=self.state, incumbent=self.incumbent)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        return self.checked_within(slack_of(problem), found)

    def checked_within(self, slack: float, found: Partition, may_be_empty: bool = False) -> Self:
        if found.error > self.objective * (1 + slack / 10):
            return self._taken_back(found, slack)
        masses, objective = found.sizes[:, 0], min(found.error, self.objective)
        checked = self.stepped(
            objective=objective, means=self.centers, masses=masses, is_unconfirmed=False, moved=None
        )
        # A step gains about as much again from the rows that follow their centres.
        is_near = 2 * (found.error - found.objective) <= slack * found.objective
        if is_near and (may_be_empty or found.sizes[:, 1].all()):
            return checked
        return checked.but(centers=found.means, is_over=False)

    def outcome(self, problem: Problem) -> Outcome:
        is_estimate = self.is_unconfirmed and problem.plan.working_rows is not None
        centers = self.centers if self.is_over or not self.is_unconfirmed else self.means
        return Outcome(centers, self.objective, needs_check=is_estimate and self.is_over)

    def _lloyds_step(self, problem: Problem) -> Self:
        state, moves = problem.sweeper.advance(
            "assign", partial(_assign, centers=self.centers), self.state, {"labels": 4}
        )
        found, moved = (
            Partition.counted(self.centers, moves, problem.geometry),
            moves.n_moved if self.state else None,
        )
        centers = refill(problem, found.means, found.sizes[:, 1] == 0)
        is_still = (np.abs(centers - self.centers).max(axis=1) <= rounding_of(centers)).all()
        is_slow = moved == 0 or 0 <= self.objective - found.objective < problem.plan.tol * found.objective
        is_over = bool(is_still or (is_slow and _is_precise(found) and np.array_equal(centers, found.means)))
        return self._at(
            found, centers=centers, moved=moved, is_over=is_over, state=None if is_over else state
        )

    def _round(self, problem: Problem) -> Self:
        """Price all the rows, and then descend on the working set."""
        working = WorkingSet.price(problem, self.centers, self.iteration)
        priced, slack = (
            working.priced,
            slack_of(problem) * (_SLACK_BEFORE_SEARCH if self.precedes_search else 1),
        )
        if self.is_unconfirmed and not working.has_all_rows and priced.objective > self.objective:
            return self._taken_back(priced, slack)
        # A refill measures every row against every centre. A merge puts an empty one to use for less.
        centers = refill(problem, priced.means, (priced.sizes[:, 1] == 0) & (not working.is_probed))
        if not (_is_precise(priced) and np.array_equal(centers, priced.means)):
            return self._at(priced, centers=centers, n_failures=self.n_failures + (not _is_precise(priced)))
        return (self._on_all_rows if working.has_all_rows else self._on_some_rows)(problem, working, slack)

    def _on_all_rows(self, problem: Problem, working: WorkingSet, slack: float) -> Self:
        """The descent's J is exact."""
        has_spare = working.is_probed and not working.priced.sizes[:, 1].all()
        descent = working.descend(problem, self.iteration if self.merges or has_spare else None)
        found = descent.best
        if found.objective > self.objective:
            return self._taken_back(found, slack)
        gain = (self.objective if np.isfinite(self.objective) else working.priced.objective) - found.objective
        after = self._proposing(found, found, gain <= slack * found.objective)
        if self.merges and descent.gain > slack * found.objective / 4:
            after = after.but(merges=True, is_over=False, n_failures=self.n_failures)
        return after if descent.merged is None else after.but(centers=descent.merged)

    def _on_some_rows(self, problem: Problem, working: WorkingSet, slack: float) -> Self:
        """The descent's J is an estimate, so the pricing's stands until the next sweep."""
        priced, found = working.priced, working.descend(problem).best
        gain = (priced.objective - found.objective) / _HOPEFUL_GAIN
        return self._proposing(priced, found, gain <= slack * found.objective)

    def _proposing(self, known: Partition, found: Partition, is_slow: bool) -> Self:
        is_over, n_failures = bool(is_slow and found.sizes[:, 1].all()), self.n_failures + (not found.n_moved)
        return self._at(
            known, centers=found.means, moved=found.n_moved, is_unconfirmed=True, merges=False,
            is_over=is_over, n_failures=n_failures,
        )  # fmt: skip

    def _at(self, partition: Partition, **changes: Any) -> Self:
        known = {"means": partition.means, "masses": partition.sizes[:, 0], "objective": partition.objective}
        return self.stepped(**{"is_unconfirmed": False, "moved": None, **known, **changes})

    def _taken_back(self, worse: Partition, slack: float) -> Self:
        """Return to the best partition. If the worse one was nearly as good, there is little left to find."""
        is_over, n_failures = worse.objective <= self.objective * (1 + slack), self.n_failures + 1
        return self.stepped(
            centers=self.means, is_unconfirmed=False, n_failures=n_failures, is_over=is_over, moved=None
        )


def checked_as_estimate(problem: Problem, ended: Phase, found: Partition) -> Vertex:
    """End on centres that no full sweep has led to, unless the last pass shows that they are poor."""
    plan = problem.plan
    if plan.descent == "stream":
        slack = max(_STEPS_FOR_A_STREAM * plan.tol, 2 * slack_of(problem))
    else:
        slack = _STEPS_FOR_A_SAMPLE * plan.tol if plan.trusts_sample else slack_of(problem)
    # A rescue fills a stream's empty clusters with far fewer reads than a round.
    start = Vertex.start(ended.centers, is_over=True).following(ended)
    return start.checked_within(slack, found, may_be_empty=plan.descent == "stream")


def slack_of(problem: Problem) -> float:
    """The share of J that a round must gain: `tol` for each of Lloyd's steps that it is worth.

    With few rows to a cluster, J goes on falling by about K / L as the centres fit their noise.
    """
    if problem.plan.working_rows:
        return _STEPS_FOR_SOME_ROWS * problem.plan.tol
    noise_steps = _NOISE_STEPS * problem.settings.n_clusters / problem.sweeper.blocks.n_rows
    return max(_STEPS_FOR_ALL_ROWS, noise_steps) * problem.plan.tol
