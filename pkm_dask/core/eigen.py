"""The axes of a scatter matrix, whose features may differ in scale by any factor."""

import numpy as np
from scipy.linalg import lapack

from pkm_dask.core.arrays import Array

# As shares of the largest eigenvalue: the least that `eigh` gives to eight digits, and its own rounding.
_RESOLVED, _UNRESOLVED = 1e-8, 1e-13
_ALIKE_SCATTERS = 1e4


def principal_axes(scatter: Array, rounding: Array, count: int) -> tuple[Array, Array]:
    """The eigenvalues, the largest first, and the vectors as columns. The first `count` are accurate.

    scatter (D, D). `rounding` (D,) is the part of its diagonal that may be only rounding: a direction
    with no more than that gets the value 0.
    """
    varies = scatter.diagonal() > rounding
    scatter, rounding, size = scatter[np.ix_(varies, varies)], rounding[varies], int(varies.sum())
    values, vectors = np.zeros(len(varies)), np.zeros((len(varies), len(varies)))
    vectors[~varies, np.arange(size, len(varies))] = 1
    is_graded = size and scatter.diagonal().max() > _ALIKE_SCATTERS * scatter.diagonal().min()
    found, directions = _eigen(scatter, rounding, _RESOLVED if is_graded else _UNRESOLVED)
    if is_graded and not found[:count].all():
        found, directions = _graded(scatter, rounding)
    values[:size], vectors[varies, :size] = found, directions
    return values, vectors


def _eigen(matrix: Array, rounding: Array, least_share: float) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    is_real = values > np.maximum(rounding @ np.square(vectors), least_share * values.max(initial=0))
    return (values * is_real)[::-1], vectors[:, ::-1]


def _graded(scatter: Array, rounding: Array) -> tuple[Array, Array]:
    """Find the real directions among the correlations, which have no units, and then put the units back.

    Jacobi's method keeps the digits of small singular values where only the rows' scales make them small
    (Drmac and Veselic 2008). It takes ten times as long as `eigh`.
    """
    units = np.sqrt(scatter.diagonal())
    values, vectors = _eigen(scatter / units / units[:, None], rounding / scatter.diagonal(), _UNRESOLVED)
    if not (is_real := values > 0).any():
        return values, vectors
    vectors, roots = vectors[:, is_real], np.sqrt(values[is_real])
    # These codes ask for pivoting of rows and columns, and for all the vectors.
    singular, left, right, scales, _, _ = lapack.dgejsv(
        units[:, None] * vectors * roots, joba=2, jobu=1, jobv=0
    )
    singular *= scales[0] / scales[1]
    # Taken as they come, the left vectors would let the rounding of a large unit into the small axes.
    left[:, : len(roots)] = (vectors / roots / units[:, None]) @ right * singular
    return np.pad(np.square(singular), (0, len(units) - len(roots))), left
