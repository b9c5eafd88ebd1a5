"""Rows ready to cluster, wherever they are kept."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray


class RowReader(Protocol):
    """Gives any range of rows, on any worker. It is pickled into tasks, so it holds no data."""

    def read(self, start: int, stop: int) -> NDArray[Any]: ...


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
