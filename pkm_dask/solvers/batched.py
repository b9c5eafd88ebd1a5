"""The soft phase of the default solver: each step activates a share of all remaining constraints."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import Advanced
from pkm_dask.events import Iteration
from pkm_dask.kernels import soft
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.solvers.progress import Outcome, Problem, Progress, Purpose

# Short steps keep more of the paper's robustness to the start. Relocation makes up for long ones.
_FRACTION = 0.1
_FRACTION_BEFORE_RELOCATION = 0.35
_NEARLY_ALL = 0.95
# Past this many steps the share grows, so that rows which keep re-entering cannot hold up the end.
_UNHURRIED_STEPS = 60


def _random_rows(block: Block, *, n_clusters: int, seed: int, moments: Moments) -> Advanced[soft.SoftSums]:
    P = soft.random_probabilities(len(block.X), n_clusters, block.X.dtype, block.rng(seed, Purpose.START))
    return Advanced({"probabilities": P}, soft.soft_sums(block.X, block.weights, P, moments))


def _breakpoints(block: Block, *, centers: Array, moments: Moments) -> soft.Breakpoints:
    return soft.breakpoints_of(block.X, block.state["probabilities"], centers, moments)


def _step_rows(block: Block, *, centers: Array, moments: Moments, step: float) -> Advanced[soft.SoftStep]:
    P, summary = soft.take_step(block.X, block.weights, block.state["probabilities"], centers, moments, step)
    return Advanced({"probabilities": P}, summary)


def _row_bytes(problem: Problem) -> dict[str, int]:
    return {"probabilities": problem.settings.n_clusters * problem.sweeper.blocks.dtype.itemsize}


@dataclass(frozen=True, kw_only=True)
class Soft(Progress):
    phase = "soft"
    is_prelude = True

    masses: Array
    length: float | None = None
    soft_share: float = 1.0

    @classmethod
    def start(cls, problem: Problem) -> Self:
        settings, moments = problem.settings, problem.moments
        draw = partial(_random_rows, n_clusters=settings.n_clusters, seed=settings.seed, moments=moments)
        state, sums = problem.sweeper.advance("start", draw, None, _row_bytes(problem))
        centers = sums.centers(moments, moments.mean)
        return cls(centers=centers, objective=sums.objective(moments), state=state, masses=sums.masses)

    def step(self, problem: Problem) -> Self:
        sweeper, moments, length = problem.sweeper, problem.moments, None
        if self.soft_share > 1 - _NEARLY_ALL:
            fraction = _FRACTION_BEFORE_RELOCATION if problem.settings.relocate else _FRACTION
            fraction *= np.exp2(max(self.iteration - _UNHURRIED_STEPS, 0) / 5)
            search = partial(_breakpoints, centers=self.centers, moments=moments)
            length = sweeper.summarize("breakpoints", search, self.state).step_passing(fraction)
        if length is None or self.iteration >= 1.5 * _UNHURRIED_STEPS:
            # What follows releases every negative multiplier at once. That also breaks any tie.
            return self.but(is_over=True, state=None)
        project = partial(_step_rows, centers=self.centers, moments=moments, step=length)
        state, taken = sweeper.advance("project", project, self.state, _row_bytes(problem))
        return self.stepped(
            state=state,
            centers=taken.sums.centers(moments, self.centers),
            masses=taken.sums.masses,
            objective=taken.sums.objective(moments),
            length=length / moments.spread**2,
            soft_share=taken.n_soft / moments.n_rows,
        )

    def event(self) -> Iteration:
        sizes = tuple(self.masses.tolist())
        return Iteration(self.phase, self.iteration, self.objective, sizes, self.length, self.soft_share)

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers, self.objective, self.state if self.soft_share > 0 else None)
