"""The sampled start and relocation: draw a weighted sample, and search it in several tasks at once."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.engine.blocks import Arrays, Block, Blocks
from pkm_dask.engine.executor import add_as_tree
from pkm_dask.engine.runs import Advanced
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.moments import Moments, moments_of, squared_lengths
from pkm_dask.kernels.search import Candidate, Search, row_cost
from pkm_dask.solvers.progress import Problem, Purpose
from pkm_dask.solvers.tree import grow_tree
from pkm_dask.solvers.vertex import Vertex

_ROWS_PER_CLUSTER = 400
_MAX_SAMPLE_BYTES = 2**26
_N_SEARCHES = (4, 64)
_LEAST_EFFORT = 2.5e8
_EFFORT_IN_PASSES = 3
_SAMPLES_FOR_A_SEARCH = 40
_EFFORT_IN_SAMPLE_PASSES = (60, 160)
_JUDGING_TOL = 5e-5
_FEW_CLUSTERS = 128
_DEAR_PASS = 2e7
_ROWS_FOR_A_TREE, _ROWS_TO_REGROUP = 48, 128
_MOST_ROUNDS = 12


def needs_tree(n_rows: int, blocks: Blocks, n_clusters: int) -> bool:
    """Whether the searches, which make hundreds of passes over their sample, would take too long."""
    cost = row_cost(len(blocks.feature_names), n_clusters, blocks.dtype.itemsize)
    return n_clusters > _FEW_CLUSTERS and _search_sizes(n_rows, blocks, n_clusters)[0] * cost > _DEAR_PASS


def sample_sizes(n_rows: int, blocks: Blocks, n_clusters: int) -> tuple[int, int]:
    """The rows that the start cannot do without, and those to draw."""
    if not needs_tree(n_rows, blocks, n_clusters):
        return _search_sizes(n_rows, blocks, n_clusters)
    size = _ROWS_TO_REGROUP * n_clusters
    size = size if 2 * size <= n_rows else min(_ROWS_FOR_A_TREE * n_clusters, n_rows)
    return size // 2, size


def _search_sizes(n_rows: int, blocks: Blocks, n_clusters: int) -> tuple[int, int]:
    """The rows that a search sees, and the rows that judge between the searches.

    A few hundred a cluster, or more where they are cheap; all rows if that is nearly all.
    """
    n_features = len(blocks.feature_names)
    wanted = max(_ROWS_PER_CLUSTER * n_clusters, min(2**15, 2**23 // n_features))
    fitting = max(_MAX_SAMPLE_BYTES // (n_features * blocks.dtype.itemsize + 64), 8 * n_clusters)
    searched = n_rows if n_rows <= min(1.5 * wanted, fitting) else min(wanted, fitting)
    judging = min(fitting, n_rows // 16)
    return searched, judging if judging >= 4 * searched else searched


def draw_rows(
    X: Array,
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
        return {"rows": X[weights > 0], "weights": weights[weights > 0]}
    units = np.ones(X.shape[1]) if units is None else units
    spread = np.sqrt((moments.scatter / units**2).sum() / moments.mass) or 1.0
    chances = squared_lengths(X, moments.mean, 1 / (units * spread))
    chances += 1
    chances *= weights * (size / moments.mass / 2)
    drawn = np.flatnonzero(rng.random(len(X)) < chances)
    return {"rows": X[drawn], "weights": weights[drawn] / np.minimum(chances[drawn], 1)}


def _draw(block: Block, *, size: int, moments: Moments, seed: int) -> Advanced[int]:
    return Advanced(draw_rows(block.X, block.weights, size, moments, block.rng(seed, Purpose.SAMPLE)), 0)


@dataclass(frozen=True)
class _Plan:
    n_clusters: int
    seed: int
    size: int
    budget: float | None
    """None means to descend without relocating."""
    n_weighted: int


def _search(plan: _Plan, index: int, centers: Array | None, blocks: list[Block]) -> Candidate:
    """Each search joins the sample itself. If it were joined once, Dask would run them all where it was."""
    rng = np.random.default_rng([plan.seed, Purpose.SEARCH, index])
    parts: list[Arrays] = [{"rows": block.X, "weights": block.weights} for block in blocks]
    if is_thinned := sum(len(block.X) for block in blocks) > 1.5 * plan.size:
        moments = add_as_tree(moments_of(block.X, block.weights) for block in blocks)
        parts = [draw_rows(block.X, block.weights, plan.size, moments, rng) for block in blocks]
    sample = Block.of_subsets(0, parts)
    search = Search(sample.X, sample.weights, rng, is_whole=len(sample.X) == plan.n_weighted)
    start = search.seed(plan.n_clusters) if centers is None else centers
    found = search.descend(start, 1e-4) if plan.budget is None else search.relocate(start, plan.budget)
    if not is_thinned:
        return found
    # A search flatters its own rows, by more than good local minima differ.
    sample = Block.of_subsets(0, [{"rows": block.X, "weights": block.weights} for block in blocks])
    return Search(sample.X, sample.weights, rng, is_whole=False).descend(found.centers, _JUDGING_TOL)


def regroups_on_all_rows(problem: Problem) -> bool:
    """A sample that is large enough to relocate on would be most of the rows."""
    n_rows, n_clusters = problem.moments.n_weighted, problem.settings.n_clusters
    is_tree = needs_tree(n_rows, problem.sweeper.blocks, n_clusters)
    return bool(problem.settings.relocate) and is_tree and n_rows < 2 * _ROWS_TO_REGROUP * n_clusters


def _from_tree(problem: Problem, sample: Sweeper) -> Array:
    settings = problem.settings
    progress = Vertex.start(
        grow_tree(sample, problem.moments, settings.n_clusters, settings.seed), regroups=True
    )
    if settings.relocate and not regroups_on_all_rows(problem):
        while progress.regroups and not progress.is_over and progress.iteration < _MOST_ROUNDS:
            progress = progress.step(replace(problem, sweeper=sample))
    return progress.centers


def search_sample(problem: Problem, centers: Array | None = None) -> Array:
    """The best centres that the searches find. The first goes on from `centers`; the others start afresh."""
    settings, moments, blocks = problem.settings, problem.moments, problem.sweeper.blocks
    size, drawn = sample_sizes(moments.n_weighted, blocks, settings.n_clusters)
    draw = partial(_draw, size=drawn, moments=moments, seed=settings.seed)
    sample = problem.sample or problem.sweeper.subset("sample", draw, drawn, {})[0]
    if needs_tree(moments.n_weighted, blocks, settings.n_clusters):
        return _from_tree(problem, sample)
    # A better start saves passes over all the rows, so more rows justify longer searches, and then more.
    samples = moments.n_weighted / size
    passes = np.clip(_EFFORT_IN_PASSES * samples, *_EFFORT_IN_SAMPLE_PASSES)
    effort = max(
        _LEAST_EFFORT, passes * size * row_cost(len(moments.mean), settings.n_clusters, blocks.dtype.itemsize)
    )
    relocates = settings.relocate and settings.n_clusters > 1
    plan = _Plan(settings.n_clusters, settings.seed, size, effort if relocates else None, moments.n_weighted)
    count = (
        int(np.clip(samples / _SAMPLES_FOR_A_SEARCH // 2 * 2, *_N_SEARCHES)) if relocates else _N_SEARCHES[0]
    )
    searches = [partial(_search, plan, index, None if index else centers) for index in range(count)]
    best: Candidate = sample.executor.merge("search", sample.with_all("search", searches))
    return best.centers
