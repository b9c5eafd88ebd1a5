"""How rows that tie at the final prices are shared out. No price can split identical rows.

Rows of one block that tie between the same columns are interchangeable. They fill those columns' quotas in
their order. With weights a quota may end within a row, which is then named by its position.
"""

from dataclasses import dataclass, field

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block

_BLOCK_FACTOR = np.uint64(0x9E3779B97F4A7C15)


def _within_blocks(keys: Array, blocks: Array | int) -> Array:
    return keys + np.array(blocks, np.uint64, ndmin=1) * _BLOCK_FACTOR


@dataclass(frozen=True)
class Quotas:
    keys: Array
    """(Q,), sorted: a hash of the block and of the tied columns."""
    columns: Array
    """(Q,)."""
    ends: Array
    """(Q + 1,): where each quota begins and ends, if all are laid in a line. Each key takes a length of 1."""
    positions: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """(R,), sorted: of the rows that a quota ends in."""
    rounded: Array = field(default_factory=lambda: np.empty(0, np.int32))
    """(R,): their columns."""

    @classmethod
    def of(cls, keys: Array, blocks: Array, columns: Array, amounts: Array) -> "Quotas":
        """From the amount that each group of tied rows has in each of its columns."""
        keys = _within_blocks(keys, blocks)
        order = np.lexsort((columns, keys))
        keys, columns, amounts = keys[order], columns[order], amounts[order]
        is_new = np.ones(len(keys), bool)
        is_new[1:] = (keys[1:] != keys[:-1]) | (columns[1:] != columns[:-1])
        keys, columns, amounts = keys[is_new], columns[is_new], np.bincount(is_new.cumsum() - 1, amounts)
        firsts = np.searchsorted(keys, keys)
        return cls(keys, columns, np.append(0, np.cumsum(amounts / np.bincount(firsts, amounts)[firsts])))

    def spans(self, block: Block, some: Array, keys: Array) -> tuple[Array, Array, Array]:
        """Which of these rows have a quota, where on the line each begins, and its length there."""
        keys, weights = _within_blocks(keys, block.index), block.weights[some]
        firsts = np.searchsorted(self.keys, keys)
        known = np.flatnonzero((np.searchsorted(self.keys, keys, "right") > firsts) & (weights > 0))
        known = known[np.argsort(firsts[known], kind="stable")]
        firsts, weights = firsts[known], weights[known]
        lengths = weights / np.bincount(firsts, weights)[firsts]
        before = np.cumsum(lengths) - lengths
        return known, self.ends[firsts] + (before - before[np.searchsorted(firsts, firsts)]), lengths

    def deal(self, block: Block, some: Array, keys: Array, columns: Array) -> Array:
        """The columns of some rows of the block. Those without a quota keep the ones that are given."""
        known, begins, lengths = self.spans(block, some, keys)
        own = _within_blocks(keys[known], block.index)
        # Rounding must not carry a very light row over to another key.
        places = np.clip(
            np.searchsorted(self.ends, begins + lengths / 2, "right") - 1,
            np.searchsorted(self.keys, own), np.searchsorted(self.keys, own, "right") - 1,
        )  # fmt: skip
        columns[known] = self.columns[places]
        if len(self.positions):
            _, here, there = np.intersect1d(block.positions()[some], self.positions, True, True)
            columns[here] = self.rounded[there]
        return columns
