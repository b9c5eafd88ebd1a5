"""Where centres may lie: anywhere, or on the unit sphere. Nothing else asks which it is."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pkm_dask.core.arrays import Array


def lengths_of(points: Array) -> Array:
    return np.sqrt(np.einsum("jf,jf->j", points, points))


@dataclass(frozen=True)
class Geometry:
    """Flat space, in which a cluster's best centre is its mean. Means are (K, D), and the rest (K,)."""

    unit_centers: ClassVar[bool] = False
    """For the compiled loops, which cannot call these methods."""
    centers_are_means: ClassVar[bool] = True
    note: ClassVar[str] = "The centres are in the input's units."

    def constrain(self, means: Array) -> Array:
        """The nearest places where centres may lie."""
        return means

    def shortfall(self, masses: Array, means: Array) -> Array:
        """How much each cluster's error rises when its centre moves from its mean to that place."""
        return np.zeros(len(masses))

    def radii(self, means: Array) -> Array | float:
        """Each mean's length, as a share of its centre's."""
        return 1.0

    def polar(self, means: Array) -> tuple[Array, Array] | None:
        """The centres and the means' squared lengths, if the centres are not the means."""
        return None

    def tangent(self, directions: Array, centers: Array) -> Array:
        """The part of each direction in which its centre can move."""
        return directions

    def effective_counts(self, counts: Array, means: Array) -> Array:
        """Each cluster's n in Hartigan's factors."""
        return counts

    def sum_scales(self, norms: Array, masses: Array) -> Array:
        """What to divide each cluster's sum of w x by for its centre. `norms` are the sums' squares."""
        return masses

    def explained(self, norms: Array, masses: Array) -> float:
        """What the centres take off the sum of w |x|^2, which leaves J."""
        return float((norms / np.where(masses > 0, masses, np.inf)).sum())


class Sphere(Geometry):
    """Spherical k-means: rows and centres have length 1, so |x - c|^2 = 2 - 2 cos(x, c)."""

    unit_centers, centers_are_means, note = True, False, "The centres have length 1."

    def constrain(self, means: Array) -> Array:
        # Where rows cancel, every direction is as good as another. It is then that of the first feature.
        lengths = lengths_of(means)
        directions = means / np.where(lengths > 0, lengths, 1)[:, None]
        directions[lengths == 0, 0] = 1
        return directions

    def shortfall(self, masses: Array, means: Array) -> Array:
        return np.maximum(masses, 0) * np.square(1 - lengths_of(means))

    def radii(self, means: Array) -> Array:
        return lengths_of(means)

    def polar(self, means: Array) -> tuple[Array, Array]:
        return self.constrain(means), np.square(lengths_of(means))

    def tangent(self, directions: Array, centers: Array) -> Array:
        return directions - np.einsum("jf,jf->j", directions, centers)[:, None] * centers

    def effective_counts(self, counts: Array, means: Array) -> Array:
        # A row turns a direction more than it moves a mean.
        lengths = lengths_of(means)
        return counts * 2 * lengths / (1 + lengths)

    def sum_scales(self, norms: Array, masses: Array) -> Array:
        return np.sqrt(norms)

    def explained(self, norms: Array, masses: Array) -> float:
        return float(2 * np.sqrt(norms).sum() - masses.sum())


FLAT, SPHERE = Geometry(), Sphere()
