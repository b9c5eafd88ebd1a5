"""Many centres, sorted into about sqrt(K) groups, so that a row need look only into the nearest few.

They are as many as the centres need to find 99% of their own neighbours, within the effort's limit.
"""

from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.kernels.assign.shortlist import Panels, shortlists
from pkm_dask.solvers.kmeans.coarse import coarse_centers

_GROUPING_STEPS = 6
_N_TRIALS, _N_NEIGHBOURS, _RECALL = 256, 4, 0.99
_LARGEST_USEFUL_SHARE = 0.5


@dataclass(frozen=True)
class CenterIndex:
    centers: Array
    groups: Array | None = None
    """Each centre's. Without them, every row sees every centre."""
    coarse: Array | None = None
    """The middle of each group."""
    n_probes: int = 0
    handicaps: Array | None = None
    """What to take off a squared distance to each centre."""

    @classmethod
    def of(
        cls, centers: Array, most_probes: int | None, rng: np.random.Generator, least_group: int = 48
    ) -> "CenterIndex":
        if most_probes is None:
            return cls(centers)
        points, count = frozen(centers), round(len(centers) / max(len(centers) ** 0.5, least_group))
        with single_threaded_blas():
            coarse = coarse_centers(points, frozen(np.ones(len(points))), count, _GROUPING_STEPS, rng)
            # Neighbouring groups then lie in different lanes, where neither hides the other.
            coarse = coarse[np.argsort(coarse[:, coarse.var(axis=0).argmax()], kind="stable")]
            used, groups = np.unique(nearest_centers(points, coarse).labels, return_inverse=True)
        n_probes = _probes_needed(centers, groups, coarse[used], most_probes)
        if n_probes > _LARGEST_USEFUL_SHARE * len(used):
            return cls(centers)
        return cls(centers, groups, coarse[used], n_probes)

    def lists(self, X: Array, length: int, rows: Array | None = None) -> Array:
        return shortlists(X, self._panels, length, rows)

    def neighbours(self) -> Array:
        """The nearest other centre to each.

        A centre hides every other in its own lane, so they are also laid out in a second order.
        """
        order = np.argsort(self.centers[:, self.centers.var(axis=0).argmax()], kind="stable")
        groups = None if self.groups is None else self.groups[order]
        resorted, own = replace(self, centers=self.centers[order], groups=groups), np.arange(len(order))
        first, second = (
            np.where(lists[:, 0] == own, lists[:, 1], lists[:, 0])
            for lists in (self.lists(self.centers, 2), order[resorted.lists(self.centers, 2)])
        )
        gaps = [np.square(self.centers - self.centers[others]).sum(axis=1) for others in (first, second)]
        return np.where(gaps[1] < gaps[0], second, first)

    @computed_once
    def _panels(self) -> Panels:
        if self.groups is None or self.coarse is None:
            panels = Panels.of(self.centers)
        else:
            panels = Panels.indexed(self.centers, self.groups, self.coarse, self.n_probes)
        return panels if self.handicaps is None else panels.favouring(self.handicaps)

    # Another processor may need panels of another width.
    __getstate__ = fields_only


def _probes_needed(centers: Array, groups: Array, coarse: Array, most: int) -> int:
    """Enough for the centres to find their own neighbours. With few features, that is three or four."""
    if most <= 3:
        return most
    trials = frozen(centers[:: max(len(centers) // _N_TRIALS, 1)])
    wanted = groups[shortlists(trials, Panels.of(centers), 1 + _N_NEIGHBOURS)[:, 1:]]
    probed = shortlists(trials, Panels.of(coarse), most)
    recalls = np.logical_or.accumulate(wanted[..., None] == probed[:, None], axis=2).mean(axis=(0, 1))
    return int(np.clip(np.searchsorted(recalls, _RECALL) + 1, 3, most))
