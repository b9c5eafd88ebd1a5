"""The soft phase of the default solver: each step activates a share of all remaining constraints.

A step passes 0.1 of the remaining constraints, which keeps more of the paper's robustness to the start, or
0.35 if relocation will follow. The phase ends once 95% of the rows are at a vertex, or likewise 75%. The
random P is drawn again from its seed instead of stored, and after it only the free entries are kept.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.soft import SoftSums, random_probabilities
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import BlockFunction, StepResult
from pkm_dask.kernels.soft.projected_step import SparseP, index_type, take_step
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.descent import Vertex
from pkm_dask.solvers.phase import Outcome, Phase, Prelude, Problem, Terms

# Short steps keep more of the paper's robustness to the start. Relocation makes up for long ones.
_FRACTION = 0.1
_FRACTION_BEFORE_RELOCATION = 0.35
_LEFT_SOFT, _LEFT_SOFT_BEFORE_RELOCATION = 0.05, 0.25
# Past this many steps the share grows, so that many clusters cannot hold up the end.
_UNHURRIED_STEPS = 60
_SAMPLED_ROWS = 512
# A step of exactly a breakpoint would leave the rounding of its entry.
_OVERSHOOT = 1.05


@dataclass(frozen=True)
class SoftRows:
    """A few rows that are not at a vertex. Their breakpoints stand for those of all."""

    X: Array
    P: Array

    def __add__(self, other: "SoftRows") -> "SoftRows":
        return SoftRows(np.concatenate([self.X, other.X]), np.concatenate([self.P, other.P]))

    def step_passing(self, fraction: float, centers: Array, moments: Moments) -> float | None:
        """The step that passes this share of the constraints that remain; None if d = 0."""
        offsets, free = (centers - moments.mean) / moments.spread, self.P > 0
        gradient = np.square(offsets).sum(axis=1) - 2 * ((self.X - moments.mean) / moments.spread) @ offsets.T
        gradient -= gradient.min(axis=1, where=free, initial=np.inf, keepdims=True)
        descent = (gradient - gradient.mean(axis=1, where=free, keepdims=True)) * free
        breakpoints = np.sort(self.P[descent > 0] / descent[descent > 0])
        if not len(breakpoints):
            return None
        wanted = np.clip(np.ceil(fraction * (free.sum() - len(free))), 1, len(breakpoints))
        return min(_OVERSHOOT * float(breakpoints[int(wanted) - 1]), 1e30)


@dataclass(frozen=True)
class _Taken(Additive):
    sums: SoftSums
    n_soft: int
    n_entries: int
    sample: SoftRows


def _probabilities(block: Block, settings: Settings) -> SparseP:
    if block.state:
        return SparseP(**block.state)
    # The random P is never stored, since its seed gives it again.
    rng = block.rng(settings.seed, Purpose.START)
    return SparseP.full(random_probabilities(len(block.X), settings.n_clusters, block.X.dtype, rng))


def _step_rows(
    block: Block, *, terms: Terms, centers: Array, step: float, turn: int, share: float
) -> StepResult[_Taken]:
    settings, moments = terms.settings, terms.moments
    P, sums = take_step(block.X, block.weights, _probabilities(block, settings), centers, moments, step)
    soft, rng = np.flatnonzero(P.counts > 1), block.rng(settings.seed, Purpose.BREAKPOINTS, turn)
    drawn = soft[rng.choice(len(soft), rng.binomial(len(soft), min(share, 1)), replace=False)]
    sample = SoftRows(block.X[drawn], P.dense(len(centers), drawn))
    return StepResult(P._asdict(), _Taken(sums, len(soft), len(P.entry_values), sample))


def _summary_of(block: Block, *, function: BlockFunction[StepResult[_Taken]]) -> _Taken:
    return function(block).summary


def _dense_rows(block: Block, *, settings: Settings) -> StepResult[int]:
    return StepResult({"probabilities": _probabilities(block, settings).dense(settings.n_clusters)}, 0)


@dataclass(frozen=True, kw_only=True)
class Soft(Prelude):
    name = "soft"

    next_length: float | None = None
    """In units of the spread. None if there is no step left to take."""
    density: float = 1.0
    """The share of the entries of P that are above zero."""

    @classmethod
    def start(cls, problem: Problem) -> Self:
        blank = cls(centers=np.tile(problem.moments.mean, (problem.settings.n_clusters, 1)), soft_share=1.0)
        draw = partial(_summary_of, function=blank._step_function(problem))
        return blank._after(problem.sweeper.summarize("start", draw), problem)

    def step(self, problem: Problem) -> Self:
        if self.next_length is None:
            # What follows releases every negative multiplier at once. That also breaks any tie.
            return self.but(is_over=True, state=None)
        n_clusters, sweeper = len(self.centers), problem.sweeper
        n_entries, index_bytes = n_clusters * self.density, index_type(n_clusters).itemsize
        sizes = index_bytes, n_entries * index_bytes, n_entries * sweeper.blocks.dtype.itemsize
        row_bytes = dict(zip(SparseP._fields, sizes, strict=True))
        state, taken = sweeper.advance("project", self._step_function(problem), self.state, row_bytes)
        return self.stepped(state=state, length=self.next_length / problem.moments.spread**2)._after(
            taken, problem
        )

    def successor(self, problem: Problem) -> Phase:
        return Vertex.start(self.centers, iteration=self.iteration, precedes_search=problem.plan.relocate)

    def outcome(self, problem: Problem) -> Outcome:
        if self.soft_share == 0 or self.is_over:
            return Outcome(self.centers, self.objective)
        sweeper, dense = problem.sweeper, partial(_dense_rows, settings=problem.settings)
        row_bytes = {"probabilities": len(self.centers) * sweeper.blocks.dtype.itemsize}
        return Outcome(
            self.centers, self.objective, sweeper.advance("expand", dense, self.state, row_bytes)[0]
        )

    def _step_function(self, problem: Problem) -> BlockFunction[StepResult[_Taken]]:
        share, step = (
            _SAMPLED_ROWS / max(self.soft_share * problem.moments.n_rows, 1),
            self.next_length or 0.0,
        )
        return partial(
            _step_rows, terms=problem.terms, centers=self.centers, step=step, turn=self.iteration, share=share
        )

    def _after(self, taken: _Taken, problem: Problem) -> Self:
        moments, relocates, after = (
            problem.moments,
            problem.plan.relocate,
            self.with_sums(taken.sums, problem),
        )
        soft_share, next_length = taken.n_soft / moments.n_rows, None
        left_soft = _LEFT_SOFT_BEFORE_RELOCATION if relocates else _LEFT_SOFT
        if soft_share > left_soft and self.iteration < 1.5 * _UNHURRIED_STEPS:
            fraction = _FRACTION_BEFORE_RELOCATION if relocates else _FRACTION
            fraction *= np.exp2(max(self.iteration - _UNHURRIED_STEPS, 0) / 5)
            with single_threaded_blas():
                next_length = taken.sample.step_passing(fraction, after.centers, moments)
        density = taken.n_entries / (moments.n_rows * len(self.centers))
        return after.but(next_length=next_length, soft_share=soft_share, density=density)
