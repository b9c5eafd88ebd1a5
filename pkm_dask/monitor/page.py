"""The live page: empty Bokeh charts, which page.js fills from the scheduler."""

import functools
from importlib.resources import files
from typing import Any

import jinja2
from bokeh.embed import components
from bokeh.models import (
    ColumnDataSource,
    CustomJSTickFormatter,
    FixedTicker,
    HoverTool,
    NumeralTickFormatter,
    Range1d,
)
from bokeh.plotting import figure
from bokeh.resources import Resources

_COLOUR = "#2f6fb3"
_NUMBER = "{0,0.[000000]}"


def _chart(x_label: str, **options: Any) -> Any:
    chart: Any = figure(x_axis_label=x_label, height=240, sizing_mode="stretch_width", tools="", **options)
    chart.toolbar_location = chart.outline_line_color = chart.xgrid.grid_line_color = None
    chart.axis.minor_tick_line_color = None
    chart.axis.axis_label_text_font_style = "normal"
    chart.axis.formatter = CustomJSTickFormatter(code="return tickLabel(tick, ticks)")
    # So few fit side by side on a phone, and the last needs room on its right.
    chart.xaxis.ticker.update(min_interval=1, desired_num_ticks=4)
    chart.min_border_right = 24
    return chart


def _curve(source: ColumnDataSource, x: str, y: str, x_label: str, **options: Any) -> Any:
    chart = _chart(x_label, **options)
    chart.line(x, y, source=source, color=_COLOUR, line_width=2)
    dots = chart.scatter(x, y, source=source, color=_COLOUR, size=4)
    tips = [(x_label, f"@{x}{_NUMBER}"), (y.replace("_", " "), f"@{y}{{%.7g}}")]
    chart.add_tools(HoverTool(renderers=[dots], tooltips=tips, formatters={f"@{y}": "printf"}))
    return chart


def _counting(chart: Any) -> Any:
    chart.y_range.start, chart.yaxis.ticker.min_interval = 0, 1
    return chart


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def _size_charts() -> tuple[Any, Any]:
    """A bar for each cluster, and for many clusters a curve by rank."""
    tips = [("cluster", f"@cluster{_NUMBER}"), ("size", "@size{0,0.[0]}")]
    bars = _counting(_chart("cluster"))
    bars.vbar("cluster", top="size", source=_source("sizes", "cluster", "size"), width=0.85, color=_COLOUR)
    bars.xaxis.ticker.desired_num_ticks = 8
    bars.x_range.update(range_padding=0.4, range_padding_units="absolute")
    bars.add_tools(HoverTool(tooltips=tips))
    curve, ranked = _counting(_chart("rank, from the largest")), _source("ranked", "rank", "cluster", "size")
    curve.varea("rank", 0, "size", source=ranked, color=_COLOUR, alpha=0.25)
    line = curve.line("rank", "size", source=ranked, color=_COLOUR, line_width=2)
    curve.add_tools(HoverTool(renderers=[line], tooltips=tips, mode="vline"))
    return bars, curve


def _cards() -> dict[str, tuple[str, Any]]:
    """By the names under which page.js decides which apply."""
    history = _source("history", "iteration", "objective", "step", "soft_share", "moved")
    search, stream = (_source(name, "number", "objective") for name in ("search", "stream"))
    by_iteration = functools.partial(_curve, history, "iteration", x_label="iteration")
    soft = by_iteration("soft_share", y_range=(-0.03, 1.03))
    soft.yaxis.formatter = NumeralTickFormatter(format="0%")
    step = by_iteration("step", y_axis_type="log", y_range=Range1d(start=0.1, end=1, name="step range"))
    step.yaxis.ticker = FixedTicker(name="step ticks")
    bars, ranked = _size_charts()
    return {
        "search": ("Objective, estimated on the sample", _curve(search, "number", "objective", "step")),
        "stream": ("Objective, estimated on each batch", _curve(stream, "number", "objective", "batch")),
        "objective": ("Objective", by_iteration("objective")),
        "step": ("Step length", step),
        "soft_share": ("Rows still soft", soft),
        "moved": ("Moves", _counting(by_iteration("moved"))),
        "sizes": ("Cluster sizes", bars),
        "ranked": ("Cluster sizes", ranked),
    }


@functools.cache
def _parts() -> tuple[jinja2.Template, dict[str, Any]]:
    folder, cards = files("pkm_dask.monitor"), _cards()
    plots, places = components({name: chart for name, (_, chart) in cards.items()})
    return jinja2.Template((folder / "page.html").read_text("utf-8")), {
        "bokeh": Resources("inline", components=["bokeh"], log_level="error").render_js(),
        "plots": plots,
        "cards": [(name, title, places[name]) for name, (title, _) in cards.items()],
        "script": (folder / "page.js").read_text("utf-8"),
    }


def page_html(viewer: str, has_dashboard: bool) -> str:
    """It needs nothing from any other server, since a cluster may have no way out."""
    template, parts = _parts()
    return template.render(parts, viewer=viewer, has_dashboard=has_dashboard)
