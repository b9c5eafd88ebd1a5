"""The result store, which plain xarray opens. docs/reference/results.md describes the format."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.layout import Layout
from pkm_dask.errors import InputError
from pkm_dask.kernels.stats.one_hot import one_hot_frame
from pkm_dask.store.arrays import Region, StoredArray
from pkm_dask.store.dataset import Coordinate, Grid
from pkm_dask.store.header import read_header, write_header
from pkm_dask.store.location import Location

_MAX_CHUNK_ENTRIES = 2**21
_DIMS: dict[str, tuple[str, ...]] = {
    "centers": ("cluster", "feature"),
    "objective": ("iteration",),
    "feature": ("feature",),
    "cluster": ("cluster",),
    "cluster_size": ("cluster",),
    "cluster_weight": ("cluster",),
    "fitted_weight": ("cluster",),
    "cluster_mean": ("cluster", "feature"),
    "cluster_spread": ("cluster",),
    "class_name": ("class_name",),
    "mapped_centers": ("cluster", "mapped_feature"),
    "initial_centers": ("initial_cluster", "feature"),
}
_ROW_ARRAYS = ("labels", "distance", "margin", "probabilities", "weights", "classes")
TRIM_ARRAYS = {"trimmed": np.bool_, "nearest_center": np.int32}
"""The row arrays of a model that trims, and their types."""
NEAREST_ARRAYS = {"nearest_labels": "labels", "nearest_distance": "distance"}
"""The row arrays along ``rank``, each with the one that its first rank repeats."""


@dataclass(frozen=True)
class Preview:
    """A uniform sample of rows, and the centres, on the sample's first two principal axes."""

    points: Array
    labels: Array
    centers: Array
    explained: Array
    """The share of the sample's variance along each axis."""


@dataclass(frozen=True)
class ResultWriter:
    """The driver makes the arrays, each task fills its own chunks, and the driver finishes."""

    location: Location
    layout: Layout
    dtypes: Mapping[str, Any]
    """Of the arrays that have an entry for each row."""
    n_clusters: int = 0
    is_one_hot: bool = False
    n_nearest: int = 0

    @classmethod
    def create(
        cls,
        location: Location,
        layout: Layout,
        grid: Grid | None,
        dtypes: Mapping[str, Any],
        n_clusters: int,
        *,
        is_one_hot: bool = False,
        model_arrays: Collection[str] = (),
        n_nearest: int = 0,
    ) -> "ResultWriter":
        """Make the row arrays, which `dtypes` names. The one called ``sample`` holds the ids."""
        dims = grid.dims if grid else ("sample",)
        coords = grid.coords if grid else {}
        own = {
            *_DIMS,
            *model_arrays,
            *_ROW_ARRAYS,
            *(dtypes if grid else ()),
            *(["rank"] if n_nearest else ()),
            "iteration",
            "preview",
            "source_file",
            "source_rows",
        }
        if taken := own & {*dims, *coords}:
            raise InputError(
                f"The result has its own {min(taken)!r}. Rename that dimension or coordinate in the input."
            )
        attributes = (
            {"coordinates": " ".join(name for name in coords if name not in dims)}
            if set(coords) - set(dims)
            else {}
        )
        for name, dtype in dtypes.items():
            shape, chunks, axes = layout.shape, layout.chunks, dims
            if name == "probabilities":
                width = _width(layout, n_clusters)
                shape, chunks, axes = (*shape, n_clusters), (*chunks, width), (*dims, "cluster")
            elif name in NEAREST_ARRAYS:
                shape, chunks, axes = (*shape, n_nearest), (*chunks, n_nearest), (*dims, "rank")
            StoredArray.create(
                location / name,
                shape,
                dtype,
                chunks=chunks,
                dims=axes,
                compress="runs" if is_one_hot and name == "probabilities" else True,
                attributes=attributes,
            )
        for name, coordinate in coords.items():
            StoredArray.save(
                location / name, coordinate.values, dims=coordinate.dims, attributes=coordinate.attributes
            )
        if n_nearest:
            StoredArray.save(location / "rank", np.arange(1, n_nearest + 1, dtype=np.int32), dims=("rank",))
        return cls(location, layout, dtypes, n_clusters, is_one_hot, n_nearest)

    def write_block(self, block: int, values_of: Callable[..., Array]) -> None:
        """It is called with a measure's name, and with a slice of the columns if that has many."""
        region, chunks = self.layout.region(block), self.layout.chunks
        index, extent = (
            [part.start // size for part, size in zip(region, chunks, strict=True)],
            _extent(region),
        )
        nearest = values_of("nearest", slice(self.n_nearest)) if self.n_nearest else None
        for name, dtype in self.dtypes.items():
            array = StoredArray(self.location / name)
            if dtype is str:
                array.write(region, values_of(name).reshape(extent))
            elif nearest is not None and name in NEAREST_ARRAYS:
                values = nearest[NEAREST_ARRAYS[name]].reshape(*extent, -1)
                array.write_chunk([*index, 0], values, (*chunks, self.n_nearest), compress=True)
            elif name != "probabilities":
                array.write_chunk(
                    index, values_of(name).astype(dtype, copy=False).reshape(extent), chunks, compress=True
                )
            else:
                self._write_probabilities(array, index, extent, values_of)

    def read_back(self, name: str, block: int) -> Array:
        return StoredArray(self.location / name).read_region(self.layout.region(block)).ravel()

    def _write_probabilities(
        self, array: StoredArray, index: list[int], extent: tuple[int, ...], values_of: Callable[..., Array]
    ) -> None:
        """A few clusters at a time, so that a large K needs no block-by-K temporary."""
        chunks, dtype, labels = self.layout.chunks, self.dtypes["probabilities"], values_of("labels")
        width = _width(self.layout, self.n_clusters)
        is_one_hot = self.is_one_hot and labels.min() >= 0
        for column, first in enumerate(range(0, self.n_clusters, width)):
            if is_one_hot:
                array.write_encoded(
                    [*index, column], one_hot_frame(labels, first, (math.prod(chunks), width), dtype)
                )
            else:
                values = values_of("probabilities", slice(first, first + width)).reshape(*extent, -1)
                array.write_chunk(
                    [*index, column], values, (*chunks, width), compress="runs" if self.is_one_hot else True
                )

    def finish(
        self, arrays: Mapping[str, Array], own_dims: Mapping[str, tuple[str, ...]], preview: Preview | None,
        attributes: Mapping[str, Any], version: int,
    ) -> None:  # fmt: skip
        """Write the small arrays and the header. `own_dims` are of the arrays that a method or step adds."""
        known = _DIMS | dict(own_dims)
        if "mapped_centers" in arrays:
            known["cluster_mean"] = known["mapped_centers"]
        for name, values in arrays.items():
            StoredArray.save(self.location / name, values, dims=known[name])
        if preview:
            group = self.location / "preview"
            dims = {
                "points": ("point", "axis"),
                "labels": ("point",),
                "centers": ("cluster", "axis"),
                "explained": ("axis",),
            }
            for name, axes in dims.items():
                StoredArray.save(group / name, getattr(preview, name), dims=axes)
            (group / "zarr.json").write_json({"zarr_format": 3, "node_type": "group", "attributes": {}})
        shape = {"row_shape": list(self.layout.shape), "block_rows": self.layout.block_rows}
        write_header(self.location, "result", {**attributes, **shape}, version=version)


def probability_chunks(layout: Layout, n_clusters: int) -> int:
    return len(layout.spans) * -(-n_clusters // _width(layout, n_clusters))


def _width(layout: Layout, n_clusters: int) -> int:
    return min(n_clusters, max(1, _MAX_CHUNK_ENTRIES // math.prod(layout.chunks)))


def _extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


@dataclass(frozen=True)
class Result:
    """A finished result. Every read is checked, and rows are read a block at a time."""

    location: Location
    attributes: dict[str, Any]

    @classmethod
    def open(cls, location: Location) -> "Result":
        return cls(location, read_header(location, "result"))

    def __contains__(self, name: str) -> bool:
        return name in self.attributes["members"]

    def array(self, name: str) -> Array:
        """All of an array. Use `rows` for those that have an entry for each row."""
        return StoredArray(self.location / name).read_region()

    def arrays(self, names: Collection[str]) -> dict[str, Array]:
        """Those of the named arrays that it has."""
        return {name: self.array(name) for name in names if name in self}

    def rows(self, name: str, block: int) -> Array:
        """One block of a row array, with a grid's dimensions flattened."""
        values = StoredArray(self.location / name).read_region(self.layout.regions[block])
        return values.reshape(-1, *values.shape[len(self.layout.shape) :])

    def verify(self) -> None:
        """Read every chunk, so that any damage is named."""
        previews = [f"preview/{part.name}" for part in fields(Preview)] if "preview" in self else []
        for name in [*self.attributes["members"], *previews]:
            if name not in ("zarr.json", "preview"):
                StoredArray(self.location / name).verify()

    @cached_property
    def layout(self) -> Layout:
        if "labels" not in self:
            raise InputError(
                f"{self.location} holds a model but no rows. "
                "Label some with `pkm predict`, or pass X to `save`."
            )
        return Layout(tuple(self.attributes["row_shape"]), self.attributes["block_rows"])

    @property
    def row_dims(self) -> tuple[str, ...]:
        return tuple(StoredArray(self.location / "labels").open().metadata.dimension_names)

    @property
    def grid(self) -> Grid | None:
        """If the rows are the cells of a cube."""
        shape = self.layout.shape
        if (dims := self.row_dims) == ("sample",):
            return None
        others = StoredArray(self.location / "labels").open().attrs.get("coordinates", "").split(" ")
        coords = {}
        for name in filter(self.__contains__, (*dims, *others)):
            stored = StoredArray(self.location / name).open()
            coords[name] = Coordinate(
                tuple(stored.metadata.dimension_names or ()), self.array(name), dict(stored.attrs)
            )
        return Grid(dims, shape, coords)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(self.array("feature").tolist())

    @property
    def masses(self) -> Array | None:
        """The weight of each cluster's rows. A model that an earlier release saved without rows has none."""
        names = filter(self.__contains__, ("fitted_weight", "cluster_weight", "cluster_size"))
        return next((self.array(name).astype(np.float64) for name in names), None)

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(self.array("class_name").tolist()) if "class_name" in self else ()

    @property
    def preview(self) -> Preview | None:
        if "preview" not in self:
            return None
        return Preview(*(self.array(f"preview/{part.name}") for part in fields(Preview)))
