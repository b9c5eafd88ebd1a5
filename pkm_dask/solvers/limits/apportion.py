"""Give each group of centres as many as its rows need, before any prices are sought.

Prices that carry many rows from one far group to another are dear to find, and no descent would undo that.
"""

import numpy as np
from scipy.optimize import brentq

from pkm_dask.core.arrays import Array
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.census import BESIDE, take_census
from pkm_dask.solvers.limits.descent import bounds_of, rule_of
from pkm_dask.solvers.limits.islands import APART, groups_of
from pkm_dask.solvers.limits.pricing import first_guess
from pkm_dask.solvers.phase import Problem

# A round at most doubles a group's centres.
_MOST_ROUNDS = 10


def deserved(counts: Array, masses: Array, bounds: Bounds) -> Array:
    """The whole numbers of centres, near to the groups' counts, that suit their masses best."""
    k, masses = bounds.n_clusters, masses * (bounds.kept / masses.sum())
    least, most = masses / bounds.most, np.minimum(masses / bounds.least, k) if bounds.least else k
    # Where there are centres to spare, no group need part with a row.
    whole = np.ceil(least), np.maximum(np.floor(most), np.ceil(least)) if bounds.least else most
    if np.sum(whole[0]) <= k <= np.sum(np.broadcast_to(whole[1], len(counts))):
        least, most = whole

    def shares(factor: float) -> Array:
        return np.clip(factor * (counts + 1e-3), least, most)

    factor = 0.0 if shares(0).sum() >= k else 1e3 * k
    if factor and shares(factor).sum() > k:
        factor = brentq(lambda each: shares(each).sum() - k, 0, factor)
    floors = np.floor(wanted := shares(factor)).astype(int)
    floors[np.argsort(floors - wanted, kind="stable")[: k - floors.sum()]] += 1
    return floors


def _firsts(order: Array, groups: Array, counts: Array) -> Array:
    """Of the centres in this order, the first so many of each group."""
    order = order[np.argsort(groups[order], kind="stable")]
    ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return order[ranks < counts[groups[order]]]


def apportioned(problem: Problem, centers: Array) -> Array:
    """The lightest clusters of groups with too many go to halve the heaviest of those with too few."""
    bounds = bounds_of(problem)
    if not bounds.has_sizes or not (groups := groups_of(centers, APART)).any():
        return centers
    prices, n_groups = np.append(np.zeros(len(centers)), np.inf), groups.max() + 1
    if bounds.trimmed:
        prices = first_guess(problem.sweeper, rule_of(problem, centers, prices), bounds)[0]
    for turn in range(_MOST_ROUNDS):
        census = take_census(problem, rule := rule_of(problem, centers, prices), 0, turn, 0)
        (masses, errors, _), counts = census.sums[:, :-1], np.bincount(groups, minlength=n_groups)
        if not errors.any():
            break
        lacking = deserved(counts, np.bincount(groups, masses, n_groups), bounds) - counts
        order = np.argsort(masses, kind="stable")
        givers = _firsts(order, groups, -lacking)
        takers = _firsts(order[errors[order] > 0][::-1], groups, lacking)
        if not len(takers):
            break
        givers = givers[np.argsort(masses[givers], kind="stable")[: len(takers)]]
        centers = problem.geometry.constrain(census.moved(rule, givers, takers, BESIDE)[0])
        groups[givers] = groups[takers]
    return centers
