"""Fit the feature map that the settings ask for, and give centres back in the input's units."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.maps import NO_MAP, FeatureMap
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Stage
from pkm_dask.settings import DEFAULT_LANDMARKS, Settings
from pkm_dask.solvers.components import fit_projection
from pkm_dask.solvers.landmarks import fit_nystroem
from pkm_dask.solvers.model import Measures, Model
from pkm_dask.solvers.survey import block_moments, require_weighted_rows, scaling_of
from pkm_dask.store.result import ResultWriter


def fit_map(sweeper: Sweeper, settings: Settings, listener: Listener) -> FeatureMap:
    """Each step is fitted on what those before it give. Standardizing alone is left to the survey."""
    if not settings.changes_geometry:
        return NO_MAP
    sweeper.map_with(NO_MAP)
    feature_map, count = FeatureMap(is_cosine=settings.metric == "cosine"), _n_components(sweeper, settings)
    if settings.standardize or count or settings.kernel:
        listener(Stage("fitting the feature map"))
        sweeper.keep_blocks(0)
    if settings.standardize:
        require_weighted_rows(moments := sweeper.summarize("survey", block_moments))
        feature_map = replace(feature_map, scaling=scaling_of(moments, sweeper.blocks.is_sparse))
    if count:
        sweeper.map_with(feature_map)
        feature_map = replace(
            feature_map, projection=fit_projection(sweeper, count, settings.whiten, settings.seed)
        )
    if settings.kernel:
        sweeper.map_with(feature_map)
        kernel = fit_nystroem(sweeper, settings.landmarks or DEFAULT_LANDMARKS, settings.gamma, settings.seed)
        feature_map = replace(feature_map, kernel=kernel)
    return feature_map


def _n_components(sweeper: Sweeper, settings: Settings) -> int:
    n_rows, n_features = sweeper.blocks.n_rows, len(sweeper.blocks.feature_names)
    most = min(n_rows, n_features)
    if settings.pca and settings.pca > most:
        raise InputError(
            f"pca asks for {settings.pca:,} components, but the input (n_samples={n_rows}, "
            f"n_features={n_features}) has only {most:,}. Ask for fewer."
        )
    return settings.pca or most * settings.whiten


@dataclass(frozen=True)
class _Members(Additive):
    sums: Any
    masses: Array


def _labels(block: Block, *, model: Model) -> StepResult[int]:
    # The map may have dropped rows that the input's block has.
    return StepResult({"entry_labels": Measures(model, block).labels}, 0)


def _members(block: Block, *, n_clusters: int, written: ResultWriter | None) -> _Members:
    labels = written.read_back("labels", block.index) if written else block.state["entry_labels"]
    labels = labels[slice(None) if block.kept is None else block.kept]
    masses = np.bincount(labels + 1, block.weights, n_clusters + 1)[1:]
    return _Members(sums_by_label(block.values, labels, block.weights, n_clusters), masses)


def with_member_means(sweeper: Sweeper, model: Model, written: ResultWriter | None = None) -> Model:
    """For a map that has no inverse. A cluster without members gets the mean of all.

    Labels that have been `written` are read back, which saves a pass over the mapped rows.
    """
    if model.mapped is None:
        return model
    state = None
    if written is None:
        state, _ = sweeper.advance("members", partial(_labels, model=model), None, {"entry_labels": 4})
    members = partial(_members, n_clusters=len(model.centers), written=written)
    found = sweeper.unmapped().summarize("centres", members, state)
    sums, masses = (
        found.sums.toarray() if hasattr(found.sums, "toarray") else found.sums,
        found.masses[:, None],
    )
    means = np.where(masses > 0, sums / np.where(masses > 0, masses, 1), sums.sum(axis=0) / masses.sum())
    return replace(model, centers=means.astype(sweeper.blocks.dtype))
