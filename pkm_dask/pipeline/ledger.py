"""What a pipeline has written into its output folder, and from what. Only the holder of the lock uses it."""

import itertools
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.jobs.export.files import check_table_output
from pkm_dask.report.page import check_report_output
from pkm_dask.store.folders import MANIFEST, refuse_foreign_folder
from pkm_dask.store.header import require_known_version
from pkm_dask.store.location import Location
from pkm_dask.store.workspace import SUFFIX, claim, refuse_foreign_output

FORMAT_VERSION = 3
"""The newest. A folder that the releases before it go on with rightly keeps version 1."""
RESULT, REPORT, CLUSTERS, PARTS = "result.zarr", "report.html", "clusters", "labels.parquet"
PART_NAME = re.compile(r"part-\d+-\d+\.parquet")
STAGE, MIRROR = ".pkm-staged", ".pkm-labels"
"""Where an undated night is made, and the second place of the labels' parts."""
_FILE = "pkm-state.json"
_RUN_FOLDER = re.compile(r"(\d{4}-\d\d-\d\d(_\d+)?)?")


def _refuse_foreign_labels(place: Location) -> None:
    if not (place.name == PARTS and place.is_folder()):
        check_table_output(place, [])
    elif added := [name for name in place.children() if not (PART_NAME.fullmatch(name) or name[0] == ".")]:
        raise InputError(f"{place} holds {added[0]!r}, which pkm-dask did not write. Move it.")


OWNERSHIP: dict[str, Callable[[Location], None]] = {
    RESULT: lambda place: refuse_foreign_output(place, "result"),
    **dict.fromkeys(("labels.csv", "labels.xlsx", PARTS), _refuse_foreign_labels),
    CLUSTERS: refuse_foreign_folder,
    REPORT: check_report_output,
}
"""Each raises unless what is there is ours, with nothing added."""


@dataclass
class Run:
    """One fit and what was made from it. It takes several firings if some are interrupted."""

    folder: str
    """Empty for an undated run, which is published in the output folder itself."""
    recipe: str
    """A digest of the input and the settings."""
    start: str | None = None
    """The folder of the run whose centres this one starts from."""
    steps: dict[str, str] = field(default_factory=dict)
    """For each finished step, a digest of what it was made from."""
    outputs: list[str] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    drift: dict[str, Any] | None = None


@dataclass
class Night:
    """A run that was published, as later ones compare themselves with it or go back to it."""

    number: int = 0
    folder: str = ""
    epoch: str = ""
    """A digest of the settings under which files were summarized and labelled."""
    model: int = 0
    """The night that fitted its model."""
    error: float | None = None
    """The mean squared distance of its rows."""
    baseline: int | None = None
    baseline_model: int | None = None
    """The night whose new rows are the baseline, and the model that measured them."""
    accepted_error: float = 0.0
    """That of the rows last accepted, which the model may take many nights to follow."""
    summarized: str | None = None
    """The root of the summaries that the model is meant for."""


@dataclass
class Counted:
    """A file of the published night. Under ``update: full`` only its version is known."""

    version: str
    slot: int = 0
    """Its place among the leaves of the tree of summaries."""
    model: int = 0
    """The night whose model labelled it."""
    rows: int = 0
    dropped: int = 0
    error: float = 0.0
    mass: float = 0.0
    part: str | None = None
    summary: str | None = None
    times: list[float] | None = None
    """Its oldest and its newest."""
    marks: list[str] = field(default_factory=list)
    """By which a copy of it is known."""


class Ledger:
    def __init__(self, output: Location, name: str) -> None:
        self.output, self._file = output, output / _FILE
        state: Any = self._file.read_json() if self._file.exists() else {"pipeline": name, "runs": []}
        try:
            require_known_version(self._file, state, FORMAT_VERSION)
            self._name, self.runs = state["pipeline"], [Run(**run) for run in state["runs"]]
            self.pending = Run(**state["pending"]) if state.get("pending") else None
            self.nights = [Night(**night) for night in state.get("nights", ())]
            self.files = {file: Counted(**each) for file, each in state.get("files", {}).items()}
            is_sound = all(
                _RUN_FOLDER.fullmatch(run.folder) for run in filter(None, (*self.runs, self.pending))
            )
        except (AttributeError, KeyError, TypeError):
            is_sound = False
        if not is_sound:
            raise InputError(
                f"{self._file} is not a pipeline's state. Restore it, or remove it to start afresh."
            )
        if self._name != name:
            raise InputError(
                f"{output} belongs to the pipeline {self._name!r}. Choose another output, or add "
                f"`name: {self._name}` if this is the same pipeline."
            )
        # Releases before 0.3 listed an unfinished run among the others.
        if self.runs and self.runs[-1].folder and not (self.nights or self.runs[-1].summary):
            self.pending = self.runs.pop()
        self.ingested: str | None = state.get("ingested")
        self.open_record: str | None = state.get("open_record")
        self.set_aside: dict[str, str] = state.get("set_aside", {})
        """The version of each such file."""
        self.alarms: list[dict[str, Any]] = state.get("alarms", [])
        self.labels: str | None = state.get("labels")
        """The name of the current labels in the output folder."""
        self.parts: dict[str, Any] | None = state.get("parts")
        """The options and the schema of the labels, if files are labelled one by one."""
        self.publishing: dict[str, Any] | None = state.get("publishing")
        """What is left to do for the last run, which can no longer be given up."""
        self.history: list[str] = state.get("history", [])
        """The records of the last nights, published or rejected."""

    def save(self) -> None:
        plain = ("ingested", "open_record", "set_aside", "alarms", "labels", "parts", "publishing", "history")
        is_new = self.parts or self.publishing or self.set_aside or self.alarms
        self._file.write_json(
            {
                "format_version": FORMAT_VERSION if is_new else 1,
                "pipeline": self._name,
                **{name: getattr(self, name) for name in plain},
                "runs": [vars(run) for run in self.runs],
                "pending": self.pending and vars(self.pending),
                "nights": [vars(night) for night in self.nights],
                "files": {
                    name: {key: value for key, value in vars(each).items() if value}
                    for name, each in self.files.items()
                },
            }
        )

    @property
    def published(self) -> Run | None:
        return self.runs[-1] if self.runs else None

    @property
    def night(self) -> Night | None:
        return self.nights[-1] if self.nights else None

    def place(self, folder: str, name: str) -> Location:
        return self.output / folder / name if folder else self.output / name

    def stage_of(self, run: Run) -> str:
        """The folder in which a pending run is made. The first has nothing to keep whole meanwhile."""
        return run.folder or (STAGE if self.runs else "")

    def new_dated_folder(self) -> str:
        """Numbers only rise within a day, even when earlier runs have been removed."""
        today = date.today().isoformat()
        used = [int(run.folder.partition("_")[2] or 1) for run in self.runs if run.folder.startswith(today)]
        numbers = itertools.count(max(used, default=0) + 1)
        names = (f"{today}_{number}" if number > 1 else today for number in numbers)
        return next(name for name in names if not (self.output / name).exists())

    def give_up_pending(self, listener: Listener) -> None:
        if (run := self.pending) and not any(run.folder and each.folder == run.folder for each in self.runs):
            # Until its fit has ended, a result in the output folder itself is not this run's.
            stage = self.stage_of(run)
            self.remove(stage, [RESULT] * bool(stage or run.steps) + run.outputs, listener)
        self.pending = None

    def remove(self, folder: str, names: Iterable[str], listener: Listener) -> None:
        """Delete what a run wrote. Anything that somebody else put there stays."""
        self.clear_work_folder(folder)
        self.remove_outputs(folder, names, listener)
        if folder and self.output.is_local:
            with suppress(OSError):
                os.rmdir((self.output / folder).url)

    def clear_work_folder(self, folder: str) -> None:
        """That of a fit which was interrupted."""
        if (result := self.place(folder, RESULT)).sibling(SUFFIX).exists():
            with suppress(InputError), claim(result, "result", []):
                pass

    def remove_outputs(self, folder: str, names: Iterable[str], listener: Listener) -> None:
        for name in OWNERSHIP.keys() & set(names):
            place = self.place(folder, name)
            try:
                OWNERSHIP[name](place)
            except InputError:
                listener(
                    Notice(f"Leaving {place}, which has been changed since it was written.", warning=True)
                )
            else:
                remove_header_last(place)


def remove_header_last(place: Location) -> None:
    """A store whose removal is cut short is then still known as ours."""
    if not os.path.islink(place.url):
        for name in set(place.children()) - {"zarr.json", MANIFEST}:
            (place / name).remove()
    place.remove()
