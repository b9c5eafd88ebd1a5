"""What every table format offers: its names, a sample, and batches of cells."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from pkm_dask.readers.columns import find_name
from pkm_dask.readers.outcome import Notes
from pkm_dask.readers.roles import Columns
from pkm_dask.readers.tables.numbers import Spelling
from pkm_dask.store.location import Location

SAMPLE_CELLS = 30_000
SAMPLE_ROWS = range(12, 2000)
BATCH_CELLS = 1 << 19


@dataclass(frozen=True)
class Request:
    """The positions of the columns to deliver."""

    numeric: Sequence[int]
    """These may come as numbers, or as text still to be parsed."""
    text: Sequence[int]
    spelling: Spelling


@dataclass(frozen=True)
class Batch:
    columns: dict[int, pa.Array]
    place: Callable[[int], str]
    """Where a row of the batch is in the file, such as "line 12". It may be slow."""
    skipped: Counter[str] = field(default_factory=Counter)
    """How many rows of each kind were passed over."""
    numbers: NDArray[Any] | None = None
    """The numeric columns as a matrix, in place of their entries in `columns`."""
    start: int = 0
    """The rows before it, in a table that states how many it has."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())) if self.numbers is None else self.numbers)


@dataclass(frozen=True)
class Table:
    file: Location
    names: tuple[str, ...]
    has_names: bool
    sample: Sequence[Sequence[str]]
    """The first cells of each column, as trimmed text."""
    batches: Callable[[Request], Iterator[Callable[[], Batch]]]
    """Reads in order, and leaves the parsing to calls that may run on other threads."""
    notes: Notes
    declared: dict[int, str] = field(default_factory=dict)
    """Where the file states it: float32 or float64 for a numeric column, else what the column holds."""
    index_column: int | None = None
    """The row index that pandas or R wrote."""
    separator: str | None = None
    n_rows: int | None = None
    """If the file states it."""
    fields: dict[int, pa.Field] = field(default_factory=dict)
    """The types of the columns that have one. Their cells are exact: no spelling and no padding."""
    index_levels: tuple[int, ...] = ()
    """The further columns of an index that has several."""
    row_range: tuple[str, range] | None = None
    """The name and the values of an index that pandas wrote as a rule, and not as a column."""
    positional: tuple[str, ...] | None = None
    """The columns that positions count, if not all."""
    chosen: tuple[str, ...] = ()
    """The columns that --var names."""
    vectors: dict[str, int] = field(default_factory=dict)
    """The lengths of the vectors that have become columns."""
    omits_nulls: bool = False
    """Whether a column that has no value may be absent, as in JSON."""
    peers: tuple["Table", ...] = ()
    """Other files of its folder, whose samples count in the guesses too."""

    @property
    def columns(self) -> Columns:
        return Columns(self.file, self.names, self.positional)

    def renamed(self, entries: Sequence[str]) -> "Table":
        """Each entry is NEW=OLD. The first that suits a column counts, unless the table has OLD too."""
        if not (entries and self.has_names):
            return self
        present, pairs = [*self.vectors, *self.names], dict[str, str]()
        # A name may hold = itself.
        splits = (
            (entry[:at], entry[at + 1 :]) for entry in entries for at, mark in enumerate(entry) if mark == "="
        )
        for new, old in splits:
            if (name := find_name(new, present)) is not None and old not in (*present, *pairs.values()):
                pairs.setdefault(name, old)

        def old_name(name: str) -> str:
            stem, bracket, rest = name.rpartition("[")
            return pairs.get(stem, stem) + bracket + rest if stem in self.vectors else pairs.get(name, name)

        return replace(
            self, names=tuple(map(old_name, self.names)),
            positional=self.positional and tuple(map(old_name, self.positional)),
            vectors={old_name(name): length for name, length in self.vectors.items()},
        )  # fmt: skip
