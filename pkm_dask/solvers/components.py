"""Principal components, in sweeps: exactly if the features are few, and else by subspace iteration."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.moments import Moments
from pkm_dask.core.scatter import Scatter, scatter_times
from pkm_dask.core.seeds import Purpose
from pkm_dask.engine.blocks import Block, as_subset
from pkm_dask.engine.maps import Projection
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.solvers.survey import block_moments, require_weighted_rows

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


def fit_projection(sweeper: Sweeper, count: int, whiten: bool, seed: int) -> Projection:
    blocks = sweeper.blocks
    axes = (
        _exactly(sweeper)
        if is_exact(len(blocks.feature_names), count)
        else _by_iteration(sweeper, count, seed)
    )
    moments, components = axes.moments, np.ascontiguousarray(axes.vectors[:, :count].T)
    components *= np.sign(components[np.arange(count), np.abs(components).argmax(axis=1)])[:, None]
    if not whiten:
        return Projection(moments.mean, components, np.ones(count))
    variances = axes.scatters[:count] / moments.mass * moments.n_weighted / max(moments.n_weighted - 1, 1)
    # Whitening must not blow up what is only the rounding of the rows, or of the eigenvalues.
    squares = moments.total_scatter / moments.mass + np.square(moments.mean).sum()
    is_real = variances > max(float(np.finfo(blocks.dtype).eps) ** 2 * squares, 1e-13 * variances[0])
    return Projection(moments.mean, components, is_real / np.sqrt(np.where(is_real, variances, 1)))
