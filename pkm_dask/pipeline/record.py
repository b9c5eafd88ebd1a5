"""The JSON file that each firing of a pipeline leaves behind, whatever its outcome."""

import platform
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from pkm_dask import __version__
from pkm_dask.errors import OutputBusyError, RejectedError, message_of
from pkm_dask.events import Event, Notice
from pkm_dask.pipeline.loading import Pipeline
from pkm_dask.store.location import Location
from pkm_dask.store.urls import without_secrets

FORMAT_VERSION = 1
FOLDER, _LATEST = "records", "latest.json"
_MOST_WARNINGS = 100
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "zarr")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _scrubbed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_scrubbed(item) for item in value]
    return without_secrets(value) if isinstance(value, str) else value


def write_latest(output: Location, content: dict[str, Any]) -> None:
    (output / FOLDER / _LATEST).write_json(content)


def write_record(output: Location, content: dict[str, Any]) -> None:
    (output / FOLDER / content["record"].rpartition("/")[2]).write_json(content)


class Record:
    def __init__(self, pipeline: Pipeline) -> None:
        self._began, self.publishes = time.monotonic(), False
        self._folder = Location.of(pipeline.spec.output) / FOLDER
        self.name = f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{uuid.uuid4().hex[:4]}.json"
        # Parameters are recorded only where they are used: alone, a password cannot be told from a name.
        settings = pipeline.spec.model_dump(exclude={"name", "parameters", "schedule"})
        self.content: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "pipeline": pipeline.spec.name,
            "file": str(pipeline.file),
            "record": str(self._folder / self.name),
            "outcome": "running",
            "started": _now(),
            "host": platform.node(),
            "settings": settings | {"cluster": vars(pipeline.job.cluster)},
            "versions": {
                "pkm-dask": __version__,
                "python": platform.python_version(),
                **{name: version(name) for name in _LIBRARIES},
            },
            "steps": {},
            "warnings": [],
        }

    def hear(self, event: Event) -> None:
        warnings = self.content["warnings"]
        if isinstance(event, Notice) and event.warning and event.text not in warnings:
            warnings[:] = [*warnings, event.text][:_MOST_WARNINGS]

    @property
    def shown(self) -> dict[str, Any]:
        return _scrubbed(self.content)

    def save(self) -> dict[str, Any]:
        (self._folder / self.name).write_json(content := self.shown)
        return content

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        entry: dict[str, Any] = {"outcome": "running"}
        self.content["steps"][name], began = entry, time.monotonic()
        self.save()
        try:
            yield
            entry["outcome"] = "done"
        except BaseException as error:
            entry["outcome"] = _outcome_of(error)
            raise
        finally:
            entry["seconds"] = round(time.monotonic() - began, 3)

    def skip(self, name: str) -> None:
        self.content["steps"][name] = {"outcome": "skipped", "seconds": 0.0}

    def as_success(self) -> dict[str, Any]:
        """As it would be if the firing ended now."""
        did_work = self.publishes or any(step["outcome"] == "done" for step in self.content["steps"].values())
        return self.shown | self._ending("done" if did_work else "skipped")

    def succeed(self) -> dict[str, Any]:
        self.content = self.as_success()
        content = self.save()
        if "outputs" in content:
            (self._folder / _LATEST).write_json(content)
        return content

    def fail(self, error: BaseException) -> None:
        message = message_of(error) if isinstance(error, Exception) else None
        self.content |= self._ending(_outcome_of(error)) | {"error": message}
        self.save()

    def close_killed(self, name: str) -> None:
        """The record of a firing that was killed still says that it is running."""
        place = self._folder / name.rpartition("/")[2]
        content = place.read_json()
        if isinstance(content, dict) and content.get("outcome") == "running":
            for part in (content, *content["steps"].values()):
                if part["outcome"] == "running":
                    part["outcome"] = "interrupted"
            place.write_json(content)

    def _ending(self, outcome: str) -> dict[str, Any]:
        return {"outcome": outcome, "finished": _now(), "seconds": round(time.monotonic() - self._began, 3)}


def _outcome_of(error: BaseException) -> str:
    if isinstance(error, OutputBusyError | RejectedError):
        return "busy" if isinstance(error, OutputBusyError) else "rejected"
    return "failed" if isinstance(error, Exception) else "interrupted"
