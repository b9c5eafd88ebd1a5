"""The weighted sample that the start and the relocation work on: its size, and how it is drawn."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.engine.blocks import Arrays, Block, Blocks, as_subset
from pkm_dask.engine.executor import Executor
from pkm_dask.engine.layout import rows_to_outweigh_summary
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.stats.moments import moments_of, squared_lengths
from pkm_dask.settings import Settings
from pkm_dask.solvers.effort import EFFORTS
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.search.breathing import row_cost

_ROWS_PER_CLUSTER = 400
_ROWS_IN_A_PRESAMPLE, _LEAST_SCATTER_SHARE = 6, 0.9
_MAX_SEARCHED_BYTES = 2**26
# Of the average feature, in a sample of sparse rows.
_SIGHTINGS = 16


@dataclass(frozen=True)
class SampleSize:
    needed: int
    """The rows that a search sees, or that a tree cannot do without."""
    drawn: int
    is_for_tree: bool
    """Whether the searches, which make hundreds of passes over their sample, would take too long."""
    is_for_regrouping: bool = False
    """Not if a sample that is large enough for that would be most of the rows."""

    @classmethod
    def of(cls, n_rows: int, blocks: Blocks, settings: Settings) -> "SampleSize":
        """A few hundred rows a cluster, or more where they are cheap; all rows if that is nearly all."""
        effort, n_clusters, n_features = (
            EFFORTS[settings.effort],
            settings.n_clusters,
            len(blocks.feature_names),
        )
        wanted = max(_ROWS_PER_CLUSTER * n_clusters, effort.cheap_rows * 256 // max(n_features, 256))
        fitting = max(_MAX_SEARCHED_BYTES // (sum(blocks.subset_bytes.values()) + 56), 8 * n_clusters)
        if blocks.entries_a_row is not None:
            wanted = max(
                wanted, effort.cheap_rows, int(_SIGHTINGS * n_features / max(blocks.entries_a_row, 1))
            )
        searched = n_rows if n_rows <= min(1.5 * wanted, fitting) else min(wanted, fitting)
        if blocks.is_sparse:
            return cls(searched, searched, False)
        cost = searched * row_cost(n_features, n_clusters, blocks.dtype.itemsize)
        if n_clusters > effort.tree_clusters and cost > effort.dear_pass:
            to_grow, to_regroup = (n_clusters * each for each in effort.tree_rows)
            size = to_regroup if 2 * to_regroup <= n_rows else min(to_grow, n_rows)
            return cls(size // 2, size, True, 2 * to_regroup <= n_rows)
        judging = min(fitting, int(n_rows * effort.judged_share))
        is_worthwhile = judging >= 4 * searched or effort.n_generations
        return cls(searched, max(judging, searched) if is_worthwhile else searched, False)

    def block_rows(self, executor: Executor, n_clusters: int) -> int:
        """A search joins the blocks, so their cut does not reach its bits.

        Threads can share one copy. On a cluster, Dask would run every search where that copy was.
        """
        is_shared = not self.is_for_tree and executor.n_processes() == 1
        return 2 * self.drawn if is_shared else rows_to_outweigh_summary(n_clusters)

    @classmethod
    def of_problem(cls, problem: Problem) -> "SampleSize":
        return cls.of(problem.moments.n_weighted, problem.sweeper.blocks, problem.settings)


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


def draw_sample(problem: Problem) -> Sweeper:
    size, sweeper = SampleSize.of_problem(problem), problem.sweeper
    draw = partial(_draw, size=size.drawn, moments=problem.moments, seed=problem.settings.seed)
    block_rows = size.block_rows(sweeper.executor, problem.settings.n_clusters)
    return sweeper.subset("sample", draw, size.drawn, {}, block_rows)[0]
