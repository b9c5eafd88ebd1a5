"""One firing of a pipeline: ingest, fit, evaluate, export and report, each unless it is up to date."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

from pkm_dask.clusters.opening import open_cluster
from pkm_dask.clusters.spec import cluster_spec
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import DamagedStoreError, InputError, StartError
from pkm_dask.events import Listener, Notice, Stage
from pkm_dask.jobs.evaluate import run_evaluate
from pkm_dask.jobs.export.files import check_table_length
from pkm_dask.jobs.export.job import run_export
from pkm_dask.jobs.fit import staged_fit
from pkm_dask.jobs.ingest import run_ingest
from pkm_dask.jobs.pixels import record_pixels
from pkm_dask.pipeline.drift import drift_between, drift_in_words
from pkm_dask.pipeline.ledger import CLUSTERS, REPORT, RESULT, Ledger, Run
from pkm_dask.pipeline.loading import Pipeline
from pkm_dask.pipeline.record import Record
from pkm_dask.readers.changes import fingerprint
from pkm_dask.readers.files import input_files
from pkm_dask.readers.options import ReadOptions
from pkm_dask.report.page import run_report
from pkm_dask.settings import STARTS
from pkm_dask.store import lock
from pkm_dask.store.header import kind_of, read_header
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.versions import digest
from pkm_dask.store.workspace import refuse_overlap

_LOCK, _SCRATCH, _DATA = ".pkm-lock", ".pkm-dask", "data.zarr"
_STAGES = {"evaluate": "checking the result", "export": "writing the labels", "report": "drawing the report"}


def run_pipeline(pipeline: Pipeline, listener: Listener, *, afresh: bool = False) -> dict[str, Any]:
    """Returns the record. `afresh` takes nothing over from earlier runs."""
    output = Location.of(pipeline.spec.output)
    refuse_overlap(output, [Location.of(pipeline.spec.input)])
    record = Record(pipeline)
    listener(replace(pipeline.job.event(f"run {pipeline.spec.name}"), output=pipeline.spec.output))
    try:
        with lock.releasing(lock.acquire(output / _LOCK, output)) as held:
            ledger = Ledger(output, pipeline.spec.name)
            if ledger.open_record:
                record.close_killed(ledger.open_record)
            record.save()
            ledger.open_record = record.name
            ledger.save()
            return _Firing(pipeline, ledger, record, listener, held.confirm, afresh).complete()
    except BaseException as error:
        # Whatever broke the run may break its record too, and is the error to report.
        with suppress(Exception):
            record.fail(error)
        raise


class _Firing:
    def __init__(
        self,
        pipeline: Pipeline,
        ledger: Ledger,
        record: Record,
        listener: Listener,
        confirm_lock: Callable[[], None],
        afresh: bool,
    ) -> None:
        self.pipeline, self.spec, self.job = pipeline, pipeline.spec, pipeline.job
        self.ledger, self.record, self.listener = ledger, record, listener
        self.confirm_lock, self.afresh = confirm_lock, afresh
        self.data = ledger.output / _DATA
        # A fault in the cluster file should not wait for a night with new data.
        cluster_spec(self.job.cluster)
        refuse_overlap(ledger.output, input_files(self.job.source, self.job.read))
        self.reading = digest([fingerprint(self.job.source, self.job.read), _unusual(self.job.read)])
        self.run = self._choose_run()
        self.result = ledger.place(self.run.folder, RESULT)
        self._versions: list[str] = []
        """The result's fingerprint, and a second if only its note on pixels has changed since."""

    def complete(self) -> dict[str, Any]:
        with self._cluster() as executor, self._forgetting_damage():
            self._fit(executor)
        with self._forgetting_damage():
            outputs = {"result": str(self.result), **self._derive_outputs()}
        removed = self._apply_retention()
        self.confirm_lock()
        return self.record.succeed(**self.run.summary, drift=self.run.drift, outputs=outputs, removed=removed)

    def _save(self) -> None:
        self.confirm_lock()
        self.ledger.save()

    def _choose_run(self) -> Run:
        """The last run if it is of the same work, finished or not, and on whatever date it began."""
        job, runs, is_dated = self.job, self.ledger.runs, self.spec.runs.dated
        start = None if job.settings.init in STARTS else fingerprint(job.settings.init)
        recipe = digest([self.reading, _unusual(job.settings), job.last_k, job.probabilities, start])
        if runs and runs[-1].recipe == recipe and bool(runs[-1].folder) == is_dated and not self.afresh:
            return runs[-1]
        if runs and runs[-1].folder and "fit" not in runs[-1].steps:
            self.ledger.remove(runs[-1], self.listener)
        run = Run(self.ledger.new_dated_folder() if is_dated else "", recipe, self._starting_folder())
        run.outputs = [name for earlier in runs if earlier.folder == run.folder for name in earlier.outputs]
        runs[:] = [*(earlier for earlier in runs if earlier.folder != run.folder), run]
        if self.afresh:
            self.ledger.ingested = None
        self._save()
        return run

    def _starting_folder(self) -> str | None:
        if self.afresh or not self.spec.runs.start_from_previous or not self.ledger.runs:
            return None
        for run in reversed(self.ledger.runs):
            if kind_of(self.ledger.place(run.folder, RESULT)) == "result":
                return run.folder
        if any("fit" in run.steps for run in self.ledger.runs):
            self._warn_of_renumbering("the previous result is gone")
        return None

    def _previous_result(self) -> Result | None:
        if self.run.start is None or not self.spec.runs.start_from_previous:
            return None
        place = self.ledger.place(self.run.start, RESULT)
        if kind_of(place) != "result":
            self._warn_of_renumbering("the previous result is gone")
            return None
        previous = Result.open(place)
        if previous.attributes["n_clusters"] not in self.job.ks:
            self._warn_of_renumbering("k has changed")
            return None
        return previous

    def _warn_of_renumbering(self, reason: str) -> None:
        self.listener(Notice(f"Cluster numbers start anew, because {reason}.", warning=True))

    @contextmanager
    def _cluster(self) -> Iterator[Callable[[], ClientExecutor]]:
        """One for the ingest and the fit, and none if both are up to date."""
        scratch = self.ledger.output / _SCRATCH
        with ExitStack() as stack:
            stack.callback(scratch.remove)
            opened = open_cluster(
                self.job.cluster, self.listener, scratch=scratch.url if scratch.is_local else None
            )
            yield functools.cache(lambda: stack.enter_context(opened))

    def _ingest(self, executor: Callable[[], ClientExecutor]) -> None:
        if self.ledger.ingested == self.reading and kind_of(self.data) == "dataset":
            self.record.skip("ingest")
            return
        with self.record.step("ingest"):
            self.ledger.ingested = None
            self._save()
            run_ingest(self.job.source, self.data.url, self.job.read, executor(), self.listener)
            self.ledger.ingested = self.reading
            self._save()

    def _fit(self, executor: Callable[[], ClientExecutor]) -> None:
        if "fit" in self.run.steps and kind_of(self.result) == "result":
            for name in ("ingest", "fit") if self.spec.ingest else ("fit",):
                self.record.skip(name)
            return
        job = replace(self.job, output=self.result.url)
        if self.spec.ingest:
            self._ingest(executor)
            job = replace(job, source=self.data.url, read=ReadOptions())
            if (export := self.spec.export).format == "xlsx" and not export.options.selects:
                n_rows = read_header(self.data, "dataset")["n_rows"]
                check_table_length(self.ledger.place(self.run.folder, "labels.xlsx"), n_rows)
        with self.record.step("fit"):
            if previous := self._previous_result():
                k = previous.attributes["n_clusters"]
                settings = replace(job.settings, n_clusters=k, init=previous.location.url)
                job = replace(job, settings=settings, last_k=None, takes_earlier_map=False)
            try:
                with staged_fit(job, self.listener, executor()) as staged:
                    drift = drift_between(previous, staged.result) if previous else None
                    staged.publish()
            except StartError as error:
                if previous:
                    raise InputError(
                        f"{error} To number the clusters anew, run once with --afresh."
                    ) from None
                raise
            if drift:
                self.listener(Notice(drift_in_words(drift)))
            self.run.drift = drift
            self.run.summary = {name: value for name, value in staged.summary.items() if name != "output"}
            self.run.steps = {"fit": self.run.recipe}
            self._save()
            # Labels and a report of the result that was just replaced would pass for this one's.
            self.ledger.remove_outputs(self.run.folder, self.run.outputs, self.listener)
            self.run.outputs = []

    def _derive_outputs(self) -> dict[str, str]:
        """Each is made again if the result or its own options have changed, or if it is gone."""
        source, outputs, options = self.result.url, {}, self.pipeline.report
        self._versions = [fingerprint(source)]
        if options and record_pixels(Result.open(self.result), options.shape, options.column_major):
            self._versions.append(fingerprint(source))

        def evaluate() -> None:
            scores = run_evaluate(source)
            self.run.summary |= {name: scores[name] for name in ("sse", "metrics", "cluster_sizes")}

        self._step("evaluate", [], None, evaluate)
        if (export := self.spec.export).format != "false":
            suffix = export.format or ("parquet" if export.vectors else "csv")
            table = self.ledger.place(self.run.folder, CLUSTERS if export.by_cluster else f"labels.{suffix}")
            sources = [table.name, *_unusual(export.options).items()]
            self._step("export", sources, table, lambda: run_export(source, table.url, export.options))
            outputs["labels"] = str(table)
        if options:
            page, title = self.ledger.place(self.run.folder, REPORT), f"{self.spec.name} {self.run.folder}"

            def report() -> None:
                run_report(source, page.url, options, title=title.strip(), drift=self.run.drift)

            self._step("report", [_unusual(options)], page, report)
            outputs["report"] = str(page)
        return outputs

    def _step(self, name: str, sources: list[Any], target: Location | None, work: Callable[[], Any]) -> None:
        digests = [digest([version, *sources]) for version in self._versions]
        if self.run.steps.get(name) in digests and (target is None or target.exists()):
            self.record.skip(name)
            if self.run.steps[name] != digests[-1]:
                self.run.steps[name] = digests[-1]
                self._save()
            return
        with self.record.step(name):
            self.listener(Stage(_STAGES[name]))
            work()
            self.run.steps[name] = digests[-1]
            if target and target.name not in self.run.outputs:
                self.run.outputs.append(target.name)
            self._save()

    @contextmanager
    def _forgetting_damage(self) -> Iterator[None]:
        try:
            yield
        except DamagedStoreError as error:
            raise self._forget(error) from None

    def _forget(self, error: DamagedStoreError) -> DamagedStoreError:
        """What this pipeline can make again, the next firing will."""
        if error.lies_in(self.data):
            self.ledger.ingested = None
        elif error.lies_in(self.result) and "fit" in self.run.steps:
            self.run.steps = {}
        elif RESULT in error.place.split("/"):
            return DamagedStoreError(error.fault, "Restore it from a copy, or run once with --afresh.")
        else:
            return error
        self._save()
        return DamagedStoreError(error.fault, "Run the pipeline again, which will write it anew.")

    def _apply_retention(self) -> list[str]:
        """The newest run always stays, and the next starts from it."""
        dated = [run for run in self.ledger.runs if run.folder]
        expired = dated[: -self.spec.runs.keep] if self.spec.runs.keep else []
        expired = [
            run for run in expired if self.ledger.place(run.folder, RESULT).url != self.job.settings.init
        ]
        for run in expired:
            self.confirm_lock()
            self.ledger.remove(run, self.listener)
            self.listener(
                Notice(f"Removed the run of {run.folder}; the newest {self.spec.runs.keep} are kept.")
            )
        return [run.folder for run in expired]


def _unusual(options: Any) -> dict[str, Any]:
    """The fields that are not at their default, so that a new option does not make old work look changed."""
    return {
        name: value for name, value in asdict(options).items() if value != getattr(type(options), name, None)
    }
