"""From an input to a result, resuming where an earlier run stopped."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from pkm_dask.checks import require_number
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.core.partition import Partition
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice, Stage
from pkm_dask.jobs.inputs import Session, open_session
from pkm_dask.jobs.labelling import Labelled, Scores, label_rows, recorder_of, score
from pkm_dask.jobs.resuming import checkpointer_for
from pkm_dask.jobs.starts import Start, earlier_result, start_from, with_map_of
from pkm_dask.jobs.writing import Staging, settings_attributes
from pkm_dask.metrics.sample import silhouette
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import DEFAULT_CHECKPOINT_SECONDS, STARTS, Settings
from pkm_dask.solvers.fit import Solution, few_clusters_warning, fit
from pkm_dask.solvers.mapping import with_member_means
from pkm_dask.solvers.plan import layout_for, suited
from pkm_dask.solvers.survey import require_enough_rows
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets


@dataclass(frozen=True)
class FitJob:
    source: str
    output: str
    settings: Settings
    """`init` may be the path of an earlier result."""
    last_k: int | None = None
    """Fit every k from ``settings.n_clusters`` to this, and keep the one with the highest silhouette."""
    read: ReadOptions = field(default_factory=ReadOptions)
    cluster: ClusterOptions = field(default_factory=ClusterOptions)
    probabilities: bool = True
    checkpoint_every: float = DEFAULT_CHECKPOINT_SECONDS
    takes_earlier_map: bool = False
    """Whether the settings say nothing of a feature map, so that an earlier result's own is used."""

    def __post_init__(self) -> None:
        require_number("--checkpoint-every", self.checkpoint_every, 0, inclusive=True)
        if len(self.ks) == 0:
            raise InputError(
                f"The range of k runs from {self.settings.n_clusters} down to {self.last_k}. Turn it round."
            )
        if len(self.ks) > 1 and self.settings.init not in STARTS:
            raise InputError("An earlier result starts only its own k. Give one k, or leave out --init.")

    @property
    def ks(self) -> range:
        first = self.settings.n_clusters
        return range(first, (first if self.last_k is None else self.last_k) + 1)


@dataclass(frozen=True)
class _Fitted:
    solution: Solution
    scores: Scores
    staging: Staging
    sweeper: Sweeper


def run_fit(job: FitJob, listener: Listener, executor: ClientExecutor | None = None) -> dict[str, Any]:
    """Returns the summary that ``--json`` prints. An `executor` takes the place of the job's own cluster."""
    began = time.monotonic()
    earlier = earlier_result(job.settings.init)
    if earlier and job.takes_earlier_map:
        job = replace(job, settings=with_map_of(earlier, job.settings, listener))
    with open_session(
        job.source, job.read, job.output, "result", executor or job.cluster, listener
    ) as session:
        dataset, identity = session.open_input(job.source, job.read)
        require_enough_rows(job.ks[-1], dataset.n_rows)
        dataset, start = start_from(earlier, dataset, job.settings) if earlier else (dataset, Start())
        dataset = suited(dataset, job.settings, listener, start.feature_map)
        if len(job.ks) == 1:
            fitted = _fit_one(job, job.ks[0], session, dataset, identity, start)
            extra, resumed, sweepers = {}, fitted.solution.resumed, [fitted.sweeper]
        else:
            fitted, table, resumed, sweepers = _fit_range(job, session, dataset, identity)
            extra = {"k_range": table}
        model = with_member_means(fitted.sweeper, fitted.solution.model, fitted.staging.written)
        solution, scores, passes = fitted.solution, fitted.scores, fitted.sweeper.meter.passes
        outcome = {"n_iter": len(solution.history), "converged": solution.converged, **extra}
        outcome |= {"n_passes": passes, "bytes_passed": passes * fitted.sweeper.cache.input.nbytes}
        provenance = {"input": without_secrets(job.source), "read_options": asdict(job.read)}
        recorded = settings_attributes(
            replace(solution.settings, init=without_secrets(solution.settings.init))
        )
        fitted.staging.finish(model, scores, solution.history, recorded | outcome | provenance)
        session.workspace.publish()
    if warning := few_clusters_warning(scores.counts):
        listener(Notice(warning, warning=True))
    run = {"resumed": resumed, **reads_of(sweepers)}
    run |= {"blocks_by_worker": scores.blocks_by_worker, "seconds": time.monotonic() - began}
    return summary_of(Result.open(Location.of(job.output))) | run


def reads_of(sweepers: Sequence[Sweeper]) -> dict[str, Any]:
    """Rows that stay in the workers' memory are read once, however many passes there are."""
    reads = sum(sweeper.meter.reads for sweeper in sweepers)
    return {"passes_read": reads, "bytes_read": reads * sweepers[0].cache.input.nbytes}


def summary_of(result: Result) -> dict[str, Any]:
    names = (
        "n_samples",
        "n_dropped",
        "n_features",
        "n_clusters",
        "solver",
        "n_iter",
        "n_passes",
        "converged",
        "sse",
        "space",
        "metrics",
        "k_range",
    )
    stored = {name: result.attributes[name] for name in names if name in result.attributes}
    return {"output": str(result.location), **stored, "cluster_sizes": result.array("cluster_size").tolist()}


def _fit_one(job: FitJob, k: int, session: Session, dataset: Dataset, identity: str, start: Start) -> _Fitted:
    settings = replace(job.settings, n_clusters=k)
    layout = layout_for(dataset, settings)
    checkpoints = session.workspace.checkpoints
    if stale := set(checkpoints.children()) - {f"k{each}" for each in job.ks}:
        session.listener(Notice("Starting afresh: changed since the checkpoint: k."))
        for name in stale:
            (checkpoints / name).remove()
    store = CheckpointStore(checkpoints / f"k{k}")
    checkpointer = checkpointer_for(
        store, identity, settings, layout, start, job.checkpoint_every, session.listener,
        saves_end=len(job.ks) > 1,
    )  # fmt: skip
    sweeper = Sweeper(session.executor, dataset.blocks(layout), store.spill_store, session.listener)
    staging, passes = Staging(session.workspace, dataset, layout, job.probabilities), list[Labelled]()
    if k == job.ks[0]:
        staging.advise(job.ks[-1], session.listener)

    def last_pass(solution: Solution, is_check: bool) -> Partition | None:
        if len(job.ks) == 1:
            session.listener(Stage("write"))
            passes[:] = [staging.write_rows(sweeper, solution.model, solution.soft_state, is_check)]
        else:
            passes[:] = [
                label_rows(sweeper, solution.model, recorder=recorder_of(dataset), is_check=is_check)
            ]
        return passes[0].partition(solution.model)

    solution = fit(
        sweeper,
        settings,
        last_pass,
        start=start.model,
        feature_map=start.feature_map,
        listener=session.listener,
        checkpointer=checkpointer,
    )
    scores = score(sweeper, solution.model, passes[0], staging.written if len(job.ks) == 1 else None)
    return _Fitted(solution, scores, staging, sweeper)


def _fit_range(
    job: FitJob, session: Session, dataset: Dataset, identity: str
) -> tuple[_Fitted, list[dict[str, Any]], bool, list[Sweeper]]:
    """The best fit with its rows written, the scores of each k, whether any resumed, and all sweepers."""
    table, best, highest, resumed, sweepers = [], None, -np.inf, False, []
    for k in job.ks:
        session.listener(Notice(f"k = {k}"))
        fitted = _fit_one(job, k, session, dataset, identity, Start())
        solution, scores = fitted.solution, fitted.scores
        width = silhouette(fitted.sweeper, solution.model.mapped_centers, solution.moments.n_rows)
        table.append({"k": k, "sse": scores.sse, "dbi": scores.metrics["dbi"], "silhouette": width})
        resumed |= solution.resumed
        sweepers.append(fitted.sweeper)
        fitted.sweeper.release_blocks()
        fitted.sweeper.forget_all_but(solution.soft_state)
        if best is None or (width is not None and width > highest):
            best, highest = fitted, -np.inf if width is None else width
    assert best is not None
    session.listener(Stage("write"))
    labelled = best.staging.write_rows(best.sweeper, best.solution.model, best.solution.soft_state)
    assert labelled.details is not None
    best = replace(
        best, scores=replace(best.scores, blocks_by_worker=dict(labelled.details.blocks_by_worker))
    )
    return best, table, resumed, sweepers
