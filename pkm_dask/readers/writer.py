"""Streams batches of rows from any reader into the arrays of a new store."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.engine.blocks import RowReader
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.levels import Levels
from pkm_dask.store.appending import RowAppender, Target
from pkm_dask.store.compressed import CompressedAppender
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import ROW_ARRAYS
from pkm_dask.store.location import Location

MIXED_FILES = "The files differ in their labels, weights or ids. Use a glob that matches files of one kind."
ID_HASHES = "id_hashes"
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")
_WHOLE_SECOND = re.compile(r"(?<=:[0-9]{2}:[0-9]{2})\.0+$")


@dataclass(frozen=True)
class Rows:
    features: Matrix
    weights: NDArray[Any] | None = None
    classes: NDArray[np.int32] | None = None
    """Positions in this batch's `class_names`; -1 where the label is missing."""
    class_names: Sequence[str] = ()
    ids: NDArray[Any] | None = None
    carried: NDArray[Any] | None = None
    levels: Mapping[str, tuple[list[str], int]] = field(default_factory=dict)
    """The distinct cells of some columns, and how many of their cells are filled."""

    @classmethod
    def of(cls, dataset: Dataset, start: int, stop: int) -> "Rows":
        readers = {name: getattr(dataset, name) for name in ROW_ARRAYS[1:]}
        arrays = {name: reader.read(start, stop) for name, reader in readers.items() if reader is not None}
        return cls(dataset.rows(start, stop), **arrays, class_names=dataset.class_names)


def class_name(value: object) -> str:
    """1 and 1.0 are one class: a missing label makes pandas write the others as floats."""
    text = str(value)
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(text)) else text


def _class_key(name: str) -> str:
    """Formats differ in how they spell true, false and a whole second."""
    return name.lower() if name.lower() in ("true", "false") else _WHOLE_SECOND.sub("", name)


def id_hashes(ids: NDArray[Any]) -> NDArray[np.uint64]:
    """The same in any process."""
    from pandas.util import hash_array

    return hash_array(ids if ids.dtype.kind == "i" else ids.astype(object, copy=False), categorize=False)


class ClassNumbering:
    """Numbers the classes of many batches in the order in which they first appear."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._spellings: dict[str, str] = {}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._codes)

    def translation(self, names: Sequence[str]) -> NDArray[np.int32]:
        """A table from a batch's codes to ours. Its last entry leaves -1 as it is."""
        spelled = (self._spellings.setdefault(_class_key(name), name) for name in map(class_name, names))
        codes = [self._codes.setdefault(name, len(self._codes)) for name in spelled]
        limits.check_classes(len(self._codes))
        return np.array([*codes, -1], np.int32)


@dataclass(frozen=True)
class Written:
    arrays: dict[str, RowReader]
    n_rows: int
    class_names: tuple[str, ...]
    has_text_ids: bool
    levels: dict[str, Levels] = field(default_factory=dict)
    levels_file: Location | None = None
    """Where a part has left its levels, since the driver could not hold those of all parts at once."""

    def fields(self) -> dict[str, Any]:
        """The fields of a `Dataset` that these rows settle."""
        arrays = {name: reader for name, reader in self.arrays.items() if name != ID_HASHES}
        return {**arrays, "n_rows": self.n_rows, "class_names": self.class_names}


class RowWriter:
    def __init__(
        self,
        location: Location,
        dtype: str | None = None,
        features: RowAppender | None = None,
        *,
        hashes_ids: bool = False,
    ) -> None:
        """Without `dtype`, the features keep the type of the first batch. `features` sends them elsewhere.

        `hashes_ids` also writes the hashes of text ids, which are far quicker to read again.
        """
        self._hashes_ids = hashes_ids
        self._location = location
        self._dtype = dtype
        self._appenders: dict[str, RowAppender | CompressedAppender] = (
            {"features": features} if features else {}
        )
        self._elsewhere = set(self._appenders)
        self._classes = ClassNumbering()
        self.levels = defaultdict[str, Levels](Levels)
        self._n_rows = 0
        self._has_text_ids: bool | None = None

    def append(self, rows: Rows) -> None:
        has_text_ids = None if rows.ids is None else rows.ids.dtype.kind != "i"
        if self._n_rows and has_text_ids != self._has_text_ids:
            raise InputError(MIXED_FILES)
        self._has_text_ids = has_text_ids
        arrays = {name: getattr(rows, name) for name in ROW_ARRAYS}
        if self._hashes_ids and has_text_ids:
            arrays[ID_HASHES] = id_hashes(arrays["ids"])
        for name, values in arrays.items():
            if values is None:
                continue
            if name == "classes":
                values = self._classes.translation(rows.class_names)[values]
            elif name == "features" and self._dtype:
                values = values.astype(self._dtype, copy=False)
            if name not in self._appenders:
                place = self._location / name
                self._appenders[name] = (
                    CompressedAppender(place, values)
                    if isinstance(values, SparseRows)
                    else RowAppender(Target.create(place, values))
                )
            self._appenders[name].append(values)
        for name, found in rows.levels.items():
            self.levels[name].add(*found)
        self._n_rows += len(rows.features)

    def close(self) -> Written:
        arrays: dict[str, RowReader] = {name: appender.close() for name, appender in self._appenders.items()}
        arrays = {name: array for name, array in arrays.items() if name not in self._elsewhere}
        return Written(arrays, self._n_rows, self._classes.names, bool(self._has_text_ids), dict(self.levels))
