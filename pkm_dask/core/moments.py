"""The mean and the spread of each feature, as a summary that merges."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array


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
