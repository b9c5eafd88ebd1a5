"""Fitted centres, and what they say about a block of rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.checks import require_whole
from pkm_dask.core.arrays import Array, frozen, squares_fit
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.column_file import ColumnFile
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.engine.blocks import Block, is_finite, refuse_worst_value
from pkm_dask.errors import InputError, StartError
from pkm_dask.kernels.assign.nearest import Nearest, nearest_centers
from pkm_dask.kernels.assign.ranked import ranked_centers
from pkm_dask.kernels.soft.memberships import distances_to
from pkm_dask.kernels.soft.sums import slab_rows
from pkm_dask.kernels.sparse.nearest import CenterTable
from pkm_dask.maps.chain import NO_MAP, FeatureMap
from pkm_dask.maps.encoding import Encoding
from pkm_dask.maps.step import squares_of
from pkm_dask.readers.columns import Wanted
from pkm_dask.settings import Settings
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import Result

Measure = Literal[
    "labels", "distance", "margin", "weights", "probabilities", "distances", "nearest", "trimmed",
    "nearest_center",
]  # fmt: skip
NEAREST = np.dtype([("labels", np.int32), ("distance", np.float64)])
"""An entry of the measure "nearest", which has one for each of a row's nearest centres."""
_RUN_ENTRIES, _MAX_HELD_ENTRIES = 2**20, 2**23


class Assigned(NamedTuple):
    """Each array is (n,). All but the first field are for a model that trims."""

    nearest: Nearest
    """Of each row's own centre, or a trimmed row's nearest."""
    is_trimmed: Array | None = None
    nearest_center: Array | None = None
    """Which under prices need not be a row's own."""
    farthest: float = 0.0
    """The greatest squared distance plus price among the rows that are kept."""


@dataclass(frozen=True)
class Model:
    """The rule of plain k-means: a row belongs to its nearest centre."""

    is_soft: ClassVar[bool] = False
    """Whether it has `memberships`. It then minimises an objective of its own, and not the SSE."""

    centers: Array
    """(K, D), in the input's units. Under cosine alone they have length 1."""
    feature_map: FeatureMap = NO_MAP
    mapped: Array | None = None
    """The real centres, if the map has no inverse. `centers` are then the means of the members."""
    arrays: Mapping[str, Array] = field(default_factory=dict)
    """The method's own."""
    encoding: Encoding | None = None
    """What makes its features of a table's columns, if they are not the same."""

    @staticmethod
    def load(result: Result) -> "Model":
        settings = Settings.stored_in(result.attributes)
        method = settings.method.load()()
        return method.model(
            settings, centers=result.array("centers"), feature_map=FeatureMap.stored_in(result),
            mapped=result.arrays(["mapped_centers"]).get("mapped_centers"), arrays=result.arrays(method.dims),
            encoding=Encoding.stored_in(result),
        )  # fmt: skip

    # It is sent, and pickled, without what it has computed.
    __getstate__ = fields_only

    def stored_arrays(self) -> dict[str, Array]:
        mapped = {} if self.mapped is None else {"mapped_centers": self.mapped}
        encoding = self.encoding.arrays() if self.encoding else {}
        return {"centers": self.centers, **mapped, **encoding, **self.feature_map.arrays(), **self.arrays}

    def wanted(self, feature_names: tuple[str, ...], has_names: bool, owner: str) -> Wanted:
        """The columns that an input must have."""
        return (
            self.encoding.wanted(has_names, owner)
            if self.encoding
            else Wanted(feature_names, has_names, owner)
        )

    @property
    def trims(self) -> bool:
        return False

    @property
    def is_finished(self) -> bool:
        """Whether it has labels for the rows of its fit that it would not give to new rows like them."""
        return False

    def wide_enough(self, rows: Matrix) -> Matrix:
        """In a type that holds their squared distances."""
        fits = isinstance(rows, SparseRows) or squares_fit(self.extent, rows.dtype)
        return rows if fits else frozen(np.asarray(rows, np.float64))

    def assign(self, block: Block) -> Assigned:
        """The block is mapped already."""
        if isinstance(rows := self.wide_enough(block.rows), SparseRows):
            return Assigned(self.table.nearest(rows))
        return Assigned(nearest_centers(rows, self._own_centers))

    def clusters_of(self, rows: Matrix) -> Array:
        """Of mapped rows, as new ones. A row that is trimmed has -1."""
        with single_threaded_blas():
            return Measures(self.for_new_rows(), Block(0, 0, rows, None, None)).clusters

    def with_radius(self, farthest: float) -> Self:
        """After the last pass, with the greatest `Assigned.farthest`."""
        return self

    def for_new_rows(self) -> Self:
        """Without what holds only for the rows of its fit."""
        return self

    def without_limits(self) -> "Model":
        """The model that gives every row its nearest centre."""
        return self

    def memberships(self, rows: Matrix, centers: Any) -> Array | None:
        """(n, K), or None if they are one-hot. `centers` are the mapped ones, as suits the rows."""
        return None

    @property
    def _own_centers(self) -> Array:
        """In the space of the map, in the type that holds them exactly."""
        return self.feature_map.from_input(self.centers) if self.mapped is None else self.mapped

    @property
    def mapped_centers(self) -> Array:
        return self._own_centers.astype(np.float64)

    @computed_once
    def extent(self) -> float:
        """How far apart the mapped centres lie, along the feature where that is farthest."""
        return float(np.ptp(self._own_centers, axis=0).max())

    @computed_once
    def table(self) -> CenterTable:
        centers = self._own_centers
        return CenterTable.of(
            centers if centers.dtype == np.float32 else centers.astype(np.float64, copy=False)
        )

    @property
    def slab_rows(self) -> int:
        """Rows that are cut at multiples of this meet the same products, and so keep every bit."""
        return slab_rows(self.feature_map.new_width or self.centers.shape[1], len(self.centers))

    def check_n_nearest(self, name: str, n: Any) -> None:
        require_whole(name, n, 1)
        if n > (k := len(self.centers)):
            raise InputError(f"{name} is {n:,}, but the model has only {k:,} centres. Give at most {k}.")

    def centers_under(self, feature_map: FeatureMap) -> Array:
        """Under another map, the centres are mapped like rows."""
        if feature_map.equals(self.feature_map):
            return self.mapped_centers
        with single_threaded_blas():
            centers, has_image = feature_map.apply(np.ascontiguousarray(self.centers, np.float64))
        if not has_image.all():
            raise StartError(
                f"{feature_map.drop_reason}, which centre {has_image.argmin()} lacks. Give another."
            )
        return np.array(centers)

    def rounded(self, dtype: np.typing.DTypeLike, mapped: Array, mass: float, objective: float) -> "Model":
        """With its centres in the rows' type. `mapped` is where they are meant to be.

        Far from zero, float32 is too coarse for a mean. The centres then stay in float64.
        """
        rounded = replace(self, centers=self.centers.astype(dtype))
        errors = rounded.mapped_centers
        errors -= mapped
        return rounded if mass * np.einsum("jf,jf->j", errors, errors).max() <= 1e-8 * objective else self

    def places_of(self, centers: Array) -> Array:
        """The number of each of these among the model's own, or -1."""
        places = {center.tobytes(): place for place, center in enumerate(self.centers)}
        return np.array([places.get(center.tobytes(), -1) for center in centers.astype(self.centers.dtype)])

    def with_centers(self, centers: Array) -> "Model":
        """People reorder or edit an estimator's centres. Those that are unchanged keep their mapped place."""
        if np.array_equal(centers, self.centers) or not (
            self.feature_map.mixes_columns or self.mapped is not None
        ):
            return replace(self, centers=centers)
        known = self.places_of(centers)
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
    def exact_centers(self) -> Any:
        """For the kernels that make their own copy in float64."""
        return self.model.table if isinstance(self.block.values, SparseRows) else self.model._own_centers

    @computed_once
    def assigned(self) -> Assigned:
        result = self.model.assign(self.block)
        if not np.isfinite(result.nearest.squared_distances).all():
            refuse_worst_value(self.block)
        return result

    @property
    def nearest(self) -> Nearest:
        return self.assigned.nearest

    @computed_once
    def weights(self) -> Array:
        """With 0 for a trimmed row. Dropped rows have no entry."""
        is_trimmed = self.assigned.is_trimmed
        return self.block.weights if is_trimmed is None else frozen(self.block.weights * ~is_trimmed)

    @computed_once
    def clusters(self) -> Array:
        """With -1 for a trimmed row. Dropped rows have no entry."""
        nearest, is_trimmed = self.assigned[:2]
        return nearest.labels if is_trimmed is None else np.where(is_trimmed, np.int32(-1), nearest.labels)

    @computed_once
    def squared_distances(self) -> Array:
        """To the nearest centre, with any part that the map leaves out. Dropped rows have no entry."""
        squares = self.nearest.squared_distances
        return squares + unrepresented(self.block.rows) if self.model.feature_map.is_partial else squares

    @computed_once
    def labels(self) -> Array:
        return self.block.with_gaps(self.clusters, -1)

    def named(self, name: Measure, columns: slice = slice(None)) -> Array:
        """`columns` picks some clusters of the probabilities, or the first few of the nearest centres."""
        block = self.block
        match name:
            case "labels":
                return self.labels
            case "trimmed":
                return block.with_gaps(self.clusters < 0, False)
            case "nearest_center":
                return block.with_gaps(np.asarray(self.assigned.nearest_center), -1)
            case "nearest":
                return self._ranked(columns.stop)
            case "probabilities" if not (self.model.is_soft or block.state):
                return one_hot(self.labels, np.arange(len(self.model.centers))[columns], block.values.dtype)
            case "probabilities" if columns != slice(None):
                values = (
                    self._soft.read(columns) if isinstance(self._soft, ColumnFile) else self._soft[:, columns]
                )
            case "probabilities" | "distances":
                out = np.empty((len(self.labels), len(self.model.centers)), block.values.dtype)
                self.fill(name, out)
                return out
            case "distance":
                values = np.sqrt(self.squared_distances)
            case _:
                values = self.nearest.margins if name == "margin" else block.weights
        return block.with_gaps(values, np.nan)

    def fill(self, name: Measure, out: Array, skipped: int = 0) -> None:
        """Write a measure of the rows after the `skipped` into `out`, without another array of rows x K."""
        if name not in ("probabilities", "distances"):
            out[:] = self.named(name, slice(out.shape[-1]))[skipped : skipped + len(out)]
            return
        is_present = self.block.with_gaps(np.ones(len(self.nearest.labels), bool), False)
        places = np.flatnonzero(is_present) - skipped
        out[~is_present[skipped : skipped + len(out)]] = np.nan
        for run in self._runs(name):
            wanted = slice(*np.searchsorted(places[: len(run)], (0, len(out))))
            out[places[wanted]], places = run[wanted], places[len(run) :]

    def _runs(self, name: Measure) -> Iterator[Array]:
        """The distances or the probabilities, a few rows at a time. Dropped rows have no entry."""
        block, model, n_clusters = self.block, self.model, len(self.model.centers)
        size = max(_RUN_ENTRIES // n_clusters // model.slab_rows, 1) * model.slab_rows
        for start in range(0, len(block.values), size):
            rows = block.rows[run := slice(start, start + size)]
            if name == "distances":
                values = distances_to(rows, self.centers)
                if model.feature_map.is_partial:
                    np.hypot(values, np.sqrt(unrepresented(rows))[:, None], out=values)
                yield values
            elif block.state:
                yield block.state["probabilities"][run].astype(rows.dtype)
            elif (shares := model.memberships(rows, self.centers)) is not None:
                yield shares
            else:
                yield one_hot(self.clusters[run], np.arange(n_clusters), rows.dtype)

    @computed_once
    def _soft(self) -> Array | ColumnFile:
        """A membership depends on every centre, so a few columns cannot be worked out by themselves."""
        rows = self.block.rows
        if self.block.state:
            return self.block.state["probabilities"].astype(rows.dtype, copy=False)
        if len(rows) * len(self.model.centers) > _MAX_HELD_ENTRIES:
            return ColumnFile(self._runs("probabilities"))
        return np.asarray(self.model.memberships(rows, self.centers))

    def _ranked(self, n: int) -> Array:
        block = self.block
        if not is_finite(block.values):
            refuse_worst_value(block)
        labels, squares = ranked_centers(self.model.wide_enough(block.rows), self.centers, n)
        if not np.isfinite(squares[:, 0]).all():
            refuse_worst_value(block)
        if self.model.feature_map.is_partial:
            squares += unrepresented(block.rows)[:, None]
        entries = np.empty((len(labels if block.kept is None else block.kept), n), NEAREST)
        entries["labels"] = block.with_gaps(labels, -1)
        entries["distance"] = block.with_gaps(np.sqrt(squares, out=squares), np.nan)
        return entries


def unrepresented(rows: Matrix) -> Array:
    """What a partial map's features lack of a squared length of 1. It is orthogonal to every centre."""
    return np.maximum(1 - squares_of(rows), 0)


def measure(block: Block, *, model: Model, name: Measure) -> Array:
    return Measures(model, block).named(name)


def one_hot(labels: Array, clusters: Array, dtype: np.typing.DTypeLike) -> Array:
    """The columns of P for the given cluster numbers. A row labelled -1 is NaN."""
    P = np.equal(labels[..., None], clusters, out=np.empty((*labels.shape, len(clusters)), dtype))
    P[labels < 0] = np.nan
    return P
