"""One firing of a pipeline: its lock, its record, and what happens around its night."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pkm_dask.clusters.spec import cluster_spec
from pkm_dask.errors import DamagedStoreError, InputError, RejectedError
from pkm_dask.events import Event, Listener, Notice
from pkm_dask.pipeline import nights, summaries
from pkm_dask.pipeline.durations import amount_of
from pkm_dask.pipeline.firing import Firing, Orders, UnsteadyInputError
from pkm_dask.pipeline.full import full_night
from pkm_dask.pipeline.incremental import incremental_night
from pkm_dask.pipeline.intake import Intake
from pkm_dask.pipeline.ledger import MIRROR, RESULT, Ledger
from pkm_dask.pipeline.loading import Pipeline
from pkm_dask.pipeline.publishing import finish_publishing
from pkm_dask.pipeline.record import Record
from pkm_dask.readers.columns import listing
from pkm_dask.store import lock
from pkm_dask.store.location import Location
from pkm_dask.store.workspace import refuse_overlap

_LOCK = ".pkm-lock"
_MOST_FILES_RECORDED = 100


def run_pipeline(
    pipeline: Pipeline,
    listener: Listener,
    *,
    on_failure: Callable[[dict[str, Any]], None] | None = None,
    **orders: Any,
) -> dict[str, Any]:
    """Returns the record, or gives it to `on_failure` and raises. `orders` are the fields of `Orders`."""
    output, asked = Location.of(pipeline.spec.output), Orders(**orders)
    refuse_overlap(output, [Location.of(pipeline.spec.input)])
    record = Record(pipeline)
    record.content["actions"] = asked.in_words()

    def listen(event: Event) -> None:
        record.hear(event)
        listener(event)

    listen(replace(pipeline.job.event(f"run {pipeline.spec.name}"), output=pipeline.spec.output))
    try:
        with lock.releasing(lock.acquire(output / _LOCK, output)) as held:
            ledger = Ledger(output, pipeline.spec.name)
            if ledger.open_record:
                record.close_killed(ledger.open_record)
            record.save()
            ledger.open_record = record.name
            ledger.save()
            if ledger.publishing:
                finish_publishing(ledger, listen)
            # A fault in the cluster file should not wait for a night with new data.
            cluster_spec(pipeline.job.cluster)
            firing = _fire(pipeline, ledger, record, listen, held.confirm, asked)
            record.content["removed"] = _tidy(firing)
            held.confirm()
            return record.succeed()
    except BaseException as error:
        # Whatever broke the run may break its record too, and is the error to report.
        with suppress(Exception):
            record.fail(error)
        if on_failure:
            on_failure(record.shown)
        raise


def _fire(
    pipeline: Pipeline, ledger: Ledger, record: Record, listener: Listener, confirm_lock: Callable[[], None],
    orders: Orders,
) -> Firing:  # fmt: skip
    """If a file changes while it is read, the night begins again without it."""
    found, settle = Intake.of(pipeline.job.source, pipeline.job.read), pipeline.spec.runs.settle
    refuse_overlap(ledger.output, found.listing.files)
    aside = {name: found.arrivals[name].version for name in map(found.named, orders.set_aside)}
    intake = found.leaving_out(ledger.set_aside | aside, amount_of(settle) if settle else None, ())
    if fresh := intake.waiting:
        listener(Notice(f"Left for the next firing, since it may still be copied: {listing(fresh, 5)}."))
    if intake.aside:
        listener(Notice(f"Set aside, until rewritten or touched: {listing(intake.aside, 5)}."))
    ledger.set_aside = {name: found.arrivals[name].version for name in intake.aside}
    if orders.afresh or orders.back_to is not None:
        ledger.alarms = []
    while True:
        firing = Firing(pipeline, ledger, record, listener, confirm_lock, orders, intake)
        firing.save()
        try:
            _night(firing)
        except Exception as error:
            if not (changed := intake.changed(firing.being_read)) and not isinstance(
                error, UnsteadyInputError
            ):
                _after_failure(firing, error)
                raise
            text = f"Not counted tonight, since it changed while it was read: {listing(changed, 5)}."
            listener(Notice(text, warning=True))
            intake, record.content["steps"] = replace(intake, waiting=(*intake.waiting, *changed)), {}
        else:
            return firing


def _night(firing: Firing) -> None:
    intake, known, run = firing.intake, firing.ledger.files, firing.ledger.published
    names = {
        "new": firing.new_files, "waiting": intake.waiting, "set_aside": intake.aside,
        "removed": [name for name in known if name not in intake.arrivals],
    }  # fmt: skip
    firing.record.content["files"] = {key: list(some[-_MOST_FILES_RECORDED:]) for key, some in names.items()}
    if 2 * (n_gone := len(names["removed"])) > len(known) > 2:
        text = f"Of the {len(known):,} published files, {n_gone:,} are gone, and their labels go with them."
        firing.listener(Notice(f"{text} Any that come back are read again.", warning=True))
    firing.judge.feed()
    if intake.ready:
        (full_night if firing.spec.runs.update == "full" else incremental_night)(firing)
        return
    firing.listener(Notice("No file is ready to be read, so nothing changes.", warning=not intake.waiting))
    firing.keep_published()
    if run:
        in_parts = firing.ledger.parts is not None
        firing.show(run, firing.ledger.labels if in_parts else firing.spec.export.name, in_parts)


def _after_failure(firing: Firing, error: Exception) -> None:
    """Raises an error that says more, if there is one."""
    ledger = firing.ledger
    firing.record.content |= firing.judge.for_record()
    if isinstance(error, RejectedError):
        ledger.give_up_pending(firing.listener)
        firing.remember_record()
        firing.save()
    elif isinstance(error, DamagedStoreError):
        raise _forget(firing, error) from None
    elif type(error) is InputError and _names_one_of_several(firing, error):
        raise InputError(f"{error} To go on without a file, run once with --set-aside FILE.") from None


def _names_one_of_several(firing: Firing, error: Exception) -> bool:
    return any(name in str(error) for name in firing.being_read) and len(firing.intake.ready) > 1


def _forget(firing: Firing, error: DamagedStoreError) -> DamagedStoreError:
    """What this pipeline can make again, the next firing will."""
    ledger = firing.ledger
    run = ledger.pending or ledger.published
    folder = ledger.stage_of(ledger.pending) if ledger.pending else run.folder if run else ""
    if error.lies_in(firing.data):
        ledger.ingested = None
    elif run and error.lies_in(ledger.place(folder, RESULT)) and "fit" in run.steps:
        run.steps = {}
    elif error.lies_in(ledger.output / summaries.FOLDER):
        (ledger.output / summaries.FOLDER / error.place.rpartition("/")[2]).remove()
    elif RESULT in error.place.split("/") or error.lies_in(ledger.output / nights.FOLDER):
        return DamagedStoreError(error.fault, "Restore it from a copy, or run once with --afresh.")
    else:
        return error
    firing.save()
    return DamagedStoreError(error.fault, "Run the pipeline again, which will write it anew.")


def _tidy(firing: Firing) -> list[str]:
    """Remove what is no longer needed, and name the dated runs among it. The newest always stays."""
    ledger, keep = firing.ledger, firing.spec.runs.keep
    dated = [run for run in ledger.runs if run.folder]
    expired = dated[:-keep] if keep else []
    expired = [run for run in expired if ledger.place(run.folder, RESULT).url != firing.job.settings.init]
    for run in expired:
        firing.confirm_lock()
        ledger.remove(run.folder, [RESULT, *run.outputs], firing.listener)
        ledger.runs.remove(run)
        ledger.save()
        firing.listener(Notice(f"Removed the run of {run.folder}; the newest {keep} are kept."))
    firing.confirm_lock()
    firing.nights.forget_old(keep)
    if ledger.parts is None:
        summaries.Summaries(ledger.output).keep_only(())
    if not (ledger.parts and ledger.labels) and (ledger.output / MIRROR).exists():
        (ledger.output / MIRROR).remove()
    return [run.folder for run in expired]
