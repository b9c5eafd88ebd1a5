"""The whole command in a process of its own, with the memory and the reading of its processes."""

import json
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

PKM = [sys.executable, "-m", "pkm_dask"]
LIMITED = ("--workers", 2, "--memory-limit", "1GiB")
MIB = 2**20


@dataclass
class Run:
    seconds: float
    driver_mib: float
    worker_mib: float
    n_worker_processes: int
    summary: dict
    bytes_read: int
    """From any file, by the driver and its workers, as Linux counts them."""
    centers: Any


def peak_bytes(process: psutil.Process) -> int:
    """The kernel's high-water mark where there is one, so that no peak falls between two looks."""
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return process.memory_info().rss
    return 1024 * sum(
        int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")
    )


def _bytes_read() -> int:
    """By this process, and by all those below it that have ended and been waited for."""
    return getattr(psutil.Process().io_counters(), "read_chars", 0)


def fit(source: Path, k: int, *flags: object, keeps_result: bool = False) -> Run:
    """The result is out.zarr, beside the source."""
    import zarr

    output, peaks, start = source.with_name("out.zarr"), Counter(), time.perf_counter()
    command = [*PKM, "fit", *map(str, (source, "-k", k, "-o", output, *flags)), "--json"]
    with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile("w+") as progress:
        driver = psutil.Popen(command, stdout=printed, stderr=progress)
        before = _bytes_read()
        while driver.poll() is None:
            with suppress(psutil.Error, OSError):
                for process in (
                    driver,
                    *(child for child in driver.children() if "spawn_main" in str(child.cmdline())),
                ):
                    peaks[process.pid] = max(peaks[process.pid], peak_bytes(process))
            time.sleep(0.25)
            # So that our own looks are left out.
            before = _bytes_read()
        seconds, read = time.perf_counter() - start, _bytes_read() - before
        if driver.returncode:
            progress.seek(0)
            raise SystemExit(progress.read())
        printed.seek(0)
        summary = json.load(printed)
    centers = zarr.open_array(output / "centers", mode="r")[:]
    if not keeps_result:
        shutil.rmtree(output)
    driver_peak = peaks.pop(driver.pid)
    return Run(seconds, driver_peak / MIB, max(peaks.values()) / MIB, len(peaks), summary, read, centers)
