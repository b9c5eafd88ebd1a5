"""A dense, soft P: a random one, and the centres that follow from its sums."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import Geometry
from pkm_dask.core.moments import Moments
from pkm_dask.core.summary import Additive


@dataclass(frozen=True)
class SoftSums(Additive):
    sums: Array
    """(K, D): the sum of w p (x - mean)."""
    masses: Array

    @classmethod
    def zero(cls, n_clusters: int, n_features: int) -> "SoftSums":
        return cls(np.zeros((n_clusters, n_features)), np.zeros(n_clusters))

    def without_rounding(self, mass: float) -> "SoftSums":
        """The mass of a cluster that has just emptied is the rounding of a subtraction."""
        filled = self.masses > 1e-14 * mass
        return SoftSums(self.sums * filled[:, None], self.masses * filled)

    def centers(self, moments: Moments, geometry: Geometry, otherwise: Array) -> Array:
        """Eq. 7. A cluster without mass takes its centre from `otherwise`."""
        filled = self.masses[:, None] > 0
        means = moments.mean + self.sums / np.where(filled, self.masses[:, None], 1)
        return geometry.constrain(np.where(filled, means, otherwise))

    def objective(self, moments: Moments, geometry: Geometry) -> float:
        """Eq. 8, as the total scatter less the scatter between the centres."""
        offsets = self.sums / np.where(self.masses > 0, self.masses, np.inf)[:, None]
        scatter = max(moments.total_scatter - float((offsets * self.sums).sum()), 0.0)
        return scatter + float(geometry.shortfall(self.masses, moments.mean + offsets).sum())


def random_probabilities(n_rows: int, n_clusters: int, dtype: DTypeLike, rng: np.random.Generator) -> Array:
    if np.dtype(dtype) == np.float64:
        P = 1 - rng.random((n_rows, n_clusters))
    else:
        # Four entries from each draw.
        bits = rng.bit_generator.random_raw(-(-n_rows * n_clusters // 4)).view(np.uint16)
        P = np.add(bits[: n_rows * n_clusters], 1, dtype=np.float32).reshape(n_rows, n_clusters)
    P *= 1 / np.einsum("ij->i", P)[:, None]
    return P
