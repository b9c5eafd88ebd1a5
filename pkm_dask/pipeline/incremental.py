"""A night under ``update: incremental`` or ``predict``, which reads only the files that it must."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import Executor, ThreadExecutor
from pkm_dask.events import Notice, Stage
from pkm_dask.jobs.fit import summary_of
from pkm_dask.jobs.inputs import Session
from pkm_dask.pipeline import file_warnings
from pkm_dask.pipeline.agenda import Agenda, digest_model
from pkm_dask.pipeline.ages import Aging, Times
from pkm_dask.pipeline.comparing import can_compare, compare, count_new_rows, under, with_baseline
from pkm_dask.pipeline.drift import drift_between, drift_in_words
from pkm_dask.pipeline.firing import Firing, unusual
from pkm_dask.pipeline.fitting import adopt_released_run, starting_folder, whole_fit
from pkm_dask.pipeline.label_table import LabelTable
from pkm_dask.pipeline.labelling import label, opened, reading_for
from pkm_dask.pipeline.ledger import PARTS, RESULT, Night, remove_header_last
from pkm_dask.pipeline.measuring import Measured
from pkm_dask.pipeline.nights import copy_model, error_of
from pkm_dask.pipeline.outputs import Outputs
from pkm_dask.pipeline.publishing import mirror_parts
from pkm_dask.pipeline.refitting import Refitted, merged_nodes, refit_on
from pkm_dask.pipeline.summaries import FIRST_MODEL, Summaries, Summarizer
from pkm_dask.pipeline.tree import Node, tree_of
from pkm_dask.readers.columns import counted, listing
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.header import kind_of
from pkm_dask.store.result import Result
from pkm_dask.store.versions import digest
from pkm_dask.store.visibility import SharedFolder
from pkm_dask.store.workspace import claim


def incremental_night(firing: Firing) -> None:
    if not firing.orders.afresh:
        adopt_released_run(firing)
    ledger, agenda, aging = firing.ledger, Agenda.of(firing), Aging.of(firing.spec.runs)
    labels = PARTS if firing.spec.export.name else None
    if (run := ledger.published) and _is_up_to_date(firing, agenda, aging, labels):
        firing.keep_published()
        for name in ("ingest", "fit", "export"):
            firing.record.skip(name)
        if labels:
            mirror_parts(ledger)
        Outputs(firing, run, run.folder).report()
        firing.show(run, labels, in_parts=True)
    else:
        _Night(firing, agenda, aging, labels).complete()
    root, parts = tree_of(ledger.files, aging), ledger.parts or {}
    needed = {parts.get("sample"), *(each.summary for each in ledger.files.values())}
    firing.confirm_lock()
    Summaries(ledger.output).keep_only(needed.union(node.key for node in (root.walk() if root else ())))
    if (firing.spec.ingest or ledger.ingested) and kind_of(firing.data) == "dataset":
        ledger.ingested = None
        firing.save()
        remove_header_last(firing.data)


def _name_of(root: Node | None) -> str | None:
    return digest([root.key, root.cutoff]) if root else None


def _is_up_to_date(firing: Firing, agenda: Agenda, aging: Aging, labels: str | None) -> bool:
    ledger, run = firing.ledger, firing.ledger.published
    if not (run and agenda.before and agenda.is_own and ledger.parts) or firing.orders.back_to is not None:
        return False
    runs, root = firing.spec.runs, tree_of(agenda.files, aging)
    is_fitted = runs.update == "predict" or agenda.before.summarized == _name_of(root)
    is_in_place = bool(run.folder) == runs.dated and kind_of(ledger.place(run.folder, RESULT)) == "result"
    return (
        is_fitted
        and is_in_place
        and not agenda.to_read
        and (agenda.files, labels) == (ledger.files, ledger.labels)
    )


class _Night:
    def __init__(self, firing: Firing, agenda: Agenda, aging: Aging, labels: str | None) -> None:
        self.firing, self.ledger, self.listener = firing, firing.ledger, firing.listener
        self.agenda, self.aging, self.labels = agenda, aging, labels
        self.files, self.before, self.number = dict(agenda.files), agenda.before, firing.nights.next_number
        self.is_incremental = firing.spec.runs.update == "incremental"
        self.read = reading_for(agenda.start, firing.job.read) if agenda.start else firing.job.read
        versions = {name: self.files[name].version for name in agenda.to_read}
        self.reading = digest([firing.job.source, versions, unusual(self.read)])
        recipe = digest([self.reading, firing.epoch, self.number, bool(agenda.start), bool(aging)])
        start = None if agenda.start else starting_folder(firing)
        self.run = firing.begin(recipe, start, resumes=not firing.orders.afresh)
        self.result = self.ledger.place(self.ledger.stage_of(self.run), RESULT)
        self.whole_fit_stands = not (agenda.start or aging)
        """A whole fit knows no ages. Without any, its model and its labels are the night's."""
        self.rows: dict[str, int] = {}
        self.measured: dict[str, Measured] = {}
        self.summary: dict[str, Any] = {}

    def complete(self) -> None:
        firing = self.firing
        with firing.cluster() as executor, self._input(executor) as (start, session, dataset):
            pool = session.executor if session else ThreadExecutor()
            self._check(start, dataset, pool)
            with firing.record.step("fit" if self.is_incremental else "label"):
                model, night = self._fit(start, dataset, pool)
                result = self._label(model, session, dataset)
                night = with_baseline(firing, night, model, dataset, pool)
            firing.require_steady_input()
            firing.being_read = ()
        table = LabelTable(firing, night, Model.load(model), self.files, self.measured)
        self._conclude(result, night, table.update(result, self.rows))
        outputs = Outputs(firing, self.run, self.ledger.stage_of(self.run))
        outputs.report()
        firing.publish(self.run, night, self.files, self.labels, outputs.sources, table.terms)

    @contextmanager
    def _input(
        self, executor: Callable[[], ClientExecutor]
    ) -> Iterator[tuple[Result, Session | None, Dataset | None]]:
        """The model to start from, and the rows if there are any."""
        start, session, dataset = self.agenda.start, None, None
        with ExitStack() as stack:
            try:
                if self.agenda.to_read:
                    source = self.firing.ingest(self.agenda.to_read, self.read, self.reading, executor)
                    start = start or self._fit_whole(source, executor())
                    session, dataset = stack.enter_context(opened(self.firing, self.run, source, executor()))
                    self.rows = self.firing.rows_of(dataset)
            except NoRowsError as error:
                if start is None:
                    raise
                self.firing.require_steady_input()
                self.firing.record.skip("ingest")
                self._warn([str(error)])
            assert start is not None
            yield start, session, dataset

    def _fit_whole(self, source: tuple[str, ReadOptions], executor: ClientExecutor) -> Result:
        firing, run, place = self.firing, self.run, Summaries(self.ledger.output).folder / FIRST_MODEL
        if not ("fit" in run.steps and kind_of(place) == kind_of(self.result) == "result"):
            with firing.record.step("fit"), whole_fit(firing, run, source, executor, None) as (staged, drift):
                firing.require_steady_input()
                copy_model(staged.result, place)
                staged.publish()
                run.summary, run.drift, run.steps = staged.summary, drift, {"fit": run.recipe}
                firing.save()
        self.summary = dict(run.summary)
        return Result.open(place)

    def _check(self, start: Result, dataset: Dataset | None, executor: Executor) -> None:
        firing, is_own = self.firing, self.agenda.is_own
        with firing.checking():
            count_new_rows(firing, dataset)
            if dataset:
                self._note_marks(dataset)
                n_others = sum(each.rows for name, each in self.files.items() if name not in self.rows)
                files = under(firing, start, dataset, self.rows)
                self.measured = files.measure(executor, self.listener, sampled_of=dataset.n_rows + n_others)
                firing.judge.dropped(
                    {name: self.measured[name] for name in firing.new_files if name in self.measured}
                )
                if self.before and (is_own or can_compare(firing, self.before, dataset)):
                    compare(firing, self.before, dataset, executor, self.measured if is_own else None)
                else:
                    self.before = None
            firing.require_steady_input()
            firing.judge.verdict()
        for name, each in self.measured.items():
            self.files[name] = replace(
                self.files[name], rows=each.n_rows, dropped=each.n_rows - each.errors.n_rows,
                error=each.error * each.errors.mass, mass=each.errors.mass,
            )  # fmt: skip

    def _note_marks(self, dataset: Dataset) -> None:
        starts = itertools.accumulate(self.rows.values(), initial=0)
        for name, span in zip(self.rows, itertools.pairwise(starts), strict=True):
            if not self.files[name].marks:
                self.files[name] = replace(self.files[name], marks=file_warnings.marks_of(dataset, *span))
        self._warn(file_warnings.repeats(self.files, self.firing.new_files))

    def _fit(self, start: Result, dataset: Dataset | None, executor: Executor) -> tuple[Result, Night]:
        """Tonight's model, as it is stored among the nights."""
        firing, agenda, place = self.firing, self.agenda, self.firing.nights.place(self.number)
        night = replace(self.before or Night(), number=self.number, folder=self.run.folder)
        goes_back = firing.orders.back_to is not None
        night, model = night if goes_back else replace(night, epoch=firing.epoch), start
        if not agenda.is_own:
            night, model = replace(night, model=self.number), copy_model(start, place)
        if not self.is_incremental:
            mass = sum(each.mass for each in self.files.values())
            error = sum(each.error for each in self.files.values()) / mass if mass else None
            return model, replace(night, error=error, summarized=None)
        summarizer = Summarizer(self.ledger.output, Model.load(start), firing.job.settings.seed, self.aging)
        with executor.requiring(SharedFolder(summarizer.folder)):
            self._summarize(summarizer, start, dataset, executor)
            root = tree_of(self.files, self.aging)
            if root is None or self.whole_fit_stands:
                # The next night is not to pay for merging all these files.
                merged_nodes(root, summarizer, executor, self.listener)
                return model, replace(night, error=error_of(start), summarized=_name_of(root))
            moves = not goes_back and not (agenda.is_own and night.summarized == _name_of(root))
            new = {self.files[name].summary for name in firing.new_files} if agenda.is_own else set()
            found = refit_on(
                root, new, summarizer, firing.job.settings if moves else None, executor, self.listener
            )
        self.summary |= found.summary
        if moves:
            night, model = replace(night, model=self.number), found.stored_at(place, start)
            self._follow(start, model, found)
        # The error of a handful of rows is no measure for the next night.
        error = found.mean_error if found.sizes.sum() > 2 * len(found.sizes) else night.error
        return model, replace(night, error=error, summarized=_name_of(root))

    def _summarize(
        self, summarizer: Summarizer, start: Result, dataset: Dataset | None, executor: Executor
    ) -> None:
        names = [name for name in self.measured if not self.files[name].summary]
        if not (dataset and names):
            return
        self.listener(Stage("summarizing the new files"))
        terms = digest_model(summarizer.model, with_centers=True), self.firing.epoch
        keys = {name: digest([name, self.files[name].version, *terms]) for name in names}
        files = under(self.firing, start, dataset, names)
        found = summarizer.summarize(files, keys, Times.of(dataset, self.aging), executor)
        for name, (key, period) in found.items():
            times = [period.oldest, period.newest] if period else None
            self.files[name] = replace(self.files[name], summary=key, times=times)
            if period and period.n_stray:
                text = f"{name} has {counted(period.n_stray, 'row')} whose {self.aging.column} is far after"
                self._warn([f"{text} that of the others. Such a row is taken to be as new as they are."])
        self._warn(file_warnings.ages(self.files, self.firing.new_files, self.aging))

    def _warn(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.listener(Notice(text, warning=True))

    def _follow(self, start: Result, model: Result, found: Refitted) -> None:
        """Tell how the clusters have changed, and judge that."""
        if not self.agenda.is_own:
            return
        self.firing.record.content["drift"] = self.run.drift = drift = drift_between(start, model)
        self.summary["reused"] = found.refit.reused
        self.firing.judge.centers(drift)
        self.firing.judge.verdict()
        self.listener(Notice(drift_in_words(drift)))
        if found.refit.reused:
            numbers = listing(map(str, found.refit.reused))
            text = f"These cluster numbers now stand for other rows than before: {numbers}."
            self._warn([f"{text} To label the earlier files again, run with --relabel."])

    def _label(self, model: Result, session: Session | None, dataset: Dataset | None) -> Result:
        """A night without rows has only the model for its result."""
        if not (session and dataset):
            with claim(self.result, "result", []) as workspace:
                copy_model(model, workspace.stage())
                workspace.publish()
        elif not self.whole_fit_stands:
            label(self.firing, session, dataset, model)
            session.publish()
        return Result.open(self.result)

    def _conclude(self, result: Result, night: Night, stale_share: float | None) -> None:
        own, counts = summary_of(result) if "cluster_size" in result else {}, self.files.values()
        sizes = own.get("cluster_sizes") if self.measured else None
        dropped = sum(each.dropped for each in counts)
        summary: dict[str, Any] = own | {"reused": []} | self.summary | {
            "night": self.number, "mean_error": night.error, "stale_share": stale_share,
            "labelled_rows": sum(each.rows for each in counts) - dropped, "new_cluster_sizes": sizes,
            **({"n_dropped": dropped} if self.is_incremental else {}),
        }  # fmt: skip
        self.run.summary = {name: value for name, value in summary.items() if name != "output"}
