"""What a subcommand prints: progress to standard error, and its outcome to standard output."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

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
            yield LivePage(listener)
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
    if "n_samples" in summary:
        dropped = f" ({summary['n_dropped']:,} more dropped)" if summary.get("n_dropped") else ""
        yield "Rows", f"{summary['n_samples']:,}{dropped}"
    if "n_features" in summary:
        yield "Features", f"{summary['n_features']:,}"
    if sizes := summary.get("cluster_sizes"):
        listed = ", ".join(map(str, sizes)) if len(sizes) <= _SIZES_SHOWN else f"{min(sizes)} to {max(sizes)}"
        yield "Clusters", f"{len(sizes):,}, of {listed} rows"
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
