"""Each row's n nearest centres, exactly, and the first of equals first.

A product in the rows' own type gives a lower bound on every distance. The centres with the least bounds are
measured in float64. If one that was left out could still be among the nearest, the shortlist is made longer.
"""

from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.kernels.assign.nearest import squared_distance
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.compile import inlined, inner, loop
from pkm_dask.kernels.sparse.nearest import CenterTable

_SLAB_ROWS, _SLAB_CENTERS, _SLAB_ENTRIES = 512, 1024, 2**20
_GROWTH = 8
_NOBODY = 2**31 - 1


class Ranked(NamedTuple):
    """Until it is sorted, each row is a heap with its farthest centre first."""

    labels: Array
    """(n, N)."""
    squares: Array
    """(n, N): squared distances, or the scores that stand for them, in float64."""

    @classmethod
    def blank(cls, n_rows: int, length: int) -> "Ranked":
        return cls(np.full((n_rows, length), _NOBODY, np.int32), np.full((n_rows, length), np.inf))


@inlined
def _is_before(square: float, label: int, heaps: Ranked, i: int, at: int) -> bool:
    """Whether a centre ranks before the one at a place in row i.

    Writes nothing.
    """
    other = heaps.squares[i, at]
    return square < other or (square == other and label < heaps.labels[i, at])


@inner
def _replace_farthest(heaps: Ranked, i: int, length: int, square: float, label: int) -> None:
    """Put a centre in place of the top of row i's heap, which has `length` entries.

    Writes the heaps.
    """
    (labels, squares), at, child = heaps, 0, 1
    while child < length:
        if child + 1 < length and _is_before(squares[i, child], labels[i, child], heaps, i, child + 1):
            child += 1
        if not _is_before(square, label, heaps, i, child):
            break
        labels[i, at], squares[i, at] = labels[i, child], squares[i, child]
        at, child = child, 2 * child + 1
    labels[i, at], squares[i, at] = label, square


@loop
def _keep_least(scores: Array, first: int, heaps: Ranked) -> None:
    """Offer each row the centres from number `first` on.

    scores (n, some centres). Writes the heaps.
    """
    width, length, step = scores.shape[1], heaps.labels.shape[1], v.width(scores)
    for i in range(len(scores)):
        for start in range(0, width, step):
            is_whole = start + step <= width
            if is_whole and v.least(v.load(scores, i * width + start)) > heaps.squares[i, 0]:
                continue
            for j in range(start, start + step if is_whole else width):
                if _is_before(scores[i, j], first + j, heaps, i, 0):
                    _replace_farthest(heaps, i, length, scores[i, j], first + j)


@loop
def _measure_listed(X: Array, centers: Array, listed: Array, heaps: Ranked) -> None:
    """Offer each row the centres of its list, at their exact distances.

    X (n, D), centers (K, D), listed (n, M). Writes the heaps.
    """
    for i in range(len(X)):
        # A heap ends with its nearer centres, which then turn most of the others away.
        for place in range(listed.shape[1] - 1, -1, -1):
            j = listed[i, place]
            if j != _NOBODY:
                square = squared_distance(X, i, centers, j)
                if _is_before(square, j, heaps, i, 0):
                    _replace_farthest(heaps, i, heaps.labels.shape[1], square, j)


@loop
def _sort(heaps: Ranked) -> None:
    """Turn each heap into a list, nearest first.

    Writes the heaps.
    """
    labels, squares = heaps
    for i in range(len(labels)):
        for last in range(labels.shape[1] - 1, 0, -1):
            label, square = labels[i, last], squares[i, last]
            labels[i, last], squares[i, last] = labels[i, 0], squares[i, 0]
            _replace_farthest(heaps, i, last, square, label)


class LowerBounds:
    """Lower bounds on squared distances, as |x|^2 - 2 x . c + |c|^2 less all that rounding could add."""

    def __init__(self, centers: Array, dtype: np.dtype[np.floating]) -> None:
        n_clusters, n_features = centers.shape
        # Measured from among the centres, an offset costs no digits. A median ignores the far ones.
        self._origin = np.median(centers[:: n_clusters // 64 + 1], axis=0).astype(dtype)
        self._share = 1 - 2 * (n_features + 8) * float(np.finfo(dtype).eps)
        self._underflow = (n_features + 8) * float(np.finfo(dtype).tiny)
        self._factors = np.empty((n_clusters, n_features + 1), dtype)
        offsets = np.subtract(centers, self._origin, out=self._factors[:, :-1], casting="same_kind")
        self._factors[:, -1] = self._share * np.einsum("jf,jf->j", offsets, offsets, dtype=np.float64)
        offsets *= -2

    def to_all(self, X: Array) -> tuple[Array, Array]:
        """The bounds from every row to every centre, as two terms to be added.

        X (n, D). Writes nothing. Returns (n, K) and (n,).
        """
        rows, norms = self._shifted(X)
        return rows @ self._factors.T, norms

    def _shifted(self, X: Array) -> tuple[Array, Array]:
        rows = np.ones((len(X), X.shape[1] + 1), X.dtype)
        offsets = np.subtract(X, self._origin, out=rows[:, :-1])
        norms = np.einsum("if,if->i", offsets, offsets).astype(np.float64)
        return rows, self._share * norms - self._underflow

    def shortlist(self, X: Array, length: int) -> tuple[Array, Array]:
        """The centres with each row's least bounds, and a bound for all the others.

        X (n, D). Writes nothing. Returns (n, length) and (n,).
        """
        (rows, norms), heaps = self._shifted(X), Ranked.blank(len(X), length)
        scratch = np.empty(len(X) * min(_SLAB_CENTERS, len(self._factors)), X.dtype)
        for first in range(0, len(self._factors), _SLAB_CENTERS):
            factors = self._factors[first : first + _SLAB_CENTERS]
            scores = np.matmul(rows, factors.T, out=scratch[: len(X) * len(factors)].reshape(len(X), -1))
            _keep_least(scores, first, heaps)
        beyond = heaps.squares[:, 0] + norms
        # An overflow proves nothing.
        return heaps.labels, np.where(np.isfinite(beyond), beyond, -np.inf)


def _rank_dense(X: Array, centers: Array, result: Ranked) -> None:
    (n_clusters, n_features), n = centers.shape, result.labels.shape[1]
    bounds, pending, length = LowerBounds(centers, X.dtype), np.arange(len(X)), n + 2 + n // 8
    while len(pending):
        # A shortlist of half the centres would save nothing.
        length, unsure = length if 2 * length < n_clusters else n_clusters, []
        most = max(_SLAB_ROWS, _SLAB_ROWS * _SLAB_CENTERS // (n_clusters + n_features))
        size = max(min(most, _SLAB_ENTRIES // max(length, n_features)), 1)
        for start in range(0, len(pending), size):
            rows = pending[start : start + size]
            slab, heaps = frozen(X[rows]), Ranked.blank(len(rows), n)
            if length == n_clusters:
                everyone = np.tile(np.arange(length, dtype=np.int32), (len(rows), 1))
                _measure_listed(slab, centers, everyone, heaps)
            else:
                listed, beyond = bounds.shortlist(slab, length)
                _measure_listed(slab, centers, listed, heaps)
                unsure.append(rows[beyond <= heaps.squares[:, 0]])
            result.labels[rows], result.squares[rows] = heaps
        pending, length = np.concatenate([pending[:0], *unsure]), length * _GROWTH


def ranked_centers(X: Matrix, centers: Array | CenterTable, n: int) -> Ranked:
    """Every row's n nearest centres, nearest first. Sparse rows take a `CenterTable`.

    X (rows, D), centers (K, D). Writes nothing.
    """
    result = Ranked.blank(len(X), n)
    if isinstance(centers, CenterTable):
        assert isinstance(X, SparseRows)
        for rows, squares in centers.slabs(X):
            _keep_least(squares, 0, Ranked(result.labels[rows], result.squares[rows]))
    else:
        assert not isinstance(X, SparseRows)
        with np.errstate(over="ignore", invalid="ignore"):
            _rank_dense(X, frozen(np.asarray(centers, np.float64)), result)
    _sort(result)
    return result
