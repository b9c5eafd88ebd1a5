"""Time the ingest of each format against its own library's read, and compare its memory at two sizes.

    python benchmarks/formats.py [--only a.jsonl ...] [--repeats 3] [--folder DIR]

Each run has a process of its own, with the file in the page cache and imports included.
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from format_files import CASES, Case
from harness import Targets, in_new_process, print_row, print_table, spread
from ingest import ingest_with_pkm, measure

MOST_TIME_RATIO = 1.5
MOST_MEMORY_RATIO = 1.2


def ingest_once(path: Path) -> tuple[float, float, int]:
    found = in_new_process(measure, ingest_with_pkm, path)
    shutil.rmtree(path.with_suffix(".zarr"))
    return found


def compare(case: Case, name: str, repeats: int, parent: str | None, targets: Targets) -> None:
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        small, large = Path(folder, f"small-{name}"), Path(folder, name)
        in_new_process(case.write, small, case.n_blocks)
        in_new_process(case.write, large, 10 * case.n_blocks)
        os.sync()
        size = sum(file.stat().st_size for file in (large, *large.rglob("*")) if file.is_file())
        runs = [
            (in_new_process(measure, case.read, large), ingest_once(large), ingest_once(small))
            for _ in range(repeats)
        ]
    theirs, ours, ours_small = (list(zip(*each, strict=True)) for each in zip(*runs, strict=True))
    if ours[2] != theirs[2]:
        sys.exit(f"{name}: the library read {theirs[2]} rows, and the ingest {ours[2]}")
    ratio = statistics.median(ours[0]) / statistics.median(theirs[0])
    peaks = [statistics.median(each[1]) for each in (ours_small, ours, theirs)]
    print_row(
        case.title, f"{size / 1e9:.1f}", spread(theirs[0], ".1f"), spread(ours[0], ".1f"), f"{ratio:.2f}",
        *(f"{peak:,.0f}" for peak in peaks),
    )  # fmt: skip
    targets.at_most(f"{name}, time over the library's", ratio, MOST_TIME_RATIO)
    if case.streams:
        targets.at_most(f"{name}, memory at ten times the size", peaks[1] / peaks[0], MOST_MEMORY_RATIO)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, targets = parser.parse_args(), Targets()
    print_table(["Format", "GB", "Library, s", "Ingest, s", "Ratio", "MiB at a tenth", "MiB", "Library, MiB"])
    for name in arguments.only:
        compare(CASES[name], name, arguments.repeats, arguments.folder, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
