"""Time the ingest of a large CSV against pyarrow.csv streaming it alone.

    python benchmarks/ingest.py [--gigabytes 2] [--shape floats|eeg] [--repeats 2] [--folder DIR]

Each contender runs in a process of its own, with the file in the page cache.
"""

import argparse
import os
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

from harness import in_new_process

MOST_TIME_RATIO = 2
MOST_MEBIBYTES = 1024


def write_csv(path: Path, shape: str, size: float) -> None:
    """One seeded block of rows, repeated."""
    import numpy as np
    import pandas as pd

    rng, n_rows = np.random.default_rng(0), 20_000
    if shape == "floats":
        frame = pd.DataFrame(rng.normal(size=(n_rows, 32)).round(6)).add_prefix("f")
    else:
        frame = pd.DataFrame(rng.normal(0, 160, (n_rows, 178)).astype(int)).add_prefix("f")
    frame.insert(0, "id", [f"row-{index}" for index in range(n_rows)])
    frame["label"] = rng.integers(5, size=n_rows)
    ending = "\r\n" if shape == "eeg" else "\n"
    header, block = frame.to_csv(index=False, lineterminator=ending).encode().split(b"\n", 1)
    with path.open("wb") as stream:
        stream.write(header + b"\n")
        while stream.tell() < size:
            stream.write(block)


def stream_with_pyarrow(path: Path) -> int:
    import pyarrow.csv

    return sum(batch.num_rows for batch in pyarrow.csv.open_csv(path))


def ingest_with_pkm(path: Path) -> int:
    from pkm_dask.engine.executor import ThreadExecutor
    from pkm_dask.events import ignore
    from pkm_dask.readers.api import ingest
    from pkm_dask.readers.options import ReadOptions
    from pkm_dask.store.location import Location

    store = Location.of(path.with_suffix(".zarr"))
    options = ReadOptions(label="label" if path.suffix == ".csv" else None)
    return ingest(str(path), options, store, ThreadExecutor(), ignore).n_rows


def measure(contender, path: Path) -> tuple[float, float, int]:
    """Seconds, imports included; peak resident MiB; rows."""
    start = time.perf_counter()
    n_rows = contender(path)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), n_rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--shape", choices=["floats", "eeg"], default="floats")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments = parser.parse_args()

    runs = {stream_with_pyarrow: [], ingest_with_pkm: []}
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        path = Path(folder) / "data.csv"
        in_new_process(write_csv, path, arguments.shape, arguments.gigabytes * 1e9)
        os.sync()
        for _ in range(arguments.repeats):
            for contender, results in runs.items():
                results.append(in_new_process(measure, contender, path))
            shutil.rmtree(path.with_suffix(".zarr"))
    for contender, results in runs.items():
        times = ", ".join(f"{seconds:.1f}" for seconds, _, _ in results)
        peak = max(run[1] for run in results)
        print(f"{contender.__name__}: {times} s, {peak:.0f} MiB, {results[0][2]:,} rows")
    ratio = min(runs[ingest_with_pkm])[0] / min(runs[stream_with_pyarrow])[0]
    print(f"ratio of the best times: {ratio:.2f} (target: at most {MOST_TIME_RATIO})")
    peak = max(run[1] for run in runs[ingest_with_pkm])
    has_all_rows = len({run[2] for results in runs.values() for run in results}) == 1
    return 0 if ratio <= MOST_TIME_RATIO and peak < MOST_MEBIBYTES and has_all_rows else 1


if __name__ == "__main__":
    sys.exit(main())
