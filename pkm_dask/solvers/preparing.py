"""What comes before the phases: the map, the survey and the plan."""

from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.core.arrays import Array, squares_fit
from pkm_dask.core.sparse_rows import Matrix, dense, stacked
from pkm_dask.engine.batches import Batches, Deal
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import StartError
from pkm_dask.events import Advice, Listener, Notice, Stage
from pkm_dask.maps.chain import NO_MAP, FeatureMap, most_features
from pkm_dask.maps.step import Step
from pkm_dask.settings import Settings
from pkm_dask.solvers.advice import column_warnings
from pkm_dask.solvers.checkpointing import Progress
from pkm_dask.solvers.kmeans import working_set
from pkm_dask.solvers.layout import entry_bytes
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.solvers.limits.cheap_steps import list_bytes
from pkm_dask.solvers.limits.pricing import PLACES
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.phase import Problem
from pkm_dask.solvers.plan import DataShape, Plan, make_plan, needs_explained
from pkm_dask.solvers.sampling import explained_share
from pkm_dask.solvers.survey import standardized, survey


@dataclass(frozen=True)
class Candidate:
    """One fit to try."""

    settings: Settings
    start: Model | None = None
    """Its centres are those to start from."""
    feature_map: FeatureMap | None = None
    """In place of the one that the settings would fit."""
    plan: Plan | None = None
    """In place of the one that `make_plan` would give. A test forces a route with it."""
    name: str = ""
    """Of its folder of checkpoints."""
    scaling: Step | None = None
    """The first step of its map, if that was fitted with an encoding."""
    advises: bool = False
    """Whether the rows are a table, of which a column that would decide the clusters draws a warning."""


def set_up(
    sweeper: Sweeper, candidate: Candidate, restored: Progress | None, listener: Listener
) -> tuple[Problem, FeatureMap, Matrix | None]:
    """Map the rows, plan, survey them, and plan again. Also gives the distinct rows, if at most k."""
    settings, n_features = candidate.settings, len(sweeper.cache.input.feature_names)
    # A fit that trims cannot standardize by its survey, which has the wild rows too.
    if not (settings.changes_geometry or settings.is_encoded or (settings.standardize and settings.trim)):
        feature_map = NO_MAP
    elif restored:
        feature_map = FeatureMap.load(settings, restored.map_arrays, n_features)
    else:
        feature_map = candidate.feature_map or FeatureMap.fit(sweeper, settings, listener, candidate.scaling)
    sweeper.map_with(feature_map)
    # Mapped rows that an interrupted run left in the spill store would take the room of this run's.
    sweeper.forget_all_but(restored.phase.state if restored else None)

    listener(Stage("survey"))
    blocks, will_scale = sweeper.blocks, settings.standardize and not feature_map
    width = most_features(settings, n_features) or n_features
    shape = DataShape(blocks, feature_map.geometry, width, blocks.n_rows, blocks.n_rows)
    first = candidate.plan or make_plan(settings, shape)
    sweeper.keep_blocks(state := state_bytes(first, settings, blocks))
    batches = _batches(sweeper, first, settings)
    advises = candidate.advises and not (restored or feature_map.mixes_columns or settings.trim)
    surveyed, sample = survey(sweeper, settings, first, will_scale, batches, advises)
    if not (will_scale or squares_fit(surveyed.moments.spread, blocks.dtype)):
        # Only the phases work on these. The labels come from the rows as they are.
        sweeper = sweeper.widened()
        sweeper.keep_blocks(2 * state)
        batches = _batches(sweeper, first, settings)
        surveyed, sample = survey(sweeper, settings, first, will_scale, batches, advises)
    moments, few_rows = surveyed.moments, surveyed.few.rows
    shape = replace(shape, n_kept=moments.n_rows, n_weighted=moments.n_weighted)
    if sample and first.descent != "stream" and needs_explained(first, settings, shape):
        shape = replace(shape, explained=explained_share(sample, settings.seed))
    plan = candidate.plan or make_plan(settings, shape)
    sample = sample if plan.search == first.search else None
    bounds = Bounds.of(settings, moments.mass, sweeper.cache.input.is_weighted) if settings.limits else None
    problem = Problem(
        settings, plan, moments, shape.geometry, sweeper, listener, sample, batches, bounds=bounds,
        is_partial=feature_map.is_partial,
    )  # fmt: skip
    if will_scale:
        problem, feature_map = standardized(problem, state)
        few_rows = None if few_rows is None else feature_map.apply(few_rows)[0]
    if surveyed.even_rows:
        rows = stacked(surveyed.even_rows)
        rows = dense(feature_map.apply(rows)[0] if will_scale else rows)
        for text in column_warnings(blocks.feature_names, problem.moments, rows, feature_map, settings):
            listener(Advice(text, warning=True))
    if plan.descent != first.descent:
        problem = replace(problem, batches=_batches(sweeper, plan, settings))
    if problem.batches and problem.batches.rereads:
        text = (
            "The rows fit neither in memory nor in the working folder, so each of the "
            f"{plan.stream_turns} batches reads them all. Make room there, or add workers, to speed this up."
        )
        listener(Notice(text))
    return problem, feature_map, None if plan.descent == "priced" else few_rows


def state_bytes(plan: Plan, settings: Settings, blocks: Blocks) -> float:
    """What the descent keeps for each row between sweeps."""
    priced = max(sum(each.values()) for each in (PLACES, list_bytes(plan))) * bool(settings.limits)
    if blocks.is_sparse or plan.descent == "priced":
        return max(priced, 4)
    soft_bytes = settings.method.keeps_p * entry_bytes(settings, plan.start, blocks.dtype.itemsize)
    return max(soft_bytes * settings.n_clusters, working_set.bytes_a_row(plan, blocks), priced)


def _batches(sweeper: Sweeper, plan: Plan, settings: Settings) -> Batches | None:
    deal = Deal(plan.n_batches, min(plan.n_batches, plan.stream_turns), settings.seed)
    return Batches.of(sweeper, deal) if plan.descent == "stream" else None


def check_start(centers: Array, settings: Settings, sweeper: Sweeper) -> None:
    if centers.shape != (wanted := (settings.n_clusters, len(sweeper.cache.input.feature_names))):
        raise StartError(
            f"The initial centres have shape {centers.shape}, but k and the features need {wanted}."
        )
    if not np.isfinite(centers).all():
        raise StartError("The initial centres hold NaN or infinity. Give finite ones.")


def warn_of_dropped_rows(problem: Problem, feature_map: FeatureMap) -> None:
    blocks = problem.sweeper.cache.input
    if (
        feature_map.drop_reason
        and not blocks.drops_missing
        and (lost := blocks.n_rows - problem.moments.n_rows)
    ):
        text = f"{feature_map.drop_reason}, which {lost:,} of the rows lack. They get the label -1."
        problem.listener(Notice(text, warning=True))
