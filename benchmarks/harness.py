"""What the benchmarks share. Nothing heavy is imported here, so that a new process starts clean."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Outcome = tuple[float, float | None]
"""Seconds, and the SSE if the fit ended within the limit."""


def excess(outcome: Outcome, ours: Outcome) -> float:
    return 100 * (outcome[1] / ours[1] - 1)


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


def _row(cells: Sequence[Any]) -> str:
    return "|" + "".join(f" {cell} |" if cell != "" else " |" for cell in cells)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table in Markdown, as the docs show it."""
    return "\n".join(map(_row, (header, ["---"] * len(header), *rows)))


def print_row(*cells: Any) -> None:
    print(_row(cells), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]] = ()) -> None:
    print(f"\n{table(header, rows)}", flush=True)


class Targets:
    """A benchmark's exit status says whether it met them all."""

    def __init__(self) -> None:
        self.lines: list[tuple[bool, str]] = []

    def at_most(self, name: str, value: float, limit: float) -> None:
        self.lines.append((value <= limit, f"{name}: {value:.4g} (at most {limit:g})"))

    def at_least(self, name: str, value: float, limit: float) -> None:
        self.lines.append((value >= limit, f"{name}: {value:.4g} (at least {limit:g})"))

    @property
    def missed(self) -> list[str]:
        return [text for met, text in self.lines if not met]

    def report(self) -> int:
        print()
        for met, text in self.lines:
            print("met   " if met else "MISSED", text)
        return int(bool(self.missed))
