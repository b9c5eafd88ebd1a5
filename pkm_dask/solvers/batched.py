"""The soft phase of the default solver: each step activates a share of all remaining constraints."""

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Arrays
from pkm_dask.kernels import soft
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.solvers.progress import Phase, Problem, Progress, Purpose, sizes_of

# Short steps keep more of the paper's robustness to the start. Relocation makes up for long ones.
_FRACTION = 0.1
_FRACTION_BEFORE_RELOCATION = 0.35
_NEARLY_ALL = 0.95
# Past this many steps the share grows, so that rows which keep re-entering cannot hold up the end.
_UNHURRIED_STEPS = 60


def _random_rows(
    block: Block, *, n_clusters: int, seed: int, moments: Moments
) -> tuple[Arrays, soft.SoftSums]:
    P = soft.random_probabilities(len(block.X), n_clusters, block.X.dtype, block.rng(seed, Purpose.START))
    return {"probabilities": P}, soft.soft_sums(block.X, block.weights, P, moments)


def _breakpoints(block: Block, state: Arrays, *, centers: Array, moments: Moments) -> soft.Breakpoints:
    return soft.breakpoints_of(block.X, state["probabilities"], centers, moments)


def _step_rows(
    block: Block, state: Arrays, *, centers: Array, moments: Moments, step: float
) -> tuple[Arrays, soft.SoftStep]:
    P, summary = soft.take_step(block.X, block.weights, state["probabilities"], centers, moments, step)
    return {"probabilities": P}, summary


def _row_bytes(problem: Problem) -> dict[str, int]:
    return {"probabilities": problem.settings.n_clusters * problem.sweeper.blocks.dtype.itemsize}


def start(problem: Problem, progress: Progress) -> Progress:
    settings, moments = problem.settings, problem.moments
    state, sums = problem.sweeper.advance(
        "start", _random_rows, None, _row_bytes(problem),
        n_clusters=settings.n_clusters, seed=settings.seed, moments=moments,
    )  # fmt: skip
    return progress.but(
        phase=Phase.SOFT,
        state=state,
        centers=sums.centers(moments, moments.mean),
        objective=sums.objective(moments),
        soft_share=1.0,
    )


def step(problem: Problem, progress: Progress) -> Progress:
    sweeper, moments, centers = problem.sweeper, problem.moments, progress.centers
    length = None
    if progress.soft_share > 1 - _NEARLY_ALL:
        fraction = _FRACTION_BEFORE_RELOCATION if problem.settings.relocate else _FRACTION
        fraction *= np.exp2(max(progress.iteration - _UNHURRIED_STEPS, 0) / 5)
        found = sweeper.summarize(
            "breakpoints", _breakpoints, progress.state, centers=centers, moments=moments
        )
        length = found.step_passing(fraction)
    if length is None or progress.iteration >= 1.5 * _UNHURRIED_STEPS:
        # Release every negative multiplier at once and step to the end. That also breaks any tie.
        return progress.but(phase=Phase.VERTEX, state=None)
    state, taken = sweeper.advance(
        "project",
        _step_rows,
        progress.state,
        _row_bytes(problem),
        centers=centers,
        moments=moments,
        step=length,
    )
    return progress.stepped(
        state=state,
        centers=taken.sums.centers(moments, centers),
        sizes=sizes_of(taken.sums.masses),
        objective=taken.sums.objective(moments),
        step=length / moments.spread**2,
        soft_share=taken.n_soft / moments.n_rows,
    )
