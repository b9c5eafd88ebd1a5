"""The start for many clusters: about sqrt(K) regions, each of which is then clustered on its own."""

import math
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Arrays, Block
from pkm_dask.engine.executor import Handle, Task, groups_of
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.stretches import fits_on_each
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.solvers.effort import row_cost
from pkm_dask.solvers.kmeans.coarse import coarse_centers
from pkm_dask.solvers.kmeans.descent import Vertex
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.sampling import thinned
from pkm_dask.solvers.search.searching import Searching

_ROWS_PER_REGION = 256
_TOP_STEPS, _LEAF_STEPS = 10, 5
_TASK_BYTES = 2**26
# Each task has to fetch rows from every worker that holds some.
_MOST_TASKS, _LEAST_TASK_SECONDS = 32, 0.02


def _regions(count: int, seed: int, runs: list[list[Arrays]]) -> Array:
    sample = Block.of_subsets(0, [part for run in runs for part in run])
    with single_threaded_blas():
        return coarse_centers(
            sample.X, sample.weights, count, _TOP_STEPS, np.random.default_rng([seed, Purpose.TREE])
        )


def _locate(block: Block, *, regions: Array) -> StepResult[Array]:
    """The summary is each region's error, mass and rows."""
    labels, squares, _ = nearest_centers(block.X, regions)
    sums = [
        np.bincount(labels, each, len(regions)) for each in (block.weights * squares, block.weights, None)
    ]
    return StepResult({"region": labels}, np.array(sums))


def _needs(errors: Array, scatter: float) -> Array:
    """Errors fall as k^(-2 / d), and the regions show what d is. The best k is then error^(d / (d + 2))."""
    slope = np.log(max(scatter / errors.sum(), 1)) / np.log(len(errors)) if errors.sum() else 0
    return (errors / (errors.max() or 1)) ** (1 / (1 + min(slope, 2)))


def _shares(needs: Array, n_rows: Array, n_clusters: int) -> Array:
    """The centres of each region, in proportion to its need as far as its rows allow."""
    wanted = needs + 1e-9
    least, most = (
        np.minimum(n_rows, 1),
        np.maximum(n_rows, n_clusters * (n_rows > 0) * (n_rows.sum() < n_clusters)),
    )
    low, high = 0.0, 1e10 * n_clusters
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.clip(middle * wanted, least, most).sum() < n_clusters else (low, middle)
        )
    ends = np.round(np.cumsum(np.clip(high * wanted, least, most))).astype(int)
    return np.diff(np.minimum(ends, n_clusters), prepend=0)


def _dealt_evenly(work: Array, n_tasks: int) -> Array:
    """A task for each region: the largest first, each to the task that has the least so far."""
    tasks, loads = np.empty(len(work), int), np.zeros(n_tasks)
    for region in np.argsort(-work):
        tasks[region] = loads.argmin()
        loads[tasks[region]] += work[region]
    return tasks


def _located(block: Block, rows: Array | slice = slice(None)) -> Arrays:
    return {"rows": block.X[rows], "weights": block.weights[rows], "region": block.state["region"][rows]}


def _route(block: Block, *, tasks: Array, n_tasks: int) -> list[Arrays]:
    return [_located(block, np.flatnonzero(tasks[block.state["region"]] == task)) for task in range(n_tasks)]


def _picked(task: int, run: list[list[Arrays]]) -> list[Arrays]:
    return list(map(itemgetter(task), run))


def _leaves(counts: dict[int, int], seed: int, runs: list[list[Arrays]]) -> dict[int, Array]:
    parts, found = [part for run in runs for part in run], {}
    with single_threaded_blas():
        for region, count in counts.items():
            X, weights = (
                frozen(np.concatenate([part[name][part["region"] == region] for part in parts]))
                for name in ("rows", "weights")
            )
            found[region] = coarse_centers(
                X, weights, count, _LEAF_STEPS, np.random.default_rng([seed, Purpose.TREE, region + 1])
            )
    return found


def _leaves_among_all(counts: dict[int, int], seed: int, blocks: list[Block]) -> dict[int, Array]:
    return _leaves(counts, seed, [list(map(_located, blocks))])


def _start_leaves(
    sample: Sweeper, state: State, counts: Array, n_rows: Array, seed: int
) -> list[Handle[dict[int, Array]]]:
    """Each task gets all of a small sample. A larger one is sorted out first, which takes many more tasks."""
    executor, is_whole = sample.executor, bool(sample.cache.held) and fits_on_each(sample)
    blocks = sample.blocks
    costs = [row_cost(len(blocks.feature_names), count, blocks.dtype.itemsize) for count in counts.tolist()]
    seconds = 1e-9 * _LEAF_STEPS * n_rows * costs
    worthwhile = min(sample.n_threads, _MOST_TASKS, math.ceil(seconds.sum() / _LEAST_TASK_SECONDS))
    n_tasks = min(max(worthwhile, 0 if is_whole else blocks.nbytes // _TASK_BYTES, 1), len(counts))
    tasks = _dealt_evenly(seconds, n_tasks)
    shares = [
        {region: int(counts[region]) for region in np.flatnonzero((tasks == task) & (counts > 0)).tolist()}
        for task in range(n_tasks)
    ]
    if is_whole:
        return sample.with_all("leaves", [partial(_leaves_among_all, share, seed) for share in shares], state)
    routed = sample.start("route", partial(_route, tasks=tasks, n_tasks=n_tasks), state)
    picks = executor.map(
        "pick", [Task(partial(_picked, task), {"run": run}) for task in range(n_tasks) for run in routed]
    )
    pairs = zip(shares, groups_of(len(routed), picks), strict=True)
    return executor.map(
        "leaves", [Task(partial(_leaves, share, seed), {"runs": runs}) for share, runs in pairs]
    )


def grow_tree(sample: Sweeper, moments: Moments, n_clusters: int, seed: int, by_mass: bool = False) -> Array:
    """Each region has chance of its own, so how they are shared among tasks does not change the result.

    Regions get centres by their error, or `by_mass`.
    """
    executor, n_regions = sample.executor, max(round(n_clusters**0.5), 2)
    some = thinned(sample, _ROWS_PER_REGION * n_regions, seed)
    (regions,) = executor.gather(
        executor.map("regions", [Task(partial(_regions, n_regions, seed), {"runs": some})])
    )
    state, (errors, masses, n_rows) = sample.advance(
        "locate", partial(_locate, regions=regions), None, {"region": 4}
    )
    counts = _shares(
        masses / masses.max() if by_mass else _needs(errors, moments.total_scatter), n_rows, n_clusters
    )
    leaves = executor.gather(_start_leaves(sample, state, counts, n_rows, seed))
    found = {region: centers for some in leaves for region, centers in some.items()}
    return np.concatenate([found[region] for region in sorted(found)])


@dataclass(frozen=True, kw_only=True)
class Tree(Searching):
    """Grows the tree, and then merges and splits its clusters in rounds of descent on the sample."""

    name = "tree"

    descent: Vertex | None = None

    def step(self, problem: Problem) -> Self:
        sample, settings, plan = problem.drawn_sample, problem.settings, problem.plan
        if self.descent is None:
            grown = grow_tree(sample, problem.moments, settings.n_clusters, settings.seed, settings.balance)
            first = Vertex.start(problem.geometry.constrain(grown), iteration=1, merges=True)
            # Merges and splits would make the sizes less equal again.
            is_over = settings.balance or not plan.tree_rounds
            return self.turned(problem, centers=first.centers, descent=first, is_over=is_over)
        on_sample = replace(problem, sweeper=sample, plan=replace(plan, working_rows=None))
        after = self.descent.step(on_sample).but(state=None)
        is_over = after.is_over or self.turn == plan.tree_rounds or not (after.merges or plan.trusts_sample)
        return self.turned(
            problem, centers=after.centers, objective=after.objective, descent=after, is_over=is_over
        )
