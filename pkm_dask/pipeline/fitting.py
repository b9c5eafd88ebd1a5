"""A fit of all the files, and the earlier run that it starts from."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import InputError, StartError
from pkm_dask.events import Notice
from pkm_dask.jobs.fit import StagedFit, staged_fit
from pkm_dask.pipeline.drift import drift_between
from pkm_dask.pipeline.firing import Firing
from pkm_dask.pipeline.ledger import RESULT, Counted, Night, Run
from pkm_dask.pipeline.nights import copy_model, error_of
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.description import read_source
from pkm_dask.store.header import kind_of
from pkm_dask.store.result import Result


def _warn_of_renumbering(firing: Firing, reason: str) -> None:
    firing.listener(Notice(f"Cluster numbers start anew, because {reason}.", warning=True))


def _keeps_numbers(firing: Firing) -> bool:
    return firing.spec.runs.start_from_previous or firing.spec.runs.update == "incremental"


def starting_folder(firing: Firing) -> str | None:
    ledger = firing.ledger
    if firing.orders.afresh or not _keeps_numbers(firing):
        return None
    for run in reversed(ledger.runs):
        if kind_of(ledger.place(run.folder, RESULT)) == "result":
            return run.folder
    if any("fit" in run.steps for run in ledger.runs):
        _warn_of_renumbering(firing, "the previous result is gone")
    return None


def _previous_result(firing: Firing, run: Run) -> Result | None:
    if run.start is None or not _keeps_numbers(firing):
        return None
    place = firing.ledger.place(run.start, RESULT)
    if kind_of(place) != "result":
        _warn_of_renumbering(firing, "the previous result is gone")
        return None
    previous = Result.open(place)
    if previous.attributes["n_clusters"] not in firing.job.ks:
        _warn_of_renumbering(firing, "k has changed")
        return None
    return previous


@contextmanager
def whole_fit(
    firing: Firing, run: Run, source: tuple[str, ReadOptions], executor: ClientExecutor,
    inspect: Callable[[Dataset], None] | None,
) -> Iterator[tuple[StagedFit, dict[str, Any] | None]]:  # fmt: skip
    """The fit, staged for the run's result, and how far it has moved from the previous one."""
    output = firing.ledger.place(firing.ledger.stage_of(run), RESULT)
    job = replace(firing.job, source=source[0], read=source[1], output=output.url)
    if previous := _previous_result(firing, run):
        settings = replace(
            job.settings, n_clusters=previous.attributes["n_clusters"], init=previous.location.url
        )
        job = replace(job, settings=settings, last_k=None, takes_earlier_map=False)
    try:
        with staged_fit(job, firing.listener, executor, inspect) as staged:
            yield staged, drift_between(previous, staged.result) if previous else None
    except StartError as error:
        if previous:
            raise InputError(f"{error} To number the clusters anew, run once with --afresh.") from None
        raise


def adopt_released_run(firing: Firing) -> None:
    """Make the newest result of a release before 0.3 the first night, to compare with and go back to."""
    ledger = firing.ledger
    if (
        ledger.nights
        or not (run := ledger.published)
        or "fit" not in run.steps
        or kind_of(place := ledger.place(run.folder, RESULT)) != "result"
    ):
        return
    copy_model(result := Result.open(place), firing.nights.place(1))
    ledger.nights.append(Night(1, run.folder, "", 1, error_of(result)))
    source, ready = read_source(result.attributes, place), firing.intake.ready
    # They did not note each file's version. A lone file must be what has changed.
    if source and not firing.intake.is_lone:
        ledger.files = {name: Counted(ready[name].version) for name in source.files if name in ready}
    firing.save()
