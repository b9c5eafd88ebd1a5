"""The columns of P that a row could take if each price changed by no more than its reach.

Costs and prices are rounded to a grid, a power of two. Their sums and differences are then exact, and so are
ties, in whichever pass they are found.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.kernels.assign.nearest import squared_distance
from pkm_dask.kernels.assign.ranked import LowerBounds
from pkm_dask.kernels.jit.compile import inlined, loop
from pkm_dask.kernels.sparse.nearest import CenterTable

_SLAB_ENTRIES, _AT_ONCE = 2**17, 32


class Choices(NamedTuple):
    """A sparse matrix with a row for each group, whose first entry is its first cheapest one."""

    starts: Array
    """(G + 1,)."""
    labels: Array
    """(E,)."""
    margins: Array
    """(E,): cost plus price, less the least of the group."""


class Grouped(NamedTuple):
    choices: Choices
    keys: Array
    """(G,): a hash of each group's entries."""
    groups: Array
    """(n,): each row's."""


@inlined
def hash_of(label: int, steps: float) -> int:
    """The hash of an entry whose margin is so many steps of the grid. A group's is their sum."""
    value = np.uint64(steps) * np.uint64(0xD6E8FEB86659FD93) + np.uint64(label + 1) * np.uint64(
        0x9E3779B97F4A7C15
    )
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(32))  # type: ignore[return-value]


@loop
def _list_within(bounds: Array, limits: Array, prices: Array, out: Choices) -> None:
    """List the centres whose lower bound plus price is within a row's limit, or has overflowed.

    bounds (t, K), limits (t,), prices (N,). Writes `out`, with the bounds in place of margins.
    """
    end = 0
    for i in range(len(bounds)):
        for first in range(0, bounds.shape[1], _AT_ONCE):
            some, their_prices, n_beyond = bounds[i, first : first + _AT_ONCE], prices[first:], 0
            # Without a branch, so that it is vectorized.
            for j in range(len(some)):
                n_beyond += (limits[i] < some[j] + their_prices[j]) & (some[j] < np.inf)
            for j in range(len(some) if n_beyond < len(some) else 0):
                out.labels[end], out.margins[end] = first + j, some[j]
                end += not ((limits[i] < some[j] + their_prices[j]) & (some[j] < np.inf))
        out.starts[i + 1] = end


@loop
def _measure_listed(X: Array, centers: Array, listed: Choices) -> None:
    """Replace the bounds by exact squared distances.

    X (t, D), centers (K, D). Writes listed.margins.
    """
    for i in range(len(X)):
        for entry in range(listed.starts[i], listed.starts[i + 1]):
            listed.margins[entry] = squared_distance(X, i, centers, listed.labels[entry])


def _listed(bounds: Array, limits: Array, prices: Array) -> Choices:
    out = Choices(np.zeros(len(bounds) + 1, np.intp), np.empty(bounds.size, np.int32), np.empty(bounds.size))
    _list_within(bounds, limits, prices, out)
    return out


def cost_slabs(X: Matrix, centers: Array | CenterTable, prices: Array, limits: Array) -> Iterator[Choices]:
    """A few rows at a time: the exact squared distances to the centres that may be within each one's limit.

    X (n, D), centers (K, D), prices (N,), limits (n,) on squared distance plus price. Writes nothing.
    """
    if isinstance(centers, CenterTable):
        assert isinstance(X, SparseRows)
        yield from (_listed(squares, limits[rows], prices) for rows, squares in centers.slabs(X))
        return
    assert not isinstance(X, SparseRows)
    exact, size = frozen(np.asarray(centers, np.float64)), max(_SLAB_ENTRIES // len(centers), 64)
    lower = LowerBounds(exact, X.dtype)
    for start in range(0, len(X), size):
        slab = frozen(X[start : start + size])
        with np.errstate(over="ignore", invalid="ignore"):
            bounds, norms = lower.to_all(slab)
            listed = _listed(bounds, limits[start : start + size] - norms, prices)
        _measure_listed(slab, exact, listed)
        yield listed


@loop
def _group(
    costs: Choices, trim_costs: Array, prices: Array, reaches: Array, grid: float, first: int, n_groups: int,
    table: Array, found: Grouped,
) -> int:  # fmt: skip
    """Put each row of a slab in the group that has its choices, or in a new one.

    trim_costs (n,), prices (N,), reaches (N,). The slab begins at row `first`. Writes the hash
    table (a power of two,) and `found`. Returns the count of groups.
    """
    (starts, labels, margins), trim = found.choices, len(prices) - 1
    for i in range(len(costs.starts) - 1):
        begin = end = starts[n_groups]
        for entry in range(costs.starts[i], costs.starts[i + 1]):
            labels[end], margins[end] = costs.labels[entry], costs.margins[entry]
            end += 1
        labels[end], margins[end] = trim, trim_costs[first + i]
        end, best = end + (prices[trim] < np.inf), begin
        for entry in range(begin, end):
            margins[entry] = np.rint(margins[entry] / grid) * grid
            # Costs are taken from each other first, since a far row's would swallow the prices' digits.
            if margins[entry] - margins[best] < prices[labels[best]] - prices[labels[entry]]:
                best = entry
        cost, price, kept, key = margins[best], prices[labels[best]], begin, np.uint64(0)
        labels[begin], labels[best], margins[best], margins[begin] = (
            labels[best],
            labels[begin],
            margins[begin],
            cost,
        )
        for entry in range(begin, end):
            margin = (margins[entry] - cost) + (prices[labels[entry]] - price)
            if margin <= reaches[labels[begin]] + reaches[labels[entry]]:
                labels[kept], margins[kept] = labels[entry], margin
                kept, key = kept + 1, key + hash_of(labels[entry], margin / grid)
        slot = np.intp(key >> np.uint64(1)) & (len(table) - 1)
        while table[slot] >= 0 and found.keys[table[slot]] != key:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], found.keys[n_groups], starts[n_groups + 1] = n_groups, key, kept
            n_groups += 1
        found.groups[first + i] = table[slot]
    return n_groups


def group_choices(
    slabs: Iterable[Choices], trim_costs: Array, prices: Array, reaches: Array, grid: float
) -> Grouped:
    """Find each row's choices. Rows that have the same ones share a group, so repeated rows take no room.

    The slabs have costs in place of margins. trim_costs (n,), prices (N,), reaches (N,). Writes nothing.
    """
    n_rows, first, n_groups = len(trim_costs), 0, 0
    starts, table = np.zeros(n_rows + 1, np.intp), np.full(2 ** (2 * n_rows).bit_length(), -1, np.int32)
    labels, margins = np.empty(0, np.int32), np.empty(0)
    keys, groups = np.empty(n_rows, np.uint64), np.empty(n_rows, np.int32)
    for costs in slabs:
        used, before = starts[n_groups], (labels, margins)
        if (needed := used + costs.starts[-1] + len(costs.starts)) > len(labels):
            labels, margins = np.empty(used + needed, np.int32), np.empty(used + needed)
            labels[:used], margins[:used] = before[0][:used], before[1][:used]
        found = Grouped(Choices(starts, labels, margins), keys, groups)
        n_groups = _group(costs, trim_costs, prices, reaches, grid, first, n_groups, table, found)
        first += len(costs.starts) - 1
    used = starts[n_groups]
    return Grouped(Choices(starts[: n_groups + 1], labels[:used], margins[:used]), keys[:n_groups], groups)


@loop
def _key_ties(choices: Choices, shifts: Array, keys: Array) -> None:
    """Give each entry the hash of its group's cheapest columns after the shifts, or 0 if there is only one.

    shifts (N,). Writes keys (E,).
    """
    starts, labels, margins = choices
    for group in range(len(starts) - 1):
        least, count, key = np.inf, 0, np.uint64(0)
        for entry in range(starts[group], starts[group + 1]):
            cost = margins[entry] + shifts[labels[entry]]
            if cost < least:
                least, count, key = cost, 0, np.uint64(0)
            if cost == least:
                count, key = count + 1, key + hash_of(labels[entry], 0.0)
        for entry in range(starts[group], starts[group + 1]):
            keys[entry] = key if count > 1 else np.uint64(0)


def tie_keys(choices: Choices, shifts: Array) -> Array:
    """For each entry, the key that its group will have at the shifted prices and a reach of 0, if it ties.

    shifts (N,). Writes nothing. Returns (E,), with 0 for no tie.
    """
    _key_ties(choices, shifts, keys := np.empty(len(choices.labels), np.uint64))
    return keys
