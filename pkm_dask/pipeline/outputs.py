"""The steps that follow from a result: scores, labels and the report, each unless it is up to date."""

from collections.abc import Callable, Mapping
from typing import Any

from pkm_dask.events import Stage
from pkm_dask.jobs.evaluate import run_evaluate
from pkm_dask.jobs.export.job import run_export
from pkm_dask.jobs.pixels import record_pixels
from pkm_dask.pipeline.firing import Firing, unusual
from pkm_dask.pipeline.history import night_of, read_nights
from pkm_dask.pipeline.ledger import REPORT, RESULT, Run
from pkm_dask.pipeline.publishing import step_digest
from pkm_dask.readers.changes import fingerprint
from pkm_dask.report.page import run_report
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

STAGES = {"evaluate": "checking the result", "export": "writing the labels", "report": "drawing the report"}


def _note(summary: Mapping[str, Any]) -> str:
    """For a result that has only one night's rows."""
    if "labelled_rows" not in summary:
        return ""
    stale = summary["stale_share"]
    return (
        f"These figures, and the charts of rows, are of the files that night {summary['night']} read. "
        f"All files have {summary['labelled_rows']:,} labels"
        + (f", of which the present model would change about {stale:.1%}." if stale else ".")
    )


class Outputs:
    """Each is made again if the result or its own options have changed, or if it is gone."""

    def __init__(self, firing: Firing, run: Run, folder: str) -> None:
        self.firing, self.run, self.folder = firing, run, folder
        self.result, options = firing.ledger.place(folder, RESULT), firing.pipeline.report
        self._versions = [fingerprint(self.result.url)]
        """The result's fingerprint, and a second if only its note on pixels has changed since."""
        if options and record_pixels(Result.open(self.result), options.shape, options.column_major):
            self._versions.append(fingerprint(self.result.url))
        self.sources: dict[str, list[Any]] = {}
        """What each step depends on, beside the result."""

    def evaluate(self) -> None:
        def work() -> None:
            scores = run_evaluate(self.result.url)
            self.run.summary |= {name: scores[name] for name in ("sse", "metrics", "cluster_sizes")}

        self._step("evaluate", [], None, work)

    def export(self, name: str) -> bool:
        table, options = self.firing.ledger.place(self.folder, name), self.firing.spec.export.options
        sources = [name, *unusual(options).items()]
        return self._step("export", sources, table, lambda: run_export(self.result.url, table.url, options))

    def report(self) -> None:
        firing, run = self.firing, self.run
        if not (options := firing.pipeline.report):
            return
        page, title = firing.ledger.place(self.folder, REPORT), f"{firing.spec.name} {run.folder}".strip()

        def work() -> None:
            nights = read_nights(firing.ledger.output, firing.ledger.history)
            if run is firing.ledger.pending:
                figures = run.summary | firing.judge.for_record() | {"drift": run.drift, "outcome": "done"}
                nights.append(night_of(firing.record.as_success() | figures))
            run_report(
                self.result.url,
                page.url,
                options,
                title=title,
                drift=run.drift,
                nights=nights,
                note=_note(run.summary),
            )

        self._step("report", [unusual(options)], page, work)

    def _step(self, name: str, sources: list[Any], target: Location | None, work: Callable[[], Any]) -> bool:
        """Whether it had to be done."""
        firing, run, self.sources[name] = self.firing, self.run, sources
        digests = [step_digest(version, sources) for version in self._versions]
        if run.steps.get(name) in digests and (target is None or target.exists()):
            firing.record.skip(name)
            if run.steps[name] != digests[-1]:
                run.steps[name] = digests[-1]
                firing.save()
            return False
        with firing.record.step(name):
            firing.listener(Stage(STAGES[name]))
            work()
            run.steps[name] = digests[-1]
            if target and target.name not in run.outputs:
                run.outputs.append(target.name)
            firing.save()
        return True
