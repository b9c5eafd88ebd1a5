"""The labels of a grid as a map, thinned out while they are read."""

import math

import numpy as np
from matplotlib.patches import Patch

from pkm_dask.core.arrays import Array
from pkm_dask.report.drawing import WHOLE, Panel, cluster_colours, new_axes, panel, shortened
from pkm_dask.store.result import Result

_LONGEST_SIDE = 1000
_MOST_IN_LEGEND = 20
_EASTWARD = ("x", "lon", "longitude", "easting")


def thinned_labels(result: Result, longest_side: int = _LONGEST_SIDE) -> tuple[Array, tuple[int, int]]:
    """Every n-th cell of the last two dimensions, at the start of any others; and n for each of the two."""
    height, width = result.layout.shape[-2:]
    down, across = math.ceil(height / longest_side), math.ceil(width / longest_side)
    labels = np.full((math.ceil(height / down), math.ceil(width / across)), -1, np.int32)
    for block, (*outer, rows, columns) in enumerate(result.layout.regions):
        if any(part.start for part in outer):
            break
        cells = result.rows("labels", block).reshape(-1, rows.stop - rows.start, columns.stop - columns.start)
        kept = cells[0, -rows.start % down :: down, -columns.start % across :: across]
        top, left = math.ceil(rows.start / down), math.ceil(columns.start / across)
        labels[top : top + kept.shape[0], left : left + kept.shape[1]] = kept
    return labels, (down, across)


def _edges(result: Result, dim: str, size: int) -> tuple[float, float] | None:
    """The outer edges of the first and last cell, if the dimension has evenly spaced numbers."""
    if dim not in result or size < 2:
        return None
    values = result.array(dim)
    if values.dtype.kind not in "fiu":
        return None
    first, last = float(values[0]), float(values[-1])
    step = (last - first) / (size - 1)
    if not step or not np.allclose(np.diff(values.astype(float)), step, rtol=0.2, atol=0):
        return None
    return first - step / 2, last + step / 2


def label_map(result: Result, n_clusters: int) -> Panel:
    labels, strides = thinned_labels(result)
    *outer, y, x = result.row_dims
    height, width = result.layout.shape[-2:]
    if y.lower() in _EASTWARD:
        labels, x, y, height, width = labels.T, y, x, width, height
    x_edges, y_edges = _edges(result, x, width), _edges(result, y, height)
    (left, right), (top, bottom) = x_edges or (-0.5, width - 0.5), y_edges or (-0.5, height - 0.5)
    colours = cluster_colours(n_clusters)
    # The label -1 takes the last colour, which is clear.
    pixels = (255 * np.vstack([colours, np.zeros(4)])).astype(np.uint8)[labels]
    axes, shape = new_axes(WHOLE, np.clip(9 * height / width, 3, 7)), np.clip(height / width, 0.25, 3)
    axes.imshow(pixels, extent=(left, right, bottom, top), aspect="auto", interpolation="none")
    axes.set(xlabel=shortened(x), ylabel=shortened(y), box_aspect=shape, xlim=sorted((left, right)))
    if y_edges:
        axes.set_ylim(sorted(y_edges))
    if n_clusters <= _MOST_IN_LEGEND:
        patches = [Patch(color=colour, label=str(cluster)) for cluster, colour in enumerate(colours)]
        columns = math.ceil(n_clusters / 10)
        axes.legend(
            handles=patches, title="cluster", loc="center left", bbox_to_anchor=(1, 0.5), ncols=columns
        )
    caption = "The cluster of each cell. Cells with missing values are blank."
    caption += f" One cell in {math.prod(strides):,} is shown." if max(strides) > 1 else ""
    caption += f" This is the first {' and '.join(outer)}." if outer else ""
    return panel(axes, "Map", caption)
