"""The columns of P that a row could take if prices changed by no more than some reach.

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

_SLAB_ENTRIES = 2**17


class Choices(NamedTuple):
    """A sparse matrix with a row for each group."""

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
    least: Array
    """(n,): each row's least cost plus price."""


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
def _measure_within(
    X: Array, centers: Array, bounds: Array, limits: Array, prices: Array, costs: Array
) -> None:
    """Measure each row exactly against the centres whose lower bound plus price is within its limit.

    X (n, D), centers (K, D), bounds (n, K), limits (n,), prices (N,). Writes costs (n, K), with infinity for
    the others.
    """
    for i in range(len(X)):
        for j in range(len(centers)):
            is_beyond = limits[i] < bounds[i, j] + prices[j] < np.inf
            costs[i, j] = np.inf if is_beyond else squared_distance(X, i, centers, j)


def cost_slabs(X: Matrix, centers: Array | CenterTable, prices: Array, limits: Array) -> Iterator[Array]:
    """Exact squared distances, a few rows at a time. One that exceeds its row's limit may be infinity.

    X (n, D), centers (K, D), prices (N,), limits (n,) on squared distance plus price. Writes nothing.
    Yields (some rows, K).
    """
    if isinstance(centers, CenterTable):
        assert isinstance(X, SparseRows)
        yield from (squares for _, squares in centers.slabs(X))
        return
    assert not isinstance(X, SparseRows)
    exact, size = frozen(np.asarray(centers, np.float64)), max(_SLAB_ENTRIES // len(centers), 64)
    lower = LowerBounds(exact, X.dtype)
    for start in range(0, len(X), size):
        slab = frozen(X[start : start + size])
        with np.errstate(over="ignore", invalid="ignore"):
            bounds, norms = lower.to_all(slab)
            own_limits = np.where(np.isfinite(norms), limits[start : start + size] - norms, np.inf)
        _measure_within(slab, exact, bounds, own_limits, prices, costs := np.empty(bounds.shape))
        yield costs


@loop
def _group(
    costs: Array, columns: Array, trim_costs: Array, prices: Array, reach: float, grid: float, first: int,
    n_groups: int, table: Array, found: Grouped,
) -> int:  # fmt: skip
    """Put each row of a slab in the group that has its choices, or in a new one.

    costs (t, M), columns (n,) if M is 1 and they differ, else (0,); trim_costs (n,), prices (N,). The slab
    begins at row `first`. Writes the hash table and `found`. Returns the count of groups.
    """
    (starts, labels, margins), trim = found.choices, len(prices) - 1
    for i in range(len(costs)):
        row, begin, offset = first + i, starts[n_groups], columns[first + i] if len(columns) else 0
        least = trim_costs[row] + prices[trim]
        for j in range(costs.shape[1]):
            least = min(least, costs[i, j] + prices[offset + j])
        limit, end = least + reach + 4 * grid + 1e-15 * abs(least), begin
        for j in range(costs.shape[1] + 1):
            label, cost = (offset + j, costs[i, j]) if j < costs.shape[1] else (trim, trim_costs[row])
            if cost + prices[label] <= limit:
                labels[end], margins[end] = label, np.rint(cost / grid) * grid
                end += 1
        # Costs are taken from each other first, since a far row's would swallow the prices' digits.
        cost, price, lowest = margins[begin], prices[labels[begin]], 0.0
        for entry in range(begin, end):
            margins[entry] = (margins[entry] - cost) + (prices[labels[entry]] - price)
            lowest = min(lowest, margins[entry])
        kept, key = begin, np.uint64(0)
        for entry in range(begin, end):
            if margins[entry] - lowest <= reach:
                labels[kept], margins[kept] = labels[entry], margins[entry] - lowest
                key += hash_of(labels[kept], margins[kept] / grid)
                kept += 1
        slot = np.intp(key >> np.uint64(1)) & (len(table) - 1)
        while table[slot] >= 0 and found.keys[table[slot]] != key:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], found.keys[n_groups], starts[n_groups + 1] = n_groups, key, kept
            n_groups += 1
        found.groups[row], found.least[row] = table[slot], least
    return n_groups


def group_choices(
    slabs: Iterable[Array], columns: Array, trim_costs: Array, prices: Array, reach: float, grid: float
) -> Grouped:
    """Find each row's choices. Rows that have the same ones share a group, so repeated rows take no room.

    slabs (some rows, K), or (some rows, 1) with each row's cluster in columns (n,); trim_costs (n,),
    prices (N,). Writes nothing.
    """
    n_rows, first, n_groups = len(trim_costs), 0, 0
    starts, table = np.zeros(n_rows + 1, np.intp), np.full(2 ** (2 * n_rows).bit_length(), -1, np.int32)
    labels, margins = np.empty(0, np.int32), np.empty(0)
    rest = np.empty(n_rows, np.uint64), np.empty(n_rows, np.int32), np.empty(n_rows)
    for costs in slabs:
        used = starts[n_groups]
        if used + costs.size + len(costs) > len(labels):
            room = used + costs.size + len(costs)
            labels, margins = (
                np.append(each[:used], np.empty(room, each.dtype)) for each in (labels, margins)
            )
        found = Grouped(Choices(starts, labels, margins), *rest)
        n_groups = _group(costs, columns, trim_costs, prices, reach, grid, first, n_groups, table, found)
        first += len(costs)
    used = starts[n_groups]
    choices = Choices(starts[: n_groups + 1], labels[:used].copy(), margins[:used].copy())
    return Grouped(choices, rest[0][:n_groups], *rest[1:])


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
