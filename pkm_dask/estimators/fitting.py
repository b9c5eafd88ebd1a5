"""Fit from each start, label the rows, and keep the best."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.sweep import Arrays, State, Sweeper
from pkm_dask.estimators.backend import active_backend
from pkm_dask.estimators.containers import like
from pkm_dask.estimators.measures import LABELS, PROBABILITIES, joined
from pkm_dask.estimators.rows import Region, Rows, chunks_of
from pkm_dask.events import Connected, Event, Listener, NotConverged, Notice
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.summary import Additive
from pkm_dask.metrics.compactness import sse_of
from pkm_dask.settings import Settings
from pkm_dask.solvers.fit import few_clusters_warning, fit
from pkm_dask.solvers.model import Model


@dataclass(frozen=True)
class Fitted:
    """All that an estimator knows after `fit` or `load`."""

    model: Model
    settings: Settings
    history: Array
    converged: bool
    sse: float
    feature_names: tuple[str, ...]
    has_names: bool
    dtype: str
    labels: Any = None
    soft_probabilities: Any = None
    """None while P is one-hot."""
    doubts: tuple[str, ...] = ()
    """Reasons to distrust the result."""

    @property
    def objective(self) -> float:
        return float(self.history[-1]) if self.model.m else self.sse


@dataclass(frozen=True)
class _Labelled(Additive):
    sse: float
    counts: Array
    labels: list[Array]
    soft: list[Array]


def _soft_rows(block: Block, state: Arrays | None = None, *, model: Model) -> Array | None:
    soft = model.soft_probabilities(block, state)
    return None if soft is None else block.with_gaps(soft, np.nan)


def _label(block: Block, state: Arrays | None = None, *, model: Model, returns_rows: bool) -> _Labelled:
    nearest = model.nearest(block)
    soft = _soft_rows(block, state, model=model) if returns_rows else None
    return _Labelled(
        sse_of(block, nearest),
        np.bincount(nearest.labels, minlength=len(model.centers)),
        [block.with_gaps(nearest.labels, -1)] if returns_rows else [],
        [] if soft is None else [soft],
    )


def sse_over(sweeper: Sweeper, model: Model) -> float:
    return sweeper.summarize("score", _label, model=model, returns_rows=False).sse


def fit_best(
    rows: Rows, settings: Settings, starts: Sequence[tuple[int, Array | None]], listener: Listener
) -> Fitted:
    """A start is a seed, and perhaps centres."""
    regions = rows.cuts(settings)
    blocks, best = rows.blocks(regions), None
    with active_backend() as (executor, shelf):
        if isinstance(executor, ClientExecutor):
            listener(Connected(executor.client))
        sweeper = Sweeper(executor, blocks, shelf)
        for seed, centers in starts:
            if best is not None and settings.standardize:
                # The last fit left scaled blocks behind.
                sweeper = Sweeper(executor, blocks, shelf)
            fitted = _fit_once(rows, regions, sweeper, replace(settings, seed=seed), centers, listener)
            best = fitted if best is None or fitted.objective < best.objective else best
    assert best is not None
    return best


def _fit_once(
    rows: Rows,
    regions: Sequence[Region],
    sweeper: Sweeper,
    settings: Settings,
    centers: Array | None,
    listener: Listener,
) -> Fitted:
    doubts = []

    def listen(event: Event) -> None:
        if isinstance(event, NotConverged):
            doubts.append(event.text)
        elif isinstance(event, Notice) and event.warning:
            # At once, since it may be a reason not to wait for the end.
            warnings.warn(event.text, stacklevel=2)
        else:
            listener(event)

    solution = fit(sweeper, settings, centers=centers, listener=listen)
    model, state = solution.model, solution.soft_state
    labelled = sweeper.summarize(
        "label", _label, None if rows.is_lazy else state, model=model, returns_rows=not rows.is_lazy
    )
    if few := few_clusters_warning(labelled.counts):
        doubts.append(few)
    if rows.is_lazy:
        labels, soft = LABELS.of(rows, model), PROBABILITIES.of(rows, model) if model.m else None
        if state is not None:
            soft = like(rows.template, _held_state(rows, regions, sweeper, model, state), PROBABILITIES.name)
    else:
        labels = like(rows.template, joined(labelled.labels, rows), LABELS.name)
        soft = like(rows.template, joined(labelled.soft, rows), PROBABILITIES.name) if labelled.soft else None
    return Fitted(
        model, solution.settings, solution.history, solution.converged, labelled.sse, rows.feature_names,
        rows.names is not None, rows.dtype, labels, soft, tuple(doubts),
    )  # fmt: skip


def _held_state(rows: Rows, regions: Sequence[Region], sweeper: Sweeper, model: Model, state: State) -> Any:
    """The P of a run that stopped short of a vertex. No graph could rebuild it, so it stays where it is."""
    import dask.array

    handles = sweeper.start("probabilities", _soft_rows, state, model=model)
    sweeper.executor.merge("probabilities", handles, len)  # Wait, because the shelf is about to go.
    n_clusters = len(model.centers)
    parts = [
        dask.array.from_delayed(
            dask.delayed(handle, traverse=False),
            (math.prod(part.stop - part.start for part in region), n_clusters),
            rows.dtype,
        )
        for handle, region in zip(handles, regions, strict=True)
    ]
    table = dask.array.concatenate(parts)
    return table.reshape(*rows.shape, n_clusters).rechunk((*chunks_of(regions), n_clusters))
