"""Telling rows apart by their exact values."""

import itertools
from collections.abc import Hashable, Iterable

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows

_LEAST_ROWS_AT_ONCE, _MOST_ENTRIES_AT_ONCE = 256, 2**20


def first_distinct(rows: Matrix, positions: Array, count: int) -> Array:
    """The first `count` of these positions whose rows are not repeats of an earlier one, or all there are."""
    width = len(rows.values) // max(len(rows), 1) if isinstance(rows, SparseRows) else rows.shape[1]
    size = min(max(count, _LEAST_ROWS_AT_ONCE), _MOST_ENTRIES_AT_ONCE // (width + 1) + 1)
    first: dict[Hashable, int] = {}
    for start in range(0, len(positions), size):
        some = positions[start : start + size]
        for key, position in zip(_keys(rows[some]), some.tolist(), strict=True):
            first.setdefault(key, position)
        if len(first) >= count:
            break
    return np.array(list(first.values())[:count], np.intp)


def _keys(rows: Matrix) -> Iterable[Hashable]:
    """Zero has one spelling: neither negative, nor stored in a sparse row."""
    if not isinstance(rows, SparseRows):
        return (rows + 0).view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()
    matrix = rows.matrix.copy()
    matrix.eliminate_zeros()
    spans = itertools.starmap(slice, itertools.pairwise(matrix.indptr.tolist()))
    return ((matrix.indices[span].tobytes(), matrix.data[span].tobytes()) for span in spans)
