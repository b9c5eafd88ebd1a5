"""From the columns of a table to features in the user's terms: numbers without gaps, and 0 or 1 for a level.

It comes before the feature map, a block at a time, so the centres of any map are shares of levels.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.core.summary import Additive
from pkm_dask.engine.buffers import reusable
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.columns import Wanted, counted, listing
from pkm_dask.readers.levels import code_of, level_name
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.result import Result

GAP_CODE = -(2.0**60)
"""Stands for NaN among a category's codes, so that it can be sorted and found."""
_EXAMPLES = 3


def level_codes(column: Array) -> Array:
    return np.where(np.isnan(column), GAP_CODE, column).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Oddities(Additive):
    """By column: the cells that have no number, and those whose level the model does not know."""

    filled: Counter[str]
    unseen: Counter[str]
    examples: list[tuple[str, float]]

    def warning(self, spellings: Mapping[str, Sequence[str]]) -> str | None:
        if not self.unseen:
            return None

        def told(name: str, count: int) -> str:
            codes = list(dict.fromkeys(code for column, code in self.examples if column == name))[:_EXAMPLES]
            texts = {code_of(text): repr(level_name(text)) for text in spellings.get(name, ())}
            # Only a text's hash is so large, and it says nothing.
            shown = [
                "a gap" if code == GAP_CODE else texts.get(code, f"{code:g}" * (code < 1e15))
                for code in codes
            ]
            return f"{counted(count, 'row')} in {name}" + f" (such as {', '.join(shown)})" * all(shown)

        return (
            f"The fit never saw the level of {listing(map(told, self.unseen, self.unseen.values()), 5)}. "
            "Such a row is 0 in all the levels of that column."
        )


@dataclass(frozen=True, eq=False)
class Encoding:
    dims: ClassVar = {
        "encoding_column": ("encoding_column",),
        "encoding_mean": ("encoding_column",),
        "encoding_source": ("feature",),
        "encoding_level_code": ("encoding_level",),
        "encoding_level_feature": ("encoding_level",),
    }
    """The arrays that it stores in a result, in the order of its fields."""

    columns: Array
    """(C,): the names of the input's columns. One without any value gives no feature."""
    means: Array
    """(C,): what fills a gap among numbers. NaN for a category."""
    sources: Array
    """(D,): the column of each feature, in rising order."""
    codes: Array
    code_features: Array
    """Every level that the fit saw, by column and then by code, and its feature, which rare ones share."""

    __getstate__ = fields_only

    @classmethod
    def stored_in(cls, result: Result) -> "Encoding | None":
        arrays = result.arrays(cls.dims)
        return (
            cls(*(each.astype(object) if each.dtype.kind == "T" else each for each in arrays.values()))
            if arrays
            else None
        )

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, part.name) for name, part in zip(self.dims, fields(self), strict=True)}

    @computed_once
    def _numbers(self) -> tuple[Array, Array]:
        """The numeric columns, and their features."""
        features = np.flatnonzero(~np.isnan(self.means[self.sources]))
        return self.sources[features], features

    @computed_once
    def _categories(self) -> dict[int, tuple[Array, Array]]:
        """For each such column, its codes and their features."""
        columns, starts = np.unique(self.sources[self.code_features], return_index=True)
        parts = (np.split(values, starts[1:]) for values in (self.codes, self.code_features))
        return dict(zip(columns.tolist(), zip(*parts, strict=True), strict=False))

    @property
    def categorical(self) -> tuple[str, ...]:
        return tuple(self.columns[np.isnan(self.means)].tolist())

    def wanted(self, has_names: bool, owner: str) -> Wanted:
        return Wanted(tuple(self.columns.tolist()), has_names, owner, frozenset(self.categorical))

    def without_empty_columns(self) -> "Encoding":
        used, sources = np.unique(self.sources, return_inverse=True)
        return replace(self, columns=self.columns[used], means=self.means[used], sources=sources)

    def _levels(self, rows: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each category's column, the feature of each row's level, and whether the fit saw that level."""
        for column, (codes, features) in self._categories.items():
            given = level_codes(rows[:, column])
            places = np.searchsorted(codes[:-1], given)
            yield column, features[places], codes[places] == given

    def encoded(self, rows: Array, is_sparse: bool, *, fills: bool) -> Matrix:
        """(n, C) to (n, D). Unless it `fills` them, gaps among numbers stay NaN."""
        (columns, features), n_rows, width = self._numbers, len(rows), len(self.sources)
        numbers = rows[:, columns]
        if fills:
            np.copyto(numbers, self.means[columns], "same_kind", np.isnan(numbers))
        if not is_sparse:
            out = reusable((n_rows, width), rows.dtype)
            out.fill(0)
            out[:, features], starts = numbers, np.arange(0, out.size, width)
            for _, places, is_known in self._levels(rows):
                out.ravel()[starts + places] = is_known
            return out
        used = np.unique(self.sources)
        indices, values = np.empty((n_rows, len(used)), np.int32), np.empty((n_rows, len(used)), rows.dtype)
        indices[:, np.searchsorted(used, columns)], values[:, np.searchsorted(used, columns)] = (
            features,
            numbers,
        )
        for column, places, is_known in self._levels(rows):
            at = np.searchsorted(used, column)
            indices[:, at], values[:, at] = places, is_known
        starts = np.arange(0, values.size + 1, len(used))
        return SparseRows.of_entries((starts, indices.ravel(), values.ravel()), width)

    def oddities(self, rows: Array, *, fills: bool) -> Oddities:
        columns, unseen, examples = self._numbers[0], Counter[str](), []
        gaps = np.isnan(rows[:, columns]).sum(axis=0) * fills
        for column, _, is_known in self._levels(rows):
            name, codes = self.columns[column], level_codes(rows[~is_known, column])
            unseen[name] = len(codes)
            examples += [(name, code) for code in np.unique(codes)[:_EXAMPLES].tolist()]
        return Oddities(
            +Counter(dict(zip(self.columns[columns], gaps.tolist(), strict=True))), +unseen, examples
        )

    def of_dataset(
        self, dataset: Dataset, feature_names: tuple[str, ...], listener: Listener | None = None
    ) -> Dataset:
        """The data set has its columns, in order. No row is encoded until a block is made.

        A `listener` is told of unseen levels then, on the worker.
        """
        dataset = replace(
            dataset, feature_names=feature_names, levels={},
            encoder=_Encoder(self, dataset.fills_missing, listener),
            image_shape=dataset.image_shape if len(self.sources) == len(self.columns) else None,
            # Blocks that follow no chunks are the same for a file and a frame.
            chunk_rows=1 if len(self.codes) else dataset.chunk_rows,
        )  # fmt: skip
        return dataset.storing(dataset.n_rows * len(np.unique(self.sources)))


@dataclass(frozen=True)
class _Encoder:
    encoding: Encoding
    fills: bool
    listener: Listener | None

    def __call__(self, rows: Array, is_sparse: bool) -> Matrix:
        if self.listener and (text := self.encoding.oddities(rows, fills=False).warning({})):
            self.listener(Notice(f"In one part of X: {text}", warning=True))
        return self.encoding.encoded(rows, is_sparse, fills=self.fills)
