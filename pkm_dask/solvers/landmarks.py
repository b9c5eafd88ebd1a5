"""Nystroem's features for the RBF kernel, from rows that are drawn by weight."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, stacked
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.maps import Nystroem, distances_from
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.solvers.survey import block_moments, require_weighted_rows

_ROWS_FOR_THE_MEDIAN = 1024


@dataclass(frozen=True)
class _Drawn:
    """The rows with the shortest exponential waiting times, in that order."""

    count: int
    waits: Array
    rows: Matrix
    moments: Moments

    @classmethod
    def among(cls, count: int, waits: Array, rows: Matrix, moments: Moments) -> "_Drawn":
        first = np.argsort(waits, kind="stable")[: min(count, moments.n_weighted)]
        return cls(count, waits[first], rows[first], moments)

    def __add__(self, other: "_Drawn") -> "_Drawn":
        waits, rows = stacked([self.waits, other.waits]), stacked([self.rows, other.rows])
        return self.among(self.count, waits, rows, self.moments + other.moments)


def _draw(block: Block, *, count: int, seed: int) -> _Drawn:
    with np.errstate(divide="ignore"):
        waits = np.log(block.rng(seed, Purpose.LANDMARKS).exponential(size=len(block.values))) - np.log(
            block.weights
        )
    return _Drawn.among(count, waits, block.values, block_moments(block))


def _usual_gamma(distances: Array) -> float:
    """One over the median squared distance between rows that differ."""
    apart = distances[np.triu(distances > 1e-12 * distances.max(), 1)]
    return float(1 / np.median(apart)) if len(apart) else 1.0


def fit_nystroem(sweeper: Sweeper, count: int, gamma: float | None, seed: int) -> Nystroem:
    """With as many landmarks as rows, the kernel is exact."""
    draw = partial(_draw, count=max(count, _ROWS_FOR_THE_MEDIAN), seed=seed)
    drawn = sweeper.summarize("landmarks", draw)
    require_weighted_rows(drawn.moments)
    rows = drawn.rows.astype(np.float64)
    with single_threaded_blas():
        distances = np.maximum(distances_from(rows, rows)(rows), 0)
        np.fill_diagonal(distances, 0)
        gamma = float(gamma or _usual_gamma(distances))
        values, vectors = np.linalg.eigh(np.exp(-gamma * distances[:count, :count]))
    # Directions that the landmarks hardly span would amplify rounding. With few features, most are such.
    is_spanned = values > values[-1] * max(np.finfo(sweeper.blocks.dtype).eps, 1e-12)
    factors = vectors[:, is_spanned] / np.sqrt(values[is_spanned])
    return Nystroem(drawn.rows[np.arange(len(values))], gamma, np.ascontiguousarray(factors[:, ::-1]))
