"""The command on data beyond the workers' memory, and on one worker against two.

    python benchmarks/scale.py [--only CASE ...] [--folder DIR]

It needs 20 GiB of free disk.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import zarr
from harness import Targets, print_row, print_table, timed

PKM = [sys.executable, "-m", "pkm_dask"]
LIMITED = ("--workers", 2, "--memory-limit", "1GiB")
MIB = 2**20


def write_blobs(path: Path, n_rows: int, n_features: int, n_clusters: int, spread: float = 1.0) -> Path:
    """A plain Zarr array of Gaussian clusters, in uncompressed chunks of about 8 MiB."""
    rng, chunk = np.random.default_rng(0), min(2**21 // n_features, 2**15)
    centers = rng.normal(0, spread, (n_clusters, n_features)).astype("f4")
    array = zarr.create_array(
        path, shape=(n_rows, n_features), chunks=(chunk, n_features), dtype="f4", compressors=None
    )
    noise = rng.standard_normal((64 * chunk, n_features), "f4")
    for start in range(0, n_rows, chunk):
        size, offset = min(chunk, n_rows - start), rng.integers(63 * chunk)
        array[start : start + size] = (
            centers[rng.integers(n_clusters, size=size)] + noise[offset : offset + size]
        )
    return path


@dataclass
class Run:
    seconds: float
    driver_mib: float
    worker_mib: float
    n_worker_processes: int
    summary: dict


def peak_bytes(process: psutil.Process) -> int:
    """The kernel's high-water mark where there is one, so that no peak falls between two looks."""
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return process.memory_info().rss
    return 1024 * sum(
        int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")
    )


def fit(source: Path, k: int, *flags: object) -> Run:
    output, peaks, start = source.with_name("out.zarr"), Counter(), time.perf_counter()
    command = [*PKM, "fit", *map(str, (source, "-k", k, "-o", output, *flags)), "--json"]
    with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile("w+") as progress:
        driver = psutil.Popen(command, stdout=printed, stderr=progress)
        while driver.poll() is None:
            with suppress(psutil.Error, OSError):
                for process in (
                    driver,
                    *(child for child in driver.children() if "spawn_main" in str(child.cmdline())),
                ):
                    peaks[process.pid] = max(peaks[process.pid], peak_bytes(process))
            time.sleep(0.25)
        seconds = time.perf_counter() - start
        if driver.returncode:
            progress.seek(0)
            raise SystemExit(progress.read())
        printed.seek(0)
        summary = json.load(printed)
    shutil.rmtree(output)
    driver_peak = peaks.pop(driver.pid)
    return Run(seconds, driver_peak / MIB, max(peaks.values()) / MIB, len(peaks), summary)


def limited_fit(name: str, targets: Targets, source: Path, k: int, *flags: object) -> Run:
    run = fit(source, k, *LIMITED, *flags)
    shutil.rmtree(source)
    print_row(
        name, f"{run.seconds:.0f}", run.summary["n_iter"], f"{run.driver_mib:.0f}", f"{run.worker_mib:.0f}"
    )
    targets.at_most(f"{name}: driver, MiB", run.driver_mib, 600)
    targets.at_most(f"{name}: worker restarts", run.n_worker_processes - 2, 0)
    return run


def large(folder: Path, targets: Targets) -> None:
    tenth, whole = (
        limited_fit(
            f"{size:g} GiB, D = 64, K = 16",
            targets,
            write_blobs(folder / "rows.zarr", int(size * 2**22), 64, 16),
            16,
        )
        for size in (0.8, 8)
    )
    targets.at_most("ten times the rows: time", whole.seconds / tenth.seconds, 11)
    targets.at_most("ten times the rows: a worker's memory", whole.worker_mib / tenth.worker_mib, 1.1)
    targets.at_most("ten times the rows: the driver's memory", whole.driver_mib / tenth.driver_mib, 1.1)


def soft(folder: Path, targets: Targets) -> None:
    source = write_blobs(folder / "rows.zarr", 4_400_000, 8, 128, spread=10)
    limited_fit("--init random, P of 2.1 GiB, K = 128", targets, source, 128, "--init", "random")


def many_clusters(folder: Path, targets: Targets) -> None:
    limited_fit(
        "250,000 x 2, K = 6,000", targets, write_blobs(folder / "rows.zarr", 250_000, 2, 6000, 300), 6000
    )


def two_workers(folder: Path, targets: Targets) -> None:
    source = write_blobs(folder / "rows.zarr", 2**22, 64, 1024, spread=0.5)
    one, two = (
        fit(source, 512, "--workers", count, "--no-probabilities", "--max-iter", 20) for count in (1, 2)
    )
    shutil.rmtree(source)
    for name, run in {"one worker": one, "two workers": two}.items():
        cells = (
            f"{run.seconds:.0f}",
            run.summary["n_iter"],
            f"{run.driver_mib:.0f}",
            f"{run.worker_mib:.0f}",
        )
        print_row(f"1 GiB in memory, K = 512, {name}", *cells)
    targets.at_least(
        f"two workers against one (plain products: {core_scaling():.2f})", one.seconds / two.seconds, 1.7
    )


def core_scaling() -> float:
    """What two processes gain over one on this machine when they share nothing."""
    work = (
        "import numpy, threadpoolctl; threadpoolctl.threadpool_limits(1); a = numpy.ones((500, 500))\n"
        "for _ in range(800): a @ a"
    )

    def at_once(count: int) -> None:
        for process in [subprocess.Popen([sys.executable, "-c", work]) for _ in range(count)]:
            process.wait()

    return 2 * timed(at_once, 1)[0] / timed(at_once, 2)[0]


def start_up(folder: Path, targets: Targets) -> None:
    runs = [
        timed(lambda: subprocess.run([*PKM, "--help"], capture_output=True, check=True))[0] for _ in range(7)
    ]
    targets.at_most("pkm --help, s", float(np.median(runs)), 0.5)


CASES = {case.__name__: case for case in (large, soft, many_clusters, two_workers, start_up)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        # Compile first: that takes memory and time, once for each installation.
        tiny = write_blobs(Path(folder, "tiny.zarr"), 500, 4, 3)
        fit(tiny, 5, "--workers", 1)
        print_table(["case", "seconds", "iterations", "driver's peak, MiB", "a worker's peak, MiB"])
        for name in arguments.only:
            CASES[name](Path(folder), targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
