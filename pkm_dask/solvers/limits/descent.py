"""Descent within the bounds: find the prices for the centres, and move each centre to the mean of its rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.core.sparse_rows import SparseRows, sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.stats.members import offset_sums
from pkm_dask.solvers.limits.band import Draw
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.census import refilled
from pkm_dask.solvers.limits.pricing import Pricing, first_guess, reprice
from pkm_dask.solvers.limits.rule import Rule
from pkm_dask.solvers.phase import Outcome, Phase, Problem

# The rows of a step's band: at least so many, and so many for each cluster.
_BAND_ROWS, _BAND_PER_CLUSTER = 2**12, 64
# A step goes ahead though the box has kept this share of the rows from their places.
_LEFT_MISPLACED = 1e-3
_REACH_IN_SPREADS, _LEAST_REACH = 4, 1e-4
# Another finish has to gain as much as so many steps, and more than the rounding of a model's centres.
_STEPS_FOR_A_FINISH, _ROUNDED_CENTERS = 4, 1e-7


@dataclass(frozen=True)
class _Sums(Additive):
    sums: Any
    """(K, D): of w (x - c), or for sparse rows a sparse matrix of w x."""
    sizes: Array
    """(K + 1, 2)."""
    error: float


def _sum_members(block: Block, *, rule: Rule, spread: float) -> _Sums:
    """Only the rows whose gap is within the change of the prices are placed again."""
    k, columns, costs = len(rule.centers), block.state["labels"].copy(), block.state["costs"].copy()
    if (is_near := block.state["gaps"] <= spread).any():
        near = replace(block, kept=None).only(is_near)
        _, columns[is_near], costs[is_near], _ = rule.assign(near, near.rows)
    counts = np.bincount(columns if block.given_weights is None else columns[block.weights > 0], None, k + 1)
    masses = counts if block.given_weights is None else np.bincount(columns, block.weights, k + 1)
    labels, weights = columns, block.weights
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

    name = "priced"

    means: Array
    prices: Array
    """(K + 1,). Both are of that partition."""
    reach: float
    tol: float
    is_ahead: bool = False
    """Whether `centers` run ahead of the means, so that J need not fall."""
    n_steps: int = 0

    @classmethod
    def start(cls, problem: Problem, centers: Array, tol: float) -> Self:
        """Without any prices to go by."""
        free = rule_of(problem, centers, np.zeros(len(centers) + 1))
        prices, reach = first_guess(problem.sweeper, free, bounds_of(problem))
        reach = reach or problem.moments.spread**2
        return cls(centers=centers, means=centers, prices=prices, reach=reach, tol=tol)

    def again(self, tol: float, **changes: Any) -> "Priced":
        """Begin anew from the best partition, perhaps on other rows."""
        own = {"centers": self.means, "means": self.means, "prices": self.prices, "reach": self.reach}
        return Priced(**own | changes, tol=tol)

    def step(self, problem: Problem) -> Self:
        pricing = self._price(problem)
        found, objective = self._partition(problem, pricing)
        usual = found.objective / pricing.bounds.kept
        reach = max(_REACH_IN_SPREADS * pricing.spread, self.reach / 4, _LEAST_REACH * usual)
        gain, after = self.objective - objective, self.stepped(reach=reach, n_steps=self.n_steps + 1)
        if gain <= 0:
            return after.but(centers=self.means, is_ahead=False, is_over=not self.is_ahead)
        means, prices = refilled(problem, pricing.rule, found), pricing.rule.prices
        is_slow, is_whole = gain <= self.tol * objective, means is found.means
        # The first steps are long, and say little about the way ahead.
        is_ahead = self.n_steps > 1 and is_whole and not is_slow
        return after.but(
            centers=found.ahead_of(self.means) if is_ahead else means, means=found.means, prices=prices,
            objective=objective, masses=found.sizes[:, 0], is_ahead=is_ahead, is_over=is_slow and is_whole,
        )  # fmt: skip

    def _price(self, problem: Problem) -> Pricing:
        """The box grows until the prices have room."""
        sweeper, rule, growth = problem.sweeper, rule_of(problem, self.centers, self.prices), 4
        n_rows = max(_BAND_ROWS, _BAND_PER_CLUSTER * len(self.centers))
        draw = Draw(self.reach, n_rows / sweeper.blocks.n_rows, problem.settings.seed)
        while True:
            pricing = reprice(sweeper, rule, bounds_of(problem), draw, keeps_places=True)
            if pricing.misplaced <= _LEFT_MISPLACED:
                return pricing
            rule, draw, growth = pricing.rule, replace(draw, reach=growth * draw.reach), min(2 * growth, 64)

    def _partition(self, problem: Problem, pricing: Pricing) -> tuple[Partition, float]:
        rule = pricing.rule
        members = partial(_sum_members, rule=rule, spread=pricing.spread)
        summed = problem.sweeper.summarize("assign", members, pricing.state)
        residuals, sizes = summed.sums, summed.sizes[:-1]
        if not isinstance(residuals, np.ndarray):
            residuals = residuals.toarray() - sizes[:, :1] * self.centers
        found = Partition(self.centers, residuals, sizes, summed.error, geometry=problem.geometry)
        excess = pricing.bounds.excess(summed.sizes[:, 0], rule.prices)
        return found, max(
            found.objective + float(np.sum(rule.prices[excess != 0] * excess[excess != 0])), 0.0
        )

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.means, self.objective, needs_check=True, prices=self.prices, reach=self.reach)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        """The last pass has exact labels. If their means are much better, those get exact labels in turn."""
        checked = self.stepped(objective=found.error, masses=found.sizes[:, 0])
        rounding = problem.moments.resolution**2 * problem.moments.mass
        slack = max(_STEPS_FOR_A_FINISH * self.tol, _ROUNDED_CENTERS) * found.objective + rounding
        return checked if found.error - found.objective <= slack else checked.but(means=found.means)
