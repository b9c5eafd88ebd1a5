"""A block of rows, and the recipe that makes one on a worker."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from dask.sizeof import sizeof

from pkm_dask.errors import InputError
from pkm_dask.kernels.compile import Array, frozen


@dataclass(frozen=True)
class RowRange:
    """Rows that are read only when a task needs them."""

    reader: Any
    start: int
    stop: int

    def read(self) -> Array:
        return self.reader.read(self.start, self.stop)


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

    def make(self, features: Any, weights: Any) -> Block:
        """`features` may be a block already; it is then only scaled."""
        block = features if isinstance(features, Block) else self._load(features, weights)
        if self.scaling is None:
            return block
        return replace(block, values=self.scaling.apply(block.values).astype(self.dtype, copy=False))

    def _load(self, features: Any, weights: Any) -> Block:
        values = np.ascontiguousarray(_dense(features), self.dtype)
        given = None if weights is None else np.ascontiguousarray(_dense(weights), np.float64)
        kept = None
        if self.drops_missing:
            missing = np.isnan(values).any(axis=1) | (False if given is None else np.isnan(given))
            if missing.any():
                kept = ~missing
                values, given = values[kept], None if given is None else given[kept]
        block = Block(self.index, self.start, values, given, kept)
        if given is not None and not (valid := np.isfinite(given) & (given >= 0)).all():
            raise BadValueError(int(block.positions()[valid.argmin()]), None, float(given[valid.argmin()]))
        return block


def _dense(source: Any) -> Any:
    if isinstance(source, RowRange):
        source = source.read()
    return source.toarray() if hasattr(source, "toarray") else source


@dataclass(frozen=True)
class Blocks:
    """All the blocks of an input. A source is an array, a `RowRange`, a Dask ``Delayed`` or a handle."""

    recipes: tuple[Recipe, ...]
    features: tuple[Any, ...]
    weights: tuple[Any, ...]
    n_rows: int
    feature_names: tuple[str, ...]

    @classmethod
    def of(
        cls,
        spans: Sequence[tuple[int, int]],
        features: Sequence[Any],
        weights: Sequence[Any] | None,
        feature_names: Sequence[str],
        dtype: str,
        *,
        drops_missing: bool = False,
    ) -> "Blocks":
        if not spans or spans[-1][1] == 0:
            raise InputError("The input has no rows. Check the file or the filter that made it.")
        recipes = tuple(Recipe(index, span[0], dtype, drops_missing) for index, span in enumerate(spans))
        given = (None,) * len(spans) if weights is None else tuple(weights)
        return cls(recipes, tuple(features), given, spans[-1][1], tuple(feature_names))

    def __len__(self) -> int:
        return len(self.recipes)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.recipes[0].dtype)

    @property
    def nbytes(self) -> int:
        weight_bytes = 0 if self.weights[0] is None else 8
        return self.n_rows * (len(self.feature_names) * self.dtype.itemsize + weight_bytes)

    def scaled(self, scaling: Scaling | None) -> "Blocks":
        return replace(self, recipes=tuple(replace(recipe, scaling=scaling) for recipe in self.recipes))

    def arguments(self) -> list[tuple[Any, ...]]:
        """For each block, the arguments of `Recipe.make`."""
        return list(zip(self.recipes, self.features, self.weights, strict=True))
