"""The first pass: check every value, take the moments, and draw the sample on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.moments import Moments
from pkm_dask.core.seeds import Purpose
from pkm_dask.core.sparse_rows import Matrix
from pkm_dask.core.summary import Additive
from pkm_dask.engine.batches import Batches
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.moments import block_moments, require_weighted_rows
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.maps.scaling import Scaling
from pkm_dask.metrics.sample import sampled_rows
from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.distinct import FewRows
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.plan import Plan
from pkm_dask.solvers.sampling import draw_rows, presample, sample_of


@dataclass(frozen=True)
class Surveyed(Additive):
    moments: Moments
    few: FewRows
    blocks: list[tuple[int, int, float]]
    """Each block's rows, its rows with weight, and its mass."""
    even_rows: list[Matrix]
    """An even sample, if one was asked for."""


def _survey(block: Block, *, n_clusters: int, sampled_of: int) -> Surveyed:
    """`sampled_of` is the number of all rows, or 0 for no even sample."""
    moments, n_rows = block_moments(block), len(block.values if block.kept is None else block.kept)
    few = FewRows.among(n_clusters, block.rows, block.given_weights)
    even_rows = [sampled_rows(block, n_rows=sampled_of)] if sampled_of else []
    return Surveyed(moments, few, [(n_rows, moments.n_weighted, moments.mass)], even_rows)


def _survey_and_draw(
    block: Block,
    *,
    take: Callable[[Block], Surveyed],
    share: float,
    seed: int,
    will_scale: bool,
    is_hurried: bool,
) -> StepResult[Surveyed]:
    """The block draws its quota by its own moments, since nobody knows the others' yet."""
    surveyed = take(block)
    moments, size, rng = surveyed.moments, share * surveyed.blocks[0][0], block.rng(seed, Purpose.SAMPLE)
    X, weights, seen = (
        presample(block, size, moments, rng) if is_hurried else (block.rows, block.weights, moments)
    )
    units = Scaling.of(moments, X.dtype, False).scale if will_scale else None
    drawn = draw_rows(X, weights, size, seen, rng, units)
    return StepResult(drawn, surveyed)


def _is_fair(surveyed: Surveyed, share: float, needed: int) -> bool:
    """Equal quotas waste most of a sample if a few blocks have most of the weight."""
    n_rows, n_weighted, masses = np.array(surveyed.blocks).T
    drawn = np.maximum(np.minimum(share * n_rows, n_weighted), 1e-9)
    variance = (np.square(masses / masses.sum()) * (1 / drawn - 1 / np.maximum(n_weighted, 1e-9))).sum()
    return bool(variance * needed <= 2)


def survey(
    sweeper: Sweeper, settings: Settings, plan: Plan, will_scale: bool, batches: Batches | None, advises: bool
) -> tuple[Surveyed, Sweeper | None]:
    """What it found, and the sample if the plan starts from one and it came out fair."""
    k = settings.n_clusters
    take = partial(_survey, n_clusters=k, sampled_of=advises * sweeper.blocks.n_rows)
    if plan.start != "sample":
        return _checked(sweeper.summarize("survey", take), k), None
    share = (plan.sample_rows or 0) / sweeper.blocks.n_rows
    is_hurried = plan.trusts_sample and not (will_scale or sweeper.blocks.is_sparse)
    draw = partial(
        _survey_and_draw,
        take=take,
        share=share,
        seed=settings.seed,
        will_scale=will_scale,
        is_hurried=is_hurried,
    )
    sample, surveyed = sample_of(sweeper, "survey", batches.copying(draw) if batches else draw, plan, k)
    return _checked(surveyed, k), sample if _is_fair(surveyed, share, plan.search_rows) else None


def _checked(surveyed: Surveyed, n_clusters: int) -> Surveyed:
    require_weighted_rows(surveyed.moments)
    require_enough_rows(n_clusters, surveyed.moments.n_rows)
    return surveyed


def standardized(problem: Problem, state_bytes: float) -> tuple[Problem, FeatureMap]:
    """Scale the rows and the sample by the survey's own moments, which saves a read."""
    sweeper, moments = problem.sweeper, problem.moments
    scaling = Scaling.of(moments, sweeper.blocks.dtype, sweeper.blocks.is_sparse)
    feature_map = FeatureMap((scaling,))
    for each in filter(None, (sweeper, problem.sample)):
        each.map_with(feature_map)
    sweeper.keep_blocks(state_bytes)
    if problem.plan.resurveys:
        moments = sweeper.summarize("survey", block_moments)
    else:
        moments = replace(
            moments, mean=np.zeros_like(moments.mean), scatter=moments.scatter / scaling.scale / scaling.scale
        )
    return replace(problem, moments=moments), feature_map


def require_enough_rows(n_clusters: int, n_rows: int) -> None:
    if n_rows == 0:
        raise InputError("The input has no rows. Check the file or the filter that made it.")
    if n_clusters > n_rows:
        raise InputError(
            f"There are more clusters (k = {n_clusters}) than rows (n_samples={n_rows}). Choose a smaller k."
        )
