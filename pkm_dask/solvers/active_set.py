"""The paper's solvers, `agp`, `msagp` and `fmsagp`: one constraint changes in an iteration."""

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Arrays
from pkm_dask.kernels import active_set as kernels
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.nearest import nearest_centers
from pkm_dask.kernels.soft import SoftSums, random_probabilities, soft_sums
from pkm_dask.solvers.model import one_hot
from pkm_dask.solvers.progress import Phase, Problem, Progress, Purpose, after_descent, sizes_of
from pkm_dask.solvers.refill import refill

ENTRY_BYTES = 20


def _first_rows(
    block: Block, *, centers: Array | None, n_clusters: int, seed: int, moments: Moments, fast: bool
) -> tuple[Arrays, SoftSums]:
    if centers is None:
        P = random_probabilities(len(block.X), n_clusters, np.float64, block.rng(seed, Purpose.START))
    else:
        P = one_hot(nearest_centers(block.X, centers).labels, np.arange(n_clusters), np.float64)
    return kernels.start_from(P, fast=fast)._asdict(), soft_sums(block.X, block.weights, P, moments)


def _iterate(
    block: Block, state: Arrays, *, mean: Array, centers: Array, step: float, release: Array | None
) -> tuple[Arrays, kernels.Survey]:
    entry = (kernels.NO_ROW, kernels.NO_ROW)
    if release is not None and release[0] == block.index:
        entry = (int(release[1]), int(release[2]))
    after, survey = kernels.iterate_block(
        block.X, block.weights, mean, centers, kernels.Iterate(**state), step, entry, block.index
    )
    return after._asdict(), survey


def _lowest_multiplier(block: Block, state: Arrays, *, centers: Array, floor: float) -> kernels.Multiplier:
    value, row, column = kernels.lowest_multiplier(block.X, state["probabilities"], np.array(centers), floor)
    return kernels.Multiplier(value, block.index, row, column)


def _row_bytes(problem: Problem) -> dict[str, int]:
    n_clusters = problem.settings.n_clusters
    return {"probabilities": 8 * n_clusters, "direction": 8 * n_clusters, "free": 4 * n_clusters}


def start(problem: Problem, progress: Progress, centers: Array | None) -> Progress:
    """From a random P, or from the vertex of the given centres."""
    settings, moments = problem.settings, problem.moments
    state, sums = problem.sweeper.advance(
        "start", _first_rows, None, _row_bytes(problem), centers=centers, n_clusters=settings.n_clusters,
        seed=settings.seed, moments=moments, fast=settings.solver == "fmsagp",
    )  # fmt: skip
    return _moved_to(sums, moments, progress.but(centers=moments.mean if centers is None else centers)).but(
        phase=Phase.ACTIVE_SET, state=state, settled=np.zeros((settings.n_clusters, len(moments.mean) + 1))
    )


def _moved_to(sums: SoftSums, moments: Moments, progress: Progress) -> Progress:
    return progress.but(
        centers=sums.centers(moments, progress.centers),
        objective=sums.objective(moments),
        sizes=sizes_of(sums.masses),
    )


def _without_residue(sums: SoftSums, moments: Moments) -> SoftSums:
    """The mass of a cluster that has just emptied is the rounding of a subtraction."""
    filled = sums.masses > 1e-14 * moments.mass
    return SoftSums(sums.sums * filled[:, None], sums.masses * filled)


def catch_up(problem: Problem, progress: Progress) -> tuple[Progress, kernels.Survey]:
    """Let P take the step that is due, release what is to be released, and find the next direction."""
    state, survey = problem.sweeper.advance(
        "project", _iterate, progress.state, _row_bytes(problem), mean=problem.moments.mean,
        centers=progress.centers, step=progress.step if progress.step_is_due else 0.0,
        release=progress.release,
    )  # fmt: skip
    settled = progress.settled + np.column_stack([survey.settling.sums, survey.settling.masses])
    soft_share = survey.n_soft / problem.moments.n_rows
    return progress.but(
        state=state, settled=settled, release=None, step_is_due=False, soft_share=soft_share
    ), survey


def step(problem: Problem, before: Progress) -> Progress:
    settings, moments = problem.settings, problem.moments
    progress, survey = catch_up(problem, before)
    assert progress.settled is not None
    sums = survey.moving + SoftSums(progress.settled[:, :-1], progress.settled[:, -1])

    if before.release is not None and before.release[2] == kernels.NO_ROW:
        # Breaking the tie moved a row, so the direction just found is out of date.
        return _moved_to(_without_residue(sums, moments), moments, progress).stepped(step=None)
    if np.isfinite(survey.max_step):
        length = min(settings.step_size, survey.max_step) if settings.solver == "agp" else survey.max_step
        sums += SoftSums(length * survey.rates.sums, length * survey.rates.masses)
        return _moved_to(_without_residue(sums, moments), moments, progress).stepped(
            step=length, step_is_due=True
        )
    if survey.first_soft is not None:
        return progress.but(release=np.array([*survey.first_soft, kernels.NO_ROW]))

    centers = refill(problem, progress.centers, progress.sizes[:, 0] == 0, moments.resolution)
    lowest = problem.sweeper.summarize(
        "multipliers", _lowest_multiplier, progress.state, centers=centers, floor=moments.resolution**2
    )
    if lowest.value == 0:
        return after_descent(problem, progress)
    return progress.but(centers=centers, release=np.array([lowest.block, lowest.row, lowest.column]))
