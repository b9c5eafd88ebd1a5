"""The centres, as profiles over the features or as images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.report.drawing import (
    WHOLE,
    Panel,
    cluster_colours,
    evenly,
    largest,
    name_ticks,
    new_axes,
    panel,
    png_address,
    share_note,
    write_cells,
)

_MOST_CLUSTERS = 60
_MOST_FEATURES = 1200
_MOST_LINES = 10
_MOST_WRITTEN_FEATURES = 16
_MOST_WRITTEN_CELLS = 400
_MOST_IMAGES = 120
_LONGEST_IMAGE_SIDE = 160


@dataclass(frozen=True)
class Gallery:
    caption: str
    images: list[tuple[int, int, str]]
    """Each cluster, its size, and the address of its picture."""


def profiles(centers: Array, sizes: Array, feature_names: Sequence[str], are_comparable: bool) -> Panel:
    """`are_comparable` says that the features may share one axis: the fit did not have to scale them."""
    clusters, features = largest(sizes, _MOST_CLUSTERS), evenly(centers.shape[1], _MOST_FEATURES)
    values = centers[np.ix_(clusters, features)].astype(np.float64)
    if are_comparable and len(clusters) <= _MOST_LINES and len(features) > _MOST_WRITTEN_FEATURES:
        axes, caption = new_axes(WHOLE), "Each centre's value of each feature, in the input's units."
        for cluster, colour in zip(clusters, cluster_colours(len(clusters)), strict=True):
            axes.plot(values[cluster], color=colour, linewidth=1.3, label=str(cluster))
        axes.legend(title="cluster", loc="center left", bbox_to_anchor=(1, 0.5))
        axes.margins(x=0.005)
    else:
        caption = "Red is above the mean of these centres for that feature, and blue is below."
        is_written = len(features) <= _MOST_WRITTEN_FEATURES and values.size <= _MOST_WRITTEN_CELLS
        axes = new_axes(WHOLE, 1.5 + len(clusters) * (0.24 if is_written else 0.135))
        deviations = values - values.mean(axis=0)
        deviations /= np.where(deviations.any(axis=0), np.abs(deviations).max(axis=0), 1)
        axes.imshow(deviations, cmap="RdBu_r", vmin=-1.3, vmax=1.3, aspect="auto", interpolation="none")
        if is_written:
            write_cells(axes, [[f"{value:.4g}" for value in row] for row in values], np.abs(deviations) > 0.8)
            caption = f"In the input's units. {caption}"
        name_ticks(axes.yaxis, clusters, _MOST_CLUSTERS)
        axes.set_ylabel("cluster")
    name_ticks(axes.xaxis, [feature_names[index] for index in features], 40 if len(features) <= 40 else 20)
    caption += share_note(len(clusters), len(centers), "clusters")
    if len(features) < centers.shape[1]:
        caption += f" {len(features):,} evenly spaced features of {centers.shape[1]:,} are shown."
    return panel(axes, "Centres", caption)


def check_image_shape(shape: tuple[int, ...], n_features: int) -> None:
    if math.prod(shape) != n_features:
        raise InputError(
            f"An image of {'x'.join(map(str, shape))} has {math.prod(shape):,} values, but the result has "
            f"{n_features:,} features. Correct the image shape."
        )


def gallery(centers: Array, sizes: Array, shape: tuple[int, ...], column_major: bool) -> Gallery:
    clusters, stride = largest(sizes, _MOST_IMAGES), math.ceil(max(shape) / _LONGEST_IMAGE_SIDE)
    images = []
    for cluster in clusters.tolist():
        pixels = centers[cluster].reshape(shape, order="F" if column_major else "C")[::stride, ::stride]
        if shape[2:] not in ((), (3,)):
            # The others are alpha, or further bands.
            pixels = pixels[..., 0] if shape[2] == 2 else pixels[..., :3]
        pixels = (pixels - pixels.min()) / (np.ptp(pixels) or 1)
        images.append((cluster, int(sizes[cluster]), png_address(np.ascontiguousarray(pixels))))
    caption = "Each centre as an image, stretched from its lowest value to its highest."
    return Gallery(caption + share_note(len(clusters), len(centers), "clusters"), images)
