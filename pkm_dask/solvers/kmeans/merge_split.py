"""Relocation for many clusters at once: merge pairs that are nearly one, and split those that hold two.

Both changes of J are known exactly beforehand, so no trial descent is needed.
"""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves, Partition
from pkm_dask.kernels.assign.split import Planes
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.kmeans.ward import Groups


@dataclass(frozen=True)
class Halves:
    """The means of each cluster's two parts, from its own mean, and how much splitting it would lower J."""

    beyond: Array
    within: Array
    gains: Array

    @classmethod
    def of(cls, whole: Partition, part: Moves) -> "Halves":
        masses, rest = part.sizes[:, 0], whole.sizes[:, 0] - part.sizes[:, 0]
        is_split = (part.sizes[:, 1] > 0) & (part.sizes[:, 1] < whole.sizes[:, 1]) & (rest > 0)
        beyond, within = (
            part.residuals / np.where(is_split, each, np.inf)[:, None] for each in (masses, -rest)
        )
        gains = np.einsum("jf,jf->j", part.residuals, beyond - within)
        shortfall = whole.geometry.shortfall
        gains += shortfall(whole.sizes[:, 0], whole.centroids)
        gains -= shortfall(masses, whole.centroids + beyond) + shortfall(rest, whole.centroids + within)
        return cls(beyond, within, gains)

    def planes(self, means: Array) -> Planes:
        """A step of 2-means."""
        normals = self.beyond - self.within
        return Planes(means, normals, np.einsum("jf,jf->j", normals, self.beyond + self.within) / 2)


def merge_and_split(whole: Partition, halves: Halves, index: CenterIndex) -> tuple[Array, float]:
    """New centres, and the fall in J that they are sure of. The index is that of the means."""
    centers, masses = whole.centroids.copy(), np.maximum(whole.sizes[:, 0], 0) * (whole.sizes[:, 1] > 0)
    own, partners = np.arange(len(centers)), index.neighbours()
    joint = np.maximum(masses + masses[partners], np.finfo(float).tiny)
    costs = Groups(centers, masses, whole.geometry).merge_costs(partners)
    is_taken, splits, gain = partners == own, iter(np.argsort(-halves.gains, kind="stable").tolist()), 0.0
    for j in np.argsort(costs, kind="stable").tolist():
        other = partners[j]
        if is_taken[j] or is_taken[other]:
            continue
        is_taken[[j, other]] = True
        split = next((each for each in splits if not is_taken[each]), None)
        if split is None or not costs[j] < halves.gains[split]:
            break
        is_taken[split], gain = True, gain + halves.gains[split] - costs[j]
        centers[other] += (centers[j] - centers[other]) * masses[j] / joint[j]
        centers[j], centers[split] = (
            centers[split] + halves.beyond[split],
            centers[split] + halves.within[split],
        )
    return whole.geometry.constrain(centers), float(gain)
