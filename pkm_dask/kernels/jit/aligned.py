"""Arrays that start on a cache line, as the vector loops want them."""

import numpy as np

from pkm_dask.core.arrays import Array


def aligned_zeros(like: Array, n_rows: int, n_columns: int) -> Array:
    """Zeros that start on a cache line: a vector that straddles two takes twice as long to load.

    like (any shape) gives the type. Writes nothing. Returns (n_rows, n_columns).
    """
    buffer = np.zeros(n_rows * n_columns + 16, like.dtype)
    start = -np.intp(buffer.ctypes.data) % 64 // buffer.itemsize
    return buffer[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


def aligned_empty(n_rows: int, n_columns: int) -> Array:
    """Room in float64 that starts on a cache line. Only the pages that are written take memory.

    Writes nothing. Returns (n_rows, n_columns).
    """
    buffer = np.empty(n_rows * n_columns + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: n_rows * n_columns].reshape(n_rows, n_columns)


def padded_copy(matrix: Array) -> Array:
    """A copy in float64, with zeros that fill each row up to whole cache lines.

    matrix (rows, D). Writes nothing. Returns (rows, D+).
    """
    copy = aligned_empty(len(matrix), -(-matrix.shape[1] // 8) * 8)
    copy[:, : matrix.shape[1]], copy[:, matrix.shape[1] :] = matrix, 0
    return copy
