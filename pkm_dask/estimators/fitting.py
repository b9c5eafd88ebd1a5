"""Fit from each start, label the rows, and keep the best."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.engine.buffers import release_buffers
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.estimators.backend import TemporarySpillStore, active_executor, input_layout, warn
from pkm_dask.estimators.checkpoints import CheckpointFolder, identity_of
from pkm_dask.estimators.outputs import lazily, like
from pkm_dask.events import Compiling, Connected, Event, Listener, NotConverged, Notice
from pkm_dask.jobs.labelling import Labelled, label_rows
from pkm_dask.jobs.resuming import checkpointer_for
from pkm_dask.jobs.starts import Start
from pkm_dask.readers.objects.pairing import shuffles_of
from pkm_dask.readers.objects.python_input import PythonInput
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.fit import Solution, few_clusters_warning, fit
from pkm_dask.solvers.mapping import with_member_means
from pkm_dask.solvers.model import Measure, Model, measure
from pkm_dask.solvers.plan import suited
from pkm_dask.store.visibility import SharedFolder


@dataclass(frozen=True)
class Fitted:
    """All that an estimator knows after `fit` or `load`.

    Pickles name this class, `Model`, `Settings` and the maps. None may move; new fields need defaults.
    """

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
    unpacks: bool = False
    """Whether it applies ``scale_factor``. An estimator of version 0.1 was fitted on the stored values."""

    @property
    def objective(self) -> float:
        return float(self.history[-1]) if self.model.m else self.sse


@dataclass(frozen=True)
class Safeguards:
    worker_timeout: float
    folder: CheckpointFolder | None
    checkpoint_every: float


def fit_best(
    data: PythonInput, settings: Settings, starts: Sequence[tuple[int, Array | None]], safeguards: Safeguards,
    listener: Listener,
) -> Fitted:  # fmt: skip
    """A start is a seed, and perhaps centres."""
    data = replace(data, dataset=suited(data.dataset, settings, listener))
    layout, folder = input_layout(data, settings), safeguards.folder
    blocks, best, identity = data.dataset.blocks(layout), None, None
    with ExitStack() as stack:
        stack.callback(release_buffers)
        executor = stack.enter_context(active_executor(data, safeguards.worker_timeout))
        if isinstance(executor, ClientExecutor):
            listener(Connected(executor.client, executor.client.dashboard_link))
        sweeper = Sweeper(
            executor, blocks, stack.enter_context(closing(TemporarySpillStore(executor))), listener
        )
        if folder:
            stack.enter_context(executor.requiring(SharedFolder(folder.location)))
        for number, (seed, centers) in enumerate(starts):
            seeded, start = replace(settings, seed=seed), Start(None if centers is None else Model(centers))
            checkpointer = None
            if folder:
                identity, store = identity or identity_of(sweeper), folder.store(number)
                sweeper.spill_store = store.spill_store
                checkpointer = checkpointer_for(
                    store, identity, seeded, layout, start, safeguards.checkpoint_every, _log,
                    saves_end=len(starts) > 1,
                )  # fmt: skip
            fitted = _fit_once(data, layout, sweeper, seeded, start.model, checkpointer, listener)
            best = fitted if best is None or fitted.objective < best.objective else best
    assert best is not None
    return best


def _log(event: Event) -> None:
    """Not a Python warning, which some programs turn into an error."""
    if isinstance(event, Notice):
        logging.getLogger("pkm_dask").warning(event.text)


def _fit_once(
    data: PythonInput, layout: Layout, sweeper: Sweeper, settings: Settings, start: Model | None,
    checkpointer: Checkpointer | None, listener: Listener,
) -> Fitted:  # fmt: skip
    doubts, passes = list[str](), list[Labelled]()

    def listen(event: Event) -> None:
        if isinstance(event, NotConverged):
            doubts.append(event.text)
        elif isinstance(event, Compiling):
            _log(event)
        else:
            # A warning comes at once, since it may be a reason not to wait for the end.
            (warn if isinstance(event, Notice) and event.warning else listener)(event)

    def names_for(solution: Solution) -> list[Measure]:
        return ["labels", "probabilities"] if solution.model.m or solution.soft_state else ["labels"]

    def last_pass(solution: Solution, is_check: bool) -> Partition | None:
        state, keep = (None, []) if data.is_lazy else (solution.soft_state, names_for(solution))
        passes[:] = [label_rows(sweeper, solution.model, state, keep, is_check=is_check)]
        return passes[0].partition(solution.model)

    # Errors compare only under one map, so later starts keep the components and landmarks of the first.
    kept, dataset = sweeper.cache.feature_map, data.dataset
    solution = fit(
        sweeper, settings, last_pass, start=start,
        feature_map=kept if kept.new_width else None, listener=listen, checkpointer=checkpointer,
    )  # fmt: skip
    model, state, (labelled,) = with_member_means(sweeper, solution.model), solution.soft_state, passes
    if data.is_lazy:
        outputs = [lazily(data, model, name) for name in names_for(solution)]
        if state and not shuffles_of(data.rows.values):
            outputs[1] = like(data.template, _held_state(layout, sweeper, model, state), "probabilities")
    else:
        outputs = [
            like(data.template, labelled.joined(name, layout.shape), name) for name in names_for(solution)
        ]
    if few := few_clusters_warning(labelled.counts):
        doubts.append(few)
    return Fitted(
        model, solution.settings, solution.history, solution.converged, labelled.sse, dataset.feature_names,
        dataset.has_names, dataset.dtype, outputs[0], outputs[1] if outputs[1:] else None, tuple(doubts),
        unpacks=True,
    )  # fmt: skip


def _held_state(layout: Layout, sweeper: Sweeper, model: Model, state: State) -> Any:
    """The P of a run that stopped short of a vertex. No graph could rebuild it, so it stays where it is."""
    import dask.array

    handles = sweeper.start("probabilities", partial(measure, model=model, name="probabilities"), state)
    sweeper.executor.merge("probabilities", handles, len)  # Wait, because the spill store is about to go.
    n_clusters, dtype = len(model.centers), sweeper.blocks.dtype
    runs = [dask.delayed(handle.reference, traverse=False) for handle in handles]
    places = [divmod(block, sweeper.run_length) for block in range(len(layout.spans))]
    parts = [
        dask.array.from_delayed(runs[run][place], (stop - start, n_clusters), dtype)
        for (run, place), (start, stop) in zip(places, layout.spans, strict=True)
    ]
    return (
        dask.array.concatenate(parts).reshape(*layout.shape, n_clusters).rechunk((*layout.sizes, n_clusters))
    )
