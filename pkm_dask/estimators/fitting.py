"""A fit of an object in Python: where it runs, and its outputs in the form of the input."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from pkm_dask.core.arrays import Array
from pkm_dask.engine.buffers import release_buffers
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import State, Sweeper
from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import TemporarySpillStore, active_executor, warn, with_lazy_chunks
from pkm_dask.estimators.checkpoints import CheckpointFolder
from pkm_dask.estimators.outputs import finished_labels, lazily, like
from pkm_dask.estimators.streaming import Stream
from pkm_dask.events import (
    Advice,
    Compiling,
    Connected,
    Event,
    Job,
    Listener,
    NotConverged,
    Notice,
    leaving_after,
)
from pkm_dask.jobs.resuming import StoredCheckpoints
from pkm_dask.monitor.live import LivePage
from pkm_dask.readers.objects.pairing import shuffles_of
from pkm_dask.readers.objects.python_input import PythonInput
from pkm_dask.readers.rules import ReadRules
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.encoding import Encoded, fit_encoding
from pkm_dask.solvers.fit import Checkpoints, Chosen, fit_dataset
from pkm_dask.solvers.labelling import MemorySink
from pkm_dask.solvers.model import Measure, Model, measure
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.store.visibility import SharedFolder


@dataclass(frozen=True)
class Fitted:
    """All that an estimator knows after `fit` or `load`.

    Pickles name this class, the models, `Settings` and the maps. If one moves, `released` must say where to.
    New fields need defaults.
    """

    model: Model
    settings: Settings
    history: Array
    converged: bool
    sse: float
    """NaN if it was loaded with centres that had been edited."""
    feature_names: tuple[str, ...]
    has_names: bool
    dtype: str
    labels: Any = None
    soft_probabilities: Any = None
    """None while P is one-hot."""
    unpacks: bool = False
    """Whether it applies ``scale_factor``. An estimator of version 0.1 was fitted on the stored values."""
    plan: dict[str, Any] | None = None
    parameters: dict[str, Any] | None = None
    """Those that made the model, which a later ``set_params`` must not change in its store."""
    rules: ReadRules | None = None
    """Those that the command read its input by, if it was loaded."""
    attributes: dict[str, Any] | None = None
    """What else its store is to say of the input."""
    masses: Array | None = None
    """The weight of each cluster's rows."""
    stream: Stream | None = None
    """Only after `partial_fit`."""


def fit_input(
    data: PythonInput, settings: Settings, candidates_of: Callable[[Encoded], Sequence[Candidate]],
    folder: CheckpointFolder | None, checkpoint_every: float, worker_timeout: float, job: Job,
    listener: Listener,
) -> tuple[Fitted, list[str]]:  # fmt: skip
    """The best candidate's fit, and any reasons to distrust it."""
    if settings.limits and shuffles_of(data.rows.values):
        raise InputError(
            "After a Dask merge, sort or shuffle, X's rows come in another order each time, so labels_ "
            f"could not keep to {next(iter(settings.limits))}. Persist X first."
        )
    cut_short = list[str]()

    def listen(event: Event) -> None:
        if isinstance(event, NotConverged):
            cut_short[:] = [event.text]
        elif isinstance(event, Compiling) or (isinstance(event, Advice) and not data.dataset.encoder):
            # A fit of plain numbers must still run where warnings are errors.
            _log(event)
        else:
            # A warning comes at once, since it may be a reason not to wait for the end.
            (warn if isinstance(event, Notice) and event.warning else listener)(event)

    def log(event: Event) -> None:
        page.picture.add(event)
        _log(event)

    page = LivePage(listen)
    page(job)
    with ExitStack() as stack:
        stack.enter_context(leaving_after(page))
        stack.callback(release_buffers)
        executor = stack.enter_context(active_executor(data, worker_timeout))
        if isinstance(executor, ClientExecutor):
            page(Connected(executor.client, executor.client.dashboard_link, executor.hang))
        # The quotas of an exact finish are for its blocks, in which `save` has to write.
        encoded = fit_encoding(
            data.dataset if settings.limits else with_lazy_chunks(data), settings, executor, page
        )
        data, candidates = replace(data, dataset=encoded.dataset), candidates_of(encoded)
        unsaved = Checkpointer(stack.enter_context(closing(TemporarySpillStore(executor))))
        checkpoints: Checkpoints = lambda *_: unsaved  # noqa: E731
        if folder:
            stack.enter_context(executor.requiring(SharedFolder(folder.location)))
            checkpoints = StoredCheckpoints(folder.checkpoints, checkpoint_every, len(candidates), log)
        sink = None if data.is_lazy else MemorySink()
        chosen = fit_dataset(data.dataset, candidates, executor, checkpoints, sink, listener=page)
        fit, dataset, outputs = chosen.fit, chosen.rows.dataset, _outputs(data, chosen)
        if fit.warning:
            page.picture.add(Notice(fit.warning, warning=True))
    fitted = Fitted(
        replace(fit.model, encoding=encoded.encoding), fit.settings, fit.history, fit.converged,
        fit.labelled.sse, dataset.feature_names, dataset.has_names, dataset.dtype, *outputs, unpacks=True,
        plan=asdict(fit.plan), attributes={"filled": encoded.filled} if dataset.fills_missing else None,
        masses=fit.labelled.sizes[:, 0],
    )  # fmt: skip
    return fitted, cut_short * (not fit.converged) + ([fit.warning] if fit.warning else [])


def _log(event: Event) -> None:
    """Not a Python warning, which some programs turn into an error."""
    if isinstance(event, Notice):
        logging.getLogger("pkm_dask").warning(event.text)


def _outputs(data: PythonInput, chosen: Chosen) -> tuple[Any, Any]:
    """The labels, and P if it is soft, in the form of the input."""
    fit, rows = chosen.fit, chosen.rows

    def output(name: Measure) -> Any:
        if not data.is_lazy:
            return like(data.template, fit.labelled.joined(name, rows.layout.shape), name)
        if fit.model.is_finished:
            return like(data.template, finished_labels(data, rows, fit.model), name)
        if name == "probabilities" and fit.soft_state and not shuffles_of(data.rows.values):
            return like(
                data.template, _held_state(rows.layout, rows.sweeper, fit.model, fit.soft_state), name
            )
        return lazily(data, fit.model, name)

    return output("labels"), output("probabilities") if fit.model.is_soft or fit.soft_state else None


def _held_state(layout: Layout, sweeper: Sweeper, model: Model, state: State) -> Any:
    """The P of a run that stopped short of a vertex. No graph could rebuild it, so it stays where it is."""
    import dask.array

    handles = sweeper.start("probabilities", partial(measure, model=model, name="probabilities"), state)
    sweeper.executor.wait(handles)  # The spill store is about to go.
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
