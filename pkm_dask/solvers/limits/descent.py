"""Descent within the bounds: find the prices for the centres, and move each to the mean of its rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.core.sparse_rows import SparseRows, sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import State
from pkm_dask.kernels.stats.members import offset_sums
from pkm_dask.solvers.limits.band import Draw
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.census import refilled
from pkm_dask.solvers.limits.cheap_steps import cheap_steps, expected_change
from pkm_dask.solvers.limits.pricing import PLACES, Pricing, first_guess, pricings
from pkm_dask.solvers.limits.rule import Rule
from pkm_dask.solvers.phase import Outcome, Phase, Problem

# A step's band is a share of the rows, up to some number; or so many for each cluster, up to some share.
_BAND_SHARE, _MOST_BAND_ROWS = 1 / 64, 2**17
_BAND_PER_CLUSTER, _MOST_BAND_SHARE = 48, 1 / 6
# From this tolerance on, sizes may be off by a small share of the weight, and the band may be smaller.
_ROUGH_TOL, _LEFT_MISPLACED = 2e-5, 3e-3
_ROUGH_BAND_ROWS, _FINE_BAND_ROWS = 2**10, 2**14
# As a share of J: what the rows that a draw has left out of place may be worth.
_MOST_DOUBT = 0.1
# As a share of the mean cost, and of the tolerance.
_LEAST_REACH, _CHEAP_GAIN = 1e-4, 1 / 8
# Cheap steps that have gained no more than so many tolerances are taken to have come to an end.
_HOPEFUL_GAIN = 5
# Another finish has to gain as much as so many steps, and more than the rounding of a model's centres.
_STEPS_FOR_A_FINISH, _ROUNDED_CENTERS = 4, 1e-7


@dataclass(frozen=True)
class _Sums(Additive):
    sums: Any
    """(K, D): of w (x - c), or for sparse rows a sparse matrix of w x."""
    sizes: Array
    """(K + 1, 2)."""
    error: float


def _move_rows(block: Block, *, rule: Rule, spread: float) -> StepResult[_Sums]:
    """Only the rows whose gap is within the change of the prices are placed again."""
    columns, costs, gaps = (block.state[name] for name in PLACES)
    if 2 * len(near := np.flatnonzero(gaps <= spread)) > len(columns):
        _, columns, costs, gaps = rule.assign(block)
    elif len(near):
        some = Block(block.index, 0, block.values[near], block.weights[near], None)
        columns, costs = columns.copy(), costs.copy()
        _, columns[near], costs[near], _ = rule.assign(some)
    return StepResult(
        dict(zip(PLACES, (columns, costs, gaps), strict=True)), _sums(block, rule, columns, costs)
    )


def _sums(block: Block, rule: Rule, columns: Array, costs: Array) -> _Sums:
    k, labels, weights = len(rule.centers), columns, block.weights
    counts = np.bincount(columns if block.given_weights is None else columns[weights > 0], None, k + 1)
    masses = counts if block.given_weights is None else np.bincount(columns, weights, k + 1)
    if rule.prices[-1] < np.inf:
        labels, weights = np.minimum(columns, k - 1), weights * (columns < k)
    if isinstance(block.rows, SparseRows):
        sums = sums_by_label(block.rows, labels, weights, k)
    else:
        (sums,) = offset_sums(block.X, labels, rule.centers, [weights])
    return _Sums(
        sums, np.column_stack([masses, counts]).astype(float), float(np.einsum("i,i->", weights, costs))
    )


def bounds_of(problem: Problem) -> Bounds:
    assert problem.bounds is not None
    return problem.bounds


def rule_of(problem: Problem, centers: Array, prices: Array) -> Rule:
    return Rule(centers, prices, bounds_of(problem).has_sizes, problem.is_partial)


@dataclass(frozen=True, kw_only=True)
class Priced(Phase):
    """`objective` is the J of the best partition so far, and `centers` are those to try next.

    Where a draw has left a size slightly off its bound, J counts the difference at its price.
    """

    name, is_past_search = "priced", True

    means: Array
    prices: Array
    """(K + 1,): as they are expected for the means of that partition."""
    next_prices: Array
    """Likewise for `centers`."""
    reaches: Array
    """(K + 1,): how far they may be off."""
    tol: float
    n_cheap_steps: int
    """After each pricing, until they have once failed. Then the centres run ahead of the means instead."""
    is_ahead: bool = False
    """Whether `centers` are not the means, so that J need not fall."""
    is_last: bool = False
    """Whether the finish follows, which can judge the last cheap steps in place of a pricing."""
    drift: float = 0.0
    """Like the reaches, for the prices of an island together."""
    is_delicate: bool = False
    """Whether prices are so far apart that the few rows which a draw misplaces would hide J."""
    n_steps: int = 0
    finished_error: float = np.inf
    """That of the exact labels before, if there have been any."""

    @classmethod
    def start(
        cls, problem: Problem, centers: Array, tol: float, n_cheap_steps: int, prices: Array | None = None
    ) -> Self:
        """From centres whose prices are unknown, or may be far off."""
        rule = rule_of(problem, centers, np.zeros(len(centers) + 1) if prices is None else prices)
        guess, reach = first_guess(problem.sweeper, rule, bounds_of(problem))
        prices = guess if prices is None else prices
        reaches = np.full(len(guess), reach or problem.moments.spread**2)
        return cls(
            centers=centers, means=centers, prices=prices, next_prices=prices, reaches=reaches, tol=tol,
            n_cheap_steps=n_cheap_steps,
        )  # fmt: skip

    def again(self, tol: float, n_cheap_steps: int) -> "Priced":
        """Begin anew from the best partition, perhaps on other rows."""
        return Priced(
            centers=self.means, means=self.means, prices=self.prices, next_prices=self.prices,
            reaches=self.reaches, drift=self.drift, is_delicate=self.is_delicate,
            tol=tol, n_cheap_steps=n_cheap_steps,
        )  # fmt: skip

    def step(self, problem: Problem) -> Self:
        pricing = self._price(problem)
        found, objective, state = self._partition(problem, pricing)
        prices, gain = pricing.rule.prices, self.objective - objective
        least = np.maximum(self.reaches / 4, _LEAST_REACH * found.objective / pricing.bounds.kept)
        after = self.stepped(reaches=np.maximum(2 * pricing.moves, least), n_steps=self.n_steps + 1)
        after = after.but(drift=pricing.drift and max(2 * pricing.drift, self.drift / 4))
        excess = pricing.bounds.excess(found.sizes[:, 0], prices[:-1])
        doubt = np.abs(prices[:-1] - np.median(prices[:-1])) @ np.abs(excess)
        if doubt > _MOST_DOUBT * found.objective and not self.is_delicate:
            finer = self.but(next_prices=prices, reaches=after.reaches, drift=after.drift, is_delicate=True)
            return finer.step(problem)
        if gain <= 0:
            back = after._trying(self.means, self.prices, is_ahead=False)
            return back.but(n_cheap_steps=0, is_over=not self.is_ahead)

        def expected(centers: Array) -> Array:
            return prices + np.append(expected_change(found, centers, prices[:-1]), 0)

        after = after.but(
            means=found.means, prices=expected(found.means), objective=objective, masses=found.sizes[:, 0]
        )
        if moved := refilled(problem, pricing.rule, found):
            return after._trying(*moved)
        # Without cheap steps, the next gains about twice what the means have just gained on their centres.
        has_cheap_steps = self.n_cheap_steps and not (self.is_delicate or problem.sweeper.blocks.is_sparse)
        next_gain = np.inf if has_cheap_steps else 2 * (found.error - found.objective)
        if min(gain, next_gain) <= self.tol * objective:
            return after.but(centers=found.means, is_over=True)
        if has_cheap_steps:
            centers, own, estimate = cheap_steps(
                problem, found, state, prices[:-1], pricing.bounds, self.n_cheap_steps, self.tol * _CHEAP_GAIN
            )
            after = after._trying(centers, np.append(own, prices[-1]))
            if self.is_last and 0 < objective - estimate <= _HOPEFUL_GAIN * self.tol * objective:
                return after.but(means=centers, prices=after.next_prices, is_over=True)
            return after
        # The first steps are long, and say little about the way ahead.
        centers = found.ahead_of(self.means) if self.n_steps > 1 else found.means
        return after._trying(centers, expected(centers), is_ahead=self.n_steps > 1)

    def _trying(self, centers: Array, prices: Array, is_ahead: bool = True) -> Self:
        return self.but(centers=centers, next_prices=prices, is_ahead=is_ahead)

    def _price(self, problem: Problem) -> Pricing:
        n_rows, is_rough = problem.sweeper.blocks.n_rows, self.tol >= _ROUGH_TOL and not self.is_delicate
        share = max(
            min(_BAND_SHARE, _MOST_BAND_ROWS / n_rows),
            min(_BAND_PER_CLUSTER * len(self.centers) / n_rows, _MOST_BAND_SHARE),
            (_ROUGH_BAND_ROWS if is_rough else _FINE_BAND_ROWS) / n_rows,
            _MOST_BAND_ROWS * self.is_delicate / n_rows,
        )
        rule = rule_of(problem, self.centers, self.next_prices)
        draw = Draw(self.reaches, share, problem.settings.seed, is_rough=is_rough, drift=self.drift)
        found = pricings(problem.sweeper, rule, bounds_of(problem), draw, keeps_places=True)
        return next(each for each in found if each.misplaced <= _LEFT_MISPLACED * is_rough)

    def _partition(self, problem: Problem, pricing: Pricing) -> tuple[Partition, float, State]:
        rule = pricing.rule
        move = partial(_move_rows, rule=rule, spread=pricing.spread)
        state, summed = problem.sweeper.advance("assign", move, pricing.state, PLACES)
        residuals, sizes = summed.sums, summed.sizes[:-1]
        if not isinstance(residuals, np.ndarray):
            residuals = residuals.toarray() - sizes[:, :1] * self.centers
        found = Partition(self.centers, residuals, sizes, summed.error, geometry=problem.geometry)
        objective = found.objective + pricing.bounds.penalty(summed.sizes[:, 0], rule.prices)
        return found, max(objective, 0.0), state

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(
            self.means, self.objective, needs_check=True, prices=np.array([self.prices, self.reaches])
        )

    def checked(self, problem: Problem, found: Partition) -> Phase:
        """The last pass has exact labels. If their means are much better, those get exact labels in turn."""
        checked = self.stepped(objective=found.error, masses=found.sizes[:, 0])
        rounding = problem.moments.resolution**2 * problem.moments.mass
        slack = max(_STEPS_FOR_A_FINISH * self.tol, _ROUNDED_CENTERS) * found.objective + rounding
        # With weights, the rounding of split rows may swing to and fro.
        is_settled = min(found.error - found.objective, self.finished_error - found.error) <= slack
        if is_settled:
            return checked
        return checked.but(means=found.means, finished_error=found.error)
