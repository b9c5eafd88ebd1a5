"""From an input to a result, resuming where an earlier run stopped."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pkm_dask.checks import require_number
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor
from pkm_dask.engine.memory import Allotment
from pkm_dask.errors import InputError
from pkm_dask.events import Job, Listener, Notice, ignore
from pkm_dask.jobs.inputs import open_session
from pkm_dask.jobs.limits import limits_of
from pkm_dask.jobs.resuming import StoredCheckpoints
from pkm_dask.jobs.starts import (
    earlier_encoding,
    earlier_logarithms,
    earlier_result,
    start_from,
    with_earlier_choices,
    with_map_of,
)
from pkm_dask.jobs.writing import Staging, StoredFit
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rules import ReadRules
from pkm_dask.settings import DEFAULT_CHECKPOINT_SECONDS, STARTS, Settings
from pkm_dask.solvers.encoding import Encoded, fit_encoding
from pkm_dask.solvers.fit import HighestSilhouette, fit_dataset, needs_of
from pkm_dask.solvers.layout import readable
from pkm_dask.solvers.limits.bounds import require_feasible
from pkm_dask.solvers.plan import ROUTE
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.solvers.survey import require_enough_rows
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets

_SUMMARY = (
    "n_samples", "n_dropped", "n_features", "n_clusters", "solver", "n_iter", "n_passes", "converged", "sse",
    "space", "metrics", "k_range", "filled", "n_trimmed",
)  # fmt: skip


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

    def event(self, command: str) -> Job:
        k = f"{self.ks[0]}:{self.ks[-1]}" if len(self.ks) > 1 else str(self.ks[0])
        return Job(command, self.source, k, self.output)


@dataclass(frozen=True)
class StagedFit:
    """A finished result that has not yet replaced the output."""

    result: Result
    publish: Callable[[], None]
    summary: dict[str, Any]
    """What ``--json`` prints, but for the time."""
    dataset: Dataset
    """As it was read, before any encoding."""


def run_fit(job: FitJob, listener: Listener, executor: ClientExecutor | None = None) -> dict[str, Any]:
    """Fit and publish. An `executor` takes the place of the job's own cluster."""
    began = time.monotonic()
    listener(job.event("fit"))
    with staged_fit(job, listener, executor) as staged:
        staged.publish()
    return staged.summary | {"seconds": time.monotonic() - began}


@contextmanager
def staged_fit(
    job: FitJob, listener: Listener, executor: ClientExecutor | None = None,
    inspect: Callable[[Dataset], None] | None = None,
) -> Iterator[StagedFit]:  # fmt: skip
    """Fit, and hold the output while the caller looks at the result. Unless published, it is discarded.

    `inspect` sees the input first, and may raise.
    """
    settings, earlier = settings_of(job, listener)
    with open_session(
        job.source, job.read, job.output, "result", executor or job.cluster, listener, modules=[__name__]
    ) as session:
        given, identity = session.open_input(job.source, job.read)
        if inspect:
            inspect(given)
        rules = ReadRules.of(given, job.read)
        encoded, candidates = candidates_of(job, settings, earlier, given, session.executor, listener)
        dataset, settings = encoded.dataset, encoded.settings
        # The driver checks this too, but a mistyped k or limit must not cost the checkpoints removed below.
        needs = needs_of(readable(dataset, settings, candidates[0].feature_map, ignore), candidates)
        Allotment(needs, session.executor.capacity()).require_fit()
        folder = session.workspace.checkpoints
        begun, names = set(folder.children()), {each.name for each in candidates}
        if begun and begun.isdisjoint(names):
            listener(Notice("Starting afresh: changed since the checkpoint: k."))
        for name in begun - names:
            (folder / name).remove()
        checkpoints = StoredCheckpoints(folder, job.checkpoint_every, len(candidates), listener, identity)
        staging, rule = Staging(session.workspace, job.probabilities, listener), HighestSilhouette()
        chosen = fit_dataset(dataset, candidates, session.executor, checkpoints, staging, rule, listener)

        fit, scores, nbytes = chosen.fit, chosen.scores, chosen.rows.sweeper.cache.input.nbytes
        assert scores is not None
        attributes = {
            "n_iter": len(fit.history), "converged": fit.converged, "plan": asdict(fit.plan),
            "n_passes": fit.n_passes, "bytes_passed": fit.n_passes * nbytes,
            "parameters": _parameters(settings), "input": without_secrets(job.source),
            "read_options": asdict(job.read), "read_rules": asdict(rules),
            **({"k_range": rule.table} if rule.table else {}),
            **({"filled": encoded.filled} if dataset.fills_missing else {}),
        }  # fmt: skip
        decided = replace(fit.settings, init=without_secrets(fit.settings.init))
        model = replace(fit.model, encoding=encoded.encoding)
        result = staging.finish(chosen.rows, model, scores, StoredFit(decided, fit.history, attributes))
        if fit.warning:
            listener(Notice(fit.warning, warning=True))
        run = {
            "output": str(Location.of(job.output)),
            "resumed": fit.resumed,
            **reads_of(chosen.n_reads, nbytes, encoded.n_bytes_read),
        }
        summary = summary_of(result) | run | {"blocks_by_worker": scores.blocks_by_worker}
        yield StagedFit(result, session.publish, summary, given)


def settings_of(job: FitJob, listener: Listener) -> tuple[Settings, Result | None]:
    """With any map that is taken from the earlier result, and that result."""
    earlier = earlier_result(job.settings.init)
    if earlier and job.takes_earlier_map:
        return with_map_of(earlier, job.settings, listener), earlier
    return job.settings, earlier


def candidates_of(
    job: FitJob, settings: Settings, earlier: Result | None, dataset: Dataset, executor: Executor,
    listener: Listener,
) -> tuple[Encoded, list[Candidate]]:  # fmt: skip
    """One for each k, and the data set with its features encoded, and in the order that they need."""
    require_enough_rows(job.ks[-1], dataset.n_rows)
    for k in job.ks:
        require_feasible(replace(settings, n_clusters=k), dataset)
    encoded = logged = None
    if earlier:
        dataset = with_earlier_choices(earlier, dataset, ReadRules.of(dataset, job.read))
        encoded = earlier_encoding(earlier, dataset, settings, executor, listener)
        logged = earlier_logarithms(earlier, settings)
    encoded = encoded or fit_encoding(dataset, settings, executor, listener, logged)
    dataset, settings = encoded.dataset, encoded.settings
    dataset, first = start_from(earlier, dataset, settings) if earlier else (dataset, Candidate(settings))
    first = replace(first, scaling=encoded.scaling)
    candidates = [replace(first, settings=replace(settings, n_clusters=k), name=f"k{k}") for k in job.ks]
    return replace(encoded, dataset=dataset), candidates


def _parameters(asked: Settings) -> dict[str, Any]:
    """As an estimator takes them, for the settings that a result stores as they were decided."""
    return {
        "init": asked.init if asked.init in STARTS else "auto",
        "relocate": "auto" if asked.relocate is None else asked.relocate,
        **{name: getattr(asked, name) for name in ("max_iter", "effort", "block_rows")},
    }


def reads_of(n_reads: int, nbytes: int, unencoded_bytes: int = 0) -> dict[str, Any]:
    """Rows that stay in the workers' memory are read once, however many passes there are.

    A table that is encoded is read once more, and is smaller than its blocks.
    """
    n_reads, nbytes = n_reads + bool(unencoded_bytes), unencoded_bytes or nbytes
    return {"passes_read": n_reads, "bytes_read": n_reads * nbytes}


def summary_of(result: Result) -> dict[str, Any]:
    stored = {name: result.attributes[name] for name in _SUMMARY if name in result.attributes}
    if plan := result.attributes.get("plan"):
        stored["route"] = {name: plan[name] for name in ROUTE}
    stored |= limits_of(result)
    return {"output": str(result.location), **stored, "cluster_sizes": result.array("cluster_size").tolist()}
