"""Relocation within the bounds: move centres from where they are least missed to where they are most needed.

A price tells what one more row of room in a cluster is worth, so a centre is needed where prices are high, and
can be spared where they are low. Trimmed rows count for nothing, and a row that loses its centre may be
trimmed, so a centre on a few far rows is soon given up. Each try ends in a descent, and is kept if J is lower.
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
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.limits.census import Census, take_census
from pkm_dask.solvers.limits.descent import Priced, bounds_of, rule_of
from pkm_dask.solvers.phase import Outcome, Problem, Terms
from pkm_dask.solvers.sampling import draw_rows, joined
from pkm_dask.solvers.search.searching import Searching

_TRIAL_TOL, _FINE_TOL, _JUDGING_TOL = 2e-4, 1e-6, 5e-5
_CHEAP_STEPS = 25
_MOST_STEPS, _PATIENCE = 100, 12
# A try is given up if it is behind by more than so many times what its last step gained.
_HOPELESS_STEPS = 12
# Of a move's estimate, the share that remains once the neighbours have followed.
_REMAINING = 0.5
_SPLIT_IN_LOSSES = 1 / 3


def _descend(problem: Problem, phase: Priced, rival: float = np.inf) -> Priced:
    while not phase.is_over and phase.n_steps < _MOST_STEPS:
        before, phase = phase.objective, phase.step(problem)
        gain = before - phase.objective
        if gain > 0 and phase.objective - rival > _HOPELESS_STEPS * gain:
            break
    return phase


def _stakes(census: Census, prices: Array) -> tuple[Array, Array]:
    """(K,) each: roughly how much J would rise without each centre, and fall with a second one beside it."""
    masses, errors, losses = census.sums[:, :-1]
    has_error = errors > 0
    split_share = (
        _SPLIT_IN_LOSSES * np.median(losses[has_error] / errors[has_error]) if has_error.any() else 0
    )
    rents = prices[:-1] * masses
    gains = np.where(has_error, min(split_share, 0.5) * errors + _REMAINING * rents, -np.inf)
    return losses + _REMAINING * rents, gains


def _tried(problem: Problem, best: Priced, centers: Array, prices: Array, tol: float) -> Priced:
    start = Priced.start(problem, problem.geometry.constrain(centers), tol, _CHEAP_STEPS, prices)
    return _descend(problem, start, best.objective)


def _random_move(
    problem: Problem, best: Priced, census: Census, boldness: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One centre or a few. The more tries have failed, the more is chance."""
    losses, gains = _stakes(census, best.prices)
    k, can_take = len(losses), np.isfinite(gains)
    count = int(min(rng.integers(1, max(k // 12, 1) + 1), can_take.sum()))
    losses, gains = (
        each + (0.3 + 0.15 * boldness) * each[can_take].std() * rng.gumbel(size=k) * sign
        for each, sign in ((losses, -1), (gains, 1))
    )
    takers = np.argsort(-gains, kind="stable")[:count]
    losses[takers] = np.inf
    givers = np.argsort(losses, kind="stable")[:count]
    if census.columns[-1] == k and rng.random() < 0.25:
        # The trimmed rows may hold a group that deserves a centre.
        takers[0] = k
    lengths = np.where(rng.random(count) < 0.5, 1.0, 0.1)
    return census.moved(rule_of(problem, best.means, best.prices), givers, takers, lengths)


def _seeds(rows: Matrix, weights: Array, problem: Problem, rng: np.random.Generator) -> Array:
    """Rows drawn by their squared distance from the centres so far. The farthest, who may be trimmed, are not."""
    bounds, distances, centers = bounds_of(problem), np.full(len(rows), np.inf), list[Array]()
    scores, k = weights, bounds.n_clusters
    while len(centers) < k:
        count, cumulative = (
            min(1 + len(centers) // 16, k - len(centers)),
            np.cumsum(scores if scores.any() else weights),
        )
        drawn = np.minimum(
            np.searchsorted(cumulative, rng.random(count) * cumulative[-1], "right"), len(rows) - 1
        )
        centers += list(added := dense(rows[drawn]).astype(np.float64))
        distances = np.minimum(distances, nearest_to(rows, added).squared_distances)
        scores = weights * distances
        if bounds.trimmed:
            farthest = np.argsort(-distances)
            share = min(1.5 * bounds.trimmed / bounds.mass, 0.9)
            scores[farthest[np.cumsum(weights[farthest]) - weights[farthest] < share * weights.sum()]] = 0
    return np.array(centers)


def _within_task(terms: Terms, rows: Matrix, weights: Array) -> Problem:
    entries = len(rows.values) / len(rows) if isinstance(rows, SparseRows) else None
    blocks = Blocks.of(
        [(0, len(rows))], [rows], None, [""] * rows.shape[1], rows.dtype.name, entries_a_row=entries
    )
    sweeper = Sweeper.holding(Block(0, 0, rows, None if (weights == 1).all() else weights, None), blocks)
    return Problem(**vars(terms), sweeper=sweeper)


def _search(terms: Terms, index: int, start: Array | None, blocks: list[Block]) -> Priced:
    """One search of the sample, in one task."""
    plan, sample = terms.plan, joined(blocks)
    rng, rows, weights = (
        np.random.default_rng([terms.settings.seed, Purpose.SEARCH, index]),
        sample.rows,
        sample.weights,
    )
    if is_thinned := len(rows) > 1.5 * plan.search_rows:
        drawn = Block.of_subsets(
            0, [draw_rows(rows, weights, plan.search_rows, moments_of(rows, weights), rng)]
        )
        rows, weights = drawn.rows, drawn.weights
    problem = _within_task(terms, rows, weights)
    costs = priced_costs(problem.sweeper.blocks, terms.settings.n_clusters, bounds_of(problem).has_sizes)
    centers = _seeds(rows, weights, problem, rng) if start is None else start
    best = _descend(problem, Priced.start(problem, centers, _TRIAL_TOL, _CHEAP_STEPS))
    n_steps, n_failed, census = best.n_steps, 0, None
    while np.dot(costs, (problem.sweeper.meter.passes, n_steps)) < plan.priced_budget and n_failed < _PATIENCE and best.objective > 0:
        census = take_census(problem, rule_of(problem, best.means, best.prices), index, n_steps)
        if not census.sums[1, :-1].any():
            break
        trial = _tried(problem, best, *_random_move(problem, best, census, n_failed, rng), _TRIAL_TOL)
        n_steps += trial.n_steps
        n_failed = 0 if trial.objective < best.objective * (1 - _TRIAL_TOL) else n_failed + 1
        best = trial if trial.objective < best.objective else best
    if is_thinned:
        # A search flatters its own rows, by more than good local minima differ.
        return _descend(
            _within_task(terms, sample.rows, sample.weights), best.again(_JUDGING_TOL, _CHEAP_STEPS)
        )
    return _descend(
        problem, best.again(_FINE_TOL if len(rows) == terms.moments.n_weighted else _JUDGING_TOL, 0)
    )


@dataclass(frozen=True, kw_only=True)
class Relocating(Searching):
    best: Priced | None = None

    def found(self, problem: Problem, best: Priced, **changes: object) -> Self:
        return self.turned(problem, best=best, centers=best.means, objective=best.objective, **changes)

    def outcome(self, problem: Problem) -> Outcome:
        return (self.best or Priced.start(problem, self.centers, 0.0, 0)).outcome(problem)


class SeveralSearches(Relocating):
    """Independent searches. The first starts from any centres that it is given, and so do all on sparse rows."""

    name = "priced-searches"

    def step(self, problem: Problem) -> Self:
        sample, given = problem.drawn_sample, self.centers if len(self.centers) else None
        starts = [
            given if index == 0 or sample.blocks.is_sparse else None
            for index in range(problem.plan.n_searches)
        ]
        tasks = [partial(_search, problem.terms, index, start) for index, start in enumerate(starts)]
        found = sample.executor.gather(sample.with_all("search", tasks))
        return self.found(problem, min(found, key=lambda each: each.objective), is_over=True)


@dataclass(frozen=True, kw_only=True)
class ManyMoves(Relocating):
    """For many clusters: each turn makes all the moves that promise a gain, or fewer if those have failed."""

    name = "priced-moves"

    share: float = 1.0

    def step(self, problem: Problem) -> Self:
        plan = problem.plan
        rows = replace(problem, sweeper=problem.drawn_sample) if plan.tree_rounds else problem
        tol = max(plan.priced_tol * 4, 4 * _TRIAL_TOL) if plan.tree_rounds else plan.priced_tol
        if self.best is None:
            return self.found(
                problem,
                _descend(rows, Priced.start(rows, self.centers, tol, _CHEAP_STEPS)),
                is_over=not plan.priced_rounds,
            )
        best, rule = self.best, rule_of(problem, self.best.means, self.best.prices)
        census = take_census(rows, rule, self.turn)
        givers, takers, promised = self._moves(problem, census, best)
        if promised <= tol * best.objective:
            return self.found(problem, best, is_over=True)
        trial = _tried(rows, best, *census.moved(rule, givers, takers, 0.1), tol)
        is_last = self.turn == plan.priced_rounds
        if trial.objective < best.objective:
            return self.found(problem, trial, is_over=is_last)
        return self.found(problem, best, share=self.share / 4, is_over=is_last or len(givers) == 1)

    def _moves(self, problem: Problem, census: Census, best: Priced) -> tuple[Array, Array, float]:
        (losses, gains), rng = (
            _stakes(census, best.prices),
            np.random.default_rng([problem.settings.seed, Purpose.SPLIT]),
        )
        partners = CenterIndex.of(best.means, problem.plan.most_probes, rng).neighbours()
        # Two close centres each look useless, but only while the other stays.
        is_free, takers, pairs = (
            np.ones(len(losses), bool),
            iter(np.argsort(-gains, kind="stable").tolist()),
            [],
        )
        for giver in np.argsort(losses, kind="stable").tolist():
            if is_free[giver]:
                is_free[[giver, partners[giver]]] = False
                taker = next((each for each in takers if is_free[each]), None)
                if taker is None or gains[taker] <= losses[giver]:
                    break
                is_free[taker] = False
                pairs.append((giver, taker))
        chosen = np.array(pairs[: int(np.ceil(self.share * len(pairs)))], int).reshape(-1, 2).T
        return chosen[0], chosen[1], float((gains[chosen[1]] - losses[chosen[0]]).sum())
