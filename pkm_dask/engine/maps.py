"""Feature maps: what is done to each row before it is clustered. A map is its steps' plain arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, operand, times_rows
from pkm_dask.engine.buffers import reusable
from pkm_dask.kernels.stats.moments import squared_lengths

_SLAB_ROWS, _SLAB_ENTRIES = 384, 2**21
# Smaller kernel values would be subnormal numbers in float32, which are very slow.
_LEAST_EXPONENT = -40.0
_SPARSE_LANDMARKS = ("kernel_landmark_starts", "kernel_landmark_features", "kernel_landmark_values")


class Step(Protocol):
    def apply(self, rows: Matrix) -> Matrix:
        """In the rows' type. A row's result does not depend on the rows beside it."""

    def arrays(self) -> dict[str, Array]:
        """Under the names that they have in a result."""


@dataclass(frozen=True)
class Scaling:
    mean: Array
    """Zero if it was fitted on sparse rows, which then stay sparse. A shift changes no distance."""
    scale: Array

    def apply(self, rows: Matrix) -> Matrix:
        if isinstance(rows, SparseRows) and not self.mean.any():
            return rows.with_values((rows.values / self.scale[rows.features]).astype(rows.dtype))
        return ((dense(rows) - self.mean) / self.scale).astype(rows.dtype, copy=False)

    def undo(self, values: Array) -> Array:
        return values * self.scale + self.mean

    def arrays(self) -> dict[str, Array]:
        return {"feature_mean": self.mean, "feature_scale": self.scale}

    def __str__(self) -> str:
        return "standardized"


def _squares(rows: Matrix, origin: Array | None = None) -> Array:
    origin = np.zeros(rows.shape[1]) if origin is None else origin
    return squared_lengths(
        rows if isinstance(rows, SparseRows) else frozen(rows), origin, np.ones(len(origin))
    )


@dataclass(frozen=True)
class UnitLength:
    def apply(self, rows: Matrix) -> Matrix:
        return self.with_mask(rows)[0]

    def with_mask(self, rows: Matrix) -> tuple[Matrix, Array]:
        """The mask tells the rows that have a direction. The others stay zero."""
        limit, rescue = (1e60, 2.0**60) if rows.dtype == np.float32 else (1e280, 2.0**600)
        squares = _squares(rows)
        if not ((squares > 1 / limit) & (squares < limit)).all():
            factors = np.select([squares <= 1 / limit, squares < limit], [rescue, 1], 1 / rescue)
            rows = times_rows(rows, factors.astype(rows.dtype))
            squares = _squares(rows)
        factors = (1 / np.sqrt(np.where(squares > 0, squares, 1))).astype(rows.dtype)
        out = None if isinstance(rows, SparseRows) else reusable(rows.shape, rows.dtype)
        return times_rows(rows, factors, out), squares > 0

    def arrays(self) -> dict[str, Array]:
        return {}

    def __str__(self) -> str:
        return "unit length"


def _by_slabs(rows: Matrix, width: int, function: Callable[[Matrix], Array]) -> Array:
    """All slabs have one size, since BLAS rounds a row's product differently in a matrix of another."""
    fitting = _SLAB_ROWS if isinstance(rows, SparseRows) else _SLAB_ENTRIES // rows.shape[1] // 48 * 48
    size, out = max(min(fitting, _SLAB_ROWS), 1), reusable((len(rows), width), rows.dtype)
    for start in range(0, len(rows), size):
        slab = rows[start : start + size]
        count = len(slab)
        out[start : start + count] = function(slab if count == size else slab[np.arange(size) % count])[
            :count
        ]
    return out


@dataclass(frozen=True)
class Projection:
    mean: Array
    components: Array
    """(N, D), orthonormal."""
    factors: Array
    """Ones, or else those that whiten. That of a component without variance is zero."""

    def apply(self, rows: Matrix) -> Array:
        is_sparse = isinstance(rows, SparseRows)
        matrix = (self.components.T * self.factors).astype(np.float64 if is_sparse else rows.dtype, order="C")
        # Dense rows are centred first, which keeps their digits. The rest of the mean is taken off after.
        origin = np.zeros(len(self.mean)) if is_sparse else self.mean.astype(rows.dtype)
        rest = ((self.mean - origin) @ matrix).astype(matrix.dtype)
        return _by_slabs(
            rows,
            len(rest),
            lambda slab: (operand(slab) if is_sparse else dense(slab) - origin) @ matrix - rest,
        )

    def arrays(self) -> dict[str, Array]:
        return {"pca_mean": self.mean, "pca_components": self.components, "pca_factors": self.factors}

    def __str__(self) -> str:
        whitened, plural = "whitened " * bool((self.factors != 1).any()), "s" * (len(self.factors) > 1)
        return f"{len(self.factors):,} {whitened}principal component{plural}"


def distances_from(landmarks: Matrix, like: Matrix, unit: float = 1.0) -> Callable[[Matrix], Array]:
    """For rows `like` these: their squared distances to the landmarks, times `unit` squared."""
    if isinstance(landmarks, SparseRows):
        origin, scaled = np.zeros(landmarks.shape[1]), landmarks.matrix.astype(np.float64) * unit
        matrix = (-2 * scaled.T).tocsr()
    else:
        origin = landmarks.mean(axis=0, dtype=np.float64).astype(like.dtype)
        matrix = np.ascontiguousarray(-2 * unit * (landmarks - origin.astype(np.float64)).T)
    norms = _squares(landmarks, origin.astype(np.float64)) * unit**2

    def of_dense(rows: Matrix) -> Array:
        offsets = (dense(rows) - origin) * like.dtype.type(unit)
        distances = offsets @ matrix
        distances += norms
        distances += np.einsum("if,if->i", offsets, offsets)[:, None]
        return distances

    def of_sparse(rows: Matrix) -> Array:
        products = operand(rows) @ matrix
        products = products.toarray() if hasattr(products, "toarray") else products
        return (
            (products - shift) * unit + norms + unit**2 * _squares(rows, origin.astype(np.float64))[:, None]
        )

    if isinstance(landmarks, SparseRows) or isinstance(like, SparseRows):
        shift = origin @ matrix
        return of_sparse
    matrix, norms = matrix.astype(like.dtype), norms.astype(like.dtype)
    return of_dense


@dataclass(frozen=True)
class Nystroem:
    """Features whose dot products approximate exp(-gamma |x - y|^2), exactly so between landmarks."""

    landmarks: Matrix
    gamma: float
    factors: Array
    """(landmarks, features): the inverse square root of the landmarks' own kernel matrix."""

    def apply(self, rows: Matrix) -> Array:
        measure, factors = (
            distances_from(self.landmarks, rows, self.gamma**0.5),
            self.factors.astype(rows.dtype),
        )

        def of_slab(slab: Matrix) -> Array:
            values = measure(slab)
            np.clip(np.negative(values, out=values), _LEAST_EXPONENT, 0, out=values)
            return np.exp(values, out=values).astype(rows.dtype, copy=False) @ factors

        return _by_slabs(rows, factors.shape[1], of_slab)

    def arrays(self) -> dict[str, Array]:
        common = {"kernel_gamma": np.array(self.gamma), "kernel_factors": self.factors}
        if isinstance(self.landmarks, SparseRows):
            return common | dict(zip(_SPARSE_LANDMARKS, self.landmarks.entries, strict=True))
        return common | {"kernel_landmarks": self.landmarks}

    def __str__(self) -> str:
        return f"RBF features (gamma {self.gamma:.4g}, {len(self.landmarks):,} landmarks)"


@dataclass(frozen=True)
class FeatureMap:
    """It is false if it leaves the rows as they are."""

    scaling: Scaling | None = None
    is_cosine: bool = False
    projection: Projection | None = None
    kernel: Nystroem | None = None

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, Array], is_cosine: bool, n_features: int) -> "FeatureMap":
        scaling = projection = kernel = None
        if "feature_scale" in arrays:
            scaling = Scaling(arrays["feature_mean"], arrays["feature_scale"])
        if "pca_mean" in arrays:
            projection = Projection(arrays["pca_mean"], arrays["pca_components"], arrays["pca_factors"])
        if "kernel_gamma" in arrays:
            landmarks: Matrix | None = arrays.get("kernel_landmarks")
            if landmarks is None:
                starts, features, values = (arrays[name] for name in _SPARSE_LANDMARKS)
                landmarks = SparseRows.of_entries((starts, features, values), n_features)
            kernel = Nystroem(landmarks, float(arrays["kernel_gamma"]), arrays["kernel_factors"])
        return cls(scaling, is_cosine, projection, kernel)

    @property
    def steps(self) -> list[Step]:
        unit = UnitLength() if self.is_cosine else None
        steps = (self.scaling, unit, self.projection, self.projection and unit, self.kernel)
        return [step for step in steps if step]

    def __bool__(self) -> bool:
        return bool(self.steps)

    def __str__(self) -> str:
        return ", then ".join(map(str, self.steps)) or "the input's units"

    def arrays(self) -> dict[str, Array]:
        return {name: values for step in self.steps for name, values in step.arrays().items()}

    def equals(self, other: "FeatureMap") -> bool:
        ours, theirs = self.arrays(), other.arrays()
        is_alike = self.is_cosine == other.is_cosine and ours.keys() == theirs.keys()
        return is_alike and all(np.array_equal(values, theirs[name]) for name, values in ours.items())

    @property
    def new_width(self) -> int | None:
        """The number of features, if they are no longer the input's. Such a map takes a matrix product."""
        if self.kernel:
            return self.kernel.factors.shape[1]
        return len(self.projection.factors) if self.projection else None

    @property
    def on_sphere(self) -> bool:
        """Whether the centres are held to length 1."""
        return self.is_cosine and not self.kernel

    @property
    def has_inverse(self) -> bool:
        """Whether the centres can be read in the input's units as they are, or after undoing the scaling."""
        return not (self.new_width or (self.scaling and self.is_cosine))

    @property
    def takes_sparse(self) -> bool:
        return not (self.scaling and self.scaling.mean.any())

    def apply(self, rows: Matrix) -> tuple[Matrix, Array]:
        """The mapped rows, and a mask of those that have an image: under cosine, a row of zeros has none."""
        has_image = np.ones(len(rows), bool)
        for step in self.steps:
            if isinstance(step, UnitLength):
                rows, has_direction = step.with_mask(rows)
                has_image &= has_direction
            else:
                rows = step.apply(rows)
        return rows, has_image


NO_MAP = FeatureMap()
