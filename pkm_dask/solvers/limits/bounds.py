"""The bounds on the sums of P's columns, in rows or in weight. Those that cannot be met are refused."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.caching import computed_once
from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.kernels.transport.scaling import targets_of
from pkm_dask.settings import Settings
from pkm_dask.store.dataset import Dataset

# A share such as 0.07 is not exact, and neither is a sum of weights.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Bounds:
    n_clusters: int
    mass: float
    """Of all the rows."""
    trimmed: float
    least: float
    most: float
    """Infinity if there is no limit."""

    @classmethod
    def of(cls, settings: Settings, mass: float, is_weighted: bool) -> "Bounds":
        """Without weights they are whole numbers. A share is one of the rows that trimming leaves."""

        def rounded(amount: float, direction: int) -> float:
            return amount if is_weighted else direction * math.ceil(direction * amount - _ROUNDING * amount)

        k, trimmed = settings.n_clusters, rounded(settings.trim * mass, -1)
        kept, sizes = mass - trimmed, [0.0, math.inf]
        for place, (size, inwards) in enumerate([(settings.size_min, 1), (settings.size_max, -1)]):
            if settings.balance:
                sizes[place] = rounded(kept / k, -inwards)
            elif size is not None:
                sizes[place] = size if isinstance(size, int) else rounded(size * kept, inwards)
        bounds = cls(k, float(mass), float(trimmed), *map(float, sizes))
        bounds._require_feasible(settings, is_weighted)
        return bounds

    def _require_feasible(self, settings: Settings, is_weighted: bool) -> None:
        k, kept = self.n_clusters, self.kept
        amount = ("a weight of {:,.10g}" if is_weighted else "{:,.0f} rows").format
        have = f"there {'is' if is_weighted else 'are'} {amount(kept)}" + " after trimming" * bool(
            self.trimmed
        )
        if kept < k and not is_weighted:
            raise InputError(
                f"trim = {settings.trim:g} leaves {kept:,.0f} of {amount(self.mass)}, which is too few for "
                f"{k:,} clusters. Choose a smaller trim or a smaller k."
            )
        if k * self.least > kept * (1 + _ROUNDING):
            name, size, words, fix = "size_min", self.least, "least", f"most {kept // k:.0f}, a smaller"
        elif k * self.most < kept * (1 - _ROUNDING):
            name, size, words, fix = "size_max", self.most, "most", f"least {-(-kept // k):.0f}, a larger"
        else:
            return
        raise InputError(
            f"{name} = {getattr(settings, name)} cannot be met: {k:,} clusters of at {words} {amount(size)} "
            f"hold at {words} {amount(k * size)}, but {have}. Give a {name} of at {fix} k, or balance in its "
            "place."
        )

    @property
    def kept(self) -> float:
        return self.mass - self.trimmed

    @property
    def has_sizes(self) -> bool:
        """Whether the clusters have bounds, and not only the trimmed rows."""
        return self.least > 0 or self.most < self.kept

    @computed_once
    def columns(self) -> Array:
        """(K + 1, 2): the least and the most for each cluster, and last for the trimmed rows."""
        table = np.full((self.n_clusters + 1, 2), (self.least, min(self.most, self.mass)))
        table[-1] = self.trimmed
        return table

    def of_mass(self, mass: float) -> "Bounds":
        """The same shares of a sample."""
        if (factor := mass / self.mass) == 1:
            return self
        sizes = {name: getattr(self, name) * factor for name in ("trimmed", "least", "most")}
        return replace(self, mass=mass, **sizes)

    def excess(self, sizes: Array, prices: Array) -> Array:
        """How far each size is from what its price requires. They are (K + 1,), or (K,) for the clusters."""
        return sizes - targets_of(sizes, prices, self.columns[: len(sizes)])

    def penalty(self, sizes: Array, prices: Array) -> float:
        """The `excess` at the prices: to first order, what it would cost to put the sizes right."""
        excess = self.excess(sizes, prices)
        return float(np.sum(prices[excess != 0] * excess[excess != 0]))

    def are_met(self, masses: Array, leeway: Array | float = 0.0) -> bool:
        """By clusters (K,) that have all the rows, or a sample of them."""
        own = self.of_mass(float(masses.sum()))
        beyond = np.maximum(own.least - masses, masses - own.most)
        return not self.trimmed and bool((beyond <= leeway + _ROUNDING * own.mass).all())

    def levelled(self, prices: Array) -> Array:
        """Prices (K + 1,) less the constant that lets the clusters at their bounds hold all the rows."""
        (low, high), falling = self.columns[0], np.sort(prices[:-1])[::-1]
        n_full = (self.kept - low * len(falling)) / (high - low) if high > low else len(falling)
        ranks = math.floor(n_full + 1e-9), math.ceil(n_full - 1e-9) - 1
        least, most = (falling[min(max(rank, 0), len(falling) - 1)] for rank in ranks)
        return prices - min(max(0, least), most)


def require_feasible(settings: Settings, dataset: Dataset) -> None:
    """Before any row is read. Weights, and rows that may be dropped, wait for the survey to count them."""
    is_counted = not (dataset.weights or dataset.drops_missing or settings.metric != "euclidean")
    if settings.limits and is_counted:
        Bounds.of(settings, dataset.n_rows, is_weighted=False)
