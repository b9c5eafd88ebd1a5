"""The first pass: check every value, take the moments, and draw the sample on the way."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.engine.blocks import Block, Scaling, refuse_worst_value
from pkm_dask.engine.runs import Advanced
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.kernels.moments import Moments, moments_of
from pkm_dask.kernels.summary import Additive
from pkm_dask.settings import PAPER_SOLVERS, Settings
from pkm_dask.solvers import plan, working_set
from pkm_dask.solvers.effort import EFFORTS
from pkm_dask.solvers.progress import Problem, Purpose
from pkm_dask.solvers.sample import SampleSize, draw_rows, glimpse


@dataclass(frozen=True)
class _Surveyed(Additive):
    moments: Moments
    blocks: list[tuple[int, int, float]]
    """Each block's rows, its rows with weight, and its mass."""


def _moments(block: Block) -> Moments:
    moments = moments_of(block.X, block.weights)
    if not moments.total_scatter < 1e290:
        refuse_worst_value(block)
    return moments


def _survey_and_draw(block: Block, *, share: float, settings: Settings) -> Advanced[_Surveyed]:
    """The block draws its quota by its own moments, since nobody knows the others' yet."""
    moments, n_rows = _moments(block), len(block.X if block.kept is None else block.kept)
    size, rng = share * n_rows, block.rng(settings.seed, Purpose.SAMPLE)
    is_hurried = not (EFFORTS[settings.effort].descends or settings.standardize)
    X, weights, seen = glimpse(block, size, moments, rng) if is_hurried else (block.X, block.weights, moments)
    units = np.sqrt(np.where(moments.scatter > 0, moments.scatter, 1)) if settings.standardize else None
    drawn = draw_rows(X, weights, size, seen, rng, units)
    return Advanced(drawn, _Surveyed(moments, [(n_rows, moments.n_weighted, moments.mass)]))


def _is_fair(surveyed: _Surveyed, share: float, needed: int) -> bool:
    """Equal quotas waste most of a sample if a few blocks have most of the weight."""
    n_rows, n_weighted, masses = np.array(surveyed.blocks).T
    drawn = np.maximum(np.minimum(share * n_rows, n_weighted), 1e-9)
    variance = (np.square(masses / masses.sum()) * (1 / drawn - 1 / np.maximum(n_weighted, 1e-9))).sum()
    return bool(variance * needed <= 2)


def survey(sweeper: Sweeper, settings: Settings) -> tuple[Problem, Scaling | None]:
    """Load the blocks if they fit, and scale them if asked. The settings are decided."""
    blocks, n_clusters = sweeper.blocks, settings.n_clusters
    require_enough_rows(n_clusters, blocks.n_rows)
    soft_bytes = (settings.solver != "fcm") * plan.soft_bytes(settings, blocks.dtype.itemsize) * n_clusters
    state_bytes = max(soft_bytes, working_set.bytes_a_row(blocks, n_clusters))
    sweeper.keep_blocks(state_bytes)
    sample = None
    if settings.init == "sample":
        size = SampleSize.of(blocks.n_rows, blocks, settings)
        share = size.drawn / blocks.n_rows
        draw = partial(_survey_and_draw, share=share, settings=settings)
        sample, surveyed = sweeper.subset(
            "survey", draw, size.drawn, {}, size.block_rows(sweeper.executor, n_clusters)
        )
        moments = surveyed.moments
        is_same_start = SampleSize.of(moments.n_weighted, blocks, settings).is_for_tree == size.is_for_tree
        if not (is_same_start and moments.mass and _is_fair(surveyed, share, size.needed)):
            sample = None
    else:
        moments = sweeper.summarize("survey", _moments)
    if moments.n_rows == 0:
        raise InputError("Every row has a missing value. Leave out the column that is empty.")
    if moments.mass == 0:
        raise InputError("Every weight is zero. At least one row needs a weight above zero.")
    require_enough_rows(n_clusters, moments.n_rows)
    if not settings.standardize:
        return Problem(sweeper, settings, moments, sample), None

    deviations = np.sqrt(moments.scatter / moments.mass)
    scaling = Scaling(moments.mean, np.where(deviations > 0, deviations, 1.0))
    for each in filter(None, (sweeper, sample)):
        each.scaling = scaling
    sweeper.keep_blocks(state_bytes)
    if settings.init == "random" or settings.solver in PAPER_SOLVERS:
        # The J of a soft P is a difference from the scatter, so that must be of the rows as they were
        # rounded.
        moments = sweeper.summarize("survey", _moments)
    else:
        moments = replace(moments, mean=np.zeros_like(deviations), scatter=(deviations > 0) * moments.mass)
    return Problem(sweeper, settings, moments, sample), scaling


def require_enough_rows(n_clusters: int, n_rows: int) -> None:
    if n_rows == 0:
        raise InputError("The input has no rows. Check the file or the filter that made it.")
    if n_clusters > n_rows:
        raise InputError(
            f"There are more clusters (k = {n_clusters}) than rows (n_samples={n_rows}). Choose a smaller k."
        )
