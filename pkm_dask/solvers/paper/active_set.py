"""The paper's solvers, `agp`, `msagp` and `fmsagp`: one constraint changes in an iteration."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.soft import SoftSums, random_probabilities
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.stretches import is_light, repeat
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.kernels.soft import active_set as kernels
from pkm_dask.kernels.soft.sums import soft_sums
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.model import one_hot
from pkm_dask.solvers.phase import Outcome, Phase, Problem, Terms

_RECOUNT_EVERY = 64
_SECONDS_AN_ENTRY, _SECONDS_A_BLOCK, _SECONDS_A_STEP = 3e-10, 1e-4, 0.5


def _first_rows(block: Block, *, centers: Array | None, terms: Terms, fast: bool) -> StepResult[SoftSums]:
    n_clusters, rng = terms.settings.n_clusters, block.rng(terms.settings.seed, Purpose.START)
    if block.state:
        P = block.state["probabilities"]
    elif centers is None:
        P = random_probabilities(len(block.X), n_clusters, np.float64, rng)
    else:
        P = one_hot(nearest_centers(block.X, centers).labels, np.arange(n_clusters), np.float64)
    sums = soft_sums(block.X, block.weights, P, terms.moments.mean)
    return StepResult(kernels.start_from(P, fast=fast)._asdict(), sums)


def _iterate(
    block: Block, *, moments: Moments, centers: Array, step: float, release: Array | None, recounts: bool
) -> StepResult[kernels.Direction]:
    entry = (kernels.NO_ROW, kernels.NO_ROW)
    if release is not None and release[0] == block.index:
        entry = (int(release[1]), int(release[2]))
    after, found = kernels.iterate_block(
        block.X,
        block.weights,
        moments.mean,
        centers,
        kernels.Iterate(**block.state),
        step,
        entry,
        block.index,
    )
    if recounts:
        found = replace(found, sums=soft_sums(block.X, block.weights, after.probabilities, moments.mean))
    return StepResult(after._asdict(), found)


def _lowest_multiplier(block: Block, *, centers: Array, floor: float) -> kernels.Multiplier:
    value, row, column = kernels.lowest_multiplier(
        block.X, block.state["probabilities"], np.array(centers), floor
    )
    return kernels.Multiplier(value, block.index, row, column)


def _row_bytes(problem: Problem) -> dict[str, int]:
    n_clusters = problem.settings.n_clusters
    return {"probabilities": 8 * n_clusters, "direction": 8 * n_clusters, "free": 4 * n_clusters}


@dataclass(frozen=True, kw_only=True)
class ActiveSet(Phase):
    name = "active-set"

    longest_step: float = np.inf
    keeps_free_lists: bool = False
    """Whether each row lists its free entries, so that a step can skip the others."""
    sums: Array | None = None
    """Those of `SoftSums`, carried from step to step."""
    release: Array | None = None
    """The block, row and column that the next sweep releases."""
    step_is_due: bool = False
    """`centers` are those after a step of `length`, but P has yet to take it."""

    @classmethod
    def start(
        cls, problem: Problem, centers: Array | None, state: State | None = None, **fields: Any
    ) -> Self:
        """From the P in `state`, or else from the vertex of the given centres, or else from a random P."""
        blank = cls(centers=problem.moments.mean if centers is None else centers, **fields)
        first_rows = partial(_first_rows, centers=centers, terms=problem.terms, fast=blank.keeps_free_lists)
        state, sums = problem.sweeper.advance("start", first_rows, state, _row_bytes(problem))
        return blank.with_sums(sums, problem).but(state=state)

    def catch_up(self, problem: Problem) -> tuple[Self, kernels.Direction]:
        """Let P take the step that is due, release what is to be released, and find the next direction."""
        length, moments = self.length if self.step_is_due and self.length else 0.0, problem.moments
        # Carried sums gather rounding, which matters most to a tiny cluster.
        has_tiny = bool(self.masses[self.masses > 0].min() < 1e-6 * moments.mass)
        recounts = self.sums is None or self.iteration % _RECOUNT_EVERY == 0 or has_tiny or self._breaks_tie
        iterate = partial(
            _iterate,
            moments=moments,
            centers=self.centers,
            step=length,
            release=self.release,
            recounts=recounts,
        )
        state, found = problem.sweeper.advance("project", iterate, self.state, _row_bytes(problem))
        return self.but(
            state=state,
            release=None,
            step_is_due=False,
            soft_share=found.n_soft / moments.n_rows,
            remaining=found.n_remaining,
        ), found

    def step(self, problem: Problem) -> Self:
        """As many iterations as are worth one task. That is counted, so a task that runs again ends alike."""
        sweeper, settings, moments = problem.sweeper, problem.settings, problem.moments
        n_entries = moments.n_rows * settings.n_clusters
        if self.keeps_free_lists and self.remaining:
            n_entries = min(2 * self.remaining, n_entries)
        seconds = _SECONDS_AN_ENTRY * n_entries * (len(moments.mean) + 64)
        affordable = int(_SECONDS_A_STEP / (seconds + _SECONDS_A_BLOCK * len(sweeper.blocks)))
        count = min(affordable, self.iteration // 2) if is_light(sweeper, seconds) else 1
        last = min(self.iteration + max(count, 1), problem.plan.max_iter or np.inf)
        iterations = partial(self.but(state=None)._iterate_until, last, problem.terms)
        state, after = repeat(sweeper, "iterate", iterations, self.state, seconds)
        return after.but(state=state)

    def _iterate_until(
        self, last: float, terms: Terms, sweeper: Sweeper, state: State | None
    ) -> tuple[State | None, Self]:
        problem, now, objectives = Problem(**vars(terms), sweeper=sweeper), self.but(state=state), []
        while now.iteration < last and not now.is_over:
            before, now = now.iteration, now.sweep(problem)
            objectives += [now.objective] * (now.iteration - before)
        return now.state, now.but(state=None, earlier=np.array(objectives[:-1]))

    def sweep(self, problem: Problem) -> Self:
        """An iteration, or else the choice of a constraint to release."""
        moments = problem.moments
        now, found = self.catch_up(problem)
        sums = found.sums or SoftSums(np.asarray(self.sums), self.masses)

        if self._breaks_tie:
            # Breaking the tie moved a row, so the direction just found is out of date.
            return now._moved_to(sums, problem).stepped(length=None)
        if np.isfinite(found.max_step):
            length = min(self.longest_step, found.max_step)
            sums += SoftSums(length * found.rates.sums, length * found.rates.masses)
            return now._moved_to(sums, problem).stepped(length=length, step_is_due=True)
        if found.first_soft is not None:
            return now.but(release=np.array([*found.first_soft, kernels.NO_ROW]))

        now = now._moved_to(sums, problem)
        centers = refill(problem, now.centers, now.masses == 0, moments.resolution)
        search = partial(_lowest_multiplier, centers=centers, floor=moments.resolution**2)
        lowest = problem.sweeper.summarize("multipliers", search, now.state)
        if lowest.value == 0:
            return now.but(is_over=True, state=None)
        return now.but(centers=centers, release=np.array([lowest.block, lowest.row, lowest.column]))

    def outcome(self, problem: Problem) -> Outcome:
        now = self.catch_up(problem)[0] if self.step_is_due else self
        return Outcome(now.centers, now.objective, now.state if now.soft_share > 0 else None)

    @property
    def _breaks_tie(self) -> bool:
        return self.release is not None and bool(self.release[2] == kernels.NO_ROW)

    def _moved_to(self, sums: SoftSums, problem: Problem) -> Self:
        sums = sums.without_rounding(problem.moments.mass)
        return self.with_sums(sums, problem).but(sums=sums.sums)
