"""What all charts share: their look, the colour of each cluster, and their way into the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.colors import hsv_to_rgb, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator

from pkm_dask.core.arrays import Array

INK, ACCENT = "#1d2733", "#2f6fb3"
HALF, WHOLE = 5.2, 10.8
_LONGEST_LABEL = 24
_STYLE: dict[str, Any] = {
    # Names are the user's text: the browser sets them, in any script, and $ means a dollar.
    "svg.fonttype": "none",
    "text.parse_math": False,
    "svg.hashsalt": "pkm",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa5b1",
    "axes.labelcolor": "#44505e",
    "xtick.color": "#5b6877",
    "ytick.color": "#5b6877",
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    svg: Markup
    is_wide: bool


@contextmanager
def report_style() -> Iterator[None]:
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


def new_axes(width: float = HALF, height: float = 3.3) -> Any:
    return Figure((width, height), layout="constrained").add_subplot()


def panel(axes: Any, title: str, caption: str = "") -> Panel:
    text = io.StringIO()
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    axes.figure.savefig(text, format="svg", dpi=170, metadata=metadata)
    # Matplotlib has escaped all text.
    svg = Markup(text.getvalue()[text.getvalue().index("<svg") :])
    return Panel(title, caption, svg, axes.figure.get_figwidth() > HALF)


def png_address(pixels: Array) -> str:
    """`pixels` runs from 0 to 1, in grey or colour."""
    content = io.BytesIO()
    imsave(content, pixels, vmin=0, vmax=1, cmap="gray", format="png", metadata={"Software": "pkm-dask"})
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def cluster_colours(n_clusters: int) -> Array:
    """(K, 4). Past ten, hues step by the golden ratio, so that neighbours in number differ."""
    number = np.arange(n_clusters)
    hsv = np.stack([number * 0.618034 % 1, 0.45 + 0.2 * (number % 3), 0.9 - 0.2 * (number % 2)], axis=1)
    colours = to_rgba_array(hsv_to_rgb(hsv))
    colours[:10] = matplotlib.colormaps["tab10"](number[:10])
    return colours


def shortened(name: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= _LONGEST_LABEL + 1 else f"{text[:_LONGEST_LABEL]}…"


def evenly(count: int, most: int) -> Array:
    """At most `most` positions out of `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def largest(sizes: Array, most: int) -> Array:
    """The positions of the `most` largest, in their own order."""
    return np.sort(np.argsort(-sizes, kind="stable")[:most])


def name_ticks(axis: Any, names: Sequence[str] | Array, most: int) -> None:
    positions = evenly(len(names), most)
    labels = [shortened(str(names[position])) for position in positions]
    is_crowded = (
        axis.axis_name == "x" and sum(len(label) + 2 for label in labels) > 13 * axis.figure.get_figwidth()
    )
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(positions, labels, **slant)


def whole_ticks(axis: Any, most: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axis.set_major_formatter("{x:,.0f}")


def write_cells(axes: Any, texts: Sequence[Sequence[str]], is_dark: Array) -> None:
    for (row, column), dark in np.ndenumerate(is_dark):
        if text := texts[row][column]:
            colour = "white" if dark else INK
            axes.text(column, row, text, ha="center", va="center", fontsize=8, color=colour, in_layout=False)


def share_note(shown: int, total: int, things: str) -> str:
    return f" The {shown:,} largest of {total:,} {things} are shown." if shown < total else ""
