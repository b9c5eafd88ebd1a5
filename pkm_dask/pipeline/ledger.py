"""What a pipeline has written into its output folder, and from what. Only the holder of the lock uses it."""

import itertools
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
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

FORMAT_VERSION = 1
RESULT, REPORT, CLUSTERS = "result.zarr", "report.html", "clusters"
_FILE = "pkm-state.json"
_RUN_FOLDER = re.compile(r"(\d{4}-\d\d-\d\d(_\d+)?)?")
# Each raises unless what is there is ours, with nothing added.
_OWNERSHIP: dict[str, Callable[[Location], None]] = {
    RESULT: lambda place: refuse_foreign_output(place, "result"),
    "labels.csv": lambda place: check_table_output(place, []),
    "labels.parquet": lambda place: check_table_output(place, []),
    CLUSTERS: refuse_foreign_folder,
    REPORT: check_report_output,
}


@dataclass
class Run:
    """One fit and what was made from it. It takes several firings if some are interrupted."""

    folder: str
    """Empty for an undated run, which is written into the output folder itself."""
    recipe: str
    """A digest of the input and the settings."""
    start: str | None = None
    """The folder of the run whose centres this one starts from."""
    steps: dict[str, str] = field(default_factory=dict)
    """For each finished step, a digest of what it was made from."""
    outputs: list[str] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    drift: dict[str, Any] | None = None


class Ledger:
    def __init__(self, output: Location, name: str) -> None:
        self.output, self._name = output, name
        self._file = output / _FILE
        state: Any = self._file.read_json() if self._file.exists() else {"pipeline": name, "runs": []}
        try:
            require_known_version(self._file, state, FORMAT_VERSION)
            owner, self.runs = state["pipeline"], [Run(**run) for run in state["runs"]]
            is_sound = all(_RUN_FOLDER.fullmatch(run.folder) for run in self.runs)
        except (AttributeError, KeyError, TypeError):
            is_sound = False
        if not is_sound:
            raise InputError(
                f"{self._file} is not a pipeline's state. Restore it, or remove it to start afresh."
            )
        if owner != name:
            raise InputError(
                f"{output} belongs to the pipeline {owner!r}. Choose another output, or add "
                f"`name: {owner}` if this is the same pipeline."
            )
        self.ingested: str | None = state.get("ingested")
        self.open_record: str | None = state.get("open_record")

    def save(self) -> None:
        self._file.write_json(
            {
                "format_version": FORMAT_VERSION,
                "pipeline": self._name,
                "ingested": self.ingested,
                "open_record": self.open_record,
                "runs": [asdict(run) for run in self.runs],
            }
        )

    def place(self, folder: str, name: str) -> Location:
        return self.output / folder / name if folder else self.output / name

    def new_dated_folder(self) -> str:
        """Numbers only rise within a day, even when earlier runs have been removed."""
        today = date.today().isoformat()
        used = [int(run.folder.partition("_")[2] or 1) for run in self.runs if run.folder.startswith(today)]
        numbers = itertools.count(max(used, default=0) + 1)
        names = (f"{today}_{number}" if number > 1 else today for number in numbers)
        return next(name for name in names if not (self.output / name).exists())

    def remove(self, run: Run, listener: Listener) -> None:
        """Delete what a dated run wrote. Anything that somebody else put there stays."""
        result = self.place(run.folder, RESULT)
        if result.sibling(SUFFIX).exists():
            with suppress(InputError), claim(result, "result", []):
                pass
        self.remove_outputs(run.folder, {RESULT, *run.outputs}, listener)
        if self.output.is_local:
            with suppress(OSError):
                os.rmdir((self.output / run.folder).url)
        self.runs.remove(run)
        self.save()

    def remove_outputs(self, folder: str, names: Iterable[str], listener: Listener) -> None:
        for name in _OWNERSHIP.keys() & set(names):
            place = self.place(folder, name)
            try:
                _OWNERSHIP[name](place)
            except InputError:
                listener(
                    Notice(f"Leaving {place}, which has been changed since it was written.", warning=True)
                )
            else:
                _remove_header_last(place)


def _remove_header_last(place: Location) -> None:
    """A store whose removal is cut short is then still known as ours."""
    if not os.path.islink(place.url):
        for name in set(place.children()) - {"zarr.json", MANIFEST}:
            (place / name).remove()
    place.remove()
