"""Rescue the clusters that a search has lost, from the costliest rows of the last pass.

Each of those rows becomes a cluster of its own, and the cheapest merges bring the number back to K. The J of
that partition is known without another pass.

They are up to 256 + 2 K rows that cost four times the average, in at most 32 MiB. The merges are Ward's.
After a rescue the rows are labelled again.
"""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import dense
from pkm_dask.solvers.kmeans.costliest import Costliest
from pkm_dask.solvers.kmeans.descent import checked_as_estimate
from pkm_dask.solvers.kmeans.ward import Groups, ward_labels
from pkm_dask.solvers.labelling import Check
from pkm_dask.solvers.phase import Final, Outcome, Phase, Problem

# A row is kept if it costs this many times the average.
_DEAR = 4
_LEAST_ROWS, _USUAL_ROWS, _MOST_BYTES = 8, 256, 2**25
# A rescue takes at least one more pass, so it must gain as much as so many of Lloyd's steps.
_STEPS_FOR_A_RESCUE, _LEAST_SLACK, _MOST_SLACK = 50, 1e-6, 5e-3


@dataclass(frozen=True, kw_only=True)
class Rescued(Final):
    """The next pass labels the rows, and shows whether the descent has to go on."""

    name = "rescue"

    def outcome(self, problem: Problem) -> Outcome:
        return Outcome(self.centers, self.objective, needs_check=True)

    def checked(self, problem: Problem, found: Partition) -> Phase:
        return checked_as_estimate(problem, self, found)


def keeping_costliest(problem: Problem, objective: float) -> Check:
    """`objective` may be an estimate."""
    k, moments = problem.settings.n_clusters, problem.moments
    count = min(_USUAL_ROWS + 2 * k, max(_MOST_BYTES // (8 * len(moments.mean)), _LEAST_ROWS))
    return Check(count, _DEAR * objective / moments.n_weighted if np.isfinite(objective) else 0.0)


def least_gain(problem: Problem, error: float) -> float:
    return error * min(max(_STEPS_FOR_A_RESCUE * problem.plan.tol, _LEAST_SLACK), _MOST_SLACK)


def rescue(problem: Problem, found: Partition, kept: Costliest) -> tuple[Groups, float] | None:
    """Better clusters and their J, if they gain enough or leave fewer empty."""
    k, probes = len(found.centers), problem.plan.most_probes
    wanted = least_gain(problem, found.error) if found.sizes[:, 1].all() else 0.0
    if k == 1 or kept.costs.sum() <= wanted:
        return None
    rng = np.random.default_rng([problem.settings.seed, Purpose.RESCUE])
    # A cluster can gain no more than its kept rows cost, and only for the price of a merge.
    clusters = Groups(found.centroids, found.sizes[:, 0], found.geometry)
    prices = np.sort(clusters.merge_costs(clusters.partners(probes, rng))) / 2
    at_stake = np.bincount(kept.labels, kept.costs, k)
    if np.maximum(np.sort(at_stake)[::-1] - prices, 0).sum() <= wanted:
        return None
    parts, parents = _taken_apart(found, kept, np.flatnonzero(at_stake[kept.labels] > prices[0]))
    error = parts.error_when_joined(parents)
    if (labels := ward_labels(parts, k, probes, rng, error - wanted)) is None:
        return None
    gain = error - parts.error_when_joined(labels)
    return (parts.joined(labels), max(found.objective - gain, 0.0)) if gain > wanted else None


def _taken_apart(found: Partition, kept: Costliest, chosen: Array) -> tuple[Groups, Array]:
    """What is left of each cluster, and then the chosen rows. Also gives the cluster that each was in."""
    k, weights, labels = len(found.centers), kept.weights[chosen], kept.labels[chosen]
    means = np.concatenate([found.residuals, dense(kept.rows[chosen])], dtype=np.float64)
    np.subtract.at(means, labels, weights[:, None] * (means[k:] - found.centers[labels]))
    masses = found.sizes[:, 0] - np.bincount(labels, weights, k)
    # What remains of a cluster that was little more than those rows is rounding.
    is_left = masses > 1e-9 * found.sizes[:, 0]
    means[:k] /= np.where(is_left, masses, np.inf)[:, None]
    means[:k] += found.centers
    return Groups(means, np.r_[masses * is_left, weights], found.geometry), np.r_[np.arange(k), labels]
