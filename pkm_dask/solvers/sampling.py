"""The weighted sample that the start and the relocation work on.

It has more rows where they are cheap, and at most 64 MiB unless that is under 8 rows a cluster. Each block
draws during the survey, unless a few hold most of the weight. On large data each search sees a part of a
larger sample, all of which judges between them. A few very wide rows are searched in their own span.
"""

from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.engine.blocks import Arrays, Block, as_subset
from pkm_dask.engine.executor import Handle, S, Task
from pkm_dask.engine.layout import rows_to_outweigh_summary
from pkm_dask.engine.runs import BlockFunction, StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.kernels.stats.moments import moments_of, squared_lengths
from pkm_dask.solvers.kmeans.coarse import coarse_centers
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.plan import Plan

_ROWS_IN_A_PRESAMPLE, _LEAST_SCATTER_SHARE = 6, 0.9
_COARSE_CENTERS = 32


def draw_rows(
    X: Matrix,
    weights: Array,
    size: float,
    moments: Moments,
    rng: np.random.Generator,
    units: Array | None = None,
) -> Arrays:
    """Half by weight and half by squared distance from the mean, so that small far clusters are in it.

    `size` is for all the rows that `moments` describe, of which these may be some.
    """
    if size >= moments.n_weighted:
        return as_subset(X[weights > 0], weights[weights > 0])
    units = np.ones(X.shape[1]) if units is None else units
    spread = np.sqrt((moments.scatter / units**2).sum() / moments.mass) or 1.0
    chances = squared_lengths(X, moments.mean, 1 / (units * spread))
    chances += 1
    chances *= weights * (size / moments.mass / 2)
    drawn = np.flatnonzero(rng.random(len(X)) < chances)
    return as_subset(X[drawn], weights[drawn] / np.minimum(chances[drawn], 1))


def presample(
    block: Block, size: float, moments: Moments, rng: np.random.Generator
) -> tuple[Array, Array, Moments]:
    """A few rows to draw from, which saves measuring them all. All, if the few lack the block's scatter.

    A far group that they had missed would show in that.
    """
    X, weights, count = block.X, block.weights, int(_ROWS_IN_A_PRESAMPLE * size)
    if 0 < count < moments.n_weighted / 8:
        rows = np.sort(rng.choice(len(X), count, replace=False))
        some = frozen(X[rows]), frozen(weights[rows] * (len(X) / count))
        if (seen := moments_of(*some)).total_scatter > _LEAST_SCATTER_SHARE * moments.total_scatter:
            return *some, seen
    return X, weights, moments


def joined(blocks: list[Block]) -> Block:
    return Block.of_subsets(0, [as_subset(block.rows, block.weights) for block in blocks])


def _draw(block: Block, *, size: int, moments: Moments, seed: int) -> StepResult[int]:
    return StepResult(draw_rows(block.rows, block.weights, size, moments, block.rng(seed, Purpose.SAMPLE)), 0)


def sample_of(
    sweeper: Sweeper, name: str, draw: BlockFunction[StepResult[S]], plan: Plan, n_clusters: int
) -> tuple[Sweeper, S]:
    """Sweep with a function that draws the plan's sample.

    A search joins the blocks, so their cut does not reach its bits. Threads can share one copy. On a cluster,
    Dask would run every search where that copy was.
    """
    size, is_shared = plan.sample_rows or 0, plan.search != "tree" and sweeper.executor.n_processes() == 1
    return sweeper.subset(
        name, draw, size, {}, 2 * size if is_shared else rows_to_outweigh_summary(n_clusters)
    )


def draw_sample(problem: Problem) -> Sweeper:
    plan, settings = problem.plan, problem.settings
    draw = partial(_draw, size=plan.sample_rows or 0, moments=problem.moments, seed=settings.seed)
    return sample_of(problem.sweeper, "sample", draw, plan, settings.n_clusters)[0]


def _some(block: Block, *, share: float, seed: int) -> Arrays:
    drawn = block.rng(seed, Purpose.TREE).random(len(block.X)) < share
    return as_subset(block.X[drawn], block.weights[drawn])


def thinned(sample: Sweeper, n_rows: float, seed: int) -> list[Handle[list[Arrays]]]:
    """About so many of its rows, left on the workers."""
    return sample.start("thin", partial(_some, share=n_rows / sample.blocks.n_rows, seed=seed))


def _explained(seed: int, runs: list[list[Arrays]]) -> float:
    rows = Block.of_subsets(0, [part for run in runs for part in run])
    with single_threaded_blas():
        centers = coarse_centers(
            rows.X, rows.weights, _COARSE_CENTERS, 3, np.random.default_rng([seed, Purpose.TREE])
        )
        error = rows.weights @ nearest_centers(rows.X, centers).squared_distances
    return float(1 - error / (moments_of(rows.X, rows.weights).total_scatter or np.inf))


def explained_share(sample: Sweeper, seed: int) -> float:
    """Of the variance, by a few coarse centres. It is low for most embeddings."""
    task = Task(partial(_explained, seed), {"runs": thinned(sample, 64 * _COARSE_CENTERS, seed)})
    return sample.executor.gather(sample.executor.map("regions", [task]))[0]
