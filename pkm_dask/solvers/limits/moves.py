"""Which centres to move, and where to, from a census.

A price tells what one more row of room in a cluster is worth, so a centre is needed where prices are high,
and can be spared where they are low. Trimmed rows count for nothing, and a row that loses its centre may be
trimmed, so a centre on a few far rows is soon given up.
"""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.seeds import Purpose
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.census import Census
from pkm_dask.solvers.limits.islands import APART, islands_of
from pkm_dask.solvers.limits.rule import Rule
from pkm_dask.solvers.phase import Problem

# Of a price, the share that is left on average while a move takes effect.
_REMAINING = 0.5
# Splitting a cluster gains about this share of what it would cost to lose one.
_SPLIT_IN_LOSSES = 1 / 3
_CLUSTERS_FOR_A_MOVE, _CHANCE_OF_A_TRIMMED_ROW = 12, 0.25


def _stakes(census: Census, prices: Array) -> tuple[Array, Array]:
    """(K,) each: roughly how much J would rise without each centre, and fall with a second one beside it."""
    masses, errors, losses = census.sums[:, :-1]
    has_error, rents = errors > 0, _REMAINING * prices[: len(masses)] * masses
    split_share = (
        _SPLIT_IN_LOSSES * np.median(losses[has_error] / errors[has_error]) if has_error.any() else 0
    )
    return losses + rents, np.where(has_error, min(split_share, 0.5) * errors + rents, -np.inf)


def _likely_prices(census: Census, bounds: Bounds) -> Array:
    """(K,), from the sizes without prices, as if each cluster's margins were evenly spread."""
    masses, _, losses = census.sums[:, :-1]
    excess = bounds.of_mass(masses.sum()).excess(masses, np.zeros(len(masses)))
    return 2 * losses * excess / np.square(np.maximum(masses, np.abs(excess)) + np.finfo(float).tiny ** 0.25)


def random_move(
    census: Census, rule: Rule, boldness: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """For `Census.moved`: one centre or a few. The more tries have failed, the more is chance."""
    losses, gains = _stakes(census, rule.prices)
    k, can_take = len(losses), np.isfinite(gains)
    count = int(min(rng.integers(1, max(k // _CLUSTERS_FOR_A_MOVE, 1) + 1), can_take.sum()))
    losses, gains = (
        each + sign * (0.3 + 0.15 * boldness) * each[can_take].std() * rng.gumbel(size=k)
        for each, sign in ((losses, -1), (gains, 1))
    )
    takers = np.argsort(-gains, kind="stable")[:count]
    losses[takers] = np.inf
    givers = np.argsort(losses, kind="stable")[:count]
    if census.columns[-1] == k and rng.random() < _CHANCE_OF_A_TRIMMED_ROW:
        # They may hold a group that deserves a centre.
        takers[0] = k
    return givers, takers, np.where(rng.random(count) < 0.5, 1.0, 0.1)


def promising_moves(
    problem: Problem, census: Census, rule: Rule, share: float, unmet: Bounds | None
) -> tuple[Array, Array, float]:
    """Givers and takers, for the best `share` of the moves that promise a gain, and that gain.

    If the census was taken without prices, they are guessed from the bounds that are `unmet`.
    """
    losses, gains = _stakes(census, _likely_prices(census, unmet) if unmet else rule.prices)
    rng = np.random.default_rng([problem.settings.seed, Purpose.SPLIT])
    partners = CenterIndex.of(rule.centers, problem.plan.most_probes, rng).neighbours()
    # An island's prices stand for the few rows that it lacks or has over. A centre would be too much.
    islands = None if unmet or not rule.has_sizes else islands_of(rule.centers, APART)
    homes = islands.numbers if islands else np.zeros(len(losses), int)
    order = np.argsort(-gains, kind="stable")
    takers = {home: iter(order[homes[order] == home].tolist()) for home in np.unique(homes).tolist()}
    is_free, pairs = np.ones(len(losses), bool), []
    if islands:
        del takers[homes[-1]]
    for giver in np.argsort(losses, kind="stable").tolist():
        if is_free[giver] and homes[giver] in takers:
            # Two close centres each look useless, but only while the other stays.
            is_free[[giver, partners[giver]]] = False
            taker = next((each for each in takers[homes[giver]] if is_free[each]), None)
            if taker is None or gains[taker] <= losses[giver]:
                del takers[homes[giver]]
                continue
            is_free[taker] = False
            pairs.append((giver, taker))
    chosen = np.array(pairs[: int(np.ceil(share * len(pairs)))], int).reshape(-1, 2).T
    return chosen[0], chosen[1], float((gains[chosen[1]] - losses[chosen[0]]).sum())
