"""The mean and the spread of each feature, as a summary that merges."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.core.arrays import Array


def rounding_share(dtype: DTypeLike) -> float:
    """Values within this share of each other may be one. float64 has digits to spare for a long sum."""
    return (2 if np.dtype(dtype) == np.float32 else 32) * float(np.finfo(dtype).eps)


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
    def squares(self) -> Array:
        """For each feature, the sum of w x^2."""
        return self.scatter + self.mass * np.square(self.mean)

    def rounding(self, dtype: DTypeLike) -> Array:
        """For each feature, the most scatter that rounding may give it. One with no more is constant."""
        return self.mass * np.square(rounding_share(dtype) * np.hypot(self.mean, self.deviations))

    @property
    def deviations(self) -> Array:
        return np.sqrt(self.scatter / (self.mass or 1))

    @property
    def spread(self) -> float:
        """The root mean square distance from the mean, or 1 if all rows are equal."""
        return float(np.sqrt(self.total_scatter / self.mass)) or 1.0

    @property
    def resolution(self) -> float:
        """A distance below this is rounding."""
        return 1e-13 * self.spread + 1e-15 * float(np.sqrt(np.square(self.mean).sum()))
