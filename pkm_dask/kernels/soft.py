"""The batched solver's arithmetic on a soft P: per-cluster sums, breakpoints and the projected step.

Rows and centres are measured from the data's mean, in units of its spread. So step lengths and thresholds
are relative, and float32 neither overflows nor loses digits to an offset.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.kernels.compile import Array, kernel, loop, summing_loop
from pkm_dask.kernels.moments import Moments
from pkm_dask.kernels.summary import Additive

# A breakpoint's bin is the top of its float32 bit pattern: eight bins to an octave, without a logarithm.
_BIN_SHIFT = 20
_N_BINS = 2 ** (31 - _BIN_SHIFT)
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
        return np.where(
            filled, moments.mean + self.sums / np.where(filled, self.masses[:, None], 1), otherwise
        )

    def objective(self, moments: Moments) -> float:
        """Eq. 8, as the total scatter less the scatter between the centres."""
        offsets = self.sums / np.where(self.masses > 0, self.masses, np.inf)[:, None]
        return max(moments.total_scatter - float((offsets * self.sums).sum()), 0.0)


@dataclass(frozen=True)
class Breakpoints(Additive):
    histogram: Array
    """Counts of -p / d over the entries with d < 0."""
    n_remaining: int
    """The constraints that must still become active to reach a vertex."""

    def step_passing(self, fraction: float) -> float | None:
        """The shortest step that passes this share of the remaining constraints; None if d = 0."""
        passed = np.cumsum(self.histogram)
        if passed[-1] == 0:
            return None
        last_bin = int(np.searchsorted(passed, min(max(fraction * self.n_remaining, 1), passed[-1])))
        return min(float(np.int32((last_bin + 1) << _BIN_SHIFT).view(np.float32)), 1e30)


def random_probabilities(n_rows: int, n_clusters: int, dtype: DTypeLike, rng: np.random.Generator) -> Array:
    P = 1 - rng.random((n_rows, n_clusters), dtype)  # type: ignore[arg-type, call-overload]
    P /= P.sum(axis=1, keepdims=True)
    return P


@loop
def normalise(X: Array, mean: Array, factor: float, out: Array) -> None:
    for i in range(len(X)):
        for f in range(X.shape[1]):
            out[i, f] = (X[i, f] - mean[f]) * factor


def slabs(
    X: Array, mean: Array, spread: float, n_clusters: int, dtype: DTypeLike
) -> Iterator[tuple[slice, Array]]:
    """Runs of rows that fit the cache, as (x - mean) / spread. Each overwrites the one before."""
    # Each slab also costs a pass over the centres, which a few hundred rows outweigh.
    size = max(min(X.shape[1], n_clusters * 32, 512), _SLAB_ENTRIES // (X.shape[1] + n_clusters), 16)
    scratch, origin = np.empty((min(size, len(X)), X.shape[1]), dtype), np.array(mean)
    for start in range(0, len(X), size):
        rows = slice(start, min(start + size, len(X)))
        slab = scratch[: rows.stop - start]
        normalise(X[rows], origin, 1 / spread, slab)
        yield rows, slab


def slab_sums(slab: Array, spread: float, weights: Array, P: Array) -> SoftSums:
    # Weights go through float32 as shares of the largest, which cannot overflow.
    unit = float(weights.max()) or 1.0
    weighted = P * (weights / unit).astype(P.dtype)[:, None]
    sums = (weighted.T @ slab).astype(np.float64)
    return SoftSums(sums * (spread * unit), weighted.sum(axis=0, dtype=np.float64) * unit)


def soft_sums(X: Array, weights: Array, P: Array, moments: Moments) -> SoftSums:
    total = SoftSums.zero(P.shape[1], X.shape[1])
    for rows, slab in slabs(X, moments.mean, moments.spread, P.shape[1], P.dtype):
        total += slab_sums(slab, moments.spread, weights[rows], P[rows])
    return total


def _gradients(X: Array, centers: Array, moments: Moments) -> Iterator[tuple[slice, Array, Array]]:
    """g = |x - c|^2, less the |x|^2 that the projection would remove anyway."""
    offsets = (centers - moments.mean) / moments.spread
    factors = np.ascontiguousarray(-2 * offsets.T, X.dtype)
    norms = np.square(offsets).sum(axis=1).astype(X.dtype)
    for rows, slab in slabs(X, moments.mean, moments.spread, len(centers), X.dtype):
        gradient = slab @ factors
        gradient += norms
        yield rows, slab, gradient


@summing_loop
def _free_mean(P: Array, values: Array, i: int) -> tuple[float, int]:
    total, n_free = 0.0, 0
    for j in range(P.shape[1]):
        total += np.float64(values[i, j]) if P[i, j] > 0 else 0.0
        n_free += P[i, j] > 0
    return total / n_free, n_free


@kernel
def _count_breakpoints(P: Array, gradient: Array, histogram: Array) -> int:
    breakpoints = np.empty(P.shape[1], np.float32)
    bits = breakpoints.view(np.uint32)
    n_remaining = 0
    for i in range(len(P)):
        mean, n_free = _free_mean(P, gradient, i)
        if n_free == 1:
            continue
        n_remaining += n_free - 1
        for j in range(P.shape[1]):
            descent = np.float32(gradient[i, j] - mean)
            breakpoints[j] = min(np.float32(P[i, j]) / descent, np.float32(1e30)) if descent > 0 else 0
        for j in range(P.shape[1]):
            if bits[j]:
                histogram[bits[j] >> _BIN_SHIFT] += 1
    return n_remaining


def breakpoints_of(X: Array, P: Array, centers: Array, moments: Moments) -> Breakpoints:
    histogram = np.zeros(_N_BINS, np.int64)
    counts = [_count_breakpoints(P[rows], g, histogram) for rows, _, g in _gradients(X, centers, moments)]
    return Breakpoints(histogram, sum(counts))


@summing_loop
def _threshold(point: Array, floor: float) -> tuple[float, int]:
    total, count = 0.0, 0
    for j in range(len(point)):
        total += point[j] if point[j] > floor else 0.0
        count += point[j] > floor
    return (total - 1) / count, count


@kernel
def _project(P: Array, gradient: Array, step: float, out: Array) -> int:
    """Each row of P - step * gradient, projected onto the simplex by Michelot's method."""
    point = np.empty(P.shape[1])
    n_soft = 0
    for i in range(len(P)):
        least = gradient[i, 0]
        for j in range(len(point)):
            least = min(least, gradient[i, j])
        for j in range(len(point)):
            point[j] = P[i, j] - step * (np.float64(gradient[i, j]) - least)
        # The entry of least gradient is not negative, so the threshold is at least -1.
        floor, n_free = -1.0, len(point) + 1
        while True:
            threshold, count = _threshold(point, floor)
            floor = max(floor, threshold)
            if count >= n_free:
                break
            n_free = count
        for j in range(len(point)):
            out[i, j] = max(point[j] - floor, 0.0) if n_free > 1 else point[j] > floor
        n_soft += n_free > 1
    return n_soft


@dataclass(frozen=True)
class SoftStep(Additive):
    sums: SoftSums
    n_soft: int


def take_step(
    X: Array, weights: Array, P: Array, centers: Array, moments: Moments, step: float
) -> tuple[Array, SoftStep]:
    stepped = np.empty_like(P)
    total = SoftStep(SoftSums.zero(*centers.shape), 0)
    for rows, slab, gradient in _gradients(X, centers, moments):
        n_soft = _project(P[rows], gradient, step, stepped[rows])
        total += SoftStep(slab_sums(slab, moments.spread, weights[rows], stepped[rows]), n_soft)
    return stepped, total
