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
from pkm_dask.errors import OutputBusyError, message_of
from pkm_dask.pipeline.ledger import FORMAT_VERSION
from pkm_dask.pipeline.loading import Pipeline
from pkm_dask.store.location import Location
from pkm_dask.store.urls import without_secrets

_FOLDER, _LATEST = "records", "latest.json"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "zarr")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _scrubbed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_scrubbed(item) for item in value]
    return without_secrets(value) if isinstance(value, str) else value


class Record:
    def __init__(self, pipeline: Pipeline) -> None:
        self._began = time.monotonic()
        self._folder = Location.of(pipeline.spec.output) / _FOLDER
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
        }

    def save(self) -> dict[str, Any]:
        content = _scrubbed(self.content)
        (self._folder / self.name).write_json(content)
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

    def succeed(self, **findings: Any) -> dict[str, Any]:
        did_work = any(step["outcome"] == "done" for step in self.content["steps"].values())
        content = self._close("done" if did_work else "skipped", **findings)
        (self._folder / _LATEST).write_json(content)
        return content

    def fail(self, error: BaseException) -> None:
        self._close(_outcome_of(error), error=message_of(error) if isinstance(error, Exception) else None)

    def close_killed(self, name: str) -> None:
        """The record of a firing that was killed still says that it is running."""
        place = self._folder / name.rpartition("/")[2]
        content = place.read_json()
        if isinstance(content, dict) and content.get("outcome") == "running":
            for part in (content, *content["steps"].values()):
                if part["outcome"] == "running":
                    part["outcome"] = "interrupted"
            place.write_json(content)

    def _close(self, outcome: str, **findings: Any) -> dict[str, Any]:
        seconds = round(time.monotonic() - self._began, 3)
        self.content |= {"outcome": outcome, "finished": _now(), "seconds": seconds, **findings}
        return self.save()


def _outcome_of(error: BaseException) -> str:
    if isinstance(error, OutputBusyError):
        return "busy"
    return "failed" if isinstance(error, Exception) else "interrupted"
