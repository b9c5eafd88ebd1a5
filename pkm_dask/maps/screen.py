"""Tells wild rows from the bulk before any centres are known, so that a fit that trims is not led by them.

It works on an even sample. Each column is measured from its median, in units of a quantile of its deviations
that the share to be trimmed cannot reach. A row is wild if it is twice as far as the same quantile of the
rows, so data without outliers loses next to none.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows, stacked
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.stats.moments import squared_lengths
from pkm_dask.maps.step import Step

_ROWS, _MOST_ENTRIES, _LEAST_ROWS = 8000, 2**22, 400
_WILD = 2


def _some_rows(block: Block, *, n_rows: int) -> tuple[Matrix, Array]:
    is_sparse = isinstance(block.values, SparseRows)
    wanted = _ROWS if is_sparse else np.clip(_MOST_ENTRIES // block.values.shape[1], _LEAST_ROWS, _ROWS)
    drawn = (block.rng(0).random(len(block.values)) < wanted / n_rows) & (block.weights > 0)
    return block.values[drawn], block.weights[drawn]


def _quantiles(values: Array, weights: Array, share: float) -> Array:
    """(C,), of values (n, C) that may have gaps. NaN for a column that has only those."""
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    passed = np.cumsum(weights[order] * ~np.isnan(ranked), axis=0)
    return ranked[(passed >= share * passed[-1]).argmax(axis=0), np.arange(values.shape[1])]


@dataclass(frozen=True, eq=False)
class Screen(Step):
    """As a step, it drops the wild rows. It is never part of a model."""

    mixes_columns, can_take_sparse = False, True

    origin: Array
    factors: Array
    limit: float

    @classmethod
    def of(cls, sweeper: Sweeper, trim: float, ignored: Array | None = None) -> Self:
        """One sweep. The `ignored` columns make no row wild."""
        parts = sweeper.collect("screen", partial(_some_rows, n_rows=sweeper.blocks.n_rows))
        rows, weights = map(stacked, zip(*parts, strict=True))
        origin, factors = np.zeros((2, rows.shape[1]))
        if not len(rows):
            return cls(origin, factors, np.inf)
        bulk = 1 - min(2 * trim + 0.01, (1 + trim) / 2 if trim > 0.25 else 0.5)
        if isinstance(rows, SparseRows):
            factors += 1
        else:
            rows = np.where(np.isfinite(rows), rows, np.nan)
            origin = np.nan_to_num(_quantiles(rows, weights, 0.5).astype(np.float64))
            units = _quantiles(np.abs(rows - origin), weights, bulk)
            # A column that is constant in the bulk has no unit, and its rare values need not be faults.
            np.divide(1, units, out=factors, where=(units > 0) & (True if ignored is None else ~ignored))
        squares = cls(origin, factors, np.inf)._squares(rows)
        return cls(
            origin, factors, _WILD**2 * float(_quantiles(squares[:, None], weights, bulk)[0]) or np.inf
        )

    def _squares(self, rows: Matrix) -> Array:
        if isinstance(rows, SparseRows):
            return squared_lengths(rows, self.origin, self.factors)
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = (rows - self.origin) * self.factors
            # A gap or an infinity is for others to deal with.
            offsets[~np.isfinite(rows)] = 0
            return np.einsum("if,if->i", offsets, offsets)

    def passes(self, rows: Matrix) -> Array:
        return self._squares(rows) <= self.limit

    def apply(self, rows: Matrix) -> tuple[Matrix, Array]:
        return rows, self.passes(rows)
