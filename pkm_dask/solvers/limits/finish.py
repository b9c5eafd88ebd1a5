"""The exact assignment for a model's centres: the optimal prices, and quotas for the rows that then tie.

With weights, the optimum splits a few rows between columns. Each is given to one of them by the rounding of
Shmoys and Tardos (1993), which costs no more and changes no column's weight by as much as one row's.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.solvers.limits.band import Draw
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.pricing import pricings
from pkm_dask.solvers.limits.rule import Rule

# The rows of the band: at least so many, so many for each cluster, and a share of the rows up to some number.
BAND_ROWS, _BAND_PER_CLUSTER, _BAND_SHARE, _MOST_BAND_ROWS = 2**17, 32, 1 / 32, 2**19
_FIRST_BAND, _ROUNDING = 4, 1e-9
_Piece = tuple[int, float, int, float]
"""Of a split row: its position, its weight, a column, and the share of it that is there."""


def band_rows(n_rows: int, n_clusters: int) -> int:
    """Among more rows, more lie within a draw's error of a boundary, and the last band must hold them all."""
    return max(BAND_ROWS, _BAND_PER_CLUSTER * n_clusters, min(int(_BAND_SHARE * n_rows), _MOST_BAND_ROWS))


def exact_rule(sweeper: Sweeper, rule: Rule, bounds: Bounds, reaches: Array, seed: int) -> Rule:
    """From prices that are about so far off, or less. Many rows take about three sweeps."""
    share = band_rows(sweeper.blocks.n_rows, bounds.n_clusters) / sweeper.blocks.n_rows
    drift = float(reaches[:-1].max())
    if share < 1 and bounds.has_sizes:
        # The first band is seldom enough, so it may as well be small.
        draw = Draw(2 * reaches, share / _FIRST_BAND, seed, is_rough=True, drift=drift)
        first = next(pricings(sweeper, rule, bounds, draw))
        rule, reaches = first.rule, np.where(first.is_short, 4 * reaches, first.moves / 2 + reaches / 8)
    found = pricings(sweeper, rule, bounds, Draw(2 * reaches, share, seed, 1, drift=drift))
    rule = next(each.rule for each in found if each.is_certain and not each.misplaced)
    return _without_splits(sweeper, rule) if sweeper.blocks.is_weighted else rule


def _pieces(block: Block, *, rule: Rule) -> list[_Piece]:
    quotas, pieces = rule.quotas, list[_Piece]()
    assert quotas is not None
    some, _, keys = rule.ties(block.rows, rule.place(block.rows))
    known, begins, lengths = quotas.spans(block, some, keys)
    firsts = np.searchsorted(quotas.ends, begins + _ROUNDING * lengths, "right") - 1
    lasts = np.searchsorted(quotas.ends, begins + (1 - _ROUNDING) * lengths) - 1
    positions, weights = block.positions()[some[known]], block.weights[some[known]]
    # A row that is too light to be told from the line's rounding is left to its middle.
    for at in np.flatnonzero((lasts > firsts) & (lengths * _ROUNDING > 4 * np.spacing(quotas.ends[-1]))):
        places = np.arange(firsts[at], lasts[at] + 1)
        shares = np.diff([0, *(quotas.ends[places[1:]] - begins[at]) / lengths[at], 1])
        parts = zip(quotas.columns[places], shares, strict=True)
        pieces += [(positions[at], weights[at], column, share) for column, share in parts]
    return pieces


def _without_splits(sweeper: Sweeper, rule: Rule) -> Rule:
    assert rule.quotas is not None
    if not len(rule.quotas.keys) or not (pieces := sweeper.summarize("split", partial(_pieces, rule=rule))):
        return rule
    positions, weights, columns, shares = map(np.array, zip(*pieces, strict=True))
    positions, rows = np.unique(positions, return_inverse=True)
    rounded = round_shares(rows, weights, columns, shares, rule.prices)
    return replace(rule, quotas=replace(rule.quotas, positions=positions, rounded=rounded))


def round_shares(rows: Array, weights: Array, columns: Array, shares: Array, prices: Array) -> Array:
    """A column for each split row, from its pieces (P,). Each piece costs a constant less its column's price.

    A column's pieces, the heaviest first, are cut into slots of one whole row. The shares are a fractional
    matching of rows to slots that fills all but each column's last, so a whole one does that at no more cost.
    """
    order = np.lexsort((-weights, columns))
    rows, weights, columns, shares = rows[order], weights[order], columns[order], shares[order]
    totals = np.bincount(columns, shares, len(prices))
    ends = np.cumsum(shares) - (np.cumsum(totals) - totals)[columns]
    counts = np.ceil(totals).astype(int)
    slot_columns, firsts = np.repeat(np.arange(len(prices)), counts), np.cumsum(counts) - counts
    is_full = np.arange(len(slot_columns)) - firsts[slot_columns] + 1 <= totals[slot_columns] + _ROUNDING
    # A piece lies in one slot, or in two.
    both_ends = np.array([ends - shares + _ROUNDING, ends - _ROUNDING])
    within = np.clip(np.floor(both_ends).astype(int), 0, counts[columns] - 1)
    pieces, slots = np.unique([np.tile(np.arange(len(rows)), 2), (firsts[columns] + within).ravel()], axis=1)
    dearest = np.full(rows.max() + 1, -np.inf)
    np.maximum.at(dearest, rows, prices[columns])
    costs = (weights * (dearest[rows] - prices[columns]))[pieces]
    costs = 1 + costs / (costs.sum() or 1) + 2 * ~is_full[slots]
    graph = sparse.csr_array(
        (costs, (rows[pieces].astype(np.int32), slots.astype(np.int32))), (len(dearest), len(is_full))
    )
    return slot_columns[min_weight_full_bipartite_matching(graph)[1]].astype(np.int32)
