"""The command on data beyond the workers' memory, and what more workers gain.

    python benchmarks/scale.py WORKLOADS [--only CASE ...] [--folder DIR] [--plot FILE]

benchmarks/workloads.py makes WORKLOADS. It needs 20 GiB of free disk, and 12 GiB of memory.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import workers
import zarr
from commands import LIMITED, PKM, Run, fit
from harness import Targets, print_row, print_table, timed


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


def show(name: str, run: Run) -> None:
    print_row(
        name, f"{run.seconds:.0f}", run.summary["n_iter"], f"{run.driver_mib:.0f}", f"{run.worker_mib:.0f}"
    )


def limited_fit(name: str, targets: Targets, source: Path, k: int, *flags: object) -> Run:
    run = fit(source, k, *LIMITED, *flags)
    shutil.rmtree(source)
    show(name, run)
    targets.at_most(f"{name}: driver, MiB", run.driver_mib, 400)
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
    flat = write_blobs(folder / "rows.zarr", 250_000, 2, 6000, 300)
    limited_fit("250,000 x 2, K = 6,000", targets, flat, 6000)
    source = write_blobs(folder / "rows.zarr", 2_000_000, 64, 4096, spread=0.5)
    few, many = (fit(source, k, *LIMITED) for k in (1024, 16384))
    shutil.rmtree(source)
    for k, run in {1024: few, 16384: many}.items():
        show(f"2,000,000 x 64, K = {k:,}", run)
    targets.at_most("K = 16,384: worker restarts", many.n_worker_processes - 2, 0)
    targets.at_most("sixteen times the clusters, labelling included: time", many.seconds / few.seconds, 6)


def two_workers(folder: Path, targets: Targets) -> None:
    source = write_blobs(folder / "rows.zarr", 2**22, 64, 1024, spread=0.5)
    one, two = (
        fit(source, 512, "--workers", count, "--no-probabilities", "--max-iter", 20) for count in (1, 2)
    )
    shutil.rmtree(source)
    for name, run in {"one worker": one, "two workers": two}.items():
        show(f"1 GiB in memory, K = 512, {name}", run)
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
    np.savetxt(source := folder / "rows.csv", np.random.default_rng(0).random((150, 4)), delimiter=",")
    for flags in ((), ("--workers", "2")):
        command = [*PKM, "fit", source, "-k", "3", "-o", folder / "small.zarr", *flags]
        runs = [timed(partial(subprocess.run, command, capture_output=True, check=True))[0] for _ in range(5)]
        print_row(" ".join(["150 x 4, K = 3", *flags]), f"{np.median(runs):.1f}", "", "", "")


CASES = {case.__name__: case for case in (large, soft, many_clusters, two_workers, start_up)}
ON_WORKLOADS = ("against_threads", "estimate")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *ON_WORKLOADS], default=[*CASES, *ON_WORKLOADS])
    parser.add_argument("--plot", type=Path, help="of the estimate")
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        # Compile first: that takes memory and time, once for each installation.
        tiny = write_blobs(Path(folder, "tiny.zarr"), 500, 4, 3)
        fit(tiny, 5, "--workers", 1)
        print_table(["case", "seconds", "iterations", "driver's peak, MiB", "a worker's peak, MiB"])
        for name in filter(CASES.__contains__, arguments.only):
            CASES[name](Path(folder), targets)
    if "against_threads" in arguments.only:
        workers.against_threads(arguments.workloads, targets)
    if "estimate" in arguments.only:
        workers.estimate(arguments.workloads, targets, arguments.plot)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
