"""Fits with very many clusters on two small workers, and their peaks beside what ``--dry-run`` said.

    python benchmarks/memory.py [--only many wide] [--scale 1] [--memory-limit 2GiB] [--folder DIR]

The rows are Gaussian round 1,000 topics. `--scale` multiplies both the rows and the clusters. At full size a
fit takes up to half an hour, 5 GiB of memory and 8 GiB of disk.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from commands import MIB, PKM, fit
from harness import Targets, in_new_process, print_row, print_table

# Rows, features and clusters.
SHAPES = {"many": (2_000_000, 128, 100_000), "wide": (1_000_000, 768, 20_000)}
N_WORKERS, N_TOPICS, N_CHECKED = 2, 1000, 500


def write_rows(path: Path, n_rows: int, n_features: int) -> None:
    import numpy as np

    rng = np.random.default_rng(0)
    topics = rng.standard_normal((N_TOPICS, n_features), "f4")
    rows = np.lib.format.open_memmap(path, "w+", "f4", (n_rows, n_features))
    for start in range(0, n_rows, 2**14):
        block = rows[start : start + 2**14]
        block[:] = topics[rng.integers(N_TOPICS, size=len(block))] + rng.standard_normal(block.shape, "f4")
    rows.flush()


def count_faults(source: Path, result: Path) -> tuple[int, int]:
    """The clusters that no row has, and the sampled rows whose label is not that of the nearest centre."""
    import numpy as np
    import xarray
    from scipy.spatial.distance import cdist

    stored = xarray.open_zarr(result)
    centers, labels = stored.centers.values, stored.labels.values
    some = np.sort(np.random.default_rng(1).choice(len(labels), N_CHECKED, replace=False))
    nearest = cdist(np.load(source, "r")[some], centers, "sqeuclidean").argmin(axis=1)
    return len(centers) - len(np.unique(labels)), np.count_nonzero(nearest != labels[some])


def measure(source: Path, name: str, scale: float, limit: str, targets: Targets) -> None:
    n_rows, n_features, k = SHAPES[name]
    n_rows, k, result = int(scale * n_rows), int(scale * k), source.with_name("out.zarr")
    in_new_process(write_rows, source, n_rows, n_features)
    flags = ("--workers", str(N_WORKERS), "--memory-limit", limit, "--no-probabilities")
    command = [*PKM, "fit", source, "-k", str(k), "-o", result, *flags, "--dry-run", "--json"]
    told = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    run = fit(source, k, *flags, keeps_result=True)
    n_empty, n_wrong = in_new_process(count_faults, source, result)
    driver, worker = (told["memory"][each] / MIB for each in ("driver", "worker"))
    print_row(
        f"{n_rows:,} x {n_features}", f"{k:,}", run.summary["route"]["descent"], f"{run.seconds:.0f}",
        f"{run.summary['passes_read']} ({min(route['reads'] for route in told['routes'])})",
        f"{run.driver_mib:,.0f} ({driver:,.0f})", f"{run.worker_mib:,.0f} ({worker:,.0f})",
    )  # fmt: skip
    targets.at_most(f"{name}, the driver's peak MiB", run.driver_mib, driver)
    targets.at_most(f"{name}, a worker's peak MiB", run.worker_mib, worker)
    targets.at_most(f"{name}, workers restarted", run.n_worker_processes - N_WORKERS, 0)
    targets.at_most(f"{name}, empty clusters", n_empty, 0)
    targets.at_most(f"{name}, wrong labels of {N_CHECKED}", n_wrong, 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--memory-limit", default="2GiB")
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, targets = parser.parse_args(), Targets()

    told = ["Reads (told at least)", "Driver's MiB (told)", "Worker's MiB (told)"]
    print_table(["Input", "K", "Descent", "Seconds", *told])
    for name in arguments.only:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            measure(Path(folder, "rows.npy"), name, arguments.scale, arguments.memory_limit, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
