"""How to read an input. This module imports nothing heavy, since the command's help needs it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from pkm_dask.errors import InputError
from pkm_dask.readers.catalog import FORMATS

if TYPE_CHECKING:
    Format = str
else:
    Format = Literal[tuple(FORMATS)]
T = TypeVar("T")
NOT_FLAGS = ("features", "inherited", "files")
Several = str | tuple[str, ...] | None
"""One stays a plain string, as results and pipeline folders have recorded it."""


def several(value: Several) -> tuple[str, ...]:
    return value if isinstance(value, tuple) else () if value is None else (str(value),)


def _from_json(kind: type[T], record: Mapping[str, Any]) -> T:
    """From what `asdict` gave, once JSON has held it."""
    known = {
        field.name: tuple(value) if isinstance(value, list) else value
        for field in fields(kind)  # type: ignore[arg-type]
        if (value := record.get(field.name)) is not None
    }
    return kind(**known)


@dataclass(frozen=True)
class Inherited:
    """What a model knows of the columns of its own input. A later input need not have the same."""

    columns: tuple[str, ...] = ()
    """Those that it needs, if their number alone does not tell them in an input without names."""
    categorical: tuple[str, ...] = ()
    n_columns: int | None = None
    ids: tuple[str, ...] = ()
    carried: tuple[str, ...] = ()
    spelling: tuple[str, str, str | None] | None = None
    """The decimal mark, the marks between thousands, and the separator."""
    is_encoded: bool = False
    """Whether it has an encoding, and so the means to fill gaps with."""

    @classmethod
    def stored_in(cls, record: Mapping[str, Any]) -> "Inherited":
        return _from_json(cls, record)


@dataclass(frozen=True)
class ReadOptions:
    """A column is a name, or a position counted from 0 (negative from the end). Unset means detected."""

    label: str | None = None
    """The column or array of known classes. It is scored against, not clustered."""
    drop: tuple[str, ...] = ()
    """A column to leave out."""
    columns: tuple[str, ...] = ()
    """Cluster only these: a name, a pattern such as 'px_*', a position, or a range such as 2:10."""
    categorical: tuple[str, ...] = ()
    """Cluster these columns as categories. The word auto takes text, true and false, and 0 and 1."""
    carry: tuple[str, ...] = ()
    """Keep these columns beside the rows for exports, without clustering them."""
    weights: str | None = None
    """The column or array of row weights."""
    id: Several = None
    """The column or array that identifies rows in the results."""
    var: Several = None
    """The array or column to cluster, or the file to read from an archive."""
    feature_dim: Several = None
    """The dimension of an array that holds the features, by name or position, or the word none."""
    missing: Literal["error", "drop", "impute"] | None = None
    """impute fills in the column's mean. Unset, a cube's masked cells are dropped, and others refused."""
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
    resize: str | None = None
    """Bring every image to HEIGHTxWIDTH. A further x1 makes it grey, and x3 colour."""
    rename: tuple[str, ...] = ()
    """Give a table's column its old name back, in any file that has only the new one."""
    files: tuple[str, ...] | None = None
    """Not a flag: only these of the input's files, by their paths within it."""
    features: tuple[str, ...] | None = None
    """Not a flag: the names of the features to take, in order, from an input that has names."""
    inherited: Inherited | None = None
    """Not a flag: given if the input is for a model to label."""

    def __post_init__(self) -> None:
        for entry in self.rename:
            if "=" not in entry[1:-1]:
                raise InputError(f"The renaming {entry!r} is not NEW=OLD. Write it like temp_c=temperature.")
        for name in ("id", "var", "feature_dim"):
            values = tuple(dict.fromkeys(several(getattr(self, name))))
            object.__setattr__(self, name, values if values[1:] else next(iter(values), None))

    @property
    def wants_images(self) -> bool:
        return self.format == "images" or (self.format is None and self.resize is not None)

    @classmethod
    def stored_in(cls, record: Mapping[str, Any]) -> "ReadOptions":
        inherited = record.get("inherited")
        return _from_json(cls, {**record, "inherited": inherited and Inherited.stored_in(inherited)})
