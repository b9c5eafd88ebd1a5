"""What a subcommand prints: progress to standard error, and its outcome to standard output."""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from pkm_dask.cli import explain
from pkm_dask.errors import PKMError
from pkm_dask.events import Listener

AsJson = Annotated[
    bool, typer.Option("--json", help="Print the outcome as one JSON object.", rich_help_panel="Output")
]
_METRICS = {"dbi": "Davies-Bouldin", "nmi": "NMI", "ari": "ARI", "v_measure": "V-measure"}
_SIZES_SHOWN = 12


@contextmanager
def watching() -> Iterator[Listener]:
    """The listener for a job that runs from the command line."""
    try:
        from pkm_dask.monitor.live import LivePage
        from pkm_dask.monitor.terminal import terminal_progress

        with terminal_progress() as listener:
            yield LivePage(listener, explain)
    except KeyboardInterrupt:
        raise PKMError("Interrupted. Run the same command again to go on.") from None


def _number(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.4f}"


def _range_lines(summary: dict[str, Any]) -> Iterator[str]:
    yield f"{'k':>5} {'SSE':>14} {'Davies-Bouldin':>15} {'silhouette':>11}"
    for row in summary["k_range"]:
        mark = "  <- kept: the highest silhouette" if row["k"] == summary["n_clusters"] else ""
        dbi, silhouette = _number(row["dbi"]), _number(row["silhouette"])
        yield f"{row['k']:>5} {row['sse']:>14.7g} {dbi:>15} {silhouette:>11}{mark}"
    yield ""


def _lines(summary: dict[str, Any], written: str) -> Iterator[tuple[str, str]]:
    from pkm_dask.jobs.limits import bounds_in_words
    from pkm_dask.readers.columns import listing

    if "n_samples" in summary:
        counts = {how: summary.get(f"n_{how}") for how in ("trimmed", "dropped")}
        others = ", ".join(f"{count:,} more {how}" for how, count in counts.items() if count)
        yield "Rows", f"{summary['n_samples']:,}" + f" ({others})" * bool(others)
    if "n_features" in summary:
        yield "Features", f"{summary['n_features']:,}"
    if filled := summary.get("filled"):
        yield "Cells filled", listing(f"{count:,} in {name}" for name, count in filled.items())
    if sizes := summary.get("cluster_sizes"):
        ends = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
        listed = ", ".join(map(str, sizes)) if len(sizes) <= _SIZES_SHOWN else ends
        yield "Clusters", f"{len(sizes):,}, of {listed} rows"
    if bounds := summary.get("size_bounds"):
        weights = " to ".join(f"{each:,.10g}" for each in bounds.get("weights", ()))
        yield (
            "Size bounds",
            bounds_in_words(bounds) + f" in weight; the clusters have {weights}" * bool(weights),
        )
        for name, key in (("Held down", "held_down"), ("Held up", "held_up")):
            if bounds[key]:
                yield (
                    name,
                    f"cluster{'s' * (len(bounds[key]) > 1)} {listing(map(str, bounds[key]), _SIZES_SHOWN)}",
                )
    if "trim_radius" in summary:
        yield "Trim radius", f"{summary['trim_radius']:.6g}"
    if "n_iter" in summary:
        ending = "converged" if summary["converged"] else "not converged"
        resumed = ", resumed" if summary.get("resumed") else ""
        yield "Iterations", f"{summary['n_iter']:,} ({summary['solver']}, {ending}{resumed})"
    if "sse" in summary:
        yield "SSE", f"{summary['sse']:.10g}"
    if "space" in summary:
        yield "Measured in", summary["space"]
    for name, value in summary.get("metrics", {}).items():
        yield _METRICS[name], _number(value)
    if passes := summary.get("passes_read"):
        yield "Read", f"{summary['bytes_read'] / 2**20:,.1f} MiB in {passes:,} pass{'es' * (passes > 1)}"
    if "seconds" in summary:
        yield "Time", f"{summary['seconds']:.1f} s"
    yield written, summary["output"]


def print_summary(summary: dict[str, Any], as_json: bool, written: str = "Result") -> None:
    """`written` says what the output is."""
    if as_json:
        print(json.dumps(summary))
        return
    if "k_range" in summary:
        print(*_range_lines(summary), sep="\n")
    for name, value in _lines(summary, written):
        print(f"{name:<16}{value}")


def _route_in_words(route: dict[str, Any]) -> str:
    search = f", {route['search']} search" if route["search"] else ""
    reads = f"at least {route['reads']} read{'s' * (route['reads'] > 1)}"
    reads += ", with the rows in memory" * route["holds_rows"]
    reads += ", and often dozens, since each step takes one" * route["reads_each_step"]
    return f"{route['start']} start{search}, {route['descent']} descent; {reads}"


def _dry_run_lines(told: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield (
        "Rows",
        f"{told['n_samples']:,}" + ", counted by ingesting a copy that is not kept" * told["ingested"],
    )
    yield "Features", f"{told['n_features']:,}"
    by_k = {
        k: [*map(_route_in_words, some)]
        for k, some in itertools.groupby(told["routes"], lambda each: each["k"])
    }
    for texts, alike in itertools.groupby(by_k, by_k.__getitem__):
        first, *others = alike
        ks = f"k = {first}{f' to {others[-1]}' if others else ''}: " * (len(by_k) > 1)
        yield "Route", ks + texts[0]
        yield from (("", f"or, if the sample shows little structure: {text}") for text in texts[1:])
    useful, threads = told["useful_workers"], told["tasks_at_once"] if told["workers"] else 1
    yield (
        "Can use",
        f"up to about {useful:,} worker{'s' * (useful > 1)} of {threads} thread{'s' * (threads > 1)}",
    )
    sizes = {name: f"{-(-size // 2**20):,} MiB" for name, size in told["memory"].items() if size}
    tasks = f"{told['tasks_at_once']} task{'s' * (told['tasks_at_once'] > 1)} at once"
    if told["workers"]:
        yield "Driver", f"up to {sizes['driver']}"
        yield "Each worker", f"up to {sizes['worker']} of {sizes['limit']}, with {tasks}"
    else:
        yield "Memory", f"up to {sizes['driver']} of {sizes['limit']}, in one process with {tasks}"
    if told["shortage"]:
        yield "", "These count a first run's compiler, and data that could go to disk."
    risk = f"perhaps. {told['shortage']}" if told["shortage"] else "yes"
    yield "Fits", risk if told["fits"] else "no"


def print_dry_run(told: dict[str, Any], as_json: bool) -> None:
    lines = (f"{name:<16}{value}" for name, value in _dry_run_lines(told))
    print(json.dumps(told) if as_json else "\n".join(lines))
