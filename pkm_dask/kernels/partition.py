"""What the driver knows of a partition: its sums, measured from some point for each cluster."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.caching import computed_once
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.vertex import Moves

MOMENTUM = 0.9
"""Centres creep the same way for many steps, so each step also repeats this share of the one before."""


@dataclass(frozen=True)
class Partition:
    centers: Array
    """(K, D). They need not be the means."""
    pulls: Array
    """(K, D): the sum of w (x - c)."""
    sizes: Array
    """(K, 2): each cluster's mass, and its count of rows with weight."""
    error: float
    """The sum of w |x - c|^2."""
    n_moved: int = 0
    """The moves since it was counted."""

    @classmethod
    def counted(cls, centers: Array, moves: Moves) -> "Partition":
        """`moves` brought every row in."""
        return cls(centers, moves.pulls, moves.sizes, moves.error)

    @computed_once
    def _shifts(self) -> Array:
        filled = (self.sizes > 0).all(axis=1)
        return self.pulls * (filled / np.where(filled, self.sizes[:, 0], 1))[:, None]

    @computed_once
    def means(self) -> Array:
        """An empty cluster stays where it is."""
        return self.centers + self._shifts

    @computed_once
    def objective(self) -> float:
        """J: the error about the means."""
        return max(self.error - float(np.einsum("jf,jf->", self._shifts, self.pulls)), 0.0)

    def reordered(self, order: Array) -> "Partition":
        return Partition(self.centers[order], self.pulls[order], self.sizes[order], self.error)

    def after(self, moves: Moves, centers: Array) -> "Partition":
        """`moves` were measured from `centers`."""
        offsets = centers - self.centers
        pulls = self.pulls - self.sizes[:, :1] * offsets
        error = self.error - float(np.einsum("jf,jf->", offsets, self.pulls + pulls))
        return Partition(
            centers,
            pulls + moves.pulls,
            self.sizes + moves.sizes,
            error + moves.error,
            self.n_moved + moves.n_moved,
        )
