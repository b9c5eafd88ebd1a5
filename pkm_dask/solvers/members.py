"""Centres in the input's units, for a map that has no inverse: the means of the clusters' members."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.runs import StepResult
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.solvers.model import Measures, Model
from pkm_dask.store.result import ResultWriter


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
    """Give the model its `centers`, if it lacks them. A cluster without members gets the mean of all.

    Labels that have been `written` are read back, which saves a pass over the mapped rows.
    """
    if model.mapped is None:
        return model
    state = None
    if written is None:
        state, _ = sweeper.advance("members", partial(_labels, model=model), None, {"entry_labels": 4})
    members = partial(_members, n_clusters=len(model.centers), written=written)
    found = sweeper.unmapped().summarize("centres", members, state)
    sums = found.sums.toarray() if hasattr(found.sums, "toarray") else found.sums
    masses = found.masses[:, None]
    means = np.where(masses > 0, sums / np.where(masses > 0, masses, 1), sums.sum(axis=0) / masses.sum())
    return replace(model, centers=means.astype(sweeper.blocks.dtype))
