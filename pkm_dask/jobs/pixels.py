"""Whether the pixels of new images come in the order of a model's features."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.selection import with_features
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.header import amend_header
from pkm_dask.store.result import Result


def record_pixels(result: Result, shape: tuple[int, ...] | None, column_major: bool) -> bool:
    """Keep what a pipeline's report says of the features, and return whether that changed the result.

    It may change without a new fit. A result of an earlier release is left as it is.
    """
    fits = shape is not None and math.prod(shape) == result.attributes["n_features"]
    pixels = {"shape": list(shape or ()), "column_major": column_major} if fits else None
    if is_new := "read_rules" in result.attributes and pixels != result.attributes.get("pixels"):
        amend_header(result.location, {"pixels": pixels})
    return is_new


def pixels_of(attributes: Mapping[str, Any]) -> tuple[tuple[int, ...], bool]:
    """The shape of a model's images, empty if it is unknown, and whether they run down each column."""
    pixels = attributes.get("pixels") or {"shape": attributes.get("image_shape", ()), "column_major": False}
    return tuple(pixels["shape"]), pixels["column_major"]


def _is_matlab(dataset: Dataset) -> bool:
    return any(name.lower().endswith(".mat") for name in (dataset.source.files if dataset.source else ()))


def in_models_order(
    dataset: Dataset, result: Result, column_major: bool | None, listener: Listener
) -> Dataset:
    """`column_major` is the user's word on the model's order."""
    (shape, is_by_column), given = pixels_of(result.attributes), dataset.image_shape
    if given is None:
        if column_major is not None:
            raise InputError(
                "--column-major is about the pixels of images, and the input has none. Leave it out."
            )
        if shape and not is_by_column and _is_matlab(dataset) and "image_shape" in result.attributes:
            text = "The model's pixels run along each row of an image, and MATLAB's usually down each column."
            listener(Notice(f"{text} If so, transpose the images first.", warning=True))
        return dataset
    if shape and (*given, 1)[:3] != (*shape, 1)[:3]:
        wanted = "x".join(map(str, (*shape, 1)[:3]))
        raise InputError(
            f"The images are {'x'.join(map(str, given))}, but the model's are {'x'.join(map(str, shape))}. "
            f"Give --resize {wanted}."
        )
    if not shape and column_major is None and len(dataset.feature_names) == result.attributes["n_features"]:
        text = (
            "The model does not know its images' shape, so the pixels are taken row by row. If it was "
            "fitted on MATLAB's, give --column-major; otherwise --no-column-major."
        )
        listener(Notice(text, warning=True))
    if not (is_by_column if column_major is None else column_major):
        return dataset
    return with_features(dataset, by_columns(given).tolist())


def by_columns(shape: Sequence[int]) -> Array:
    """The places of an image's values, as they run down each column."""
    return np.arange(math.prod(shape)).reshape(shape).ravel(order="F")
