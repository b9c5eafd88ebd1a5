"""The sums of only those clusters that a step has touched. Late in a descent they are few."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.partition import Moves
from pkm_dask.kernels.assign.lloyd import Totals
from pkm_dask.kernels.jit.compile import inlined, loop

UNTOUCHED = -1


@inlined
def touch(places: Array, j: int, totals: Totals, count: int) -> int:
    """Give cluster j the next place in the totals, if it has none yet. Returns how many are taken.

    Writes places (K,), and totals (K, D+) and (K, 2).
    """
    if places[j] != UNTOUCHED:
        return count
    places[j] = count
    for sums in totals:
        for f in range(sums.shape[1]):
            sums[count, f] = 0
    return count + 1


@loop
def _add(places: Array, sums: Array, other_places: Array, other_sums: Array, out: Array) -> None:
    """Add the sums of each cluster that either side has, in the order of the clusters.

    places (K,), sums (m, W), other_places (K,), other_sums (n, W). Writes out (all touched, W).
    """
    at = 0
    for j in range(len(places)):
        mine, theirs = places[j], other_places[j]
        if mine != UNTOUCHED and theirs != UNTOUCHED:
            for f in range(out.shape[1]):
                out[at, f] = sums[mine, f] + other_sums[theirs, f]
        elif mine != UNTOUCHED:
            for f in range(out.shape[1]):
                out[at, f] = sums[mine, f]
        elif theirs != UNTOUCHED:
            for f in range(out.shape[1]):
                out[at, f] = other_sums[theirs, f]
        at += mine != UNTOUCHED or theirs != UNTOUCHED


@dataclass(frozen=True)
class Touched:
    """`Moves`, without the clusters that no row has left or joined."""

    places: Array
    """(K,): where each cluster's sums are, or `UNTOUCHED`."""
    residuals: Array
    """(m, D+)."""
    sizes: Array
    """(m, 2)."""
    error: float
    n_moved: int
    n_measured: int

    def __add__(self, other: "Touched") -> "Touched":
        is_touched = (self.places != UNTOUCHED) | (other.places != UNTOUCHED)
        places = np.where(is_touched, np.cumsum(is_touched) - 1, UNTOUCHED).astype(np.int32)
        residuals, sizes = (np.empty((np.count_nonzero(is_touched), n)) for n in (self.residuals.shape[1], 2))
        for mine, theirs, out in (
            (self.residuals, other.residuals, residuals),
            (self.sizes, other.sizes, sizes),
        ):
            _add(frozen(self.places), frozen(mine), frozen(other.places), frozen(theirs), out)
        counts = self.n_moved + other.n_moved, self.n_measured + other.n_measured
        return Touched(places, residuals, sizes, self.error + other.error, *counts)

    def as_moves(self, n_features: int) -> Moves:
        """With zeros for the other clusters.

        Writes nothing.
        """
        residuals, sizes = (
            np.take(sums, self.places, axis=0, mode="clip") if len(sums) else np.empty((len(self.places), n))
            for sums, n in ((self.residuals[:, :n_features], n_features), (self.sizes, 2))
        )
        residuals[self.places == UNTOUCHED] = sizes[self.places == UNTOUCHED] = 0
        return Moves(residuals, sizes, self.error, self.n_moved, self.n_measured)
