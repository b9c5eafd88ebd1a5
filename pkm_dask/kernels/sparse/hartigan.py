"""Hartigan's moves for sparse rows, on the sums of the clusters.

With many features, a row's own share makes its centre look the nearest, and Lloyd's step soon stalls. So a
row is taken out of its cluster, and joins the one whose error that raises least.
"""

from typing import Any, NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.heavy import HeavyMoments
from pkm_dask.core.sparse_rows import Entries, SparseRows
from pkm_dask.kernels.assign.lloyd import UNASSIGNED
from pkm_dask.kernels.jit.compile import inlined, loop
from pkm_dask.kernels.jit.scalars import greater
from pkm_dask.kernels.sparse.nearest import multiply_row, new_products, row_square


class Sums(NamedTuple):
    table: Array
    """(D, K): the sum of w x."""
    norms: Array
    """(K,): their squared lengths, in float64."""
    masses: Array
    """(K,)."""
    heavy_means: Array
    """(K, H): the means of the heavy features, which the table and the rows' entries then lack."""
    unit_centers: bool


class Choices(NamedTuple):
    labels: Array
    """(n,)."""
    costs: Array
    """(n,): what each row adds to its cluster's error, for a unit of weight."""
    gaps: Array
    """(n,): how much more it would add to the next best."""
    rivals: Array
    """(n,): the next best."""

    @classmethod
    def of(cls, labels: Array) -> "Choices":
        """Start from a copy of these labels.

        labels (n,). Writes nothing.
        """
        return cls(
            labels.astype(np.int32), np.zeros(len(labels)), np.zeros(len(labels)), labels.astype(np.int32)
        )


@inlined
def _cost(
    product: float, norm: float, mass: float, square: float, weight: float, unit_centers: bool
) -> float:
    """What a row costs a cluster by joining it. At a weight of 0 it is the squared distance to the centre."""
    if unit_centers:
        lengths = np.sqrt(greater(norm + weight * (2 * product + weight), 0.0)) + np.sqrt(greater(norm, 0.0))
        return 2 - 2 * (2 * product + weight) / greater(lengths, 1e-300)
    return (mass * square - 2 * product + norm / mass) / (mass + weight) if mass > 0 else 0.0


@inlined
def _heavy_distance(heavy: Array, i: int, means: Array, j: int) -> float:
    """The squared distance from row i to cluster j's mean, on the heavy features.

    heavy (n, H), means (K, H). Writes nothing.
    """
    distance = 0.0
    for f in range(heavy.shape[1]):
        distance += (heavy[i, f] - means[j, f]) ** 2
    return distance


@inlined
def _shift_mean(heavy: Array, i: int, share: float, means: Array, j: int) -> None:
    """Move cluster j's mean this share of the way to row i.

    heavy (n, H). Writes means (K, H).
    """
    for f in range(heavy.shape[1]):
        means[j, f] += share * (heavy[i, f] - means[j, f])


@inlined
def _add_row(entries: Entries, i: int, weight: float, table: Array, j: Any) -> None:
    """Add row i, times the weight, to cluster j's sum.

    entries (n + 1,), (E,) and (E,). Writes table (D, K).
    """
    starts, features, values = entries
    for entry in range(starts[i], starts[i + 1]):
        table[np.uintp(features[np.uintp(entry)]), j] += weight * values[np.uintp(entry)]


@loop
def _add_rows(entries: Entries, weights: Array, labels: Array, table: Array) -> None:
    """Add each row that has a cluster to that cluster's sum.

    entries (n + 1,), (E,) and (E,), weights (n,), labels (n,). Writes table (D, K).
    """
    for i in range(len(labels)):
        if labels[i] != UNASSIGNED:
            _add_row(entries, i, weights[i], table, np.uintp(labels[i]))


@loop
def _choose(
    entries: Entries, heavy: Array, weights: Array, reach: float, rows: Array, sums: Sums, live: Array,
    products: Array, choices: Choices,
) -> float:  # fmt: skip
    """Give each listed row the cluster whose error it raises least.

    entries (n + 1,), (E,) and (E,), heavy (n, H), weights (n,), rows (up to n,). Writes the choices and
    products (K+,).

    live (D, K) is the table again, if each move is to enter the sums at once, and else empty. If it is there,
    it is written too, with the rest of the sums. Returns the fall in J by those moves.
    """
    (table, norms, masses, means, unit_centers), gain = sums, 0.0
    for i in rows:
        multiply_row(entries, i, table, products)
        own, weight, square = choices.labels[i], reach * weights[i], row_square(entries, i)
        best, saving, rest_norm, rest = own, np.inf, 0.0, 0.0
        if own != UNASSIGNED:
            rest_norm = norms[own] + weight * (weight * square - 2 * products[own])
            rest, product = masses[own] - weight, products[own] - weight * square
            is_alone = rest <= 1e-6 * masses[own]
            saving = 0.0 if is_alone else _cost(product, rest_norm, rest, square, weight, unit_centers)
            if heavy.shape[1] and not is_alone:
                saving += _heavy_distance(heavy, i, means, own) * masses[own] / rest
        least, following, rival = saving, np.inf, own
        for j in range(len(masses)):
            cost = _cost(products[j], norms[j], masses[j], square, weight, unit_centers)
            if heavy.shape[1] and masses[j] > 0:
                cost += _heavy_distance(heavy, i, means, j) * masses[j] / (masses[j] + weight)
            if j != own and cost < following:
                is_better = cost < least - 1e-12 * square and saving > 0
                best, least, rival, following = (
                    (j, cost, best, least) if is_better else (best, least, j, cost)
                )
        choices.labels[i], choices.costs[i], choices.gaps[i] = best, least, following - least
        choices.rivals[i] = rival
        if best != own and len(live):
            if own != UNASSIGNED:
                _add_row(entries, i, -weight, live, np.uintp(own))
                _shift_mean(heavy, i, -weight / rest, means, own)
                norms[own], masses[own], gain = rest_norm, rest, gain + weight * (saving - least)
            _add_row(entries, i, weight, live, np.uintp(best))
            norms[best] += weight * (2 * products[best] + weight * square)
            masses[best] += weight
            _shift_mean(heavy, i, weight / masses[best], means, best)
    return gain


def sums_of(
    X: SparseRows, heavy: Array, weights: Array, labels: Array, table: Array, unit_centers: bool
) -> Sums:
    """The sums of the clusters.

    X (n, D), heavy (n, H), weights (n,), labels (n,). Writes table (D, K), which starts as zeros.
    """
    _add_rows(X.entries, frozen(weights), labels, table)
    apart = HeavyMoments.of(heavy, weights, labels, table.shape[1])
    return Sums(
        table, np.einsum("fj,fj->j", table, table, dtype=np.float64), apart.masses, apart.means, unit_centers
    )


def move_in_turn(
    X: SparseRows, heavy: Array, weights: Array, rows: Array, sums: Sums, choices: Choices
) -> float:
    """Move the listed rows one at a time.

    X (n, D), heavy (n, H), weights (n,), rows (up to n,). Writes the sums and the choices. Returns the
    fall in J by the rows that had a cluster.
    """
    readable, scratch = sums._replace(table=frozen(sums.table)), new_products(len(sums.masses))
    return _choose(
        X.entries, frozen(heavy), frozen(weights), 1.0, rows, readable, sums.table, scratch, choices
    )


def choose_at_once(
    X: SparseRows, heavy: Array, weights: Array, labels: Array, sums: Sums, *, is_lloyds: bool
) -> Array:
    """Labels for the rows with weight, each as if no other moved. Only Lloyd's step is sure to lower J.

    X (n, D), heavy (n, H), weights (n,), labels (n,). Writes nothing. Returns (n,).
    """
    fixed = Sums(
        frozen(sums.table),
        np.array(sums.norms),
        np.array(sums.masses),
        sums.heavy_means.copy(),
        sums.unit_centers,
    )
    choices, nothing, scratch = (
        Choices.of(labels),
        np.empty((0, 0), sums.table.dtype),
        new_products(len(sums.masses)),
    )
    _choose(
        X.entries,
        frozen(heavy),
        frozen(weights),
        float(not is_lloyds),
        np.flatnonzero(weights),
        fixed,
        nothing,
        scratch,
        choices,
    )
    return choices.labels
