"""Principal components, in sweeps: exactly if the features are few, and else by subspace iteration."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.scatter import Scatter, scatter_times
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, operand
from pkm_dask.engine.blocks import Block, Blocks, as_subset
from pkm_dask.engine.moments import block_moments, require_weighted_rows
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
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
    """Along each axis, the largest first."""
    vectors: Array
    """(D, axes)."""


def _scatter(block: Block) -> Scatter:
    return Scatter.of(block.rows, block.weights, block_moments(block))


def _exactly(sweeper: Sweeper) -> _Axes:
    scatter = sweeper.summarize("covariance", _scatter)
    require_weighted_rows(scatter.moments)
    with single_threaded_blas():
        values, vectors = np.linalg.eigh(scatter.matrix)
    return _Axes(scatter.moments, values[::-1], vectors[:, ::-1])


def _measure_and_draw(block: Block, *, share: float, seed: int) -> StepResult[Moments]:
    drawn = block.rng(seed, Purpose.COMPONENTS).random(len(block.values)) < share
    return StepResult(as_subset(block.values[drawn], block.weights[drawn]), block_moments(block))


def _times(block: Block, *, mean: Array, basis: Array) -> Array:
    return scatter_times(block.rows, block.weights, mean, basis)


def _iterate(
    sweeper: Sweeper, moments: Moments, guess: Array, count: int, n_sweeps: int
) -> tuple[_Axes, Array]:
    """The best axes within the last subspace, and a guess at a better one."""
    earlier = np.zeros(count)
    for _ in range(n_sweeps):
        with single_threaded_blas():
            basis = np.linalg.qr(guess)[0]
        images = sweeper.summarize("components", partial(_times, mean=moments.mean, basis=basis))
        with single_threaded_blas():
            values, turn = np.linalg.eigh(basis.T @ images)
            axes = _Axes(moments, values[::-1], basis @ turn[:, ::-1])
            # The unwanted part of the spectrum is centred on zero, so that it dies out sooner.
            guess = (images - values[0] / 2 * basis) @ turn[:, ::-1]
        leading = axes.scatters[:count]
        if (np.abs(leading - earlier) <= _SETTLED * leading + 1e-12 * leading[0]).all():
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
        return _iterate(sweeper, moments, guess, count, _MOST_SWEEPS)[0]
    draw = partial(_measure_and_draw, share=size / blocks.n_rows, seed=seed)
    sample, moments = sweeper.subset("survey", draw, size, {}, 4 * shape[1])
    require_weighted_rows(moments)
    guess = _iterate(sample, moments, guess, count, _MOST_SWEEPS)[1]
    return _iterate(sweeper, moments, guess, count, _SWEEPS_AFTER_A_SAMPLE)[0]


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
    """(N, D), orthonormal."""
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
            _exactly(sweeper) if is_exact(n_features, count) else _by_iteration(sweeper, count, settings.seed)
        )
        moments, components = axes.moments, np.ascontiguousarray(axes.vectors[:, :count].T)
        components *= np.sign(components[np.arange(count), np.abs(components).argmax(axis=1)])[:, None]
        if not settings.whiten:
            return cls(moments.mean, components, np.ones(count))
        variances = axes.scatters[:count] / moments.mass * moments.n_weighted / max(moments.n_weighted - 1, 1)
        # Whitening must not blow up what is only the rounding of the rows, or of the eigenvalues.
        squares = moments.total_scatter / moments.mass + np.square(moments.mean).sum()
        is_real = variances > max(float(np.finfo(blocks.dtype).eps) ** 2 * squares, 1e-13 * variances[0])
        return cls(moments.mean, components, is_real / np.sqrt(np.where(is_real, variances, 1)))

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
