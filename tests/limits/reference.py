"""What the limits mean, worked out without the package: the bounds, and the optimum by linear programming."""

import math
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tests.support import squared_distances


def bounds_for(k, mass, is_weighted, size_min=None, size_max=None, balance=False, trim=0):
    """(k + 1, 2): for each cluster, and last for the trimmed rows."""
    down, up = (float, float) if is_weighted else (math.floor, math.ceil)
    trimmed = down(Fraction(str(trim)) * Fraction(mass))
    kept = Fraction(mass) - Fraction(trimmed)
    least, most = (
        default if size is None else size if isinstance(size, int) else inwards(Fraction(str(size)) * kept)
        for size, default, inwards in ((size_min, 0, up), (size_max, mass, down))
    )
    own = (down(kept / k), up(kept / k)) if balance else (least, most)
    return np.array([own] * k + [(trimmed, trimmed)], float)


def least_cost(costs, weights, bounds):
    """Rows may be split. costs (n, N), bounds (N, 2)."""
    (n_rows, n_columns), scale = costs.shape, costs.max() or 1
    by_row = sparse.kron(sparse.eye(n_rows), np.ones((1, n_columns)))
    by_column = sparse.kron(np.ones((1, n_rows)), sparse.eye(n_columns))
    limits = np.r_[bounds[:, 1], -bounds[:, 0]] + 1e-10
    found = linprog(costs.ravel() / scale, sparse.vstack([by_column, -by_column]), limits, by_row, weights)
    assert found.success
    return found.fun * scale


def check_labels(X, centers, labels, weights=None, *, is_optimal=True, **limits):
    """They meet the limits, at the least cost that these centres allow. Returns that cost."""
    k, is_weighted = len(centers), weights is not None
    weights = weights if is_weighted else np.ones(len(X))
    bounds, sizes = (
        bounds_for(k, float(weights.sum()), is_weighted, **limits),
        np.bincount(labels % (k + 1), weights, k + 1),
    )
    assert np.maximum(bounds[:, 0] - sizes, sizes - bounds[:, 1]).max() <= is_weighted * (
        weights.max() + 1e-9
    )
    costs = np.column_stack([squared_distances(X, centers), np.zeros(len(X))])
    cost = weights @ costs[np.arange(len(X)), labels]
    if is_optimal:
        assert cost <= least_cost(costs, weights, bounds) * (1 + 1e-7) + 1e-8 * costs.max()
    return cost
