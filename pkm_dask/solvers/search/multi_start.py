"""The phases that look for good centres on the sample, for the start or for relocation.

Their steps are not iterations, since the J of a sample is only an estimate. But each may be checkpointed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.executor import add_as_tree, groups_of
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.events import Event, Stage
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.solvers.kmeans.descent import Vertex
from pkm_dask.solvers.phase import Outcome, Phase, Problem
from pkm_dask.solvers.sampling import SampleSize, draw_rows, joined
from pkm_dask.solvers.search.breathing import BreathingSearch, LocalMinimum, is_mostly_calls, row_cost
from pkm_dask.solvers.search.genetic import Population, breed
from pkm_dask.solvers.search.tree import grow_tree

_WORK_IN_PASSES = 3
_SAMPLES_FOR_A_SEARCH = 40
_JUDGING_TOL = 5e-5
_ISOLATED_GENERATIONS, _BARREN_GENERATIONS = 6, 5
# Centres from a sample are a few percent from the best at worst, unless the sample was unlucky.
_STEPS_FOR_A_SAMPLE = 40
_Searcher = Callable[[Block], Population]


@dataclass(frozen=True, kw_only=True)
class Searching(Phase):
    turn: int = 0
    kept_centers: Array | None = None
    """For relocation: where the descent had ended."""
    kept_objective: float = np.inf

    @property
    def has_descended(self) -> bool:
        """A tree that was not merged has not, and its J is unknown."""
        return self.objective < np.inf

    def event(self) -> Event:
        return Stage(f"searching a sample: step {self.turn}, objective about {self.objective:.6g}")

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers, self.objective, needs_check=True)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        return Vertex.start(self.centers, is_over=True).checked_within(
            _STEPS_FOR_A_SAMPLE * problem.tol, found
        )


@dataclass(frozen=True, kw_only=True)
class Tree(Searching, Vertex):
    """A tree, and then rounds that merge_and_split its clusters, if the sample is large enough for that."""

    phase = "tree"

    def step(self, problem: Problem) -> Self:
        sample, settings = problem.drawn_sample, problem.settings
        if self.turn == 0:
            centers = problem.moments.allowed(
                grow_tree(sample, problem.moments, settings.n_clusters, settings.seed)
            )
            merges = bool(settings.relocate) and SampleSize.of_problem(problem).is_for_regrouping
            return self.but(
                centers=centers,
                means=centers,
                masses=np.zeros(len(centers)),
                merges=merges,
                is_over=not merges,
                turn=1,
            )
        after = Vertex.step(self.but(iteration=self.turn), replace(problem, sweeper=sample))
        is_handed_on = problem.effort.descends and not after.merges
        is_over = after.is_over or is_handed_on or self.turn == problem.effort.tree_rounds
        return after.but(iteration=self.iteration, turn=self.turn + 1, is_over=is_over, state=None)


@dataclass(frozen=True)
class _Plan:
    n_clusters: int
    seed: int
    size: int
    budget: float | None
    """None means to descend without relocating."""
    n_weighted: int
    on_sphere: bool

    def search_on(self, X: Array, weights: Array, rng: np.random.Generator) -> BreathingSearch:
        return BreathingSearch(X, weights, rng, is_whole=len(X) == self.n_weighted, on_sphere=self.on_sphere)


def _search(plan: _Plan, index: int, centers: Array | None, sample: Block) -> Population:
    rng, X, weights = np.random.default_rng([plan.seed, Purpose.SEARCH, index]), sample.X, sample.weights
    if is_thinned := len(X) > 1.5 * plan.size:
        X, weights = draw_rows(X, weights, plan.size, moments_of(X, weights), rng).values()
    search = plan.search_on(X, weights, rng)
    start = search.seed(plan.n_clusters) if centers is None else centers
    found = search.descend(start, 1e-4) if plan.budget is None else search.relocate(start, plan.budget)
    if is_thinned:
        # A search flatters its own rows, by more than good local minima differ.
        found = plan.search_on(sample.X, sample.weights, rng).descend(found.centers, _JUDGING_TOL)
    return Population((found,), search.work)


def _breed(plan: _Plan, turn: int, index: int, parents: Population, sample: Block) -> Population:
    """At first each task keeps to one line. Mixed too early, all would fall into one local minimum."""
    rng = np.random.default_rng([plan.seed, Purpose.SEARCH, index, turn])
    search = plan.search_on(sample.X, sample.weights, rng)
    if turn > 1:
        return breed(search, parents, plan.budget or 0)
    founder = Population((parents.members[index % len(parents.members)],))
    return Population(breed(search, founder, _ISOLATED_GENERATIONS * (plan.budget or 0)).members[:1])


def _in_turn(searches: list[_Searcher], blocks: list[Block]) -> list[Population]:
    sample = joined(blocks)
    return [search(sample) for search in searches]


def _run(searches: list[_Searcher], sample: Sweeper, plan: _Plan) -> Population:
    executor, blocks = sample.executor, sample.blocks
    is_light = is_mostly_calls(plan.size, len(blocks.feature_names), plan.n_clusters, blocks.dtype.itemsize)
    batches = groups_of(-(-len(searches) // executor.n_processes()) if is_light else 1, searches)
    handles = sample.with_all("search", [partial(_in_turn, batch) for batch in batches])
    return add_as_tree([found for batch in executor.gather(handles) for found in batch])


@dataclass(frozen=True, kw_only=True)
class MultiStart(Searching):
    """Independent searches, and then, if the effort allows, generations that cross what they found."""

    phase = "search"

    rivals: Array
    """(solutions, K, D): the rest of the population, the best first."""
    rival_objectives: Array
    budget: float = 0.0
    """Of each task of a generation: what a search took on average."""
    n_barren: int = 0

    def step(self, problem: Problem) -> Self:
        sample, (plan, count) = problem.drawn_sample, _plan(problem)
        if self.turn == 0:
            starts = [self.kept_centers, *[None] * (count - 1)]
            tasks: list[_Searcher] = [
                partial(_search, plan, index, start) for index, start in enumerate(starts)
            ]
        else:
            rivals = map(LocalMinimum, self.rivals, self.rival_objectives.tolist())
            parents = Population((LocalMinimum(self.centers, self.objective), *rivals))
            tasks = [
                partial(_breed, replace(plan, budget=self.budget), self.turn, index, parents)
                for index in range(count)
            ]
        found = _run(tasks, sample, plan)
        best, *others = found.members
        n_barren = 0 if best.objective < self.objective * (1 - 1e-6) else self.n_barren + 1
        return self.but(
            centers=best.centers,
            objective=float(best.objective),
            rivals=np.array([other.centers for other in others]),
            rival_objectives=np.array([other.objective for other in others]),
            budget=self.budget or found.work / count,
            n_barren=n_barren,
            turn=self.turn + 1,
            is_over=plan.budget is None
            or self.turn == problem.effort.n_generations
            or n_barren == _BARREN_GENERATIONS,
        )


def _plan(problem: Problem) -> tuple[_Plan, int]:
    """The plan of each search, and their number."""
    settings, effort, n_weighted = problem.settings, problem.effort, problem.moments.n_weighted
    size = SampleSize.of_problem(problem).needed
    plan = _Plan(settings.n_clusters, settings.seed, size, None, n_weighted, problem.moments.on_sphere)
    if not settings.relocate or settings.n_clusters == 1:
        return plan, effort.searches[0]
    # A better start saves passes over all the rows, so more rows justify longer searches, and then more.
    samples = n_weighted / size
    passes = np.clip(_WORK_IN_PASSES * samples, *effort.sample_passes)
    cost = row_cost(len(problem.moments.mean), settings.n_clusters, problem.sweeper.blocks.dtype.itemsize)
    count = int(np.clip(samples / _SAMPLES_FOR_A_SEARCH // 2 * 2, *effort.searches))
    return replace(plan, budget=max(effort.least_work, passes * size * cost)), count
