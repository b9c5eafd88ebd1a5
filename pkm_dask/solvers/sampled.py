"""The sampled start and relocation: draw a weighted sample, and search it in several tasks at once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.executor import Task
from pkm_dask.kernels.blas import single_threaded_blas
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.nearest import nearest_centers
from pkm_dask.kernels.search import Candidate, Search, row_cost
from pkm_dask.solvers.progress import Problem, Purpose

_ROWS_PER_CLUSTER = 400
_MAX_SAMPLE_BYTES = 2**26
_N_SEARCHES = 4
_LEAST_EFFORT = 2.5e8
_EFFORT_IN_PASSES = 3
_EFFORT_IN_SAMPLE_PASSES = (60, 1000)


def sample_size(n_rows: int, n_features: int, itemsize: int, n_clusters: int) -> int:
    """A few hundred rows a cluster, or more where they are cheap; all rows if that is nearly all."""
    wanted = max(_ROWS_PER_CLUSTER * n_clusters, min(2**15, 2**23 // n_features))
    fitting = max(_MAX_SAMPLE_BYTES // (n_features * itemsize + 64), 8 * n_clusters)
    return n_rows if n_rows <= min(1.5 * wanted, fitting) else min(wanted, fitting)


def _draw_rows(block: Block, *, size: int, moments: Moments, seed: int) -> tuple[Array, Array]:
    """Half by weight and half by squared distance from the mean, so that small far clusters are in it."""
    X, weights = block.X, block.weights
    if size >= moments.n_weighted:
        return X[weights > 0], weights[weights > 0]
    distances = nearest_centers(X, moments.mean[None]).squared_distances
    shares = weights / moments.mass * (1 + distances / moments.spread**2) / 2
    chances = np.minimum(size * shares, 1)
    drawn = np.flatnonzero(block.rng(seed, Purpose.SAMPLE).random(len(X)) < chances)
    return X[drawn], weights[drawn] / chances[drawn]


@dataclass(frozen=True)
class _Plan:
    n_clusters: int
    seed: int
    budget: float | None
    """None means to descend without relocating."""
    is_whole: bool


def _search(plan: _Plan, index: int, centers: Array | None, parts: list[tuple[Array, Array]]) -> Candidate:
    """Each search joins the sample itself. If it were joined once, Dask would run them all where it was."""
    rows, weights = map(np.concatenate, zip(*parts, strict=True))
    rng = np.random.default_rng([plan.seed, Purpose.SEARCH, index])
    search = Search(rows, weights, rng, is_whole=plan.is_whole)
    with single_threaded_blas():
        start = search.seed(plan.n_clusters) if centers is None else centers
        return search.descend(start, 1e-4) if plan.budget is None else search.relocate(start, plan.budget)


def search_sample(problem: Problem, centers: Array | None = None) -> Array:
    """The best centres that the searches find. The first goes on from `centers`; the others start afresh."""
    settings, n_rows, n_features = problem.settings, problem.moments.n_weighted, len(problem.moments.mean)
    itemsize = problem.sweeper.blocks.dtype.itemsize
    size = sample_size(n_rows, n_features, itemsize, settings.n_clusters)
    cost = row_cost(n_features, settings.n_clusters, itemsize)
    # A better start saves passes over all the rows, so more rows justify a longer search.
    passes = np.clip(_EFFORT_IN_PASSES * n_rows / size, *_EFFORT_IN_SAMPLE_PASSES)
    budget = (
        max(_LEAST_EFFORT, passes * size * cost) if settings.relocate and settings.n_clusters > 1 else None
    )
    plan = _Plan(settings.n_clusters, settings.seed, budget, size >= n_rows)
    draw = partial(_draw_rows, size=size, moments=problem.moments, seed=settings.seed)
    parts, executor = problem.sweeper.start("sample", draw), problem.sweeper.executor
    tasks = [
        Task(partial(_search, plan, index, None if index else centers), {"parts": parts})
        for index in range(_N_SEARCHES)
    ]
    best: Candidate = executor.merge("search", executor.map("search", tasks))
    return best.centers
