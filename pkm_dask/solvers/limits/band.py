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
from pkm_dask.kernels.transport.islands import Islands
from pkm_dask.solvers.limits.rule import BLUR, Placed, Rule

_LEAST_ROWS, _PROBED_ROWS, _PROBED_GAPS = 32, 32, 512
# Rows that have more choices than this on average are drawn in smaller numbers.
USUAL_CHOICES = 16


@dataclass(frozen=True)
class Draw:
    reaches: Array
    """(K + 1,): how far each price may change."""
    share: float
    """The most of a block's rows to take, apart from those that are tied."""
    seed: int
    turn: int = 0
    is_rough: bool = False
    """Whether the sizes need be right only to a fraction of a percent."""
    drift: float = 0.0
    """How far the prices of an island may change together at first, if that is known to be needed."""
    islands: Islands | None = None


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
    sizes: Array
    """(K + 1,)."""
    cost: float
    """The sum of each row's weight times its cost. A trimmed row has none."""
    parts: list[Part]

    @property
    def n_choices(self) -> float:
        """Of the average group."""
        n_groups = sum(len(part.masses) for part in self.parts)
        return sum(len(part.choices.labels) for part in self.parts) / max(n_groups, 1)

    def joined(self) -> tuple[Choices, Array, Array]:
        """All the parts' choices, and the mass and the block of each group."""
        blocks = np.repeat([part.block for part in self.parts], [len(part.masses) for part in self.parts])
        if len(self.parts) == 1:
            return self.parts[0].choices, self.parts[0].masses, blocks
        each_starts, labels, margins = zip(*(part.choices for part in self.parts), strict=True)
        starts = np.cumsum(np.concatenate([[0], *map(np.diff, each_starts)]))
        masses = np.concatenate([part.masses for part in self.parts])
        return Choices(starts, np.concatenate(labels), np.concatenate(margins)), masses, blocks


def _certain_gap(gaps: Array, count: float) -> float:
    """About `count` rows are drawn if those up to this gap are certain, and the others go by 1 / gap."""
    if len(gaps) <= count:
        return np.inf
    probe = np.sort(gaps[:: max(len(gaps) // _PROBED_GAPS, 1)])
    tails = np.cumsum(1 / probe[::-1])[::-1]
    wanted = count * len(probe) / len(gaps)
    place = min(int(np.searchsorted(np.arange(len(probe)) + probe * tails, wanted)), len(probe) - 1)
    return float((wanted - place) / tails[place])


def band_of(block: Block, rule: Rule, placed: Placed, draw: Draw) -> Band:
    rows, weights, n_columns = block.rows, block.weights, len(rule.prices)
    reaches = draw.islands.widened(draw.reaches) if draw.islands else draw.reaches
    terms = draw.reaches, draw.islands
    near = np.flatnonzero((placed.gaps <= reaches.max() + reaches[placed.columns]) & (weights > 0))
    gaps, count, blur = placed.gaps[near], max(draw.share * len(weights), _LEAST_ROWS), BLUR * rule.grid
    apart = gaps > blur
    if rule.has_sizes and min(apart.sum(), count) * n_columns > 2 * USUAL_CHOICES * count:
        probed = rule.choices(rows, placed, near[apart][:: -(-apart.sum() // _PROBED_ROWS)], *terms)
        count *= min(USUAL_CHOICES / np.diff(probed.choices.starts).mean(), 1)
    certain, masses = max(_certain_gap(gaps[apart], count), blur), weights[near]
    if certain < np.inf:
        # A row stands for a whole number of others, so that few groups are broken up between columns.
        copies = np.rint(np.clip(gaps / certain, 1, max(2 * len(gaps) / count, 1)))
        drawn = block.rng(draw.seed, Purpose.BAND, draw.turn).random(len(near)) * copies < 1
        near, masses = near[drawn], masses[drawn] * copies[drawn]
    choices, keys, groups = rule.choices(rows, placed, near, *terms)
    # Rounded costs may put a nearly tied row elsewhere. It is certain to be drawn, and counts there.
    columns = placed.columns.copy()
    columns[near] = choices.labels[choices.starts[groups]]
    sizes = np.bincount(columns, block.given_weights, n_columns).astype(np.float64)
    part = Part(block.index, choices, np.bincount(groups, masses, len(keys)).astype(np.float64), certain)
    costs = placed.costs * (placed.columns < n_columns - 1) if rule.prices[-1] < np.inf else placed.costs
    paid = weights[near] @ (rule.prices[placed.columns[near]] - rule.prices[columns[near]])
    return Band(sizes, float(np.einsum("i,i->", weights, costs) + paid), [part])
