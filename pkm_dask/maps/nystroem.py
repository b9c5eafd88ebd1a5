"""Nystroem's features for the RBF kernel, from rows that are drawn by weight.

A result has `kernel_landmarks`, `kernel_gamma`, `kernel_factors` and `kernel_origin`: x becomes its kernel
values with the landmarks, ``@ kernel_factors``. Sparse landmarks are in CSR form, as
`kernel_landmark_starts`, `kernel_landmark_features` and `kernel_landmark_values`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.heavy import SparsePoints, squared_distances
from pkm_dask.core.moments import Moments, rounding_share
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, operand, stacked
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.moments import block_moments, require_weighted_rows
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.soft.memberships import distances_to
from pkm_dask.maps.step import Step, by_slabs, squares_of
from pkm_dask.settings import DEFAULT_LANDMARKS, Settings

_ROWS_FOR_THE_MEDIAN = 1024
# Smaller kernel values would be subnormal numbers in float32, which are very slow.
_LEAST_EXPONENT = -40.0
# By item size: the squared offset beyond which a row is measured by differences, to keep its digits.
_FARTHEST = {4: 1e2, 8: 1e6}
_SPARSE_LANDMARKS = {
    "kernel_landmark_starts": ("kernel_landmark_bound",),
    "kernel_landmark_features": ("kernel_landmark_entry",),
    "kernel_landmark_values": ("kernel_landmark_entry",),
}


@dataclass(frozen=True)
class _Drawn:
    """The rows with the shortest exponential waiting times, in that order."""

    count: int
    waits: Array
    """Their logarithms."""
    rows: Matrix
    weights: Array
    moments: Moments

    @classmethod
    def among(cls, count: int, waits: Array, rows: Matrix, weights: Array, moments: Moments) -> "_Drawn":
        first = np.argsort(waits, kind="stable")[: min(count, moments.n_weighted)]
        return cls(count, waits[first], rows[first], weights[first], moments)

    def __add__(self, other: "_Drawn") -> "_Drawn":
        waits, rows = stacked([self.waits, other.waits]), stacked([self.rows, other.rows])
        weights = stacked([self.weights, other.weights])
        return self.among(self.count, waits, rows, weights, self.moments + other.moments)

    def represented(self, count: int) -> Array:
        """The weight that each of the first rows stands for: its own, over its chance of being among them."""
        if count == self.moments.n_weighted:
            return self.weights
        weights = self.weights[:count]
        return weights / -np.expm1(-np.exp(np.minimum(np.log(weights) + self.waits[count - 1], 10)))


def _draw(block: Block, *, count: int, seed: int) -> _Drawn:
    with np.errstate(divide="ignore"):
        waits = np.log(block.rng(seed, Purpose.LANDMARKS).exponential(size=len(block.values))) - np.log(
            block.weights
        )
    return _Drawn.among(count, waits, block.values, block.weights, block_moments(block))


def _usual_gamma(distances: Array, drawn: _Drawn) -> float:
    """One over the weighted median of the squared distances between rows that differ beyond rounding."""
    size, rounding = min(len(distances), _ROWS_FOR_THE_MEDIAN), 0.0
    if not isinstance(rows := drawn.rows, SparseRows):
        typical = np.median(np.abs(rows[:, drawn.moments.scatter > 0]), axis=0).astype(np.float64)
        rounding = np.square(rounding_share(rows.dtype) * typical).sum()
    distances, weights = distances[:size, :size], drawn.represented(size)
    are_apart, shares = np.triu(distances > rounding, 1), weights / weights.max()
    if not are_apart.any():
        return 1.0
    order = np.argsort(apart := distances[are_apart])
    below = np.cumsum(np.outer(shares, shares)[are_apart][order])
    middle = np.searchsorted(below, below[-1] / 2 * np.array([1 - 1e-10, 1 + 1e-10]))
    return float(1 / apart[order[middle]].mean())


def _between(rows: Matrix) -> Array:
    """The squared distances between float64 rows, to their last digits however far off some lie."""
    if isinstance(rows, SparseRows):
        return SparsePoints.of(rows).squared_distances(rows)
    return np.square(distances_to(frozen(rows), rows))


def _distances_from(
    landmarks: Matrix, origin: Array | None, like: Matrix, unit: float
) -> Callable[[Matrix], Array]:
    """For rows `like` these: their squared distances to the landmarks, times `unit` squared."""
    if origin is not None and isinstance(landmarks, SparseRows):
        points = SparsePoints.of(landmarks)
        return lambda rows: points.squared_distances(rows) * unit**2
    farthest = np.inf if origin is None else _FARTHEST[like.dtype.itemsize]
    if isinstance(landmarks, SparseRows):
        origin, scaled = np.zeros(landmarks.shape[1]), landmarks.matrix.astype(np.float64) * unit
        matrix = (-2 * scaled.T).tocsr()
    else:
        origin = (landmarks.mean(axis=0, dtype=np.float64) if origin is None else origin).astype(like.dtype)
        matrix = np.ascontiguousarray(-2 * unit * (landmarks - origin.astype(np.float64)).T)
    norms = squares_of(landmarks, origin.astype(np.float64)) * unit**2

    def of_dense(rows: Matrix) -> Array:
        offsets = (dense(rows) - origin) * like.dtype.type(unit)
        distances = offsets @ matrix
        distances += norms
        distances += (squares := np.einsum("if,if->i", offsets, offsets))[:, None]
        if (far := squares > farthest).any():
            distances[far] = squared_distances(dense(rows[far]), dense(landmarks)) * unit**2
        return distances

    def of_sparse(rows: Matrix) -> Array:
        products = operand(rows) @ matrix
        products = products.toarray() if hasattr(products, "toarray") else products
        return (
            (products - shift) * unit + norms + unit**2 * squares_of(rows, origin.astype(np.float64))[:, None]
        )

    if isinstance(landmarks, SparseRows) or isinstance(like, SparseRows):
        shift = origin @ matrix
        return of_sparse
    with np.errstate(over="ignore"):
        matrix, norms = matrix.astype(like.dtype), norms.astype(like.dtype)
    return of_dense


@dataclass(frozen=True, eq=False)
class Nystroem(Step):
    """Features whose dot products approximate exp(-gamma |x - y|^2), exactly so between landmarks."""

    dims: ClassVar = {
        "kernel_gamma": (),
        "kernel_factors": ("kernel_landmark", "mapped_feature"),
        "kernel_landmarks": ("kernel_landmark", "kernel_input"),
        "kernel_origin": ("kernel_input",),
        **_SPARSE_LANDMARKS,
    }
    can_take_sparse = True

    landmarks: Matrix
    gamma: float
    factors: Array
    """(landmarks, features): the inverse square root of the landmarks' own kernel matrix."""
    origin: Array | None = None
    """The landmarks' median, from which rows are measured. A model of format version 2 has none, and must
    predict as it did: from their mean, and without the part of a row that the features leave out."""

    @classmethod
    def most_features(cls, settings: Settings, n_features: int) -> int:
        return settings.landmarks or DEFAULT_LANDMARKS

    @classmethod
    def fit(cls, sweeper: Sweeper, settings: Settings) -> Self:
        """Draw the landmarks. With as many as there are rows, the kernel is exact."""
        count = cls.most_features(settings, 0)
        draw = partial(_draw, count=max(count, _ROWS_FOR_THE_MEDIAN), seed=settings.seed)
        drawn = sweeper.summarize("landmarks", draw)
        require_weighted_rows(drawn.moments)
        rows = drawn.rows.astype(np.float64)
        with single_threaded_blas():
            distances = _between(rows)
            gamma = float(settings.gamma or _usual_gamma(distances, drawn))
            values, vectors = np.linalg.eigh(np.exp(-gamma * distances[:count, :count]))
        # Directions that the landmarks hardly span would amplify rounding. With few features, most are such.
        is_spanned = values > values[-1] * max(np.finfo(sweeper.blocks.dtype).eps, 1e-12)
        factors = vectors[:, is_spanned] / np.sqrt(values[is_spanned])
        return cls(
            drawn.rows[np.arange(len(values))], gamma, np.ascontiguousarray(factors[:, ::-1])
        ).renewed()

    def renewed(self) -> Self:
        landmarks = self.landmarks
        is_sparse = isinstance(landmarks, SparseRows)
        origin = np.zeros(landmarks.shape[1]) if is_sparse else np.median(dense(landmarks), axis=0)
        return replace(self, origin=origin)

    @property
    def is_partial(self) -> bool:
        return self.origin is not None

    def apply(self, rows: Matrix) -> tuple[Array, None]:
        measure = _distances_from(self.landmarks, self.origin, rows, self.gamma**0.5)
        factors = self.factors.astype(rows.dtype)

        def of_slab(slab: Matrix) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                values = measure(slab)
            # Unlike `clip`, these also take the NaN that an overflow leaves of a landmark very far off.
            np.minimum(np.fmax(np.negative(values, out=values), _LEAST_EXPONENT, out=values), 0, out=values)
            return np.exp(values, out=values).astype(rows.dtype, copy=False) @ factors

        return by_slabs(rows, factors.shape[1], of_slab), None

    @property
    def new_width(self) -> int:
        return self.factors.shape[1]

    @classmethod
    def load(cls, arrays: Mapping[str, Array], n_features: int) -> Self:
        landmarks: Matrix | None = arrays.get("kernel_landmarks")
        if landmarks is None:
            starts, features, values = (arrays[name] for name in _SPARSE_LANDMARKS)
            landmarks = SparseRows.of_entries((starts, features, values), n_features)
        return cls(
            landmarks, float(arrays["kernel_gamma"]), arrays["kernel_factors"], arrays.get("kernel_origin")
        )

    def arrays(self) -> dict[str, Array]:
        common = {"kernel_gamma": np.array(self.gamma), "kernel_factors": self.factors}
        common |= {} if self.origin is None else {"kernel_origin": self.origin}
        if isinstance(self.landmarks, SparseRows):
            return common | dict(zip(_SPARSE_LANDMARKS, self.landmarks.entries, strict=True))
        return common | {"kernel_landmarks": self.landmarks}

    def __str__(self) -> str:
        return f"RBF features (gamma {self.gamma:.4g}, {len(self.landmarks):,} landmarks)"
