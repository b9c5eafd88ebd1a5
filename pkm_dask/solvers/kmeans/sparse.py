"""The default solver on sparse rows: searches of a sample, and a descent that sends only changes of sums."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import SparseRows, sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.events import Iteration
from pkm_dask.kernels.assign.lloyd import UNASSIGNED
from pkm_dask.kernels.sparse.hartigan import Sums, choose_at_once
from pkm_dask.kernels.sparse.nearest import nearest_to
from pkm_dask.solvers.kmeans.refill import refill
from pkm_dask.solvers.phase import Outcome, Phase, Problem
from pkm_dask.solvers.sampling import SampleSize, joined
from pkm_dask.solvers.search.multi_start import Searching
from pkm_dask.solvers.search.sparse_breathing import SparseSearch, sparse_row_cost

# From a random start, many rows move before J shows it.
_SETTLED_SHARE = 0.05


def _sum_of_squares(problem: Problem) -> float:
    moments = problem.moments
    return moments.total_scatter + moments.mass * float(np.square(moments.mean).sum())


def _table_type(problem: Problem) -> np.dtype[Any]:
    """Sparse rows cannot be centred, so float32 is too coarse for the sums of rows that lie far from zero."""
    is_near = _sum_of_squares(problem) < 10 * problem.moments.total_scatter
    return problem.sweeper.blocks.dtype if is_near and problem.tol else np.dtype(np.float64)


def _sparse(block: Block) -> SparseRows:
    assert isinstance(block.values, SparseRows)
    return block.values


@dataclass(frozen=True)
class _Change(Additive):
    sums: Any
    """(K, D), sparse."""
    sizes: Array
    """(K, 2): of the mass, and of the count of rows with weight."""
    n_moved: int

    @classmethod
    def between(cls, block: Block, before: Array, after: Array, n_clusters: int) -> "_Change":
        weights = block.weights
        moved = np.flatnonzero((before != after) & (weights > 0))
        sums, sizes = 0, np.zeros((n_clusters + 1, 2))
        for labels, sign in ((after[moved], 1), (before[moved], -1)):
            sums = sums + sums_by_label(block.values[moved], labels, sign * weights[moved], n_clusters)
            for column, amounts in enumerate((weights[moved], None)):
                sizes[:, column] += sign * np.bincount(labels + 1, amounts, n_clusters + 1)
        return cls(sums, sizes[1:], len(moved))


def _search(
    blocks: list[Block],
    *,
    n_clusters: int,
    seed: list[int],
    budget: float | None,
    start: Array | None,
    **options: Any,
) -> tuple[float, _Change]:
    sample = joined(blocks)
    search = SparseSearch(_sparse(sample), sample.weights, np.random.default_rng(seed), **options)
    found = search.descend(None if start is None else nearest_to(sample.values, start).labels, n_clusters)
    found = found if budget is None else search.relocate(found, n_clusters, budget)
    nowhere = np.full(len(sample.values), UNASSIGNED)
    return found.objective, _Change.between(sample, nowhere, found.choices.labels, n_clusters)


@dataclass(frozen=True, kw_only=True)
class SparseSearching(Searching):
    phase = "sparse-search"

    @property
    def has_descended(self) -> bool:
        """A sample has seen too few of the features for its centres to be kept."""
        return False

    def step(self, problem: Problem) -> Self:
        sample, settings, effort, budget = problem.drawn_sample, problem.settings, problem.effort, None
        if settings.relocate and settings.n_clusters > 1:
            cost = sparse_row_cost(sample.blocks.entries_a_row or 0, settings.n_clusters)
            budget = effort.sample_passes[0] * SampleSize.of_problem(problem).needed * cost
            budget = max(budget, effort.least_work) * (1 + effort.n_generations)
        search = partial(
            _search, n_clusters=settings.n_clusters, budget=budget, on_sphere=problem.moments.on_sphere,
            dtype=_table_type(problem),
        )  # fmt: skip
        searches = [
            partial(
                search,
                seed=[settings.seed, Purpose.SEARCH, index],
                start=None if index else self.kept_centers,
            )
            for index in range(max(effort.searches[0] // 2, 2))
        ]
        handles = sample.with_all("search", searches)
        objective, found = min(
            (sample.executor.gather([each])[0] for each in handles), key=lambda pair: pair[0]
        )
        centers, masses = found.sums.toarray(), found.sizes[:, 0]
        centers /= np.where(masses > 0, masses, 1)[:, None]
        return self.but(centers=problem.moments.allowed(centers), objective=objective, turn=1, is_over=True)


def _reassign(block: Block, *, sums: Sums, is_lloyds: bool) -> StepResult[_Change]:
    before = block.state["labels"] if block.state else np.full(len(block.values), UNASSIGNED)
    labels = choose_at_once(_sparse(block), block.weights, before, sums, is_lloyds=is_lloyds)
    return StepResult({"labels": labels}, _Change.between(block, before, labels, len(sums.masses)))


def _random_labels(block: Block, *, n_clusters: int, seed: int) -> StepResult[_Change]:
    labels = block.rng(seed, Purpose.START).integers(n_clusters, size=len(block.values), dtype=np.int32)
    nowhere = np.full(len(labels), UNASSIGNED)
    return StepResult({"labels": labels}, _Change.between(block, nowhere, labels, n_clusters))


@dataclass(frozen=True, kw_only=True)
class SparseVertex(Phase):
    """All rows take Hartigan's moves at once. If that fails to lower J, Lloyd's steps take over."""

    phase = "sparse"

    lengths: Array
    """Each cluster's sum of w x is its centre times this."""
    sizes: Array
    has_failed: bool = False
    moved: int | None = None
    kept_centers: Array | None = None
    kept_objective: float | None = None

    @classmethod
    def start(cls, problem: Problem, centers: Array | None) -> Self:
        """Without centres, from a random vertex: a soft P would make the sums of every block dense."""
        n_clusters, moments = problem.settings.n_clusters, problem.moments
        given = np.zeros((n_clusters, len(moments.mean))) if centers is None else centers
        blank = cls(centers=given, lengths=np.zeros(n_clusters), sizes=np.zeros((n_clusters, 2)))
        if centers is not None:
            return blank
        draw = partial(_random_labels, n_clusters=n_clusters, seed=problem.settings.seed)
        state, change = problem.sweeper.advance("start", draw, None, {"labels": 4})
        return blank._after(change, problem).but(state=state)

    @property
    def is_on_trial(self) -> bool:
        return self.kept_centers is not None

    def step(self, problem: Problem) -> Self:
        is_empty = self.sizes[:, 1] == 0
        centers = refill(problem, self.centers, is_empty & ~is_empty.all())
        is_lloyds, ones = self.has_failed or bool(is_empty.any()), np.ones(len(centers))
        lengths, masses = (ones, ones) if is_lloyds else (self.lengths, self.sizes[:, 0])
        table = np.multiply(centers.T, lengths, out=np.empty(centers.shape[::-1], _table_type(problem)))
        sums = Sums(table, np.square(lengths * lengths_of(centers)), masses, problem.moments.on_sphere)
        reassign = partial(_reassign, sums=sums, is_lloyds=is_lloyds)
        state, change = problem.sweeper.advance("assign", reassign, self.state, {"labels": 4})
        after = self.but(centers=centers)._after(change, problem)
        gain = self.objective - after.objective if change.n_moved else 0.0
        if change.n_moved and gain <= 0 and not is_lloyds:
            return self.stepped(has_failed=True, moved=None)
        is_slow = (
            gain < problem.tol * after.objective and change.n_moved < _SETTLED_SHARE * problem.moments.n_rows
        )
        is_over = gain <= 0 or (is_slow and bool(after.sizes[:, 1].all()))
        return after.stepped(state=None if is_over else state, is_over=is_over, moved=change.n_moved)

    def _after(self, change: _Change, problem: Problem) -> Self:
        sums, sizes, entries = (
            self.centers * self.lengths[:, None],
            self.sizes + change.sizes,
            change.sums.tocoo(),
        )
        before = sums[entries.coords]
        after = before + entries.data
        # A feature whose last row has left is zero again, not the rounding of a subtraction.
        sums[entries.coords] = np.where(np.abs(after) > 1e-12 * np.abs(before), after, 0)
        sizes[sizes[:, 1] == 0] = sums[sizes[:, 1] == 0] = 0
        on_sphere, norms = problem.moments.on_sphere, np.einsum("jf,jf->j", sums, sums)
        objective = _sum_of_squares(problem) - Sums(sums.T, norms, sizes[:, 0], on_sphere).explained()
        lengths = np.sqrt(norms) if on_sphere else sizes[:, 0]
        sums /= np.where(lengths > 0, lengths, 1)[:, None]
        sums[lengths <= 0] = problem.moments.allowed(self.centers[lengths <= 0])
        return self.but(centers=sums, lengths=lengths, sizes=sizes, objective=max(objective, 0.0))

    def event(self) -> Iteration:
        objective = (
            self.objective if self.kept_objective is None else min(self.objective, self.kept_objective)
        )
        return Iteration(
            self.phase, self.iteration, objective, tuple(self.sizes[:, 0].tolist()), moved=self.moved
        )

    def outcome(self, problem: Problem) -> Outcome:
        if self.kept_centers is not None and (self.kept_objective or 0) <= self.objective:
            return Outcome(self.kept_centers, self.kept_objective or 0)
        return Outcome(self.centers, self.objective)
