"""How to read an input. This module imports nothing heavy, since the command's help needs it."""

from dataclasses import dataclass
from typing import Literal

Format = Literal["text", "arff", "parquet", "excel", "npy", "npz", "mat", "hdf5", "netcdf", "zarr"]


@dataclass(frozen=True)
class ReadOptions:
    """A column is a name, or a position counted from 0 (negative from the end). Unset means detected."""

    label: str | None = None
    """The column or array of known classes. It is scored against, not clustered."""
    drop: tuple[str, ...] = ()
    """A column to leave out."""
    weights: str | None = None
    """The column or array of row weights."""
    id: str | None = None
    """The column or array that identifies rows in the results."""
    var: str | None = None
    """The array to cluster, or the file to read from a zip archive."""
    feature_dim: str | None = None
    """The dimension of an array that holds the features, by name or position."""
    missing: Literal["error", "drop"] | None = None
    """Left unset, the masked cells of a cube are dropped and any other missing value is an error."""
    format: Format | None = None
    """The file format."""
    encoding: str | None = None
    """The text encoding, such as utf-8 or cp1252."""
    separator: str | None = None
    """The character between columns, or one of the words tab, space and none."""
    decimal: str | None = None
    """The decimal mark: a point or a comma."""
    thousands: str | None = None
    """The character that groups digits, or one of the words space and none."""
    header: bool | None = None
    """Whether the table starts with a row of column names."""
    skip_rows: int | None = None
    """The number of lines above the table and its header."""
    comment: str | None = None
    """The text that starts a comment line, or the word none."""
    missing_mark: tuple[str, ...] = ()
    """A further spelling of a missing value, such as -999."""
    sheet: str | None = None
    """The sheet of a workbook, by name or position."""
    features: tuple[str, ...] | None = None
    """Not a flag: the names of the features to take, in order, from an input that has names."""
