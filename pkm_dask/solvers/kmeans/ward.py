"""Merging weighted points into groups by Ward's criterion: the least rise in J first."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import clarkson_woodruff_transform

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import Geometry, lengths_of
from pkm_dask.solvers.kmeans.center_index import CenterIndex

# In wider rows, neighbours are sought in a sketch of this width.
_MOST_FEATURES = 1024


@dataclass(frozen=True)
class Groups:
    means: Array
    """(n, D)."""
    masses: Array
    geometry: Geometry

    def merge_costs(self, partners: Array) -> Array:
        """How much J rises if each group joins its partner."""
        masses, shortfall = self.masses, self.geometry.shortfall
        joint = np.maximum(masses + masses[partners], np.finfo(float).tiny)
        shares, gaps = masses[partners] / joint, self.means[partners]
        gaps -= self.means
        costs = masses * shares * np.einsum("jf,jf->j", gaps, gaps)
        if self.geometry.centers_are_means:
            return costs
        apart = shortfall(masses, self.means)
        return costs + shortfall(joint, self.means + gaps * shares[:, None]) - apart - apart[partners]

    def partners(self, most_probes: int | None, rng: np.random.Generator) -> Array:
        """A near neighbour of each."""
        points = self.means
        if points.shape[1] > _MOST_FEATURES:
            points = np.ascontiguousarray(clarkson_woodruff_transform(points.T, _MOST_FEATURES, rng).T)
        return CenterIndex.of(points, most_probes, rng).neighbours()

    def joined(self, labels: Array) -> "Groups":
        """`labels` number the new groups without gaps. One without mass lies amid its parts."""
        masses = np.bincount(labels, self.masses)
        weights = np.where(masses[labels] > 0, self.masses, 1)
        shares = weights / np.bincount(labels, weights)[labels]
        means = sparse.csr_array((shares, (labels, np.arange(len(labels))))) @ self.means
        return Groups(means, masses, self.geometry)

    def error_when_joined(self, labels: Array) -> float:
        """The J of the means alone."""
        joined = self.joined(labels)
        gaps = joined.means[labels]
        gaps -= self.means
        shortfall = self.geometry.shortfall(joined.masses, joined.means).sum()
        return float((self.masses * np.square(lengths_of(gaps))).sum() + shortfall)


def _cheapest_merges(groups: Groups, partners: Array, costs: Array, count: int) -> Array:
    """Labels after so many merges. The lighter joins the heavier, so a light one links no two heavy ones."""
    own, ranks = np.arange(len(partners)), np.argsort(np.argsort(groups.masses, kind="stable"))
    edges = np.where(ranks < ranks[partners], [own, partners], [partners, own])
    lighter, heavier = edges[:, np.argsort(np.where(partners == own, np.inf, costs), kind="stable")]
    chosen = np.sort(np.unique(lighter, return_index=True)[1])[:count]
    own[lighter[chosen]] = heavier[chosen]
    while not np.array_equal(further := own[own], own):
        own = further
    return np.unique(own, return_inverse=True)[1]


def ward_labels(
    groups: Groups, count: int, most_probes: int | None, rng: np.random.Generator, most_error: float = np.inf
) -> Array | None:
    """Merge down to `count` groups. Each round makes half of the merges that are left.

    Returns None as soon as it is plain that their `error_when_joined` will exceed `most_error`.
    """
    parts, labels = groups, np.arange(len(groups.masses))
    while (excess := len(groups.masses) - count) > 0:
        costs = groups.merge_costs(partners := groups.partners(most_probes, rng))
        if parts.error_when_joined(labels) + np.sort(costs)[:excess].sum() > most_error:
            return None
        merges = _cheapest_merges(groups, partners, costs, -(-excess // 2))
        groups, labels = groups.joined(merges), merges[labels]
    return labels
