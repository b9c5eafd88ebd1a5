"""Fitted centres, and what they say about a block of rows."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.sparse_rows import SparseRows
from pkm_dask.engine.blocks import Block, refuse_worst_value
from pkm_dask.engine.maps import NO_MAP, FeatureMap
from pkm_dask.errors import StartError
from pkm_dask.kernels.assign.nearest import Nearest, nearest_centers
from pkm_dask.kernels.soft.memberships import distances_to, memberships_of
from pkm_dask.kernels.sparse.nearest import CenterTable
from pkm_dask.settings import Settings, Solver
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import Result

Measure = Literal["labels", "distance", "margin", "weights", "probabilities", "distances"]


@dataclass(frozen=True)
class Model:
    centers: Array
    """(K, D), in the input's units. Under cosine alone they have length 1."""
    feature_map: FeatureMap = NO_MAP
    m: float | None = None
    """The fuzziness, if the model is fuzzy."""
    mapped: Array | None = None
    """The real centres, if the map has no inverse. `centers` are then the means of the members."""

    @classmethod
    def load(cls, result: Result) -> "Model":
        m = result.attributes["m"] if result.attributes["solver"] == "fcm" else None
        mapped = result.array("mapped_centers") if "mapped_centers" in result else None
        return cls(result.array("centers"), result.feature_map, m, mapped)

    @classmethod
    def of_mapped(cls, centers: Array, feature_map: FeatureMap, m: float | None) -> "Model":
        """If the map has no inverse, the model has no `centers` yet."""
        if not feature_map.has_inverse:
            return cls(np.empty((len(centers), 0)), feature_map, m, centers)
        return cls(feature_map.scaling.undo(centers) if feature_map.scaling else centers, feature_map, m)

    # It is sent, and pickled, without its table.
    __getstate__ = fields_only

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "scaling" in state:
            # A pickle of version 0.1.
            vars(self)["feature_map"] = FeatureMap(vars(self).pop("scaling"))

    @property
    def _own_centers(self) -> Array:
        """In the space of the map, in the type that holds them exactly."""
        if self.mapped is not None:
            return self.mapped
        scaling = self.feature_map.scaling
        return (self.centers.astype(np.float64) - scaling.mean) / scaling.scale if scaling else self.centers

    @property
    def mapped_centers(self) -> Array:
        return self._own_centers.astype(np.float64)

    @computed_once
    def table(self) -> CenterTable:
        centers = self._own_centers
        return CenterTable.of(
            centers if centers.dtype == np.float32 else centers.astype(np.float64, copy=False)
        )

    def centers_under(self, feature_map: FeatureMap) -> Array:
        """Under another map, the centres are mapped like rows."""
        if feature_map.equals(self.feature_map):
            return self.mapped_centers
        with single_threaded_blas():
            centers, has_image = feature_map.apply(np.ascontiguousarray(self.centers, np.float64))
        if not has_image.all():
            raise StartError(
                f"Centre {has_image.argmin()} has no direction, which cosine needs. Give another."
            )
        return np.array(centers)

    def with_centers(self, centers: Array) -> "Model":
        """People reorder or edit an estimator's centres. Those that are unchanged keep their mapped place."""
        if np.array_equal(centers, self.centers) or not (
            self.feature_map.is_cosine or self.mapped is not None
        ):
            return replace(self, centers=centers)
        places = {center.tobytes(): place for place, center in enumerate(self.centers)}
        known = np.array([places.get(center.tobytes(), -1) for center in centers.astype(self.centers.dtype)])
        mapped = self.mapped_centers[known]
        mapped[known < 0] = Model(centers[known < 0]).centers_under(self.feature_map)
        return (
            replace(self, centers=mapped)
            if self.mapped is None
            else replace(self, centers=centers, mapped=mapped)
        )

    def readable(self, dataset: Dataset) -> Dataset:
        """Sparse rows are read as dense if the map has to centre them."""
        return dataset if self.feature_map.takes_sparse else replace(dataset, n_entries=None)

    def sizing(self, block_rows: int | None = None) -> Settings:
        """Settings under which the blocks suit one pass with the model."""
        solver: Solver = "fcm" if self.m else "batched"
        return Settings(
            len(self.centers), solver, "sample", block_rows=block_rows, pca=self.feature_map.new_width
        )


@dataclass(frozen=True)
class Measures:
    """All that a model says about a block. Each has an entry for every row, dropped ones included."""

    model: Model
    block: Block
    """Already mapped. Its state, if it has one, is the P of a run that stopped short of a vertex."""

    @computed_once
    def centers(self) -> Any:
        """In the form that suits the rows."""
        return self.model.table if isinstance(self.block.values, SparseRows) else self.model.mapped_centers

    @computed_once
    def nearest(self) -> Nearest:
        rows, centers = self.block.rows, self.centers
        result = centers.nearest(rows) if isinstance(rows, SparseRows) else nearest_centers(rows, centers)
        if not np.isfinite(result.squared_distances).all():
            refuse_worst_value(self.block)
        return result

    @computed_once
    def labels(self) -> Array:
        return self.block.with_gaps(self.nearest.labels, -1)

    def named(self, name: Measure, clusters: slice = slice(None)) -> Array:
        """`clusters` picks columns of the probabilities."""
        block, nearest = self.block, self.nearest
        match name:
            case "labels":
                return self.labels
            case "probabilities" if self._soft is None:
                return one_hot(self.labels, np.arange(len(self.model.centers))[clusters], block.values.dtype)
            case "probabilities" if self._soft is not None:
                values = self._soft[:, clusters]
            case "distances":
                values = distances_to(block.rows, self.centers)
            case "distance":
                values = np.sqrt(nearest.squared_distances)
            case _:
                values = nearest.margins if name == "margin" else block.weights
        return block.with_gaps(values, np.nan)

    @computed_once
    def _soft(self) -> Array | None:
        if self.model.m is not None:
            return memberships_of(self.block.rows, self.centers, self.model.m)
        return self.block.state["probabilities"].astype(self.block.X.dtype) if self.block.state else None


def measure(block: Block, *, model: Model, name: Measure) -> Array:
    return Measures(model, block).named(name)


def one_hot(labels: Array, clusters: Array, dtype: np.typing.DTypeLike) -> Array:
    """The columns of P for the given cluster numbers. A dropped row, labelled -1, is NaN."""
    P = (labels[..., None] == clusters).astype(dtype)
    P[labels < 0] = np.nan
    return P
