"""A night under ``update: full``: ingest, fit, evaluate, export and report, each unless it is up to date."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import InputError
from pkm_dask.events import Notice
from pkm_dask.jobs.export.files import check_table_length
from pkm_dask.jobs.fit import summary_of
from pkm_dask.pipeline.comparing import can_compare, compare, count_new_rows, under, with_baseline
from pkm_dask.pipeline.drift import drift_in_words
from pkm_dask.pipeline.firing import Firing, unusual
from pkm_dask.pipeline.fitting import adopt_released_run, starting_folder, whole_fit
from pkm_dask.pipeline.judging import Finding
from pkm_dask.pipeline.labelling import label, opened
from pkm_dask.pipeline.ledger import RESULT, Counted, Night, Run
from pkm_dask.pipeline.nights import copy_model, error_of
from pkm_dask.pipeline.outputs import Outputs
from pkm_dask.readers.changes import fingerprint
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.header import kind_of, read_header
from pkm_dask.store.mirroring import mirror
from pkm_dask.store.result import Result
from pkm_dask.store.versions import digest

# Under this key, the summary of a pending run holds what a firing that resumes it must know.
_TONIGHT = "tonight"


def full_night(firing: Firing) -> None:
    job, ledger, orders, ready = firing.job, firing.ledger, firing.orders, firing.intake.ready
    reading = digest([fingerprint(job.source, firing.intake.only(ready, job.read)), unusual(job.read)])
    recipe = digest([reading, unusual(job.settings), job.last_k, job.probabilities, firing.start_version])
    is_ordered = orders.afresh or orders.back_to is not None
    last, pending = ledger.published, ledger.pending
    is_same = bool(last and (last.recipe, bool(last.folder)) == (recipe, firing.spec.runs.dated))
    if last and is_same and not (is_ordered or (pending and pending.recipe == recipe)):
        if _has_fit(firing, last, last.folder):
            _refresh(firing, last)
            return
        # Its result is gone or damaged, and is made again in the same folder.
        ledger.give_up_pending(firing.listener)
        ledger.pending = Run(last.folder, recipe, last.start, outputs=last.outputs * bool(last.folder))
    if not orders.afresh:
        adopt_released_run(firing)
    earlier = None if orders.back_to is None else firing.nights.named(orders.back_to)
    run = firing.begin(
        f"{recipe} {earlier.number}" if earlier else recipe, starting_folder(firing), resumes=not is_ordered
    )
    if _has_fit(firing, run, ledger.stage_of(run)):
        _skip_fit(firing)
        _recall_findings(firing, run.summary[_TONIGHT]["figures"])
    else:
        with firing.cluster() as executor:
            source = firing.ingest(ready, job.read, reading, executor)
            _make_result(firing, run, source, executor(), earlier)
    outputs = _derive(firing, run, ledger.stage_of(run))[0]
    night, run.recipe = Night(**run.summary.pop(_TONIGHT)["night"]), recipe
    files = (
        {}
        if firing.intake.listing.are_images
        else {name: Counted(each.version) for name, each in ready.items()}
    )
    firing.publish(run, night, files, firing.spec.export.name, outputs.sources)


def _has_fit(firing: Firing, run: Run, folder: str) -> bool:
    return "fit" in run.steps and kind_of(firing.ledger.place(folder, RESULT)) == "result"


def _skip_fit(firing: Firing) -> None:
    for name in ("ingest", "fit") if firing.spec.ingest else ("fit",):
        firing.record.skip(name)


def _recall_findings(firing: Firing, figures: Mapping[str, Any]) -> None:
    """The rows passed, or were accepted, before the firing that fitted them was interrupted."""
    judge = firing.judge
    firing.ledger.alarms = []
    judge.verdict()
    judge.findings = {each["check"]: Finding(**each) for each in figures["checks"]} | judge.findings
    judge.figures |= {name: value for name, value in figures.items() if name != "checks"}


def _derive(firing: Firing, run: Run, folder: str) -> tuple[Outputs, bool]:
    """Also says whether the labels were written."""
    outputs, name = Outputs(firing, run, folder), firing.spec.export.name
    outputs.evaluate()
    is_exported = bool(name and outputs.export(name))
    outputs.report()
    return outputs, is_exported


def _refresh(firing: Firing, run: Run) -> None:
    ledger, name = firing.ledger, firing.spec.export.name
    firing.keep_published()
    _skip_fit(firing)
    is_exported = _derive(firing, run, run.folder)[1]
    is_behind = name and (is_exported or name != ledger.labels or not (ledger.output / name).exists())
    if name and run.folder and is_behind and firing.may_keep_labels_at(name):
        earlier, ledger.labels = ledger.labels, name
        firing.save()
        mirror(ledger.place(run.folder, name), ledger.output / name)
        ledger.remove_outputs("", {earlier or name} - {name}, firing.listener)
    firing.show(run, name, in_parts=False)


def _make_result(
    firing: Firing, run: Run, source: tuple[str, ReadOptions], executor: ClientExecutor, earlier: Night | None
) -> None:
    """By a fit, or with the model of an `earlier` night."""
    ledger, export, number = firing.ledger, firing.spec.export, firing.nights.next_number
    if firing.spec.ingest and export.format == "xlsx" and not export.options.selects:
        check_table_length(
            ledger.place(run.folder, "labels.xlsx"), read_header(firing.data, "dataset")["n_rows"]
        )
    before = earlier or (None if firing.orders.afresh else ledger.night)

    def inspect(dataset: Dataset) -> None:
        nonlocal before
        with firing.checking():
            count_new_rows(firing, dataset)
            before = before if before and can_compare(firing, before, dataset) else None
            # Where only a warning is at stake, a fault in the rows is for the fit to judge.
            with nullcontext() if firing.judge.limits else suppress(InputError):
                if before:
                    compare(firing, before, dataset, executor)
            firing.require_steady_input()
            firing.judge.verdict()

    def conclude(result: Result, dataset: Dataset, drift: dict[str, Any] | None) -> Night:
        firing.record.content["drift"] = run.drift = drift
        if before is None and "dropped" in firing.judge.limits:
            firing.judge.dropped(
                under(firing, result, dataset, firing.new_files).measure(executor, firing.listener)
            )
        firing.judge.centers(None if earlier else drift)
        firing.require_steady_input()
        firing.judge.verdict()
        night = replace(
            before or Night(), number=number, folder=run.folder, error=error_of(result), summarized=None
        )
        if not earlier:
            night = replace(night, epoch=firing.epoch, model=number)
            copy_model(result, firing.nights.place(number))
        return with_baseline(firing, night, result, dataset, executor)

    with firing.record.step("fit"):
        if earlier:
            with opened(firing, run, source, executor) as (session, dataset):
                inspect(dataset)
                result = label(firing, session, dataset, firing.nights.model(earlier.model))
                night, summary = conclude(result, dataset, None), summary_of(result)
                session.publish()
        else:
            with whole_fit(firing, run, source, executor, inspect) as (staged, drift):
                night, summary = conclude(staged.result, staged.dataset, drift), staged.summary
                staged.publish()
        if run.drift:
            firing.listener(Notice(drift_in_words(run.drift)))
        run.summary = {name: value for name, value in summary.items() if name != "output"}
        run.summary |= {"night": number, "mean_error": night.error}
        run.summary[_TONIGHT] = {"night": vars(night), "figures": firing.judge.for_record()}
        run.steps, firing.being_read = {"fit": run.recipe}, ()
        firing.save()
