"""The charts of a pipeline's last nights."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pkm_dask.report.drawing import (
    ACCENT,
    WHOLE,
    Panel,
    cluster_colours,
    evenly,
    largest,
    new_axes,
    panel,
    whole_ticks,
)

Nights = Sequence[Mapping[str, Any]]
_REJECTED, _OTHERS = "#c8372d", "#c9d0d8"
_MOST_TICKS, _MOST_CLUSTERS = 10, 20
_SERIES = {
    "rows": "rows", "new_rows": "new rows", "seconds": "seconds", "error": "mean squared distance",
    "error_ratio": "error ratio of the new rows", "drift": "largest move, in spreads",
}  # fmt: skip


def panels(nights: Nights) -> Iterator[Panel]:
    """Each night is a line of ``pkm history``. The last is the one that the report is of."""
    if len(nights) > 1:
        yield _course(nights)
    k = next((len(night["cluster_sizes"]) for night in nights[::-1] if night["cluster_sizes"]), 0)
    if len(alike := [night for night in nights if k and len(night["cluster_sizes"] or ()) == k]) > 1:
        yield _shares(alike)


def _name_nights(axes: Any, nights: Nights, most: int) -> None:
    published = [at for at, night in enumerate(nights) if night["night"]]
    shown = [published[at] for at in evenly(len(published), most)]
    axes.set_xticks(shown, [str(nights[at]["night"]) for at in shown])
    axes.set(xlim=(-0.6, len(nights) - 0.4), xlabel="night")


def _course(nights: Nights) -> Panel:
    grid = Figure((WHOLE, 4.2), layout="constrained").subplots(2, 3)
    is_rejected = np.array([night["outcome"] == "rejected" for night in nights])
    places = np.arange(len(nights))
    for axes, (name, title) in zip(grid.flat, _SERIES.items(), strict=True):
        values = np.array([night[name] for night in nights], float)
        axes.plot(places[~is_rejected], values[~is_rejected], color=ACCENT, marker="o", markersize=3)
        axes.plot(places[is_rejected], values[is_rejected], "x", color=_REJECTED)
        for place in places[is_rejected]:
            axes.axvline(place, color=_REJECTED, linewidth=0.8, alpha=0.3)
        top, usual = (np.nan_to_num(some).max(initial=0) for some in (values, values[~is_rejected]))
        # One wild night would flatten all the others.
        if top > 20 * usual > 0:
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.1 * top or 1)
        if name.endswith("rows") and axes.get_yscale() == "linear":
            whole_ticks(axes.yaxis, 4)
        axes.set_title(title, loc="left", fontsize=9)
        _name_nights(axes, nights, _MOST_TICKS // 2)
    first, last = (night["started"][:10] for night in (nights[0], nights[-1]))
    dates = f"On {first}" if first == last else f"From {first} to {last}"
    caption = f"{dates}. The last one's seconds end where this report begins."
    return panel(
        grid[0, 0],
        "Night by night",
        caption + " Red marks a firing that was rejected." * bool(is_rejected.any()),
    )


def _shares(nights: Nights) -> Panel:
    sizes = np.array([night["cluster_sizes"] for night in nights], float)
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    axes = new_axes(WHOLE, 3.3)
    shown = largest(shares.sum(axis=0), _MOST_CLUSTERS)
    colours = cluster_colours(sizes.shape[1])
    bands = {str(cluster): (shares[:, cluster], colours[cluster]) for cluster in shown}
    if len(shown) < sizes.shape[1]:
        bands["others"] = shares.sum(axis=1) - shares[:, shown].sum(axis=1), _OTHERS
    edges, bottom = np.arange(len(nights) + 1) - 0.5, np.zeros(len(nights))
    for name, (values, colour) in bands.items():
        axes.stairs(bottom + values, edges, baseline=bottom, fill=True, color=colour, label=name)
        bottom = bottom + values
    axes.set(ylim=(0, 1), ylabel="share of the rows")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.legend(
        title="cluster", loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + (len(bands) > 11), reverse=True
    )
    _name_nights(axes, nights, _MOST_TICKS)
    return panel(axes, "Shares over time", "Each cluster's share of the rows that a night labelled.")
