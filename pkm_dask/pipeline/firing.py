"""What every kind of night needs: a place to be made in, its input, its checks, and publishing."""

import functools
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

from pkm_dask.clusters.opening import open_cluster
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.jobs.ingest import run_ingest
from pkm_dask.pipeline.intake import Intake
from pkm_dask.pipeline.judging import Judge
from pkm_dask.pipeline.ledger import MIRROR, OWNERSHIP, REPORT, RESULT, STAGE, Counted, Ledger, Night, Run
from pkm_dask.pipeline.loading import Pipeline
from pkm_dask.pipeline.nights import Nights
from pkm_dask.pipeline.publishing import finish_publishing
from pkm_dask.pipeline.record import Record
from pkm_dask.readers.changes import fingerprint
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import STARTS
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.header import kind_of
from pkm_dask.store.versions import digest

_SCRATCH, DATA = ".pkm-dask", "data.zarr"
_NIGHTS_PLOTTED = 120


@dataclass(frozen=True)
class Orders:
    """What the operator asks of one firing."""

    afresh: bool = False
    accept: bool = False
    relabel: bool = False
    set_aside: tuple[str, ...] = ()
    back_to: str | None = None

    def __post_init__(self) -> None:
        if self.afresh and self.back_to is not None:
            raise InputError("--afresh fits a new model, and --back-to takes an old one. Give one of them.")

    def in_words(self) -> list[str]:
        words = [name for name in ("afresh", "accept", "relabel") if getattr(self, name)]
        words += [f"set aside {name}" for name in self.set_aside]
        return words + [f"back to night {self.back_to}"] * (self.back_to is not None)


class UnsteadyInputError(Exception):
    """A file has changed while it was read."""


def unusual(options: Any) -> dict[str, Any]:
    """The fields that are not at their default, so that a new option does not make old work look changed."""
    return {
        name: value for name, value in asdict(options).items() if value != getattr(type(options), name, None)
    }


class Firing:
    def __init__(
        self, pipeline: Pipeline, ledger: Ledger, record: Record, listener: Listener,
        confirm_lock: Callable[[], None], orders: Orders, intake: Intake,
    ) -> None:  # fmt: skip
        self.pipeline, self.spec, self.job = pipeline, pipeline.spec, pipeline.job
        self.ledger, self.record, self.listener, self.confirm_lock = ledger, record, listener, confirm_lock
        self.orders, self.intake, self.nights = orders, intake, Nights(ledger)
        self.judge = Judge(self.spec.checks, ledger, intake, listener, orders.accept)
        self.data = ledger.output / DATA
        self._read: Collection[str] = ()
        self.being_read: Collection[str] = ()
        """The files on which tonight's work still depends."""
        self.start_version = None if self.job.settings.init in STARTS else fingerprint(self.job.settings.init)

    def save(self) -> None:
        self.confirm_lock()
        self.ledger.save()

    @property
    def epoch(self) -> str:
        """A new name for a column changes no earlier file's rows."""
        job, runs = self.job, self.spec.runs
        aging = [runs.time, runs.window, runs.half_life] if runs.time else None
        read, settings = unusual(replace(job.read, rename=())), unusual(job.settings)
        return digest([read, settings, job.last_k, self.start_version, aging])

    @property
    def new_files(self) -> list[str]:
        """Those that are ready, and not in the published night as they are now."""
        known = self.ledger.files
        return [
            name
            for name, each in self.intake.ready.items()
            if name not in known or known[name].version != each.version
        ]

    def begin(self, recipe: str, start: str | None = None, *, resumes: bool = True) -> Run:
        """The pending run if it is of the same work, on whatever date it began. Otherwise a new one."""
        ledger, is_dated = self.ledger, self.spec.runs.dated
        if not (resumes and (run := ledger.pending) and (run.recipe, bool(run.folder)) == (recipe, is_dated)):
            ledger.give_up_pending(self.listener)
            (ledger.output / STAGE).remove()
            ledger.pending = run = Run(ledger.new_dated_folder() if is_dated else "", recipe, start)
            ledger.ingested = None if self.orders.afresh else ledger.ingested
            self.save()
        if not is_dated:
            OWNERSHIP[RESULT](ledger.output / RESULT)
        return run

    @contextmanager
    def cluster(self) -> Iterator[Callable[[], ClientExecutor]]:
        """One for all the steps that need it, and none if they are up to date."""
        scratch = self.ledger.output / _SCRATCH
        with ExitStack() as stack:
            stack.callback(scratch.remove)
            opened = open_cluster(
                self.job.cluster, self.listener, scratch=scratch.url if scratch.is_local else None
            )
            yield functools.cache(lambda: stack.enter_context(opened))

    def ingest(
        self, names: Collection[str], read: ReadOptions, reading: str, executor: Callable[[], ClientExecutor]
    ) -> tuple[str, ReadOptions]:
        """What to read these files from. `reading` is a digest of them and of the options."""
        read, self.being_read, self._read = self.intake.only(names, read), names, names
        if not self.spec.ingest:
            return self.job.source, read
        if self.ledger.ingested == reading and kind_of(self.data) == "dataset":
            self.record.skip("ingest")
        else:
            with self.record.step("ingest"):
                self.ledger.ingested = None
                self.save()
                run_ingest(self.job.source, self.data.url, read, executor(), self.listener)
                self.require_steady_input()
                self.ledger.ingested = reading
                self.save()
        self.being_read = ()
        return self.data.url, ReadOptions()

    def rows_of(self, dataset: Dataset) -> dict[str, int]:
        """The rows of each file that was read, in order. A folder of images counts as one, without a name."""
        source, names = dataset.source, self._read
        if len(names) == 1:
            return dict.fromkeys(names, dataset.n_rows)
        is_by_file = source and source.files and set(source.files) <= set(names)
        return (
            dict(zip(source.files, source.counts, strict=True))
            if source and is_by_file
            else {"": dataset.n_rows}
        )

    def require_steady_input(self) -> None:
        if self.intake.changed(self.being_read):
            raise UnsteadyInputError

    def checking(self) -> AbstractContextManager[None]:
        """Without checks, looking at the new rows is no step of its own."""
        return self.record.step("check") if self.judge.limits else nullcontext()

    def remember_record(self) -> None:
        self.ledger.history = [*self.ledger.history, self.record.name][-_NIGHTS_PLOTTED:]

    def publish(
        self, run: Run, night: Night, files: Mapping[str, Counted], labels: str | None,
        steps: Mapping[str, list[Any]], parts: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        """`labels` is their name, and `steps` are what each output was made from, beside the result."""
        ledger, stage = self.ledger, self.ledger.stage_of(run)
        copies = dict.fromkeys([RESULT, *run.outputs] if stage == STAGE else (), stage)
        if labels and (parts or (run.folder and self.may_keep_labels_at(labels))):
            copies[labels] = MIRROR if parts else stage
        for name in copies:
            OWNERSHIP[name](ledger.output / name)
        current = labels if labels in copies or not run.folder else None
        replaced = [each for each in ledger.runs if each.folder == run.folder]
        stale = {ledger.labels, *(name for each in replaced if not run.folder for name in each.outputs)}
        stale -= {None, labels, *([] if run.folder else run.outputs)}
        for each in ledger.runs:
            each.outputs = [name for name in each.outputs if each.folder or name != current]
        self.show(run, labels, parts is not None)
        self.remember_record()
        self.record.publishes = True
        ledger.runs = [*(each for each in ledger.runs if each not in replaced), run]
        ledger.nights.append(night)
        ledger.files, ledger.pending, ledger.alarms = dict(files), None, []
        ledger.labels, ledger.parts = current, parts
        ledger.publishing = {
            "record": self.record.as_success(),
            "copies": copies,
            "stale": sorted(map(str, stale)),
            "steps": steps,
        }
        self.save()
        finish_publishing(ledger, self.listener)
        ledger.clear_work_folder("")

    def may_keep_labels_at(self, name: str) -> bool:
        """Beside dated runs, users may have put a copy or a link of their own there."""
        ledger, place = self.ledger, self.ledger.output / name
        is_ours = name == ledger.labels or any(name in run.outputs for run in ledger.runs if not run.folder)
        try:
            if not place.exists() or (
                is_ours and not os.path.islink(place.url) and not OWNERSHIP[name](place)
            ):
                return True
        except InputError:
            pass
        self.listener(Notice(f"{place} is not this pipeline's, so the current labels are not copied there."))
        return False

    def show(self, run: Run, labels: str | None, in_parts: bool) -> None:
        """Put a finished run into the record."""
        outputs = {"result": self.ledger.place(run.folder, RESULT)}
        if labels:
            outputs["labels"] = self.ledger.place("" if in_parts else run.folder, labels)
        if self.pipeline.report:
            outputs["report"] = self.ledger.place(run.folder, REPORT)
        paths = {name: str(place) for name, place in outputs.items()}
        self.record.content |= run.summary | self.judge.for_record() | {"drift": run.drift, "outputs": paths}

    def keep_published(self) -> None:
        """For a firing that has nothing new. Whatever a rejected or interrupted one left goes."""
        self.judge.verdict()
        if self.ledger.pending or self.ledger.alarms:
            self.ledger.give_up_pending(self.listener)
            self.ledger.alarms = []
            self.save()
        if self.orders.accept and all(finding.passed for finding in self.judge.findings.values()):
            self.listener(Notice("No file is new, so there is nothing to accept.", warning=True))
