"""Hartigan's single-row moves. They allow for the shift of both centres, so go on where Lloyd's step ends."""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import FLAT, Geometry
from pkm_dask.kernels.assign.nearest import Loops, Nearest, loops_for, measure_into, squared_distance
from pkm_dask.kernels.jit.compile import inner, kernel
from pkm_dask.kernels.jit.scalars import greater

_MAX_ROUNDS = 20


Sphere = tuple[Array, Array] | None
"""For spherical k-means: each mean's direction (K, D) and squared length (K,). None compiles without it."""


@inner
def _added_shortfall(square: float, mass: float, weight: float, distance: float) -> float:
    """The rise in a cluster's shortfall for each unit of `weight` that joins, or leaves if negative."""
    joint = mass + weight
    after = (mass * square + weight) / joint - mass * weight * distance / joint**2
    return (joint * (1 - np.sqrt(greater(after, 0.0))) ** 2 - mass * (1 - np.sqrt(square)) ** 2) / weight


@inner
def _aim(centers: Array, j: int, sphere: tuple[Array, Array]) -> None:
    """Renew the direction and the squared length of mean j.

    centers (K, D). Writes sphere (K, D) and (K,).
    """
    directions, squares = sphere
    squares[j] = 0
    for f in range(centers.shape[1]):
        squares[j] += centers[j, f] ** 2
    for f in range(centers.shape[1] if squares[j] else 0):
        directions[j, f] = centers[j, f] / np.sqrt(squares[j])


@inner
def _try_rows(
    X: Array, weights: Array, rows: Array, labels: Array, centers: Array, masses: Array, sphere: Sphere
) -> float:
    """Move each listed row in turn to the cluster where that lowers J most, if there is one.

    X (n, D), weights (n,), rows (up to n,). Writes labels (n,), centers (K, D), masses (K,), and any
    sphere (K, D) and (K,). Returns the fall in J.
    """
    gain = 0.0
    for i in rows:
        own, weight = labels[i], weights[i]
        rest = masses[own] - weight
        if rest <= 1e-6 * masses[own]:
            continue
        distance = squared_distance(X, i, centers, own)
        saving = distance * masses[own] / rest
        if sphere is not None:
            saving += _added_shortfall(sphere[1][own], masses[own], -weight, distance)
        best, least = own, saving * (1 - 1e-10)
        for j in range(len(centers)):
            may_win = (X[i, 0] - centers[j, 0]) ** 2 * masses[j] < least * (masses[j] + weight)
            if j != own and (may_win or sphere is not None):
                distance = squared_distance(X, i, centers, j)
                cost = distance * masses[j] / (masses[j] + weight)
                if sphere is not None:
                    cost += _added_shortfall(sphere[1][j], masses[j], weight, distance)
                if cost < least:
                    best, least = j, cost
        if best != own:
            masses[own], labels[i] = rest, best
            masses[best] += weight
            for f in range(X.shape[1]):
                centers[own, f] -= (X[i, f] - centers[own, f]) * (weight / rest)
                centers[best, f] += (X[i, f] - centers[best, f]) * (weight / masses[best])
            if sphere is not None:
                _aim(centers, own, sphere)
                _aim(centers, best, sphere)
            gain += weight * (saving - least)
    return gain


@inner
def _within_reach(
    weights: Array, labels: Array, nearest: Nearest, masses: Array, light: float, rows: Array
) -> int:
    """List the rows for which leaving would save more than joining a `light` cluster would cost.

    weights (n,), labels (n,), masses (K,). Writes rows (n,). Returns their count.
    """
    count = 0
    for i in range(len(labels)):
        weight, mass, first = weights[i], masses[labels[i]], nearest.squared_distances[i]
        # The slack takes in rows that the first moves bring within reach.
        saving = first * (mass + 2 * weight) / greater(mass - weight, 1e-6 * mass)
        rows[count] = i
        count += nearest.labels[i] != labels[i] or saving > (first + nearest.margins[i]) * light / (
            light + weight
        )
    return count


@kernel
def _settle(
    X: Array, weights: Array, labels: Array, centers: Array, masses: Array, loops: Loops, light: float,
    least_gain: float, most_passes: int, nearest: Nearest, rows: Array, sphere: Sphere,
) -> tuple[float, int, int]:  # fmt: skip
    """List the rows within reach and try them, until a pass gains no more than `least_gain`.

    X (n, D), weights (n,). Writes labels (n,), centers (K, D), masses (K,), any sphere (K, D) and (K,), and
    as scratch space nearest and rows (n,). Returns the fall in J, the passes, and the rows that were tried.
    """
    total, n_passes, n_tried = 0.0, 0, 0
    while n_passes < most_passes:
        if sphere is None:
            measure_into(X, centers, loops, nearest)
            count, gain = _within_reach(weights, labels, nearest, masses, light, rows), 0.0
        else:
            measure_into(X, sphere[0], loops, nearest)
            count, gain = (
                _within_reach(weights, labels, nearest, masses * np.sqrt(sphere[1]), light, rows),
                0.0,
            )
        for _ in range(_MAX_ROUNDS):
            round_gain = _try_rows(X, weights, rows[:count], labels, centers, masses, sphere)
            gain, n_tried = gain + round_gain, n_tried + count
            if round_gain <= 0.05 * gain:
                break
        total, n_passes = total + gain, n_passes + 1
        if gain <= least_gain:
            break
    return total, n_passes, n_tried


def move_single_rows(
    X: Array,
    weights: Array,
    labels: Array,
    centers: Array,
    least_gain: float,
    most_passes: int,
    geometry: Geometry = FLAT,
) -> tuple[float, int, int]:
    """Move one row at a time, until a pass gains little.

    X (n, D), weights (n,). Writes labels (n,), and centers (K, D), which are their means. Returns the fall in
    J, the passes, and the rows that were tried.
    """
    masses = np.bincount(labels, weights, len(centers))
    filled = np.sort((masses * geometry.radii(centers))[masses > 0])
    light = filled[len(filled) // 10]
    scratch = Nearest.blank(len(X)), np.empty(len(X), np.intp)
    return _settle(
        X,
        weights,
        labels,
        centers,
        masses,
        loops_for(X, centers),
        light,
        least_gain,
        most_passes,
        *scratch,
        geometry.polar(centers),
    )
