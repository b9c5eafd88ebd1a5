"""Relocation for many clusters at once: merge pairs that are nearly one, and split those that hold two.

Both changes of J are known exactly beforehand, so no trial descent is needed.
"""

from dataclasses import dataclass

import numpy as np

from pkm_dask.kernels import lanes as v
from pkm_dask.kernels.catalog import Catalog
from pkm_dask.kernels.compile import Array, loop
from pkm_dask.kernels.partition import Partition
from pkm_dask.kernels.sphere import directions_of, shortfall
from pkm_dask.kernels.tiles import padded_copy
from pkm_dask.kernels.vertex import Moves, Totals, add_row


@dataclass(frozen=True)
class Planes:
    """For each cluster, the rows with (x - mean) . normal > offset would split off."""

    means: Array
    normals: Array
    offsets: Array


@loop
def _add_beyond(
    X: Array, weights: Array, labels: Array, means: Array, normals: Array, offsets: Array, totals: Totals
) -> None:
    n_features, unused = X.shape[1], v.fill(means, 0)
    for i in range(len(X)):
        j, products = labels[i], v.fill(means, 0)
        for f in range(0, n_features, v.width(means)):
            at = j * means.shape[1] + f
            x = v.subtract(v.load_doubles(X, i * n_features + f, n_features - f), v.load(means, at))
            products = v.add_product(products, x, v.load(normals, at))
        if v.total(products) > offsets[j]:
            add_row(X, i, weights[i], means, j, totals, unused)


def sums_beyond(X: Array, weights: Array, labels: Array, planes: Planes) -> Moves:
    pulls, sizes = padded_copy(np.zeros(planes.means.shape)), np.zeros((len(planes.means), 2))
    _add_beyond(
        X,
        weights,
        labels,
        padded_copy(planes.means),
        padded_copy(planes.normals),
        np.array(planes.offsets),
        (pulls, sizes),
    )
    return Moves(pulls[:, : X.shape[1]], sizes, 0.0, 0, len(X))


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
        beyond, within = (part.pulls / np.where(is_split, each, np.inf)[:, None] for each in (masses, -rest))
        gains = np.einsum("jf,jf->j", part.pulls, beyond - within)
        if whole.on_sphere:
            gains += shortfall(whole.sizes[:, 0], whole.centroids)
            gains -= shortfall(masses, whole.centroids + beyond) + shortfall(rest, whole.centroids + within)
        return cls(beyond, within, gains)

    def planes(self, means: Array) -> Planes:
        """A step of 2-means."""
        normals = self.beyond - self.within
        return Planes(means, normals, np.einsum("jf,jf->j", normals, self.beyond + self.within) / 2)


def regroup(whole: Partition, halves: Halves, catalog: Catalog) -> tuple[Array, float]:
    """New centres, and the fall in J that they are sure of. The catalog is that of the means."""
    centers, masses = whole.centroids.copy(), np.maximum(whole.sizes[:, 0], 0) * (whole.sizes[:, 1] > 0)
    own, partners = np.arange(len(centers)), catalog.neighbours()
    joint = np.maximum(masses + masses[partners], np.finfo(float).tiny)
    costs = masses * masses[partners] / joint * np.square(centers - centers[partners]).sum(axis=1)
    if whole.on_sphere:
        merged = centers + (centers[partners] - centers) * (masses[partners] / joint)[:, None]
        apart = shortfall(masses, centers)
        costs += shortfall(joint, merged) - apart - apart[partners]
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
    return directions_of(centers) if whole.on_sphere else centers, float(gain)
