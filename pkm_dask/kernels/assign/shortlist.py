"""Each row's few nearest centres: the entries of P that may still become positive.

The lanes run across centres, and each keeps the best centre that passed through it. So the nearest is always
found, but of two others in one lane only the nearer. All is in float32, from the centres' median and in units
of their spread: a list need not be exact, since no label is final until it has been checked against every
centre.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.kernels.jit.compile import inlined, inner, kernel, loop

LIST_LENGTH = 8
PANEL = 2 * v.FLOATS
"""The centres that are scored at once."""
_ROWS_AT_ONCE = 6
_GROUP_ENTRIES = 2**15
_SLAB_ROWS = 1536
_CENTERS_FOR_A_FRAME = 64
_FAR, _NEVER = 1e15, 1e37
_LIKE = np.empty(0, np.float32)


@dataclass(frozen=True)
class Panels:
    """The centres in the form that this processor's loop needs, so they are never sent to another."""

    origin: Array
    """(D,)."""
    scale: float
    factors: Array
    """(panels, (D + 2) x PANEL): the centres' numbers, |c|^2, and then -2 c for each feature."""
    starts: Array
    """(groups + 1,): the first panel of each group, and last their count."""
    coarse: "Panels | None" = None
    """A point for each group. With these, a row sees only the `n_probes` groups that are nearest."""
    n_probes: int = 0

    @classmethod
    def of(cls, centers: Array) -> "Panels":
        """Panels in which every row sees every centre.

        centers (K, D). Writes nothing.
        """
        return cls._packed(centers, *_frame_of(centers))

    @classmethod
    def indexed(cls, centers: Array, groups: Array, coarse: Array, n_probes: int) -> "Panels":
        """Panels in which a row sees only the groups that are nearest to it. No group is empty.

        centers (K, D), groups (K,) with each centre's group, coarse (groups, D). Writes nothing.
        """
        frame = _frame_of(centers)
        return replace(
            cls._packed(centers, *frame, groups), coarse=cls._packed(coarse, *frame), n_probes=n_probes
        )

    def favouring(self, handicaps: Array) -> "Panels":
        """Take each centre's handicap off its squared distances. It returns itself.

        handicaps (K,). Writes the factors.
        """
        numbers = self.factors[:, :PANEL].astype(np.intp)
        self.factors[:, PANEL : 2 * PANEL] -= np.clip(handicaps / self.scale**2, -(_FAR**2), _FAR**2)[numbers]
        return self

    @classmethod
    def _packed(cls, centers: Array, origin: Array, scale: float, groups: Array | None = None) -> "Panels":
        n_clusters, n_features = centers.shape
        if groups is None:
            groups = np.arange(n_clusters) // (max(_GROUP_ENTRIES // (n_features * PANEL), 1) * PANEL)
        starts = np.cumsum([0, *-(-np.bincount(groups) // PANEL)])
        points = np.empty(centers.shape, np.float32)
        _normalise(frozen(centers), np.arange(n_clusters), origin, 1 / scale, points)
        factors = aligned_zeros(_LIKE, starts[-1], (n_features + 2) * PANEL)
        factors[:, PANEL : 2 * PANEL] = np.inf
        _pack(points, groups.astype(np.intp), starts * PANEL, factors)
        return cls(origin, scale, factors, starts)


def _frame_of(centers: Array) -> tuple[Array, float]:
    some = centers[:: -(-len(centers) // _CENTERS_FOR_A_FRAME)]
    origin = np.median(some, axis=0).astype(np.float64)
    return origin, float(np.median(np.abs(some - origin).max(axis=1)) or np.abs(centers - origin).max() or 1)


@loop
def _pack(points: Array, groups: Array, places: Array, factors: Array) -> None:
    """Put each centre in the next free lane of its group, which `places` holds.

    points (K, D), groups (K,). Writes places (groups + 1,) and factors (panels, (D + 2) x PANEL).
    """
    for j in range(len(points)):
        panel, lane = divmod(places[groups[j]], PANEL)
        places[groups[j]] += 1
        norm = 0.0
        for f in range(points.shape[1]):
            factors[panel, (f + 2) * PANEL + lane] = -2 * points[j, f]
            norm += np.float64(points[j, f]) ** 2
        factors[panel, lane], factors[panel, PANEL + lane] = j, norm


@loop
def _normalise(X: Array, rows: Array, origin: Array, factor: float, out: Array) -> None:
    """Shift and scale the listed rows, and clip them so that their squares fit float32.

    X (n, D), rows (m,), origin (D,). Writes out (m or more, D).
    """
    for i in range(len(rows)):
        row = X[rows[i]]
        for f in range(X.shape[1]):
            out[i, f] = min(max((row[f] - origin[f]) * factor, -_FAR), _FAR)


@inlined
def _add_products(sums: Any, slab: Array, at: int, factors: Any) -> Any:
    """The sums plus one entry of the slab times two vectors of factors.

    slab (n or more, D). Writes nothing.
    """
    x = v.fill(slab, slab.flat[np.uintp(at)])
    return v.add_product(sums[0], x, factors[0]), v.add_product(sums[1], x, factors[1])


@inlined
def _keep_better(best: Array, row: int, scores: Any, numbers: Any) -> None:
    """In each lane, keep a row's new score and its centre if that score is lower.

    Writes best (n or more, 2 x PANEL).
    """
    for half in range(2):
        at = row * 2 * PANEL + half * v.FLOATS
        kept = v.load(best, at)
        v.store(best, at + PANEL, v.where_less(scores[half], kept, numbers[half], v.load(best, at + PANEL)))
        v.store(best, at, v.where_less(scores[half], kept, scores[half], kept))


@inner
def _score(slab: Array, rows: Array, factors: Array, best: Array) -> None:
    """Score six rows against two vectors of centres at a time.

    slab (n or more, D), rows (up to n,), factors (panels, (D + 2) x PANEL). Writes best
    (n or more, 2 x PANEL), in which each row is its scores, then their centres.
    """
    n_features, last = slab.shape[1], len(rows) - 1
    for r in range(0, len(rows), _ROWS_AT_ONCE):
        i = rows[r], rows[min(r + 1, last)], rows[min(r + 2, last)]
        j = rows[min(r + 3, last)], rows[min(r + 4, last)], rows[min(r + 5, last)]
        for panel in range(len(factors)):
            at = panel * factors.shape[1]
            a = b = c = d = e = g = v.load(factors, at + PANEL), v.load(factors, at + PANEL + v.FLOATS)
            for f in range(n_features):
                place = at + (f + 2) * PANEL
                column = v.load(factors, place), v.load(factors, place + v.FLOATS)
                a = _add_products(a, slab, i[0] * n_features + f, column)
                b = _add_products(b, slab, i[1] * n_features + f, column)
                c = _add_products(c, slab, i[2] * n_features + f, column)
                d = _add_products(d, slab, j[0] * n_features + f, column)
                e = _add_products(e, slab, j[1] * n_features + f, column)
                g = _add_products(g, slab, j[2] * n_features + f, column)
            numbers = v.load(factors, at), v.load(factors, at + v.FLOATS)
            _keep_better(best, i[0], a, numbers)
            _keep_better(best, i[1], b, numbers)
            _keep_better(best, i[2], c, numbers)
            _keep_better(best, j[0], d, numbers)
            _keep_better(best, j[1], e, numbers)
            _keep_better(best, j[2], g, numbers)


@loop
def _take_best(best: Array, lists: Array) -> None:
    """List each row's best centres in order, and clear `best`. With too few, the first is repeated.

    Writes best (n or more, 2 x PANEL) and lists (n, L).
    """
    never = v.fill(best, 2 * _NEVER)
    for i in range(len(lists)):
        at = i * 2 * PANEL
        v.store(best, at, v.tagged(v.load(best, at), 0))
        v.store(best, at + v.FLOATS, v.tagged(v.load(best, at + v.FLOATS), v.FLOATS))
    for place in range(lists.shape[1]):
        for i in range(len(lists)):
            at = i * 2 * PANEL
            low, high = v.load(best, at), v.load(best, at + v.FLOATS)
            key = v.least(v.where_less(low, high, low, high))
            found = np.int32(best[i, np.uintp(PANEL + v.tag_of(key))])
            lists[i, place] = found if key < _NEVER or place == 0 else lists[i, 0]
            v.store(best, at, v.where_less(v.fill(best, key), low, low, never))
            v.store(best, at + v.FLOATS, v.where_less(v.fill(best, key), high, high, never))
    for i in range(len(lists)):
        v.store(best, i * 2 * PANEL, never)
        v.store(best, i * 2 * PANEL + v.FLOATS, never)


@kernel
def _score_groups(slab: Array, factors: Array, starts: Array, probes: Array, best: Array) -> None:
    """Score each row against the groups that it probes; against all, if `probes` has no columns.

    slab (n or more, D), factors (panels, (D + 2) x PANEL), starts (groups + 1,), probes (n, n_probes).
    Writes best (n or more, 2 x PANEL).
    """
    n_rows, n_probes = probes.shape
    ends, rows = np.zeros(len(starts), np.intp), np.arange(n_rows * max(n_probes, 1))
    for group in probes.flat:
        ends[group + 1] += 1
    for group in range(1, len(ends)):
        ends[group] += ends[group - 1]
    for i in range(n_rows):
        for group in probes[i]:
            rows[ends[group]] = i
            ends[group] += 1
    for group in range(len(starts) - 1):
        some = rows[ends[group - 1] if group else 0 : ends[group]] if n_probes else rows[:]
        _score(slab, some, factors[starts[group] : starts[group + 1]], best)


def _list_slab(slab: Array, panels: Panels, best: Array, lists: Array) -> None:
    probes = np.empty((len(lists), panels.n_probes), np.int32)
    if panels.coarse:
        _list_slab(slab, panels.coarse, best, probes)
    _score_groups(slab, panels.factors, panels.starts, probes, best)
    _take_best(best, lists)


def shortlists(X: Array, panels: Panels, length: int = LIST_LENGTH, rows: Array | None = None) -> Array:
    """Each row's few nearest centres, the nearest first.

    X (n, D), and rows (m,) if only those are wanted. Writes nothing. Returns (m or n, length).
    """
    rows = np.arange(len(X)) if rows is None else rows
    lists, size = np.empty((len(rows), length), np.int32), min(len(rows), _SLAB_ROWS)
    slab, best = np.empty((size, X.shape[1]), np.float32), aligned_zeros(_LIKE, size, 2 * PANEL)
    best[:, :PANEL] = 2 * _NEVER
    for start in range(0, len(rows), _SLAB_ROWS):
        _normalise(frozen(X), rows[start : start + _SLAB_ROWS], panels.origin, 1 / panels.scale, slab)
        _list_slab(slab, panels, best, lists[start : start + _SLAB_ROWS])
    return lists
