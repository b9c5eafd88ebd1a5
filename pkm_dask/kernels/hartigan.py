"""Hartigan's single-row moves. They allow for the shift of both centres, so go on where Lloyd's step ends."""

import numpy as np

from pkm_dask.kernels.compile import Array, frozen, loop
from pkm_dask.kernels.nearest import nearest_centers, squared_distance

_MAX_ROUNDS = 20


@loop
def _try_rows(X: Array, weights: Array, rows: Array, labels: Array, centers: Array, masses: Array) -> float:
    """Returns the fall in J."""
    gain = 0.0
    for i in rows:
        own, weight = labels[i], weights[i]
        rest = masses[own] - weight
        if rest <= 1e-6 * masses[own]:
            continue
        saving = squared_distance(X, i, centers, own) * masses[own] / rest
        best, least = own, saving * (1 - 1e-10)
        for j in range(len(centers)):
            if j != own and (X[i, 0] - centers[j, 0]) ** 2 * masses[j] < least * (masses[j] + weight):
                cost = squared_distance(X, i, centers, j) * masses[j] / (masses[j] + weight)
                if cost < least:
                    best, least = j, cost
        if best != own:
            masses[own], labels[i] = rest, best
            masses[best] += weight
            for f in range(X.shape[1]):
                centers[own, f] -= (X[i, f] - centers[own, f]) * (weight / rest)
                centers[best, f] += (X[i, f] - centers[best, f]) * (weight / masses[best])
            gain += weight * (saving - least)
    return gain


def move_single_rows(X: Array, weights: Array, labels: Array, centers: Array) -> tuple[float, int]:
    """Update `labels` and `centers` (their means) in place. Returns the fall in J and the rows tried."""
    masses = np.bincount(labels, weights, len(centers))
    nearest = nearest_centers(X, centers)
    first, second = nearest.squared_distances, nearest.squared_distances + nearest.margins
    # Rows within reach of a move: leaving would save more than the cheapest possible arrival costs.
    # The slack takes in rows that the first moves bring within reach.
    leaving = masses[labels] / np.maximum(masses[labels] - weights, 1e-6 * masses[labels])
    typical = np.quantile(masses[masses > 0], 0.1)
    reach = first * leaving * (1 + 2 * weights / masses[labels]) > second * typical / (typical + weights)
    rows = frozen(np.flatnonzero(reach | (nearest.labels != labels)))
    gain, n_tried = 0.0, 0
    for _ in range(_MAX_ROUNDS):
        round_gain = _try_rows(X, weights, rows, labels, centers, masses)
        gain, n_tried = gain + round_gain, n_tried + len(rows)
        if round_gain <= 0.05 * gain:
            break
    return gain, n_tried
