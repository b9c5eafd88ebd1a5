"""The mean and spread of each feature, in one pass."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.kernels.compile import Array, loop


@dataclass(frozen=True)
class Moments:
    n_rows: int
    n_weighted: int
    """The rows whose weight is above zero."""
    mass: float
    mean: Array
    scatter: Array
    """For each feature, the sum of w (x - mean)^2."""

    def __add__(self, other: "Moments") -> "Moments":
        mass = self.mass + other.mass
        share = other.mass / mass if mass else 0.0
        difference = other.mean - self.mean
        with np.errstate(over="ignore", invalid="ignore"):
            scatter = self.scatter + other.scatter + difference * (difference * (self.mass * share))
        mean = self.mean + share * difference
        return Moments(self.n_rows + other.n_rows, self.n_weighted + other.n_weighted, mass, mean, scatter)

    @property
    def total_scatter(self) -> float:
        return float(self.scatter.sum())

    @property
    def spread(self) -> float:
        """The root mean square distance from the mean, or 1 if all rows are equal."""
        return float(np.sqrt(self.total_scatter / self.mass)) or 1.0

    @property
    def resolution(self) -> float:
        """A distance below this is rounding."""
        return 1e-13 * self.spread + 1e-15 * float(np.sqrt(np.square(self.mean).sum()))


@loop
def _add_powers(X: Array, weights: Array, origin: Array, sums: Array, squares: Array) -> None:
    for i in range(len(X)):
        weight = weights[i]
        for f in range(X.shape[1]):
            difference = np.float64(X[i, f]) - origin[f]
            sums[f] += weight * difference
            squares[f] += weight * difference * difference


def moments_of(X: Array, weights: Array) -> Moments:
    """A value that is not finite shows in the scatter."""
    sums, squares = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    mass = float(weights.sum())
    # Measuring from one of the rows keeps a constant feature's scatter at exactly zero.
    origin = X[weights.argmax()].astype(np.float64) if mass else np.zeros(X.shape[1])
    _add_powers(X, weights, origin, sums, squares)
    with np.errstate(over="ignore", invalid="ignore"):
        offset = sums / (mass or 1.0)
        scatter = np.maximum(squares - offset * sums, 0)
        return Moments(len(X), int(np.count_nonzero(weights)), mass, origin + offset, scatter)
