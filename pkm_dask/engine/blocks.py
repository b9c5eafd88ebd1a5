"""A block of rows, and the recipe that makes one on a worker."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Protocol

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from pkm_dask.errors import InputError
from pkm_dask.kernels.compile import Array, frozen

Arrays = Mapping[str, Array]
"""A block's state: arrays with one entry for each of its rows."""
RAGGED = "entry_"
"""The names of a state's arrays start with this if they have any number of entries for a row."""


class RowReader(Protocol):
    """Gives any range of rows, on any worker."""

    def read(self, start: int, stop: int) -> Array: ...


@dataclass(frozen=True)
class RowRange:
    """Rows that are read only when a task needs them."""

    reader: RowReader
    start: int
    stop: int


class Slot(Protocol):
    """The place in storage for one block's state."""

    def save(self, arrays: Arrays) -> None: ...

    def load(self, n_rows: int | None) -> Arrays: ...


Part = Array | RowRange | Delayed
"""One block's features or weights."""


@dataclass(frozen=True)
class Scaling:
    mean: Array
    scale: Array

    def apply(self, values: Array) -> Array:
        return (values - self.mean) / self.scale

    def undo(self, values: Array) -> Array:
        return values * self.scale + self.mean


@functools.cache
def _ones(size: int) -> Array:
    return frozen(np.ones(size))


@dataclass(frozen=True)
class Block:
    """The rows that take part. Those dropped for a missing value are known only to `kept`."""

    index: int
    start: int
    values: Array
    given_weights: Array | None
    kept: Array | None
    state: Arrays = field(default_factory=dict)
    """What the solver keeps for these rows between sweeps."""

    @property
    def X(self) -> Array:
        return frozen(self.values)

    @property
    def weights(self) -> Array:
        if self.given_weights is None:
            return _ones(2 ** len(self.values).bit_length())[: len(self.values)]
        return frozen(self.given_weights)

    @classmethod
    def of_subsets(cls, index: int, subsets: Sequence[Arrays]) -> "Block":
        """Each has ``rows`` and ``weights``. Its other arrays become the state."""
        joined = dict(subsets[0])
        if len(subsets) > 1:
            joined = {name: np.concatenate([subset[name] for subset in subsets]) for name in joined}
        return cls(index, 0, joined.pop("rows"), joined.pop("weights"), None, joined)

    def scaled(self, scaling: Scaling | None) -> "Block":
        if scaling is None:
            return self
        return replace(self, values=scaling.apply(self.values).astype(self.values.dtype, copy=False))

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
                f"{place} is missing (NaN). Fill it in, or leave such rows out with --missing drop "
                "(missing='drop' in Python)."
            )
        fault = "infinity" if np.isinf(value) else f"{value:g}, whose square is too large to compute with"
        return InputError(f"{place} is {fault}. Correct the value or remove the row.")


def refuse_worst_value(block: Block) -> NoReturn:
    """Call this once a sum over the block has come out as NaN or infinity."""
    finite = np.isfinite(block.X)
    row, column = divmod(int(np.abs(block.X).argmax() if finite.all() else finite.argmin()), block.X.shape[1])
    raise BadValueError(int(block.positions()[row]), column, float(block.X[row, column]))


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

    @property
    def lazy_parts(self) -> dict[str, Delayed]:
        """Dask must put their values in their places before the block can be made."""
        return {
            name: part for name in ("features", "weights") if isinstance(part := getattr(self, name), Delayed)
        }

    def make(self) -> Block:
        values = _read(self.features, self.dtype)
        given = None if self.weights is None else _read(self.weights, "float64").ravel()
        kept = None
        if self.drops_missing:
            missing = np.isnan(values).any(axis=1) | (False if given is None else np.isnan(given))
            if missing.any():
                kept = np.asarray(~missing)
                values, given = values[kept], None if given is None else given[kept]
        block = Block(self.index, self.start, values, given, kept)
        if given is not None and not (valid := np.isfinite(given) & (given >= 0)).all():
            raise BadValueError(int(block.positions()[valid.argmin()]), None, float(given[valid.argmin()]))
        return block


def _read(part: Part, dtype: str) -> Array:
    values = part.reader.read(part.start, part.stop) if isinstance(part, RowRange) else part
    return np.ascontiguousarray(values, dtype)


@dataclass(frozen=True)
class ShelvedSource:
    """A block of a subset that does not fit in memory."""

    index: int
    slots: Sequence[Slot]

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
    ) -> "Blocks":
        sources = [
            InputSource(
                index, start, dtype, drops_missing, features[index], weights[index] if weights else None
            )
            for index, (start, _) in enumerate(spans)
        ]
        return cls(sources, spans[-1][1], tuple(feature_names), np.dtype(dtype), weights is not None)

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def row_bytes(self) -> int:
        return len(self.feature_names) * self.dtype.itemsize + 8 * self.is_weighted

    @property
    def nbytes(self) -> int:
        return self.n_rows * self.row_bytes
