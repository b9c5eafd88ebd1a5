"""A block of rows, and the recipe that makes one on a worker."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Protocol

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.sparse_rows import (
    Matrix,
    SparseRows,
    as_arrays,
    dense,
    from_arrays,
    of_kind,
    stacked,
    stored_values,
)
from pkm_dask.errors import InputError

Arrays = Mapping[str, Array]
"""A block's state: arrays with one entry for each of its rows."""
RAGGED = "entry_"
"""The names of a state's arrays start with this if they have any number of entries for a row."""
_SPARSE_FIELDS = ("entry_starts", "entry_features", "entry_values", "entry_width")


class RowReader(Protocol):
    """Gives any range of rows, on any worker. Features may come as `SparseRows`."""

    def read(self, start: int, stop: int) -> Array: ...


@dataclass(frozen=True)
class RowRange:
    """Rows that are read only when a task needs them."""

    reader: RowReader
    start: int
    stop: int


class SpillSlot(Protocol):
    """The place in storage for one block's state."""

    def save(self, arrays: Arrays) -> None: ...

    def load(self, n_rows: int | None) -> Arrays: ...

    def at(self, index: int) -> "SpillSlot":
        """Another of the same generation."""


class RowMap(Protocol):
    """What a sweep has to know of a feature map. It is false if it leaves the rows as they are."""

    @property
    def new_width(self) -> int | None: ...

    @property
    def mixes_columns(self) -> bool: ...

    @property
    def drop_reason(self) -> str | None: ...

    def apply(self, rows: Matrix) -> tuple[Matrix, Array]: ...


RowEncoder = Callable[[Array, bool], Matrix]
"""From the columns of a table to features, which are sparse if the second argument says so."""
Part = Matrix | RowRange | Delayed
"""One block's features or weights."""


@functools.cache
def _ones(size: int) -> Array:
    return frozen(np.ones(size))


@dataclass(frozen=True)
class Block:
    """The rows that take part. Those dropped, as for a missing value, are known only to `kept`."""

    index: int
    start: int
    values: Matrix
    given_weights: Array | None
    kept: Array | None
    state: Arrays = field(default_factory=dict)
    """What the solver keeps for these rows between sweeps."""

    @property
    def X(self) -> Array:
        """For the kernels that take only dense rows."""
        assert not isinstance(self.values, SparseRows)
        return frozen(self.values)

    @property
    def rows(self) -> Matrix:
        return self.values if isinstance(self.values, SparseRows) else self.X

    @property
    def weights(self) -> Array:
        if self.given_weights is None:
            return _ones(2 ** len(self.values).bit_length())[: len(self.values)]
        return frozen(self.given_weights)

    @classmethod
    def of_subsets(cls, index: int, subsets: Sequence[Arrays]) -> "Block":
        """Each is from `as_subset`. Its other arrays become the state."""
        parts = list(map(_with_rows, subsets))
        joined = (
            {name: stacked([part[name] for part in parts]) for name in parts[0]} if parts[1:] else parts[0]
        )
        return cls(index, 0, joined.pop("rows"), joined.pop("weights"), None, joined)

    def mapped(self, feature_map: RowMap) -> "Block":
        if not feature_map:
            return self
        # Later, a bad value could no longer be traced to its column.
        if feature_map.mixes_columns and not is_finite(self.values):
            refuse_worst_value(self)
        with np.errstate(over="ignore", invalid="ignore"):
            values, has_image = feature_map.apply(self.values)
        if feature_map.new_width and not is_finite(values):
            refuse_worst_value(self)
        return replace(self, values=values).only(has_image)

    def only(self, chosen: Array) -> "Block":
        if chosen.all():
            return self
        weights = None if self.given_weights is None else self.given_weights[chosen]
        return Block(self.index, self.start, self.values[chosen], weights, self.with_gaps(chosen, False))

    def rng(self, seed: int, *purpose: int) -> np.random.Generator:
        """A stream of its own, so that a task gives the same numbers whenever and wherever it runs."""
        return np.random.default_rng([seed, *purpose, self.index])

    def positions(self) -> Array:
        """The place of each row in the whole input."""
        return self.start + (np.arange(len(self.values)) if self.kept is None else np.flatnonzero(self.kept))

    def with_gaps(self, values: Array, filler: float) -> Array:
        """One value a row of the input, with `filler` for dropped rows."""
        if self.kept is None:
            return values
        result = np.full((len(self.kept), *values.shape[1:]), filler, values.dtype)
        result[self.kept] = values
        return result


def as_subset(rows: Matrix, weights: Array) -> dict[str, Array]:
    """Plain arrays, so that they can go to the spill store."""
    if not isinstance(rows, SparseRows):
        return {"rows": rows, "weights": weights}
    return {**as_arrays("entry", rows), "weights": weights}


def _with_rows(subset: Arrays) -> dict[str, Any]:
    arrays: dict[str, Any] = {name: values for name, values in subset.items() if name not in _SPARSE_FIELDS}
    return arrays if "rows" in arrays else arrays | {"rows": from_arrays("entry", subset)}


sizeof.register(SparseRows)(lambda rows: rows.nbytes)
sizeof.register(Block)(lambda block: sizeof(list(vars(block).values())))


class BadValueError(InputError):
    """A block's complaint about one cell. The driver knows the column's name, and words the message."""

    def __init__(self, row: int, column: int | None, value: float) -> None:
        super().__init__(row, column, value)

    def explain(self, feature_names: Sequence[str]) -> InputError:
        row, column, value = self.args
        if column is None:
            return InputError(
                f"The weight of row {row} (counted from 0) is {value:g}. "
                "Weights must be finite and not negative."
            )
        place = f"Row {row} (counted from 0), column {feature_names[column]!r}"
        if np.isnan(value):
            return InputError(
                f"{place} is missing (NaN). Leave such rows out with --missing drop (missing='drop' in "
                "Python), or fit with --missing impute (missing='impute') to fill in the column's mean."
            )
        fault = "infinity" if np.isinf(value) else f"{value:g}, whose square is too large to compute with"
        return InputError(f"{place} is {fault}. Correct the value or remove the row.")


def is_finite(rows: Matrix) -> bool:
    values = stored_values(rows).ravel()
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values @ values) or np.isfinite(values).all())


def refuse_worst_value(block: Block) -> NoReturn:
    """Call this once a sum over the block has come out as NaN or infinity."""
    rows, values = block.values, stored_values(block.values).ravel()
    finite = np.isfinite(values)
    worst = int(np.abs(values).argmax() if finite.all() else finite.argmin())
    if isinstance(rows, SparseRows):
        row, column = rows.for_entries(np.arange(len(rows)))[worst], rows.features[worst]
    else:
        row, column = divmod(worst, rows.shape[1])
    raise BadValueError(int(block.positions()[row]), int(column), float(values[worst]))


class Source(Protocol):
    """Makes one block, on a worker."""

    def make(self) -> Block: ...


@dataclass(frozen=True)
class InputSource:
    index: int
    start: int
    dtype: str
    drops_missing: bool
    features: Part
    weights: Part | None = None
    is_sparse: bool = False
    encoder: RowEncoder | None = None

    @property
    def lazy_parts(self) -> dict[str, Delayed]:
        """Dask must put their values in their places before the block can be made."""
        return {
            name: part for name in ("features", "weights") if isinstance(part := getattr(self, name), Delayed)
        }

    def make(self) -> Block:
        values = _read(self.features, self.dtype, self.is_sparse and not self.encoder)
        if self.encoder:
            values = self.encoder(dense(values), self.is_sparse)
        given = None if self.weights is None else dense(_read(self.weights, "float64")).ravel()
        block = Block(self.index, self.start, values, given, None)
        if self.drops_missing:
            is_nan = np.isnan(stored_values(values))
            missing = values.row_totals(is_nan) > 0 if isinstance(values, SparseRows) else is_nan.any(axis=1)
            block = block.only(np.asarray(~(missing | (False if given is None else np.isnan(given)))))
        given = block.given_weights
        if given is not None and not (valid := np.isfinite(given) & (given >= 0)).all():
            raise BadValueError(int(block.positions()[valid.argmin()]), None, float(given[valid.argmin()]))
        return block


def _read(part: Part, dtype: str, is_sparse: bool = False) -> Matrix:
    values = of_kind(
        part.reader.read(part.start, part.stop) if isinstance(part, RowRange) else part, is_sparse
    )
    return values.astype(dtype) if isinstance(values, SparseRows) else np.ascontiguousarray(values, dtype)


@dataclass(frozen=True)
class KeptSource:
    """A block that was mapped once, and left in the spill store."""

    index: int
    start: int
    slot: SpillSlot

    @staticmethod
    def arrays_of(block: Block) -> Arrays:
        return {
            "rows": block.X,
            "weights": block.weights,
            "kept": block.with_gaps(np.ones(len(block.X), bool), False),
        }

    def make(self) -> Block:
        arrays = self.slot.load(None)
        kept = arrays["kept"] if "kept" in arrays and not arrays["kept"].all() else None
        return Block(self.index, self.start, arrays["rows"], arrays.get("weights"), kept)


@dataclass(frozen=True)
class SpilledSource:
    """A block of a subset that does not fit in memory."""

    index: int
    slots: Sequence[SpillSlot]

    def make(self) -> Block:
        return Block.of_subsets(self.index, [slot.load(None) for slot in self.slots])


@dataclass(frozen=True)
class Blocks:
    """All the blocks of an input, or of a subset of its rows."""

    sources: Sequence[Source]
    n_rows: int
    feature_names: tuple[str, ...]
    dtype: np.dtype[Any]
    is_weighted: bool
    drops_missing: bool = False
    entries_a_row: float | None = None
    """On average, if the blocks are sparse."""

    @classmethod
    def of(
        cls,
        spans: Sequence[tuple[int, int]],
        features: Sequence[Part],
        weights: Sequence[Part] | None,
        feature_names: Sequence[str],
        dtype: str,
        *,
        drops_missing: bool = False,
        entries_a_row: float | None = None,
        encoder: RowEncoder | None = None,
    ) -> "Blocks":
        is_sparse, is_weighted = entries_a_row is not None, weights is not None
        sources = [
            InputSource(
                at, start, dtype, drops_missing, features[at], weights[at] if weights else None, is_sparse,
                encoder,
            )
            for at, (start, _) in enumerate(spans)
        ]  # fmt: skip
        names = tuple(feature_names)
        return cls(sources, spans[-1][1], names, np.dtype(dtype), is_weighted, drops_missing, entries_a_row)

    def __len__(self) -> int:
        return len(self.sources)

    def mapped(self, feature_map: RowMap | None) -> "Blocks":
        """Their shape after the map. The sources stay as they are."""
        return self.of_width(feature_map.new_width if feature_map else None)

    def of_width(self, new_width: int | None) -> "Blocks":
        if new_width is None:
            return self
        return replace(self, feature_names=tuple(map(str, range(new_width))), entries_a_row=None)

    def widened(self) -> "Blocks":
        """The blocks of an input, read as float64."""
        sources: Sequence[Any] = self.sources
        return replace(
            self, sources=[replace(each, dtype="float64") for each in sources], dtype=np.dtype("f8")
        )

    @property
    def is_sparse(self) -> bool:
        return self.entries_a_row is not None

    @property
    def subset_bytes(self) -> dict[str, int]:
        """The arrays of `as_subset`, and what each takes for a row."""
        if self.entries_a_row is None:
            return {"rows": len(self.feature_names) * self.dtype.itemsize, "weights": 8}
        sizes = 4, round(4 * self.entries_a_row), round(self.dtype.itemsize * self.entries_a_row), 0
        return dict(zip(_SPARSE_FIELDS, sizes, strict=True), weights=8)

    @property
    def row_bytes(self) -> int:
        return sum(self.subset_bytes.values()) - 8 * (not self.is_weighted)

    @property
    def nbytes(self) -> int:
        return self.n_rows * self.row_bytes
