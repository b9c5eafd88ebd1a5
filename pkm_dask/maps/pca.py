"""Principal components, in sweeps: exactly if the features are few, and else by subspace iteration.

With the arrays of a result, x becomes ``pca_factors * (pca_components @ (x - pca_mean))``.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.eigen import principal_axes
from pkm_dask.core.moments import Moments
from pkm_dask.core.scatter import Scatter, scatter_times
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, operand
from pkm_dask.engine.blocks import Block, Blocks, as_subset
from pkm_dask.engine.moments import block_moments, require_weighted_rows
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.maps.scaling import Scaling
from pkm_dask.maps.step import Step, by_slabs
from pkm_dask.settings import Settings

_FEW_FEATURES = 1024
_MOST_SWEEPS, _SWEEPS_AFTER_A_SAMPLE = 12, 2
_SETTLED = 1e-3
_LEAST_SAMPLE, _ROWS_FOR_A_COMPONENT, _SAMPLED_SHARE = 2**14, 64, 1 / 4


@dataclass(frozen=True)
class _Axes:
    moments: Moments
    scatters: Array
    """Along each axis, the largest first. It is 0 where the rows differ only by rounding."""
    vectors: Array
    """(D, axes)."""


def _scatter(block: Block) -> Scatter:
    return Scatter.of(block.rows, block.weights, block_moments(block))


def _rounding(moments: Moments, sweeper: Sweeper) -> Array:
    """Standardizing leaves each feature a variance of 1, or else what remains of a constant's rounding."""
    is_scaled = any(isinstance(step, Scaling) for step in getattr(sweeper.cache.feature_map, "steps", ()))
    return moments.rounding(sweeper.blocks.dtype) + is_scaled * 1e-12 * moments.scatter.max()


def _exactly(sweeper: Sweeper, count: int) -> _Axes:
    scatter = sweeper.summarize("covariance", _scatter)
    require_weighted_rows(scatter.moments)
    with single_threaded_blas():
        rounding = _rounding(scatter.moments, sweeper)
        return _Axes(scatter.moments, *principal_axes(scatter.matrix, rounding, count))


def _measure_and_draw(block: Block, *, share: float, seed: int) -> StepResult[Moments]:
    moments, weights = block_moments(block), block.weights
    chances = np.minimum(weights * (share * len(weights) / (moments.mass or 1)), 1)
    drawn = block.rng(seed, Purpose.COMPONENTS).random(len(weights)) < chances
    return StepResult(as_subset(block.values[drawn], weights[drawn] / chances[drawn]), moments)


def _times(block: Block, *, mean: Array, basis: Array) -> Array:
    return scatter_times(block.rows, block.weights, mean, basis)


def _orthonormal(vectors: Array, scatter: Array) -> Array:
    """With the largest features first, their rounding does not spill into the others."""
    order, basis = np.argsort(-scatter, kind="stable"), np.empty_like(vectors)
    basis[order] = np.linalg.qr(vectors[order])[0]
    return basis


def _iterate(
    sweeper: Sweeper, moments: Moments, rounding: Array, guess: Array, count: int, n_sweeps: int
) -> tuple[_Axes, Array]:
    """The best axes within the last subspace, and a guess at a better one."""
    earlier = np.zeros(count)
    varies = (moments.scatter > rounding)[:, None]
    for _ in range(n_sweeps):
        with single_threaded_blas():
            basis = _orthonormal(guess * varies, moments.scatter) * varies
        images = sweeper.summarize("components", partial(_times, mean=moments.mean, basis=basis))
        with single_threaded_blas():
            # Of two mirror entries, that from the image of the lesser axis has the less rounding.
            projected = np.triu(basis.T @ images)
            projected += np.triu(projected, 1).T
            values, turn = principal_axes(projected, rounding @ np.square(basis), count)
            axes = _Axes(moments, values, basis @ turn)
            # The unwanted part of the spectrum is centred on zero, so that it dies out sooner.
            guess = (images - values[-1] / 2 * basis) @ turn
        leading = axes.scatters[:count]
        if (np.abs(leading - earlier) <= _SETTLED * leading).all():
            break
        earlier = leading
    return axes, guess


def _by_iteration(sweeper: Sweeper, count: int, seed: int) -> _Axes:
    """On large data most iterations take only a sample."""
    blocks, size = sweeper.blocks, max(_LEAST_SAMPLE, _ROWS_FOR_A_COMPONENT * count)
    shape = len(blocks.feature_names), count + max(count // 2, 16)
    guess = np.random.default_rng([seed, Purpose.COMPONENTS]).standard_normal(shape)
    if blocks.is_sparse or size > _SAMPLED_SHARE * blocks.n_rows:
        require_weighted_rows(moments := sweeper.summarize("survey", block_moments))
        return _iterate(sweeper, moments, _rounding(moments, sweeper), guess, count, _MOST_SWEEPS)[0]
    draw = partial(_measure_and_draw, share=size / blocks.n_rows, seed=seed)
    sample, moments = sweeper.subset("survey", draw, size, {}, 4 * shape[1])
    require_weighted_rows(moments)
    rounding = _rounding(moments, sweeper)
    guess = _iterate(sample, moments, rounding, guess, count, _MOST_SWEEPS)[1]
    return _iterate(sweeper, moments, rounding, guess, count, _SWEEPS_AFTER_A_SAMPLE)[0]


def is_exact(n_features: int, count: int) -> bool:
    """Whether the D x D covariance is small, or no larger than what the iteration would need."""
    return n_features <= max(_FEW_FEATURES, 3 * count)


@dataclass(frozen=True, eq=False)
class Projection(Step):
    dims: ClassVar = {
        "pca_mean": ("feature",),
        "pca_components": ("pca_component", "feature"),
        "pca_factors": ("pca_component",),
    }
    can_take_sparse = True

    mean: Array
    components: Array
    """(N, D): the principal axes."""
    factors: Array
    """Ones, or else those that whiten. That of a component without variance is zero."""

    @classmethod
    def check(cls, settings: Settings, blocks: Blocks) -> None:
        n_rows, n_features = blocks.n_rows, len(blocks.feature_names)
        if settings.pca and settings.pca > (most := min(n_rows, n_features)):
            raise InputError(
                f"pca asks for {settings.pca:,} components, but the input (n_samples={n_rows}, "
                f"n_features={n_features}) has only {most:,}. Ask for fewer."
            )

    @classmethod
    def most_features(cls, settings: Settings, n_features: int) -> int:
        return settings.pca or n_features

    @classmethod
    def fit(cls, sweeper: Sweeper, settings: Settings) -> Self:
        blocks, n_features = sweeper.blocks, len(sweeper.blocks.feature_names)
        count = settings.pca or min(blocks.n_rows, n_features)
        axes = (
            _exactly(sweeper, count)
            if is_exact(n_features, count)
            else _by_iteration(sweeper, count, settings.seed)
        )
        moments, components = axes.moments, np.ascontiguousarray(axes.vectors[:, :count].T)
        components *= np.sign(components[np.arange(count), np.abs(components).argmax(axis=1)])[:, None]
        if not settings.whiten:
            return cls(moments.mean, components, np.ones(count))
        # A weight counts as that many rows, unless the weights are only shares.
        n_rows, scatters = max(moments.mass, moments.n_weighted), axes.scatters[:count]
        variances = scatters / moments.mass * n_rows / max(n_rows - 1, 1)
        return cls(moments.mean, components, (scatters > 0) / np.sqrt(np.where(scatters > 0, variances, 1)))

    @property
    def warning(self) -> str | None:
        if (n_kept := np.count_nonzero(self.factors)) == len(self.factors):
            return None
        return (
            f"Whitening leaves out {len(self.factors) - n_kept:,} of {len(self.factors):,} directions, along "
            "which the rows differ only by rounding. A column may be constant or follow from others, or the "
            "rows may be fewer than the columns." + f" Set pca to {n_kept} to accept that." * bool(n_kept)
        )

    def apply(self, rows: Matrix) -> tuple[Array, None]:
        is_sparse = isinstance(rows, SparseRows)
        matrix = (self.components.T * self.factors).astype(np.float64 if is_sparse else rows.dtype, order="C")
        # Dense rows are centred first, which keeps their digits. The rest of the mean is taken off after.
        origin = np.zeros(len(self.mean)) if is_sparse else self.mean.astype(rows.dtype)
        rest = ((self.mean - origin) @ matrix).astype(matrix.dtype)

        def of_slab(slab: Matrix) -> Array:
            return (operand(slab) if is_sparse else dense(slab) - origin) @ matrix - rest

        return by_slabs(rows, len(rest), of_slab), None

    @property
    def new_width(self) -> int:
        return len(self.factors)

    def __str__(self) -> str:
        whitened, plural = "whitened " * bool((self.factors != 1).any()), "s" * (len(self.factors) > 1)
        return f"{len(self.factors):,} {whitened}principal component{plural}"
