"""The live page: empty Bokeh charts, which the script in page.html fills from the scheduler."""

import functools
from importlib.resources import files
from typing import Any

import jinja2
from bokeh.embed import components
from bokeh.models import ColumnDataSource, HoverTool, NumeralTickFormatter, PrintfTickFormatter
from bokeh.plotting import figure
from bokeh.resources import Resources

_COLOUR = "#2f6fb3"


def _chart(title: str, x_label: str, **options: Any) -> Any:
    chart: Any = figure(
        title=title, x_axis_label=x_label, height=270, sizing_mode="stretch_width", tools="", **options
    )
    chart.toolbar_location = chart.outline_line_color = chart.xgrid.grid_line_color = None
    chart.axis.minor_tick_line_color = None
    chart.axis.axis_label_text_font_style = "normal"
    chart.xaxis.ticker.min_interval = 1
    chart.xaxis.formatter = NumeralTickFormatter(format="0,0")
    return chart


def _curve(history: ColumnDataSource, column: str, title: str, **options: Any) -> Any:
    chart = _chart(title, "iteration", **options)
    chart.line("iteration", column, source=history, color=_COLOUR, line_width=2)
    dots = chart.scatter("iteration", column, source=history, color=_COLOUR, size=4)
    chart.add_tools(
        HoverTool(renderers=[dots], tooltips=[("iteration", "@iteration"), (title, f"@{column}")])
    )
    return chart


@functools.cache
def page_html() -> str:
    """It needs nothing from any other server, since a cluster may have no way out."""
    columns = ("iteration", "objective", "step", "soft_share", "moved")
    history = ColumnDataSource({name: [] for name in columns}, name="history")
    sizes = ColumnDataSource({"cluster": [], "size": []}, name="sizes")
    soft = _curve(history, "soft_share", "Rows still soft", y_range=(-0.03, 1.03))
    soft.yaxis.formatter = NumeralTickFormatter(format="0%")
    step = _curve(history, "step", "Step length", y_axis_type="log")
    # Bokeh's own ticks crowd together when the steps span less than two decades.
    step.yaxis.ticker = [digit * 10.0**power for power in range(-30, 30) for digit in (1, 3)]
    step.yaxis.formatter = PrintfTickFormatter(format="%.0e")
    bars = _chart("Cluster sizes", "cluster")
    bars.vbar("cluster", top="size", source=sizes, width=0.85, color=_COLOUR)
    bars.add_tools(HoverTool(tooltips=[("cluster", "@cluster"), ("mass", "@size{0,0.[0]}")]))
    bars.y_range.start = 0
    script, charts = components(
        [
            _curve(history, "objective", "Objective"),
            step,
            soft,
            _curve(history, "moved", "Moves"),
            bars,
        ]
    )
    template = jinja2.Template((files("pkm_dask.monitor") / "page.html").read_text("utf-8"))
    bokeh = Resources("inline", components=["bokeh"], log_level="error").render_js()
    return template.render(bokeh=bokeh, script=script, charts=charts)
