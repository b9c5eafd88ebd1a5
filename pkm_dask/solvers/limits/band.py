"""The rows near a boundary, which are all that a change of the prices depends on.

Where they are too many, a weighted draw stands for them, in which the very nearest are certain.
"""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.transport.choices import Choices
from pkm_dask.solvers.limits.rule import BLUR, Placed, Rule

_LEAST_ROWS, _PROBED_ROWS, _PROBED_GAPS = 32, 32, 2048
# Rows that have more choices than this on average are drawn in smaller numbers.
_USUAL_CHOICES = 6


@dataclass(frozen=True)
class Draw:
    reach: float
    """The gap up to which a row is near."""
    share: float
    """The most of a block's rows to take, apart from those that are tied."""
    seed: int
    turn: int = 0


@dataclass(frozen=True)
class Part:
    block: int
    choices: Choices
    masses: Array
    """(G,)."""
    certain: float
    """The gap up to which no row was left out."""


@dataclass(frozen=True)
class Band(Additive):
    others: Array
    """(K + 1,): each column's size, less what the parts have of it."""
    mass: float
    parts: list[Part]

    def joined(self) -> tuple[Choices, Array, Array]:
        """All the parts' choices, the mass of each group, and the block of each entry."""
        starts, labels, margins = zip(*(part.choices for part in self.parts), strict=True)
        starts = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]))
        blocks = np.repeat([part.block for part in self.parts], list(map(len, labels)))
        masses = np.concatenate([part.masses for part in self.parts])
        return Choices(starts, np.concatenate(labels), np.concatenate(margins)), masses, blocks


def _certain_gap(gaps: Array, count: float) -> float:
    """About `count` rows are drawn if those up to this gap are certain, and the others go by 1 / gap."""
    if len(gaps) <= count:
        return np.inf
    probe = np.sort(gaps[:: max(len(gaps) // _PROBED_GAPS, 1)])
    tails = np.cumsum(1 / probe[::-1])[::-1]
    wanted = count * len(probe) / len(gaps)
    place = min(np.searchsorted(np.arange(len(probe)) + probe * tails, wanted), len(probe) - 1)
    return float((wanted - place) / tails[place])


def band_of(block: Block, rule: Rule, placed: Placed, draw: Draw) -> Band:
    rows, weights, n_columns = block.rows, block.weights, len(rule.prices)
    near = np.flatnonzero((placed.gaps <= draw.reach) & (weights > 0))
    gaps, count, blur = placed.gaps[near], max(draw.share * len(weights), _LEAST_ROWS), BLUR * rule.grid
    apart = gaps > blur
    if rule.has_sizes and min(apart.sum(), count) * n_columns > 32 * _USUAL_CHOICES * count:
        probed = rule.choices(rows, placed, near[apart][:: -(-apart.sum() // _PROBED_ROWS)], draw.reach)
        count *= min(_USUAL_CHOICES / np.diff(probed.choices.starts).mean(), 1)
    certain, masses = max(_certain_gap(gaps[apart], count), blur), weights[near]
    if certain < np.inf:
        chances = certain / np.maximum(gaps, certain)
        drawn = block.rng(draw.seed, Purpose.BAND, draw.turn).random(len(near)) < chances
        near, masses = near[drawn], masses[drawn] / chances[drawn]
    choices, keys, groups, _ = rule.choices(rows, placed, near, draw.reach)
    sizes = np.bincount(placed.columns, block.given_weights, n_columns).astype(np.float64)
    others = sizes - np.bincount(placed.columns[near], masses, n_columns)
    part = Part(block.index, choices, np.bincount(groups, masses, len(keys)).astype(np.float64), certain)
    return Band(others, float(sizes.sum()), [part])
