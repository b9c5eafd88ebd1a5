"""The first pass: check every value, take the moments, and draw the sample on the way."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import SparseRows
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block, refuse_worst_value
from pkm_dask.engine.maps import FeatureMap, Scaling
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.settings import PAPER_SOLVERS, Settings
from pkm_dask.solvers import plan
from pkm_dask.solvers.effort import EFFORTS
from pkm_dask.solvers.kmeans import working_set
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.sampling import SampleSize, draw_rows, presample


@dataclass(frozen=True)
class _Surveyed(Additive):
    moments: Moments
    blocks: list[tuple[int, int, float]]
    """Each block's rows, its rows with weight, and its mass."""


def block_moments(block: Block) -> Moments:
    moments = moments_of(block.rows, block.weights)
    if not moments.total_scatter < 1e290:
        refuse_worst_value(block)
    return moments


def _survey_and_draw(
    block: Block, *, share: float, settings: Settings, will_scale: bool
) -> StepResult[_Surveyed]:
    """The block draws its quota by its own moments, since nobody knows the others' yet."""
    moments, n_rows = block_moments(block), len(block.values if block.kept is None else block.kept)
    size, rng = share * n_rows, block.rng(settings.seed, Purpose.SAMPLE)
    is_hurried = not (EFFORTS[settings.effort].descends or will_scale or isinstance(block.values, SparseRows))
    X, weights, seen = (
        presample(block, size, moments, rng) if is_hurried else (block.rows, block.weights, moments)
    )
    units = np.sqrt(np.where(moments.scatter > 0, moments.scatter, 1)) if will_scale else None
    drawn = draw_rows(X, weights, size, seen, rng, units)
    return StepResult(drawn, _Surveyed(moments, [(n_rows, moments.n_weighted, moments.mass)]))


def _is_fair(surveyed: _Surveyed, share: float, needed: int) -> bool:
    """Equal quotas waste most of a sample if a few blocks have most of the weight."""
    n_rows, n_weighted, masses = np.array(surveyed.blocks).T
    drawn = np.maximum(np.minimum(share * n_rows, n_weighted), 1e-9)
    variance = (np.square(masses / masses.sum()) * (1 / drawn - 1 / np.maximum(n_weighted, 1e-9))).sum()
    return bool(variance * needed <= 2)


def survey(sweeper: Sweeper, settings: Settings) -> Problem:
    """Load the blocks if they fit. The settings are decided.

    If they ask only to standardize, the sweeper gets that map here, which saves a read.
    """
    will_scale = settings.standardize and not settings.changes_geometry
    blocks, n_clusters = sweeper.blocks, settings.n_clusters
    soft_bytes = (settings.solver != "fcm") * plan.soft_bytes(settings, blocks.dtype.itemsize) * n_clusters
    state_bytes = 4 if blocks.is_sparse else max(soft_bytes, working_set.bytes_a_row(blocks, n_clusters))
    sweeper.keep_blocks(state_bytes)
    sample = None
    if settings.init == "sample":
        size = SampleSize.of(blocks.n_rows, blocks, settings)
        share = size.drawn / blocks.n_rows
        draw = partial(_survey_and_draw, share=share, settings=settings, will_scale=will_scale)
        sample, surveyed = sweeper.subset(
            "survey", draw, size.drawn, {}, size.block_rows(sweeper.executor, n_clusters)
        )
        moments = surveyed.moments
        is_same_start = SampleSize.of(moments.n_weighted, blocks, settings).is_for_tree == size.is_for_tree
        if not (is_same_start and moments.mass and _is_fair(surveyed, share, size.needed)):
            sample = None
    else:
        moments = sweeper.summarize("survey", block_moments)
    require_weighted_rows(moments)
    require_enough_rows(n_clusters, moments.n_rows)
    if not will_scale:
        return Problem(
            sweeper, settings, replace(moments, on_sphere=sweeper.cache.feature_map.on_sphere), sample
        )

    scaling = scaling_of(moments, blocks.is_sparse)
    for each in filter(None, (sweeper, sample)):
        each.map_with(FeatureMap(scaling))
    sweeper.keep_blocks(state_bytes)
    if settings.init == "random" or settings.solver in PAPER_SOLVERS or blocks.is_sparse:
        # Their J is a difference from the scatter, so that must be of the rows as they were rounded.
        moments = sweeper.summarize("survey", block_moments)
    else:
        moments = replace(
            moments, mean=np.zeros_like(scaling.mean), scatter=(moments.scatter > 0) * moments.mass
        )
    return Problem(sweeper, settings, moments, sample)


def scaling_of(moments: Moments, is_sparse: bool) -> Scaling:
    deviations = np.sqrt(moments.scatter / moments.mass)
    return Scaling(
        np.zeros_like(deviations) if is_sparse else moments.mean, np.where(deviations > 0, deviations, 1.0)
    )


def require_weighted_rows(moments: Moments) -> None:
    if moments.n_rows == 0:
        raise InputError(
            "Every row has a missing value or, under the cosine metric, no direction. "
            "Leave out the column that is empty."
        )
    if moments.mass == 0:
        raise InputError("Every weight is zero. At least one row needs a weight above zero.")


def require_enough_rows(n_clusters: int, n_rows: int) -> None:
    if n_rows == 0:
        raise InputError("The input has no rows. Check the file or the filter that made it.")
    if n_clusters > n_rows:
        raise InputError(
            f"There are more clusters (k = {n_clusters}) than rows (n_samples={n_rows}). Choose a smaller k."
        )
