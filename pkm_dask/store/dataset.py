"""Rows ready to cluster, wherever they are kept: what every file and every Python container becomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import Matrix, SparseRows, is_worth_keeping_sparse, of_kind
from pkm_dask.engine.blocks import Blocks, Part, RowEncoder, RowRange, RowReader
from pkm_dask.engine.layout import Layout


@runtime_checkable
class Divisible(Protocol):
    """A reader that holds its rows, or their graph. A task must get its own part, not the reader."""

    def parts(self, layout: Layout) -> Sequence[Part]: ...


@dataclass(frozen=True)
class Coordinate:
    dims: tuple[str, ...]
    values: NDArray[Any]
    """Encoded as xarray would store them: a time is a number, with its units among the attributes."""
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Grid:
    """The dimensions of a cube other than its features. Its rows are these, flattened in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Coordinate] = field(default_factory=dict)


@dataclass(frozen=True)
class Source:
    """Where the rows were first read, so that an export can name their files and read them again."""

    input: str
    read_options: dict[str, Any]
    files: tuple[str, ...] = ()
    """Their paths within the input. There are none if each row is a file, which its id names."""
    counts: tuple[int, ...] = ()
    """The rows of each."""
    spelling: tuple[str, str, str | None] | None = None
    """If its text showed them: the decimal mark, the marks between thousands, and the separator."""


@dataclass(frozen=True)
class _Widened:
    rows: RowReader
    width: int

    def read(self, start: int, stop: int) -> Any:
        rows = of_kind(self.rows.read(start, stop), is_sparse=True)
        assert isinstance(rows, SparseRows)
        return SparseRows.of_entries(rows.entries, self.width)


@dataclass(frozen=True)
class Dataset:
    features: RowReader
    """Shape (rows, features), of any real type. NaN marks a missing value."""
    n_rows: int
    feature_names: tuple[str, ...]
    dtype: str
    """The type to compute in: ``float32`` where that holds the values exactly, else ``float64``."""
    has_names: bool = False
    """Whether the feature names came from the input, so that columns can be matched by them."""
    chunk_rows: int = 1
    """Reads are cheapest in multiples of this."""
    weights: RowReader | None = None
    classes: RowReader | None = None
    """The known label of each row, as an int32 position in `class_names`; -1 where it is missing."""
    class_names: tuple[str, ...] = ()
    ids: RowReader | None = None
    """Text or integers that join results back to the input."""
    id_name: str | None = None
    grid: Grid | None = None
    drops_missing: bool = False
    """Whether a row with a missing value is left out of the clustering, and not an error."""
    n_entries: int | None = None
    """If the rows are kept sparse: about how many entries they store."""
    id_schema: str | None = None
    """The columns and types that the ids stand for, as an Arrow schema in base64."""
    image_shape: tuple[int, ...] | None = None
    source: Source | None = None
    lazy_chunks: tuple[int, ...] | None = None
    """The rows of each chunk of a Dask table, if its blocks may follow them."""
    is_open_ended: bool = False
    """Whether more features may follow that are all zero, as in LIBSVM, which states no width."""
    fills_missing: bool = False
    """Whether a missing number is to be replaced by its column's mean."""
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The features that are codes of levels, each with the spellings of any that were read as text."""
    encoder: RowEncoder | None = None
    """Turns a block of `features` into one of `feature_names`, once an encoding has been fitted."""
    carried: RowReader | None = None
    """Columns that ride along, as text like that of an id of several columns."""
    carried_schema: str | None = None
    columns: tuple[str, ...] = ()
    """Those of a file, as flags count their positions."""
    shows_rows: bool = False
    """Whether a table of results numbers the rows too, since only a model knew of the ids."""

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.grid else (self.n_rows,)

    @property
    def entries_a_row(self) -> float | None:
        return None if self.n_entries is None else self.n_entries / max(self.n_rows, 1)

    def rows(self, start: int, stop: int) -> Matrix:
        """The features, as sparse as the data set is."""
        return of_kind(self.features.read(start, stop), self.n_entries is not None)

    def widened(self, width: int) -> "Dataset":
        """With at least so many features, if it is open-ended. Their names are indices, which go on."""
        names = self.feature_names
        if not self.is_open_ended or width <= len(names):
            return self
        more = (str(int(names[-1]) + 1 + step) for step in range(width - len(names)))
        return replace(self, features=_Widened(self.features, width), feature_names=(*names, *more))

    def storing(self, n_entries: int) -> "Dataset":
        """For features that come as sparse matrices."""
        is_sparse = is_worth_keeping_sparse(n_entries, (self.n_rows, len(self.feature_names)))
        return replace(self, n_entries=n_entries if is_sparse else None)

    def blocks(self, layout: Layout) -> Blocks:
        def parts(reader: RowReader) -> Sequence[Part]:
            if isinstance(reader, Divisible):
                return reader.parts(layout)
            return [RowRange(reader, *span) for span in layout.spans]

        weights = parts(self.weights) if self.weights else None
        return Blocks.of(
            layout.spans, parts(self.features), weights, self.feature_names, self.dtype,
            drops_missing=self.drops_missing, entries_a_row=self.entries_a_row, encoder=self.encoder,
        )  # fmt: skip
