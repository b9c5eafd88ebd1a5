"""Relocation within the bounds: move centres from where they are least missed to where they are most needed.

Each try ends in a descent with prices, and is kept if J is lower.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense
from pkm_dask.engine.blocks import Block, Blocks
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.sparse.nearest import nearest_to
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.solvers.effort import priced_costs
from pkm_dask.solvers.limits.apportion import apportioned
from pkm_dask.solvers.limits.census import BESIDE, take_census
from pkm_dask.solvers.limits.descent import Priced, bounds_of, rule_of
from pkm_dask.solvers.limits.moves import promising_moves, random_move
from pkm_dask.solvers.phase import Outcome, Problem, Terms
from pkm_dask.solvers.plan import CHEAP_STEPS
from pkm_dask.solvers.sampling import draw_rows, joined
from pkm_dask.solvers.search.searching import Searching

_TRIAL_TOL, _FINE_TOL, _SAMPLE_TOL = 2e-4, 1e-6, 1e-4
_MOST_STEPS, _PATIENCE = 100, 12
# A try is given up if it is behind by more than so many times what its last step gained.
_HOPELESS_STEPS = 12
# With many clusters: a try's tolerance in those of the last descent, and the most rounds of moves by size.
_TRIALS_SLACK, _ROUNDS_BY_SIZE = 8, 8


def _descend(problem: Problem, phase: Priced, rival: float = np.inf) -> Priced:
    while not phase.is_over and phase.n_steps < _MOST_STEPS:
        before, phase = phase.objective, phase.step(problem)
        gain = before - phase.objective
        if gain > 0 and phase.objective - rival > _HOPELESS_STEPS * gain:
            break
    return phase


def _tried(problem: Problem, best: Priced, centers: Array, prices: Array, tol: float) -> Priced:
    start = Priced.start(problem, problem.geometry.constrain(centers), tol, CHEAP_STEPS, prices)
    if best.drift:
        # The margins at the start say little of prices that are so far apart.
        start = start.but(reaches=best.reaches, drift=best.drift)
    return _descend(problem, start.but(is_delicate=best.is_delicate), best.objective)


def _seeds(rows: Matrix, weights: Array, problem: Problem, rng: np.random.Generator) -> Array:
    """Rows drawn by their squared distance from the centres so far, but for those that might be trimmed."""
    bounds, distances, centers, scores = (
        bounds_of(problem),
        np.full(len(rows), np.inf),
        list[Array](),
        weights,
    )
    while (missing := bounds.n_clusters - len(centers)) > 0:
        scores = scores if scores.any() else weights
        drawn = rng.choice(len(rows), min(1 + len(centers) // 16, missing), p=scores / scores.sum())
        centers += list(added := dense(rows[drawn]).astype(np.float64))
        distances = np.minimum(distances, nearest_to(rows, added).squared_distances)
        scores = weights * distances
        if bounds.trimmed:
            some, share = (
                slice(None, None, len(rows) // 4096 + 1),
                min(1.5 * bounds.trimmed / bounds.mass + 0.005, 0.9),
            )
            scores *= distances <= np.quantile(
                distances[some], 1 - share, weights=weights[some], method="inverted_cdf"
            )
    return np.array(centers)


def _within_task(terms: Terms, sample: Block) -> Problem:
    rows, weights = sample.rows, sample.weights
    entries = len(rows.values) / len(rows) if isinstance(rows, SparseRows) else None
    blocks = Blocks.of(
        [(0, len(rows))], [rows], None, [""] * rows.shape[1], rows.dtype.name, entries_a_row=entries
    )
    sweeper = Sweeper.holding(Block(0, 0, rows, None if (weights == 1).all() else weights, None), blocks)
    return Problem(**vars(terms), sweeper=sweeper)


def _search(terms: Terms, index: int, start: Array | None, blocks: list[Block]) -> Priced:
    """One search of the sample, in one task."""
    plan, sample = terms.plan, (own := joined(blocks))
    rng = np.random.default_rng([terms.settings.seed, Purpose.SEARCH, index])
    if len(own.rows) > 1.5 * plan.search_rows:
        moments = moments_of(own.rows, own.weights)
        own = Block.of_subsets(0, [draw_rows(own.rows, own.weights, plan.search_rows, moments, rng)])
    problem = _within_task(terms, own)
    costs = priced_costs(problem.sweeper.blocks, terms.settings.n_clusters, bounds_of(problem).has_sizes)
    centers = _seeds(own.rows, own.weights, problem, rng) if start is None else start
    best = _descend(problem, Priced.start(problem, apportioned(problem, centers), _TRIAL_TOL, CHEAP_STEPS))
    n_steps, n_failed = best.n_steps, 0
    while (
        np.dot(costs, (problem.sweeper.meter.passes, n_steps)) < plan.priced_budget and n_failed < _PATIENCE
    ):
        rule = rule_of(problem, best.means, best.prices)
        census = take_census(problem, rule, index, n_steps)
        if not census.sums[1, :-1].any():
            break
        trial = _tried(
            problem, best, *census.moved(rule, *random_move(census, rule, n_failed, rng)), _TRIAL_TOL
        )
        n_steps += trial.n_steps
        n_failed = 0 if trial.objective < best.objective * (1 - _TRIAL_TOL) else n_failed + 1
        best = trial if trial.objective < best.objective else best
    if own is not sample:
        # A search flatters its own rows, by more than good local minima differ.
        return best.again(_SAMPLE_TOL, 0).step(_within_task(terms, sample))
    is_whole = len(own.rows) == terms.moments.n_weighted
    return _descend(problem, best.again(_FINE_TOL, 0)) if is_whole else best


@dataclass(frozen=True, kw_only=True)
class Relocating(Searching):
    best: Priced | None = None

    def found(self, problem: Problem, best: Priced, **changes: object) -> Self:
        return self.turned(problem, best=best, centers=best.means, objective=best.objective, **changes)

    def descent(self, problem: Problem) -> Priced:
        """On all the rows, from here."""
        terms = problem.plan.priced_tol, problem.plan.priced_cheap_steps
        first = self.best.again(*terms) if self.best else Priced.start(problem, self.centers, *terms)
        return first.but(iteration=self.iteration, is_last=True)

    def outcome(self, problem: Problem) -> Outcome:
        return self.descent(problem).outcome(problem)

    def checked(self, problem: Problem, found: object) -> Self:
        return self


class SeveralSearches(Relocating):
    """Independent searches. The first starts from any given centres, and on sparse rows so do all."""

    name = "priced-searches"

    def step(self, problem: Problem) -> Self:
        sample, plan, given = problem.drawn_sample, problem.plan, self.centers if len(self.centers) else None
        starts = [
            given if index == 0 or sample.blocks.is_sparse else None for index in range(plan.n_searches)
        ]
        tasks = [partial(_search, problem.terms, index, start) for index, start in enumerate(starts)]
        best = min(sample.executor.gather(sample.with_all("search", tasks)), key=lambda each: each.objective)
        if sample.blocks.n_rows > 1.5 * plan.search_rows:
            best = _descend(replace(problem, sweeper=sample), best.again(_SAMPLE_TOL, CHEAP_STEPS))
        return self.found(problem, best, is_over=True)


@dataclass(frozen=True, kw_only=True)
class ManyMoves(Relocating):
    """For many clusters. Each turn makes all the moves that promise a gain, or fewer if those have failed.

    The first turns go by the sizes alone, and are not tried out: prices that are far from 0 are dear to find.
    """

    name = "priced-moves"

    share: float = 1.0
    n_tries: int = 0

    def step(self, problem: Problem) -> Self:
        plan, bounds, best = problem.plan, bounds_of(problem), self.best
        rows = replace(problem, sweeper=problem.drawn_sample) if plan.tree_rounds else problem
        tol = plan.priced_tol * (_TRIALS_SLACK if plan.tree_rounds else 1)
        free = np.append(np.zeros(len(self.centers)), np.inf)
        rule = rule_of(problem, best.means, best.prices) if best else rule_of(problem, self.centers, free)
        if not best and (bounds.trimmed or self.turn == _ROUNDS_BY_SIZE):
            return self._priced(problem, rows, tol)
        if best and best.is_delicate and best.drift:
            # J then comes from the rows that far groups share, and no move within an island would show.
            return self.found(problem, best, is_over=True)
        census = take_census(rows, rule, self.turn)
        is_uneven = census.sums[0].max() >= 3 * bounds.of_mass(census.sums[0].sum()).most
        if not best and problem.settings.balance and not is_uneven:
            return self._priced(problem, rows, tol)
        givers, takers, promised = promising_moves(
            problem, census, rule, self.share, None if best else bounds
        )
        centers, prices = census.moved(rule, givers, takers, BESIDE)
        is_little = promised <= tol * census.sums[1].sum()
        if not best:
            after = self.but(centers=problem.geometry.constrain(centers), turn=self.turn + 1)
            # Each move has halved a cluster. Only one that was far too large needs another.
            is_enough = is_little or not is_uneven
            return after._priced(problem, rows, tol) if is_enough else after
        if is_little:
            return self.found(problem, best, is_over=True)
        trial, after = _tried(rows, best, centers, prices, tol), self.but(n_tries=self.n_tries + 1)
        is_last = after.n_tries == plan.priced_rounds
        if trial.objective < best.objective:
            return after.found(
                problem, trial, is_over=is_last or trial.objective > best.objective * (1 - tol)
            )
        return after.found(
            problem, best, share=self.share / 4, is_over=is_last or len(givers) == 1 or self.share < 1
        )

    def _priced(self, problem: Problem, rows: Problem, tol: float) -> Self:
        centers = apportioned(rows, self.centers)
        if not problem.plan.priced_rounds:
            return self.but(centers=centers, is_over=True)
        return self.found(problem, _descend(rows, Priced.start(rows, centers, tol, CHEAP_STEPS)))
