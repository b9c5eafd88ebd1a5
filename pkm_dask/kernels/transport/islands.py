"""Columns whose prices may drift together, far beyond the reach that they have against each other.

A group of clusters that lies far from the rest gains or loses a row only at a price that dwarfs the margins
within it. If each price had that reach alone, every row would have all the group's clusters as choices.
"""

from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.jit.compile import loop
from pkm_dask.kernels.transport.choices import Choices


class Islands(NamedTuple):
    numbers: Array
    """(N,): each column's island. A column that drifts with no other has the last number, H."""
    drifts: Array
    """(H + 1,): how far each island's prices may change together. The last is 0."""

    def widened(self, reaches: Array) -> Array:
        """(N,): how far each price may change in all.

        reaches (N,). Writes nothing.
        """
        return reaches + self.drifts[self.numbers]

    def least_drifts(self, shifts: Array, reaches: Array) -> Array:
        """(H + 1,): the least drift of each island from which its shifts are within their reach.

        shifts (N,), reaches (N,). Writes nothing.
        """
        least, most = -self.drifts, self.drifts.copy()
        np.maximum.at(least, self.numbers, shifts - reaches)
        np.minimum.at(most, self.numbers, shifts + reaches)
        return np.clip(0, least, most)


@loop
def _drop_outbid(costs: Choices, prices: Array, reaches: Array, numbers: Array, least: Array) -> None:
    """Close up each row's entries over those that another of the same island will always undercut.

    prices (N,), reaches (N,), numbers (N,). Writes `costs`, and least (H + 1,) as scratch.
    """
    (starts, labels, squares), begin, end = costs, 0, 0
    for i in range(len(starts) - 1):
        for entry in range(begin, starts[i + 1]):
            least[numbers[labels[entry]]] = np.inf
        for entry in range(begin, starts[i + 1]):
            label = labels[entry]
            dearest = squares[entry] * (1 + 1e-14) + prices[label] + reaches[label]
            least[numbers[label]] = min(least[numbers[label]], dearest)
        for entry in range(begin, starts[i + 1]):
            label = labels[entry]
            if squares[entry] + prices[label] - reaches[label] <= least[numbers[label]]:
                labels[end], squares[end], end = label, squares[entry], end + 1
        begin, starts[i + 1] = starts[i + 1], end


def without_outbid(costs: Choices, prices: Array, reaches: Array, islands: Islands) -> Choices:
    """A slab of costs, less the entries that no drift can make the cheapest.

    prices (N,), reaches (N,). Writes `costs`.
    """
    _drop_outbid(costs, prices, reaches, islands.numbers, np.empty(len(islands.drifts)))
    return costs


def ferries(reaches: Array, islands: Islands) -> Choices:
    """Two groups for each column on an island: to a further column that stands for the island, and back.

    Each costs the column's reach, so with enough mass they keep its price that near to the island's.
    reaches (N,). Writes nothing.
    """
    members = np.flatnonzero(islands.numbers < len(islands.drifts) - 1)
    hubs, free = len(reaches) + islands.numbers[members], np.zeros(len(members))
    labels = np.column_stack([members, hubs, hubs, members]).astype(np.int32).ravel()
    margins = np.column_stack([free, reaches[members]] * 2).ravel()
    return Choices(np.arange(0, len(labels) + 1, 2), labels, margins)
