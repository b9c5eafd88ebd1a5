"""A block of rows, and the recipe that makes one on a worker."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Protocol

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from pkm_dask.engine.executor import Handle
from pkm_dask.errors import InputError
from pkm_dask.kernels.compile import Array, frozen

Arrays = Mapping[str, Array]
"""A block's state: arrays with one entry for each of its rows."""


class RowReader(Protocol):
    """Gives any range of rows, on any worker."""

    def read(self, start: int, stop: int) -> Array: ...


@dataclass(frozen=True)
class RowRange:
    """Rows that are read only when a task needs them."""

    reader: RowReader
    start: int
    stop: int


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

    def rng(self, seed: int, purpose: int) -> np.random.Generator:
        """A stream of its own, so that a task gives the same numbers whenever and wherever it runs."""
        return np.random.default_rng([seed, purpose, self.index])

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


@dataclass(frozen=True)
class Recipe:
    index: int
    start: int
    dtype: str
    drops_missing: bool
    scaling: Scaling | None = None

    def make(self, features: Array | RowRange | Block, weights: Array | RowRange | None = None) -> Block:
        """`features` may be a block already; it is then only scaled."""
        block = features if isinstance(features, Block) else self._load(features, weights)
        if self.scaling is None:
            return block
        return replace(block, values=self.scaling.apply(block.values).astype(self.dtype, copy=False))

    def _load(self, features: Array | RowRange, weights: Array | RowRange | None) -> Block:
        values = _read(features, self.dtype)
        given = None if weights is None else _read(weights, "float64").ravel()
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


def _read(part: Array | RowRange, dtype: str) -> Array:
    values = part.reader.read(part.start, part.stop) if isinstance(part, RowRange) else part
    return np.ascontiguousarray(values, dtype)


@dataclass(frozen=True)
class BlockSource:
    recipe: Recipe
    features: Part | Handle[Block]
    weights: Part | None = None


@dataclass(frozen=True)
class Blocks:
    """All the blocks of an input."""

    sources: tuple[BlockSource, ...]
    n_rows: int
    feature_names: tuple[str, ...]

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
        sources = tuple(
            BlockSource(
                Recipe(index, start, dtype, drops_missing),
                features[index],
                weights[index] if weights else None,
            )
            for index, (start, _) in enumerate(spans)
        )
        return cls(sources, spans[-1][1], tuple(feature_names))

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.sources[0].recipe.dtype)

    @property
    def nbytes(self) -> int:
        weight_bytes = 0 if self.sources[0].weights is None else 8
        return self.n_rows * (len(self.feature_names) * self.dtype.itemsize + weight_bytes)

    def scaled(self, scaling: Scaling | None) -> "Blocks":
        sources = (replace(each, recipe=replace(each.recipe, scaling=scaling)) for each in self.sources)
        return replace(self, sources=tuple(sources))

    def held_by(self, handles: Sequence[Handle[Block]]) -> "Blocks":
        """The same blocks, once they have been made."""
        made = zip(self.scaled(None).sources, handles, strict=True)
        return replace(self, sources=tuple(BlockSource(each.recipe, handle) for each, handle in made))
