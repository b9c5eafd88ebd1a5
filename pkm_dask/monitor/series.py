"""The numbers behind the live page's charts. Their size is bounded, whatever the iterations and k."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_MAX_POINTS = 400
_MAX_BARS = 500
# More bars than this would be under three pixels wide on a phone.
_MOST_BY_NUMBER = 100


def finite(value: Any) -> float | None:
    """JSON has no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


class Series:
    """Evenly spaced points, and always the latest. The spacing doubles whenever there are too many."""

    def __init__(self, *columns: str) -> None:
        self._columns, self._count, self._stride = columns, 0, 1
        self._kept: list[Sequence[Any]] = []
        self._latest: Sequence[Any] | None = None

    def add(self, *point: Any) -> None:
        if self._count % self._stride == 0:
            self._kept.append(point)
        if len(self._kept) > _MAX_POINTS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._count, self._latest = self._count + 1, point

    def columns(self) -> dict[str, list[float | None]]:
        points, latest = list(self._kept), self._latest
        if latest and points[-1] is not latest:
            points.append(latest)
        return {name: [finite(point[at]) for point in points] for at, name in enumerate(self._columns)}


class Sizes:
    """The clusters' sizes. Nothing is computed until they are sent, and most never are."""

    def __init__(self, sizes: Sequence[float] = ()) -> None:
        self._sizes = sizes

    @functools.cached_property
    def picture(self) -> dict[str, Any]:
        """`sizes` holds the largest, by number. `ranked` spans many clusters, from largest to smallest."""
        sizes = np.array(self._sizes, float)
        order, k = np.argsort(-sizes, kind="stable"), len(sizes)
        ranks = np.linspace(0, k - 1, min(k, _MAX_BARS) if k > _MOST_BY_NUMBER else 0).round().astype(int)

        def columns(clusters: np.ndarray) -> dict[str, list[Any]]:
            return {"cluster": clusters.tolist(), "size": list(map(finite, sizes[clusters]))}

        return {
            "sizes": columns(np.sort(order[:_MAX_BARS])),
            "ranked": {"rank": (ranks + 1).tolist(), **columns(order[ranks])},
            "n_clusters": k,
        }
