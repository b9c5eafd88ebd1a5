"""The memory of an export by cluster with its vectors, and how much of it DuckDB reads for one cluster.

    python benchmarks/export.py [--gibibytes 4] [--clusters 1024 8192] [--features 256] [--folder DIR]

The two numbers of clusters give the two layouts. A tenth of the rows lie in one tight cluster. DuckDB's
reading is as the operating system counts it, which needs Linux.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from commands import MIB, PKM, peak_bytes
from harness import Targets, in_new_process, print_row, print_table

MOST_MEBIBYTES = 1536
MOST_PERCENT_READ = 2
LABEL = 7


def write_inputs(folder: Path, n_rows: int, n_features: int, ks: list[int]) -> None:
    """The rows, and for each K a model whose centres are some of them."""
    import numpy as np

    from pkm_dask import PKMeans

    rng = np.random.default_rng(0)
    rows = np.lib.format.open_memmap(folder / "rows.npy", "w+", "f4", (n_rows, n_features))
    for start in range(0, n_rows, 2**16):
        block = rows[start : start + 2**16]
        block[:] = rng.standard_normal(block.shape, "f4")
        block[::10] += 10
    rows.flush()
    for k in ks:
        centers = np.array([rows[0], *rows[1 : 10 * k : 10][: k - 1]])
        PKMeans(k, init=centers, effort="fast").fit(centers).save(folder / f"model-{k}.zarr")


def export(result: Path, output: Path) -> tuple[float, float]:
    """Seconds, and peak resident MiB."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*PKM, "export", result, "--by-cluster", "--vectors", "-o", output], stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            peak = max(peak, peak_bytes(process))
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - start, peak / MIB


def read_one_cluster(folder: Path, result: Path) -> int:
    """The bytes that DuckDB reads. The vectors must be the input's, in the order of their distances."""
    import duckdb
    import numpy as np
    import xarray

    query = f"select vector from read_parquet('{result.with_suffix('')}/**/*.parquet') where label = {LABEL}"
    connection, process = duckdb.connect(), psutil.Process()
    before = process.io_counters().read_chars
    found = connection.execute(query).fetchall()
    n_bytes = process.io_counters().read_chars - before
    stored = xarray.open_zarr(result)
    members = np.flatnonzero(stored.labels.values == LABEL)
    ranked = members[np.argsort(stored.distance.values[members], kind="stable")]
    np.testing.assert_array_equal([row[0] for row in found], np.load(folder / "rows.npy", "r")[ranked])
    return n_bytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gibibytes", type=float, default=4)
    parser.add_argument("--clusters", type=int, nargs="+", default=[1024, 8192])
    parser.add_argument("--features", type=int, default=256)
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, targets = parser.parse_args(), Targets()

    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder, n_rows = Path(name), int(arguments.gibibytes * 2**30) // (4 * arguments.features)
        in_new_process(write_inputs, folder, n_rows, arguments.features, arguments.clusters)
        print_table(["K", "Files", "Seconds", "Peak MiB", "MiB written", "MiB read for one cluster"])
        for k in arguments.clusters:
            result, output = folder / f"k{k}.zarr", folder / f"k{k}"
            predict = ["predict", folder / f"model-{k}.zarr", folder / "rows.npy", "--no-probabilities"]
            subprocess.run([*PKM, *predict, "-o", result], check=True, capture_output=True)
            seconds, peak = export(result, output)
            sizes = [file.stat().st_size for file in output.rglob("*.parquet")]
            read = in_new_process(read_one_cluster, folder, result)
            shutil.rmtree(output)
            print_row(
                k, len(sizes), *(f"{each:,.1f}" for each in (seconds, peak, sum(sizes) / MIB, read / MIB))
            )
            targets.at_most(f"K = {k}, peak MiB", peak, MOST_MEBIBYTES)
            targets.at_most(f"K = {k}, % read for one cluster", 100 * read / sum(sizes), MOST_PERCENT_READ)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
