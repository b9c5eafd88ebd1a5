"""Dask's performance report: the task stream and profiles of a job, as one HTML file."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client, performance_report

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice

_TITLE = b"<title>Dask Performance Report</title>"


def check_performance_report(path: str) -> None:
    if "://" in path:
        raise InputError("--performance-report takes a local path, not a URL. Copy the file afterwards.")
    target = Path(path).expanduser()
    if target.is_file():
        with target.open("rb") as file:
            if _TITLE in file.read(2**12):
                return
    if target.exists():
        raise InputError(
            f"{target} exists and is not a Dask performance report. Remove it, or choose another name."
        )


@contextmanager
def recording_performance(client: Client, path: str, listener: Listener) -> Iterator[None]:
    """Nothing is written after a failure, when the scheduler may be gone."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    target.parent.mkdir(parents=True, exist_ok=True)
    report = performance_report(mode="inline")
    with client.as_current():
        report.__enter__()
    yield
    with tempfile.TemporaryDirectory(prefix=".pkm-", dir=target.parent) as folder, client.as_current():
        report.filename = os.path.join(folder, "report.html")
        report.__exit__(None, None, None)
        os.replace(report.filename, target)
    listener(Notice(f"Performance report: {target}"))
