"""Run benchmarks one after another, and rewrite their tables in the docs.

    python benchmarks/bench.py WORKLOADS DATA [--only NAME ...]

This is `make bench`. It has no option that changes what is measured, since the docs state that. Each
benchmark's own script has such options, and only prints.
"""

import argparse
import os
import subprocess
import sys
import textwrap
import time
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError
from pathlib import Path
from typing import Any

import doc_tables
import machine
import quality
import speed
import storage
import workloads
from harness import Targets
from pages import Block, MarkerError

ROOT = Path(__file__).resolve().parents[1]
HEADLINE = ("storage", "quality", "speed")


@dataclass(frozen=True)
class Benchmark:
    measure: Callable[[Targets], Any]
    tabulate: Callable[[Any], str]
    block: Block
    libraries: tuple[str, ...]
    workloads: Iterable[str] = ()
    plot: Callable[[Any], None] | None = None


def readme_block(root: Path) -> Block:
    return Block(root / "README.md", "headline")


def all_benchmarks(root: Path, folder: Path, data: Path) -> dict[str, Benchmark]:
    """The benchmarks that write to the docs under `root`, and read the workloads in `folder`."""
    block = partial(Block, root / "docs" / "reference" / "performance.md")
    in_memory = [rows for rows, _, _ in speed.WORKLOADS.values()]
    return {
        "storage": Benchmark(
            partial(storage.compare, folder),
            doc_tables.from_storage,
            block("storage"),
            ("dask", "scikit-learn", "dask-ml"),
            storage.NAMES,
        ),
        "quality": Benchmark(
            partial(quality.compare, data),
            doc_tables.error,
            block("quality"),
            ("scikit-learn", "faiss-cpu", "bkmeans"),
        ),
        "speed": Benchmark(
            partial(speed.compare, folder, speed.HEADLINE),
            doc_tables.in_memory,
            block("speed"),
            ("scikit-learn", "faiss-cpu", "superkmeans", "pylance"),
            in_memory,
            partial(speed.draw, path=root / "docs" / "images" / "speed.png"),
        ),
        "speed-long": Benchmark(
            partial(speed.compare, folder, speed.LONG),
            doc_tables.in_memory,
            block("speed-long"),
            ("dask", "dask-ml", "scikit-learn-intelex"),
            in_memory,
        ),
    }


def make_workloads(benchmarks: Iterable[Benchmark], folder: Path, data: Path) -> None:
    if names := dict.fromkeys(name for each in benchmarks for name in each.workloads):
        # Not in this process, whose peak memory its children would inherit as their own.
        command = [sys.executable, workloads.__file__, folder, "--data", data, "--only", *names]
        if subprocess.run(command).returncode:
            raise SystemExit("A workload could not be made, so nothing was measured.")
        # Writing them out would otherwise slow the first timings.
        os.sync()


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False)


def run_one(benchmark: Benchmark, targets: Targets) -> Any:
    """Measure, and rewrite the table with its machine and any missed targets."""
    results = benchmark.measure(targets)
    parts = [benchmark.tabulate(results), _paragraph(machine.describe(benchmark.libraries))]
    if targets.missed:
        parts.append(_paragraph(f"**Missed targets:** {'; '.join(targets.missed)}."))
    if benchmark.plot:
        benchmark.plot(results)
    benchmark.block.rewrite("\n\n".join(parts))
    return results


def run(benchmarks: dict[str, Benchmark], readme: Block) -> int:
    """Run them all, whatever one misses or raises. Returns the exit status."""
    results, endings, status = {}, [], 0
    for name, benchmark in benchmarks.items():
        print(f"\n## {name}", flush=True)
        targets, start = Targets(), time.perf_counter()
        try:
            results[name] = run_one(benchmark, targets)
            ending = f"rewrote its table in {benchmark.block.page.name}"
        except (Exception, SystemExit):
            traceback.print_exc()
            ending, status = "FAILED with the error above, and its table is unchanged", 1
        status |= targets.report()
        endings.append(f"{name}: {(time.perf_counter() - start) / 60:.1f} min, {ending}")
        endings += [f"  MISSED {text}" for text in targets.missed]
    if results.keys() >= set(HEADLINE):
        table = doc_tables.headline(*(results[name] for name in HEADLINE))
        readme.rewrite(f"{table}\n\n{_paragraph(machine.describe(('scikit-learn', 'faiss-cpu', 'dask-ml')))}")
        endings.append(f"Rewrote the table in {readme.page.name}.")
    else:
        endings.append(f"{readme.page.name} keeps the figures of the last whole run of `make bench`.")
    if results:
        endings.append("Check that the prose around the new tables still says who wins and who loses.")
    print("\n## Summary\n", *endings, sep="\n")
    return status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*HEADLINE, "speed-long"], default=HEADLINE)
    arguments, readme = parser.parse_args(), readme_block(ROOT)
    known = all_benchmarks(ROOT, arguments.workloads, arguments.data)
    chosen = {name: known[name] for name in arguments.only}
    # What would fail after an hour should fail now.
    try:
        readme.check()
        for benchmark in chosen.values():
            benchmark.block.check()
            machine.describe(benchmark.libraries)
    except MarkerError as error:
        raise SystemExit(error) from None
    except PackageNotFoundError as error:
        raise SystemExit(
            f"{error.name} is not installed. The peers come with: pip install '.[bench]'"
        ) from None
    make_workloads(chosen.values(), arguments.workloads, arguments.data)
    return run(chosen, readme)


if __name__ == "__main__":
    sys.exit(main())
