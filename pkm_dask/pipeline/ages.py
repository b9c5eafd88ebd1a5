"""How old rows are, and how much they still count."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import RowReader
from pkm_dask.errors import InputError
from pkm_dask.pipeline.durations import amount_of, is_duration
from pkm_dask.pipeline.spec import Runs
from pkm_dask.readers.columns import find_name
from pkm_dask.readers.ids import restored_ids
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.description import columns_of

_HALF_LIVES_THAT_COUNT = 7
# Up to this share of the rows, if they are at least so many, may have a mistyped time.
_STRAY_SHARE, _LEAST_ROWS = 0.01, 20


@dataclass(frozen=True)
class Aging:
    """In files, in seconds, or in the units of a numeric column. Ages count back from the newest row."""

    window: float | None = None
    half_life: float | None = None
    column: str | None = None
    in_seconds: bool = False

    @classmethod
    def of(cls, runs: Runs) -> "Aging":
        window, half_life = (amount_of(age) if age else None for age in (runs.window, runs.half_life))
        return cls(window, half_life, runs.time, is_duration(runs.window or runs.half_life or "0"))

    def __bool__(self) -> bool:
        return bool(self.window or self.half_life)

    @property
    def horizon(self) -> float:
        """The age from which a row counts for nothing, or next to nothing."""
        return min(self.window or np.inf, _HALF_LIVES_THAT_COUNT * (self.half_life or np.inf))

    def weight(self, age: Array | float) -> Array | float:
        return np.exp2(-np.divide(age, self.half_life)) if self.half_life else 1.0


@dataclass(frozen=True)
class Period:
    """That of some rows."""

    oldest: float
    newest: float
    n_stray: int
    """Rows so far ahead of the others that they alone would count. They are taken to be of `newest`."""

    @classmethod
    def of(cls, times: Array, aging: Aging, file: str) -> "Period":
        known = times[~np.isnan(times)]
        if not len(known):
            raise InputError(
                f"runs.time: {file} has {len(times):,} consecutive rows without a {aging.column}. Add it."
            )
        usual = np.quantile(known, 1 - _STRAY_SHARE * (len(known) >= _LEAST_ROWS), method="lower")
        is_stray = known >= usual + aging.horizon
        return cls(float(known.min()), float(known[~is_stray].max()), int(is_stray.sum()))

    def __add__(self, other: "Period") -> "Period":
        return Period(
            min(self.oldest, other.oldest), max(self.newest, other.newest), self.n_stray + other.n_stray
        )


@dataclass(frozen=True)
class Times:
    """Reads the column of times, which is one of the carried ones."""

    carried: RowReader
    schema: str | None
    column: str
    in_seconds: bool

    @classmethod
    def of(cls, dataset: Dataset, aging: Aging) -> "Times | None":
        if aging.column is None:
            return None
        name = find_name(aging.column, columns_of(None, dataset.carried_schema))
        if name is None or dataset.carried is None:
            raise InputError(f"runs.time: the input has no column {aging.column!r}. Name one by its name.")
        return cls(dataset.carried, dataset.carried_schema, name, aging.in_seconds)

    def read(self, file: str, start: int, stop: int) -> Array:
        """NaN where a row has no time."""
        import pandas

        cells = restored_ids(self.carried.read(start, stop), "", self.schema)[self.column]
        place, kind = f"runs.time: column {self.column} of {file}", cells.type
        if cells.null_count == len(cells):
            return np.full(len(cells), np.nan)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            if self.in_seconds:
                raise InputError(
                    f"{place} holds numbers, not dates. Give the ages as plain numbers in its units."
                )
            values = cells.cast(pa.float64(), safe=False).to_numpy()
            return np.where(np.isfinite(values), values, np.nan)
        given = cells.to_pandas()
        times = pandas.to_datetime(given, utc=True, format="ISO8601", errors="coerce")
        if (is_odd := times.isna() & given.notna() & (given != "")).any():
            raise InputError(
                f"{place} holds {given[is_odd].iloc[0]!r}. Write times like 2026-03-01 or 2026-03-01T14:30."
            )
        if not self.in_seconds:
            raise InputError(f"{place} holds dates. Give the ages with a unit, such as 30d.")
        return (times - pandas.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
