"""What the driver knows of a partition: its sums, measured from some point for each cluster."""

from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import FLAT, Geometry
from pkm_dask.core.summary import Additive

_MOMENTUM = 0.9
"""Centres creep the same way for many steps, so each step also repeats this share of the one before."""


@dataclass(frozen=True)
class Moves(Additive):
    """What changed when rows went to their nearest centres."""

    residuals: Array
    """(K, D): the change in the sum of w (x - c)."""
    sizes: Array
    """(K, 2): the change in mass, and in the count of rows that have weight."""
    error: float
    """The change in the sum of w |x - c|^2."""
    n_moved: int
    n_measured: int


@dataclass(frozen=True)
class Partition:
    centers: Array
    """(K, D). They need not be the means."""
    residuals: Array
    """(K, D): the sum of w (x - c)."""
    sizes: Array
    """(K, 2): each cluster's mass, and its count of rows with weight."""
    error: float
    """The sum of w |x - c|^2."""
    n_moved: int = 0
    """The moves since it was counted."""
    geometry: Geometry = FLAT

    @classmethod
    def counted(cls, centers: Array, moves: Moves, geometry: Geometry = FLAT) -> "Partition":
        """The partition that `moves` make, if they brought every row in."""
        return cls(centers, moves.residuals, moves.sizes, moves.error, 0, geometry)

    @computed_once
    def _shifts(self) -> Array:
        filled = (self.sizes > 0).all(axis=1)
        return self.residuals * (filled / np.where(filled, self.sizes[:, 0], 1))[:, None]

    @computed_once
    def centroids(self) -> Array:
        """An empty cluster stays where it is."""
        return self.centers + self._shifts

    @computed_once
    def means(self) -> Array:
        """The best centres that the geometry allows."""
        return self.geometry.constrain(self.centroids)

    def ahead_of(self, before: Array) -> Array:
        """The centres to try next, if the means were `before` a step ago."""
        return self.geometry.constrain(self.means + _MOMENTUM * (self.means - before))

    @computed_once
    def objective(self) -> float:
        """J: the error about the means."""
        scatter = max(self.error - float(np.einsum("jf,jf->", self._shifts, self.residuals)), 0.0)
        return scatter + float(self.geometry.shortfall(self.sizes[:, 0], self.centroids).sum())

    __getstate__ = fields_only

    def reordered(self, order: Array) -> "Partition":
        return replace(
            self, centers=self.centers[order], residuals=self.residuals[order], sizes=self.sizes[order]
        )

    def after(self, moves: Moves, centers: Array) -> "Partition":
        """The partition after `moves`, which were measured from `centers`."""
        offsets = np.subtract(centers, self.centers, dtype=np.float64)
        residuals = self.residuals - self.sizes[:, :1] * offsets
        error = self.error - float(np.einsum("jf,jf->", offsets, self.residuals + residuals))
        return Partition(
            centers,
            residuals + moves.residuals,
            self.sizes + moves.sizes,
            error + moves.error,
            self.n_moved + moves.n_moved,
            self.geometry,
        )
