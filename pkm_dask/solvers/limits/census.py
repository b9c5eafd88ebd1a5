"""What each cluster would lose without its centre, or gain by a second one, and the moves that follow."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, dense, stacked
from pkm_dask.engine.blocks import Block
from pkm_dask.solvers.limits.rule import Rule
from pkm_dask.solvers.phase import Problem

BESIDE = 0.1
"""How far a centre goes from another towards a row. So near, the two halve that cluster."""


def _soonest(columns: Array, waits: Array) -> Array:
    """For each column that has a finite wait, the place of its least."""
    least = np.full(columns.max(initial=0) + 1, np.inf)
    np.minimum.at(least, columns, waits)
    places = np.flatnonzero((waits == least[columns]) & (waits < np.inf))
    return places[np.unique(columns[places], return_index=True)[1]]


@dataclass(frozen=True)
class Census:
    sums: Array
    """(3, K + 1): each column's mass, its error, and what its rows would lose by going elsewhere."""
    columns: Array
    waits: Array
    rows: Matrix
    """A row of each column that has an error, drawn by its share of that: the least of exponential waits."""

    @classmethod
    def among(cls, sums: Array, columns: Array, waits: Array, rows: Matrix) -> "Census":
        drawn = _soonest(columns, waits)
        return cls(sums, columns[drawn], waits[drawn], rows[drawn])

    def __add__(self, other: "Census") -> "Census":
        return self.among(
            self.sums + other.sums, np.r_[self.columns, other.columns], np.r_[self.waits, other.waits],
            stacked([self.rows, other.rows]),
        )  # fmt: skip

    def moved(self, rule: Rule, givers: Array, takers: Array, lengths: Array | float) -> tuple[Array, Array]:
        """Centres and prices. Each giver goes so far from its taker's centre towards that one's row."""
        centers, prices, k = rule.centers.copy(), rule.prices.copy(), len(rule.centers)
        rows = dense(self.rows[np.searchsorted(self.columns, takers)])
        origins = np.where(takers[:, None] < k, centers[np.minimum(takers, k - 1)], rows)
        centers[givers] = origins + np.reshape(lengths, (-1, 1)) * (rows - origins)
        prices[givers] = np.where(takers < k, prices[takers], 0)
        return centers, prices


def _census(block: Block, *, rule: Rule, seed: list[int]) -> Census:
    placed, weights, radius = rule.place(block.rows), block.weights, rule.prices[-1]
    # A far row is drawn no more often than one at the radius.
    errors = weights * np.minimum(placed.costs, max(radius, 0))
    losses = np.minimum(placed.cheapest.margins, radius - placed.costs - rule.prices[placed.cheapest.labels])
    sums = [
        np.bincount(placed.columns, each, len(rule.prices)) for each in (weights, errors, weights * losses)
    ]
    with np.errstate(divide="ignore", over="ignore"):
        waits = block.rng(*seed).exponential(size=len(errors)) / errors
    return Census.among(np.array(sums), placed.columns, waits, block.rows)


def take_census(problem: Problem, rule: Rule, *turn: int) -> Census:
    seed = [problem.settings.seed, Purpose.CENSUS, *turn]
    return problem.sweeper.summarize("census", partial(_census, rule=replace(rule, quotas=None), seed=seed))


def refilled(problem: Problem, rule: Rule, found: Partition) -> tuple[Array, Array] | None:
    """Centres and prices, if any cluster is empty. Each starts again on a row of one with a high error."""
    if not len(empty := np.flatnonzero(found.sizes[:, 1] == 0)) or not found.objective:
        return None
    census = take_census(problem, rule)
    clusters = census.columns[census.columns < len(rule.centers)]
    takers = clusters[np.argsort(-census.sums[1, clusters], kind="stable")[: len(empty)]]
    centers, prices = census.moved(replace(rule, centers=found.means), empty[: len(takers)], takers, 1.0)
    return problem.geometry.constrain(centers), prices
