"""A figure for each experiment's table."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pkm_dask.experiments.artificial import make_layout
from pkm_dask.experiments.trials import CURVE

_PANELS_ACROSS = 4
_COLORS = {
    "fmsagp": "#0072b2",
    "msagp": "#d55e00",
    "batched": "#56b4e9",
    "default": "#009e73",
    "k-means++": "#e69f00",
    "fcm": "#cc79a7",
    "agp t=0.1": "#0072b2",
    "agp t=0.01": "#009e73",
}


def _color(method: str) -> str:
    return next(color for start, color in _COLORS.items() if method.startswith(start))


def robustness(table: pd.DataFrame) -> Figure:
    layouts = table.groupby("layout", sort=False)
    figure = Figure((9, 5), layout="constrained")
    panels = figure.subplots(2, len(layouts), squeeze=False, height_ratios=(2, 3))
    for (name, lines), points, bars in zip(layouts, *panels, strict=True):
        X, labels = make_layout(name, 0)
        points.scatter(*X.T, s=5, c=labels, cmap="Dark2", vmax=7)
        points.set(title=name, xticks=[], yticks=[])
        points.set_aspect("equal", "datalim")
        drawn = bars.barh(lines.method, 100 * lines.recovered, color=lines.method.map(_color))
        bars.bar_label(drawn, fmt="%.0f", padding=2)
        bars.set(xlim=(0, 118), xlabel="starts that recover it (%)")
        bars.invert_yaxis()
        bars.tick_params(labelleft=bars is panels[1, 0])
    return figure


def _dots(table: pd.DataFrame, values: Any) -> Any:
    """A line of dots for each set, and one colour for each method."""
    places = {name: place for place, name in enumerate(table.set.unique())}
    axes = Figure((8, 1.4 + 0.32 * len(places)), layout="constrained").subplots()
    methods = table.groupby("method", sort=False)
    for shift, (method, lines) in zip(np.linspace(-0.25, 0.25, len(methods)), methods, strict=True):
        axes.plot(values[lines.index], lines.set.map(places) + shift, "o", color=_color(method), label=method)
    axes.set_yticks(list(places.values()), list(places))
    axes.set_yticks(np.arange(len(places)) + 0.5, minor=True)
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.tick_params(axis="y", which="both", length=0)
    axes.grid(axis="y", which="minor", color="0.9")
    axes.figure.legend(loc="outside upper center", ncols=len(methods), frameon=False, columnspacing=1)
    return axes


def quality(table: pd.DataFrame) -> Figure:
    excess = 100 * (table.sse / table.groupby("set").sse.transform("min") - 1)
    axes = _dots(table, excess)
    axes.set_xscale("symlog", linthresh=0.1)
    axes.set_xlim(-0.01, 2 * excess[np.isfinite(excess)].to_numpy().max(initial=0.1))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("mean SSE above that of the best method (%)")
    return axes.figure


def speed(table: pd.DataFrame) -> Figure:
    axes = _dots(table, table.seconds)
    axes.set(xscale="log", xlabel="seconds")
    axes.xaxis.set_major_formatter("{x:g}")
    return axes.figure


def curves(table: pd.DataFrame, scale: str = "linear") -> Figure:
    """The objective at each iteration, in a panel for each set."""
    sets = table.groupby("set", sort=False)
    across, down = min(len(sets), _PANELS_ACROSS), math.ceil(len(sets) / _PANELS_ACROSS)
    figure, shown = Figure((max(2.3 * across, 5), 0.8 + 1.7 * down), layout="constrained"), {}
    for place, (name, lines) in enumerate(sets, 1):
        axes = figure.add_subplot(down, across, place, title=name, xscale=scale)
        if scale == "linear":  # Counts of five digits would run into each other.
            axes.locator_params(axis="x", nbins=3)
        for method, curve in zip(lines.method, lines[CURVE], strict=True):
            (shown[method],) = axes.plot(np.arange(len(curve)) + 1, curve / curve[0], color=_color(method))
    figure.legend(shown.values(), shown, loc="outside upper center", ncols=len(shown), frameon=False)
    figure.supxlabel("iteration", size="medium")
    figure.supylabel("objective / its first value", size="medium")
    return figure
