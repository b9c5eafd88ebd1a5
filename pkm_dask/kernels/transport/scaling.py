"""The transportation problem, from coarse to fine.

Each path moves no more than its lightest group, and unequal weights break into ever smaller pieces. So the
prices are first found for weights that are rounded to multiples of a large unit, which most groups lack.
"""

from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.jit.compile import loop
from pkm_dask.kernels.transport.choices import Choices
from pkm_dask.kernels.transport.islands import Islands, ferries
from pkm_dask.kernels.transport.paths import Tariff, cheapest_flow

# Each level's unit in those of the next, and the paths that are too few to need a coarser one.
_COARSENING, _FEW_PATHS, _FEW_PATHS_A_COLUMN = 5, 300, 4


class Limits(NamedTuple):
    bounds: Array
    """(N, 2): the least and the greatest size."""
    prices: Array
    """(N,)."""
    walls: Array
    """(N,): how far each price may change, besides its island's drift."""
    islands: Islands | None = None


class Transport(NamedTuple):
    choices: Choices
    groups: Array
    """(G,): the number that each of them had in the problem as it was given."""
    amounts: Array
    """(E,): the weight of each group in each of its choices."""
    shifts: Array
    """(N,): the change of each price."""
    excess: Array
    """(N,): how far the walls have kept each size from what its price requires."""


def targets_of(sizes: Array, prices: Array, bounds: Array) -> Array:
    """The nearest sizes that the prices allow: a bound, unless the price is 0.

    sizes (N,), prices (N,), bounds (N, 2). Writes nothing.
    """
    low, high = bounds.T
    return np.minimum(np.maximum(sizes, np.where(prices > 0, high, low)), np.where(prices < 0, low, high))


@loop
def _coarsen(
    choices: Choices, masses: Array, unit: float, some: Choices, counts: Array, groups: Array
) -> int:
    """Round the masses to whole units, such that their running sum stays within half a unit.

    masses (G,). Writes `some`, counts (G,) and groups (G,) for those that are not 0. Returns their number.
    """
    n_groups, end, rest = 0, 0, 0.0
    for group in range(len(masses)):
        rest += masses[group] / unit
        count = np.intp(rest + 0.5)
        if count > 0:
            for entry in range(choices.starts[group], choices.starts[group + 1]):
                some.labels[end], some.margins[end] = choices.labels[entry], choices.margins[entry]
                end += 1
            counts[n_groups], groups[n_groups], some.starts[n_groups + 1] = count, group, end
            n_groups, rest = n_groups + 1, rest - count
    return n_groups


def rough_transport(choices: Choices, masses: Array, sizes: Array, limits: Limits, unit: float) -> Transport:
    """Like `transport`, with every weight and bound rounded to a multiple of the unit.

    masses (G,), sizes (N,). Writes nothing.
    """
    starts, labels, margins = some = Choices(np.zeros_like(choices.starts), *map(np.empty_like, choices[1:]))
    counts, groups = np.empty(len(masses)), np.empty(len(masses), np.intp)
    n = _coarsen(choices, masses, unit, some, counts, groups)
    some = Choices(starts[: n + 1], labels[: starts[n]], margins[: starts[n]])
    # Each size is measured from the bound that it is to meet, so that the rounding favours no side.
    targets = targets_of(sizes, limits.prices, limits.bounds)
    whole, passed = np.rint(targets / unit), np.rint((sizes - targets).cumsum() / unit)
    bounds = whole[:, None] + np.rint((limits.bounds - targets[:, None]) / unit)
    whole += passed
    whole[1:] -= passed[:-1]
    found = transport(some, counts[:n], whole, limits._replace(bounds=bounds))
    return Transport(some, groups[:n], found.amounts * unit, found.shifts, found.excess * unit)


def transport(choices: Choices, masses: Array, sizes: Array, limits: Limits) -> Transport:
    """Share out each group's mass among its choices at the least cost.

    masses (G,); sizes (N,), while each group has its first choice. Writes nothing.
    """
    (bounds, prices, walls, islands), shifts = limits, np.zeros(len(sizes))
    if len(masses) > 2 * (many := _FEW_PATHS + _FEW_PATHS_A_COLUMN * len(sizes)):
        usual = masses.mean()
        if np.abs(sizes - targets_of(sizes, prices, bounds)).sum() > many * usual:
            shifts = rough_transport(choices, masses, sizes, limits, _COARSENING * usual).shifts
    if islands is None:
        flow = cheapest_flow(choices, masses, sizes, _tariff(bounds, prices, walls), shifts)
        amounts, shifts, sizes = flow.amounts, flow.shifts, flow.targets + flow.excess
    else:
        amounts, shifts, sizes = _drifting(choices, masses, sizes, limits, shifts)
    excess = sizes - targets_of(sizes, prices + shifts, bounds)
    return Transport(choices, np.arange(len(masses)), amounts, shifts, excess)


def _tariff(bounds: Array, prices: Array, walls: Array) -> Tariff:
    return Tariff(bounds, np.array([-walls, np.minimum(np.maximum(-prices, -walls), walls), walls]).T.copy())


def _drifting(
    choices: Choices, masses: Array, sizes: Array, limits: Limits, shifts: Array
) -> tuple[Array, Array, Array]:
    """The amounts, shifts and sizes. Each island is one more column, which is to stay empty."""
    (bounds, prices, walls, islands), n_columns, n_entries = limits, len(sizes), len(choices.labels)
    assert islands is not None
    more, none, plenty = ferries(walls, islands), np.zeros(len(islands.drifts) - 1), 2 * np.abs(sizes).sum()
    both = Choices(
        np.r_[choices.starts, n_entries + more.starts[1:]], np.r_[choices.labels, more.labels],
        np.r_[choices.margins, more.margins],
    )  # fmt: skip
    tariff = _tariff(
        np.r_[bounds, np.c_[none, none]],
        np.r_[prices, none],
        np.r_[islands.widened(walls), islands.drifts[:-1]],
    )
    masses = np.r_[masses, np.full(len(more.starts) - 1, plenty)]
    shifts = np.r_[shifts, islands.least_drifts(shifts, walls)[:-1]]
    flow = cheapest_flow(both, masses, np.r_[sizes, none], tariff, shifts)
    # What a ferry has carried off is still in its column.
    sent, received = flow.amounts[n_entries + 1 :: 4], flow.amounts[n_entries + 3 :: 4]
    sizes = (flow.targets + flow.excess)[:n_columns] + np.bincount(
        more.labels[::4], sent - received, n_columns
    )
    return flow.amounts[:n_entries], flow.shifts[:n_columns], sizes
