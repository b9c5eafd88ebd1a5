"""What the benchmarks share. Nothing heavy is imported here, so that a new process starts clean."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def spread(values: Sequence[float], form: str) -> str:
    """The median, and the range if there is one."""
    middle, low, high = (format(each(values), form) for each in (statistics.median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]] = ()) -> None:
    """In Markdown, as the docs show it."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print_row(*row)


class Targets:
    """A benchmark's exit status says whether it met them all."""

    def __init__(self) -> None:
        self.lines: list[tuple[bool, str]] = []

    def at_most(self, name: str, value: float, limit: float) -> None:
        self.lines.append((value <= limit, f"{name}: {value:.4g} (at most {limit:g})"))

    def at_least(self, name: str, value: float, limit: float) -> None:
        self.lines.append((value >= limit, f"{name}: {value:.4g} (at least {limit:g})"))

    def report(self) -> int:
        print()
        for met, text in self.lines:
            print("met   " if met else "MISSED", text)
        return int(not all(met for met, _ in self.lines))
