"""The rule of assignment: a row goes to the column of P whose cost plus price is least."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array, frozen, squares_fit
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.assign.nearest import Nearest, cheapest_centers
from pkm_dask.kernels.sparse.nearest import CenterTable
from pkm_dask.kernels.transport.choices import Choices, Grouped, cost_slabs, group_choices
from pkm_dask.kernels.transport.islands import Islands, without_outbid
from pkm_dask.solvers.limits.quotas import Quotas
from pkm_dask.solvers.model import unrepresented

BLUR = 8
"""In steps of the grid: rows whose gaps are less may be tied once their costs are rounded."""


class Placed(NamedTuple):
    """Each array is (n,)."""

    cheapest: Nearest
    """Among the clusters."""
    columns: Array
    """The label, or K for a trimmed row."""
    costs: Array
    """The squared distance that trimming goes by."""
    gaps: Array
    """No more than the change between two prices that would move the row."""


@dataclass(frozen=True)
class Rule:
    centers: Array
    """(K, D)."""
    prices: Array
    """(K + 1,). The last is the price of being trimmed, which is the squared radius, or infinity."""
    has_sizes: bool
    """If not, the clusters' prices stay at 0, so that no row would move between them."""
    is_partial: bool
    """Whether a map leaves out a part of each distance, which trimming has to count."""
    grid: float = 0.0
    quotas: Quotas | None = None
    """For the rows that the prices were found for, which they may leave tied."""

    __getstate__ = fields_only

    @computed_once
    def _table(self) -> CenterTable:
        return CenterTable.of(self.centers)

    @computed_once
    def _extent(self) -> float:
        return float(np.ptp(self.centers, axis=0).max())

    def _wide_enough(self, rows: Matrix) -> Matrix:
        fits = (
            isinstance(rows, SparseRows) or rows.dtype == np.float64 or squares_fit(self._extent, rows.dtype)
        )
        return rows if fits else frozen(np.asarray(rows, np.float64))

    def place(self, rows: Matrix) -> Placed:
        """By the prices alone. Of tied columns a row takes the first."""
        prices, radius = self.prices[:-1], self.prices[-1]
        if isinstance(rows, SparseRows):
            cheapest = self._table.nearest(rows, prices)
        else:
            cheapest = cheapest_centers(np.asarray(self._wide_enough(rows)), self.centers, prices)
        labels, costs, margins = cheapest
        if radius == np.inf:
            return Placed(cheapest, labels, costs, margins - 1e-14 * costs)
        costs = costs + unrepresented(rows) if self.is_partial else costs
        beyond = (costs + prices[labels] if self.has_sizes else costs) - radius
        gaps = (
            np.where(beyond > 0, beyond, np.minimum(-beyond, margins)) if self.has_sizes else np.abs(beyond)
        )
        gaps -= 1e-14 * costs
        return Placed(cheapest, np.where(beyond > 0, np.int32(len(prices)), labels), costs, gaps)

    def choices(
        self, rows: Matrix, placed: Placed, some: Array, reaches: Array, islands: Islands | None = None
    ) -> Grouped:
        """The columns within reach of some of the rows."""
        own, reaches = reaches, islands.widened(reaches) if islands else reaches
        labels, squares = placed.cheapest.labels[some], placed.cheapest.squared_distances[some]
        trim_costs = -unrepresented(rows[some]) if self.is_partial else np.zeros(len(some))
        if not self.has_sizes:
            only = Choices(np.arange(len(some) + 1), labels, squares)
            return group_choices([only], trim_costs, self.prices, reaches, self.grid)
        # A row at the radius may count as trimmed, with that column's reach.
        reach = np.maximum(reaches[labels], reaches[-1] * (self.prices[-1] < np.inf))
        limits = squares * (1 + 1e-14) + self.prices[labels] + (reach + BLUR * self.grid)
        centers = self._table if isinstance(rows, SparseRows) else self.centers
        slabs = cost_slabs(self._wide_enough(rows[some]), centers, self.prices - reaches, limits)
        if islands:
            slabs = (without_outbid(slab, self.prices, own + self.grid, islands) for slab in slabs)
        return group_choices(slabs, trim_costs, self.prices, reaches, self.grid)

    def ties(self, rows: Matrix, placed: Placed) -> tuple[Array, Array, Array]:
        """The rows that may be tied, with the first of each one's cheapest columns, and their key."""
        some = np.flatnonzero(placed.gaps <= BLUR * self.grid)
        choices, keys, groups = self.choices(rows, placed, some, np.zeros(len(self.prices)))
        return some, choices.labels[choices.starts[groups]], keys[groups]

    def assign(self, block: Block) -> Placed:
        """By the prices, and then by any quotas."""
        placed = self.place(rows := block.rows)
        if self.quotas is None:
            return placed
        some, columns, keys = self.ties(rows, placed)
        columns, (labels, squares, _) = self.quotas.deal(block, some, keys, columns), placed.cheapest
        kept, clusters = some[is_kept := columns < len(self.centers)], columns[is_kept]
        # A tied row costs as much with its price in either cluster.
        change = np.maximum(self.prices[labels[kept]] - self.prices[clusters], -squares[kept])
        placed.costs[kept], squares[kept] = placed.costs[kept] + change, squares[kept] + change
        placed.columns[some], labels[kept] = columns, clusters
        return placed
