"""Independent searches of the sample, and then perhaps generations that cross what they found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.executor import add_as_tree, groups_of
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.solvers.phase import Problem, Terms
from pkm_dask.solvers.sampling import draw_rows, joined
from pkm_dask.solvers.search.breathing import BreathingSearch, LocalMinimum, is_mostly_calls
from pkm_dask.solvers.search.genetic import Population, breed
from pkm_dask.solvers.search.searching import Searching

_JUDGING_TOL = 5e-5
_ISOLATED_GENERATIONS, _BARREN_GENERATIONS = 6, 5
_Searcher = Callable[[Block], Population]


def _search_on(X: Array, weights: Array, rng: np.random.Generator, terms: Terms) -> BreathingSearch:
    return BreathingSearch(X, weights, rng, len(X) == terms.moments.n_weighted, terms.geometry)


def _search(terms: Terms, index: int, centers: Array | None, sample: Block) -> Population:
    rng, X, weights = (
        np.random.default_rng([terms.settings.seed, Purpose.SEARCH, index]),
        sample.X,
        sample.weights,
    )
    size, budget = terms.plan.search_rows, terms.plan.search_budget
    if is_thinned := len(X) > 1.5 * size:
        X, weights = draw_rows(X, weights, size, moments_of(X, weights), rng).values()
    search = _search_on(X, weights, rng, terms)
    start = search.seed(terms.settings.n_clusters) if centers is None else centers
    found = search.descend(start, 1e-4) if budget is None else search.relocate(start, budget)
    if is_thinned:
        # A search flatters its own rows, by more than good local minima differ.
        found = _search_on(sample.X, sample.weights, rng, terms).descend(found.centers, _JUDGING_TOL)
    return Population((found,), search.work)


def _breed(
    terms: Terms, budget: float, turn: int, index: int, parents: Population, sample: Block
) -> Population:
    """At first each task keeps to one line. Mixed too early, all would fall into one local minimum."""
    rng = np.random.default_rng([terms.settings.seed, Purpose.SEARCH, index, turn])
    search = _search_on(sample.X, sample.weights, rng, terms)
    if turn > 1:
        return breed(search, parents, budget)
    founder = Population((parents.members[index % len(parents.members)],))
    return Population(breed(search, founder, _ISOLATED_GENERATIONS * budget).members[:1])


def _in_turn(searches: Sequence[_Searcher], blocks: list[Block]) -> list[Population]:
    sample = joined(blocks)
    return [search(sample) for search in searches]


def _run(searches: Sequence[_Searcher], sample: Sweeper, terms: Terms) -> Population:
    executor, blocks = sample.executor, sample.blocks
    is_light = is_mostly_calls(
        terms.plan.search_rows, len(blocks.feature_names), terms.settings.n_clusters, blocks.dtype.itemsize
    )
    batches = groups_of(-(-len(searches) // executor.n_processes()) if is_light else 1, searches)
    handles = sample.with_all("search", [partial(_in_turn, batch) for batch in batches])
    return add_as_tree([found for batch in executor.gather(handles) for found in batch])


@dataclass(frozen=True, kw_only=True)
class MultiStart(Searching):
    name = "multi-start"

    rivals: Array = field(default_factory=lambda: np.empty(0))
    """(solutions, K, D): the rest of the population, the best first."""
    rival_objectives: Array = field(default_factory=lambda: np.empty(0))
    budget: float = 0.0
    """Of each task of a generation: what a search took on average."""
    n_barren: int = 0

    def step(self, problem: Problem) -> Self:
        terms, plan, count = problem.terms, problem.plan, problem.plan.n_searches
        if self.turn == 0:
            tasks = [partial(_search, terms, at, None if at else self.incumbent) for at in range(count)]
        else:
            rivals = map(LocalMinimum, self.rivals, self.rival_objectives.tolist())
            parents = Population((LocalMinimum(self.centers, self.objective), *rivals))
            tasks = [partial(_breed, terms, self.budget, self.turn, at, parents) for at in range(count)]
        found = _run(tasks, problem.drawn_sample, terms)
        best, *others = found.members
        n_barren = 0 if best.objective < self.objective * (1 - 1e-6) else self.n_barren + 1
        return self.turned(
            problem,
            centers=best.centers,
            objective=float(best.objective),
            rivals=np.array([other.centers for other in others]),
            rival_objectives=np.array([other.objective for other in others]),
            budget=self.budget or found.work / count,
            n_barren=n_barren,
            is_over=self.turn == plan.n_generations or n_barren == _BARREN_GENERATIONS,
        )
