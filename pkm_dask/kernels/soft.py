"""A dense, soft P: a random one, and its per-cluster sums."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.kernels.compile import Array, loop
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.sparse_rows import Matrix, SparseRows
from pkm_dask.kernels.sphere import shortfall
from pkm_dask.kernels.summary import Additive

_SLAB_ENTRIES = 2**17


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

    def centers(self, moments: Moments, otherwise: Array) -> Array:
        """Eq. 7. A cluster without mass takes its centre from `otherwise`."""
        filled = self.masses[:, None] > 0
        means = moments.mean + self.sums / np.where(filled, self.masses[:, None], 1)
        return moments.allowed(np.where(filled, means, otherwise))

    def objective(self, moments: Moments) -> float:
        """Eq. 8, as the total scatter less the scatter between the centres."""
        offsets = self.sums / np.where(self.masses > 0, self.masses, np.inf)[:, None]
        scatter = max(moments.total_scatter - float((offsets * self.sums).sum()), 0.0)
        if moments.on_sphere:
            return scatter + float(shortfall(self.masses, moments.mean + offsets).sum())
        return scatter


def random_probabilities(n_rows: int, n_clusters: int, dtype: DTypeLike, rng: np.random.Generator) -> Array:
    if np.dtype(dtype) == np.float64:
        P = 1 - rng.random((n_rows, n_clusters))
    else:
        # Four entries from each draw.
        bits = rng.bit_generator.random_raw(-(-n_rows * n_clusters // 4)).view(np.uint16)
        P = np.add(bits[: n_rows * n_clusters], 1, dtype=np.float32).reshape(n_rows, n_clusters)
    P *= 1 / np.einsum("ij->i", P)[:, None]
    return P


@loop
def normalise(X: Array, mean: Array, factor: float, out: Array) -> None:
    for i in range(len(X)):
        for f in range(X.shape[1]):
            out[i, f] = (X[i, f] - mean[f]) * factor


def slabs(X: Array, mean: Array, n_clusters: int) -> Iterator[tuple[slice, Array]]:
    """Runs of rows that fit the cache, as x - mean in float64. Each overwrites the one before."""
    # Each slab also costs a pass over the centres, which a few hundred rows outweigh.
    size = max(min(X.shape[1], n_clusters * 32, 512), _SLAB_ENTRIES // (X.shape[1] + n_clusters), 16)
    scratch, origin = np.empty((min(size, len(X)), X.shape[1])), np.array(mean)
    for start in range(0, len(X), size):
        rows = slice(start, min(start + size, len(X)))
        slab = scratch[: rows.stop - start]
        normalise(X[rows], origin, 1.0, slab)
        yield rows, slab


def soft_sums(X: Matrix, weights: Array, P: Array, mean: Array) -> SoftSums:
    """P is in float64."""
    if isinstance(X, SparseRows):
        weighted = P * weights[:, None]
        masses = weighted.sum(axis=0)
        return SoftSums(weighted.T @ X.matrix - masses[:, None] * mean, masses)
    total = SoftSums.zero(P.shape[1], X.shape[1])
    for rows, slab in slabs(X, mean, P.shape[1]):
        weighted = P[rows] * weights[rows, None]
        total += SoftSums(weighted.T @ slab, weighted.sum(axis=0))
    return total
