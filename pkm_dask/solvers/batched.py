"""The soft phase of the default solver: each step activates a share of all remaining constraints."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import Advanced, Kernel
from pkm_dask.events import Iteration
from pkm_dask.kernels.blas import single_threaded_blas
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.soft import SoftSums, random_probabilities
from pkm_dask.kernels.sparse_step import SoftRows, SparseP, index_type, take_step
from pkm_dask.kernels.summary import Additive
from pkm_dask.settings import Settings
from pkm_dask.solvers.progress import Outcome, Problem, Progress, Purpose

# Short steps keep more of the paper's robustness to the start. Relocation makes up for long ones.
_FRACTION = 0.1
_FRACTION_BEFORE_RELOCATION = 0.35
_LEFT_SOFT, _LEFT_SOFT_BEFORE_RELOCATION = 0.05, 0.25
# Past this many steps the share grows, so that many clusters cannot hold up the end.
_UNHURRIED_STEPS = 60
_SAMPLED_ROWS = 512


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
    block: Block,
    *,
    settings: Settings,
    centers: Array,
    moments: Moments,
    step: float,
    turn: int,
    share: float,
) -> Advanced[_Taken]:
    P, sums = take_step(block.X, block.weights, _probabilities(block, settings), centers, moments, step)
    soft, rng = np.flatnonzero(P.counts > 1), block.rng(settings.seed, Purpose.BREAKPOINTS, turn)
    drawn = soft[rng.choice(len(soft), rng.binomial(len(soft), min(share, 1)), replace=False)]
    sample = SoftRows(block.X[drawn], P.dense(len(centers), drawn))
    return Advanced(P._asdict(), _Taken(sums, len(soft), len(P.entry_values), sample))


def _summary_of(block: Block, *, kernel: Kernel[Advanced[_Taken]]) -> _Taken:
    return kernel(block).summary


def _dense_rows(block: Block, *, settings: Settings) -> Advanced[int]:
    return Advanced({"probabilities": _probabilities(block, settings).dense(settings.n_clusters)}, 0)


@dataclass(frozen=True, kw_only=True)
class Soft(Progress):
    phase = "soft"
    is_prelude = True

    masses: Array
    length: float | None = None
    next_length: float | None = None
    """In units of the spread. None if there is no step left to take."""
    soft_share: float = 1.0
    density: float = 1.0
    """The share of the entries of P that are above zero."""

    @classmethod
    def start(cls, problem: Problem) -> Self:
        n_clusters = problem.settings.n_clusters
        blank = cls(centers=np.tile(problem.moments.mean, (n_clusters, 1)), masses=np.zeros(n_clusters))
        draw = partial(_summary_of, kernel=blank._kernel(problem))
        return blank._after(problem.sweeper.summarize("start", draw), problem)

    def step(self, problem: Problem) -> Self:
        if self.next_length is None:
            # What follows releases every negative multiplier at once. That also breaks any tie.
            return self.but(is_over=True, state=None)
        n_clusters, sweeper = len(self.centers), problem.sweeper
        n_entries, index_bytes = n_clusters * self.density, index_type(n_clusters).itemsize
        sizes = index_bytes, n_entries * index_bytes, n_entries * sweeper.blocks.dtype.itemsize
        row_bytes = dict(zip(SparseP._fields, sizes, strict=True))
        state, taken = sweeper.advance("project", self._kernel(problem), self.state, row_bytes)
        return self.stepped(state=state, length=self.next_length / problem.moments.spread**2)._after(
            taken, problem
        )

    def event(self) -> Iteration:
        sizes = tuple(self.masses.tolist())
        return Iteration(self.phase, self.iteration, self.objective, sizes, self.length, self.soft_share)

    def outcome(self, problem: Problem) -> Outcome:
        if self.soft_share == 0 or self.is_over:
            return Outcome(self.centers, self.objective)
        sweeper, dense = problem.sweeper, partial(_dense_rows, settings=problem.settings)
        row_bytes = {"probabilities": len(self.centers) * sweeper.blocks.dtype.itemsize}
        return Outcome(
            self.centers, self.objective, sweeper.advance("expand", dense, self.state, row_bytes)[0]
        )

    def _kernel(self, problem: Problem) -> Kernel[Advanced[_Taken]]:
        return partial(
            _step_rows, settings=problem.settings, centers=self.centers, moments=problem.moments,
            step=self.next_length or 0.0, turn=self.iteration,
            share=_SAMPLED_ROWS / max(self.soft_share * problem.moments.n_rows, 1),
        )  # fmt: skip

    def _after(self, taken: _Taken, problem: Problem) -> Self:
        moments, next_length = problem.moments, None
        centers, soft_share = taken.sums.centers(moments, self.centers), taken.n_soft / moments.n_rows
        left_soft = _LEFT_SOFT_BEFORE_RELOCATION if problem.settings.relocate else _LEFT_SOFT
        if soft_share > left_soft and self.iteration < 1.5 * _UNHURRIED_STEPS:
            fraction = _FRACTION_BEFORE_RELOCATION if problem.settings.relocate else _FRACTION
            fraction *= np.exp2(max(self.iteration - _UNHURRIED_STEPS, 0) / 5)
            with single_threaded_blas():
                next_length = taken.sample.step_passing(fraction, centers, moments)
        return self.but(
            centers=centers,
            masses=taken.sums.masses,
            objective=taken.sums.objective(moments),
            next_length=next_length,
            soft_share=soft_share,
            density=taken.n_entries / (moments.n_rows * len(centers)),
        )
