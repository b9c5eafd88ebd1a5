"""Warnings about features that are probably not measurements: ids, codes, dates and labels."""

import re
import shlex
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import dense
from pkm_dask.readers.columns import ID_NAME, beside_vectors, listing
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import Outcome

Values = NDArray[np.float64]
_LABEL_NAME = re.compile(r"labels?|class|target", re.IGNORECASE)
_INDEX_NAME = re.compile(r"(Unnamed: \d+|level_\d+|index)(\.\d+)*|unnamed")
_CODE_WORDS = {"no", "nr", "num", "number", "code", "key"}
_CODE_NAMES = {
    "zip",
    "zipcode",
    "postcode",
    "postal",
    "plz",
    "fips",
    "phone",
    "ssn",
    "sku",
    "ean",
    "isbn",
    "upc",
}
_DATE_WORDS = {
    "date",
    "datum",
    "datetime",
    "time",
    "timestamp",
    "day",
    "dob",
    "born",
    "created",
    "updated",
    "at",
}
# As spreadsheets count days: 1927 to 2119, and 2000 to 2030.
_SERIAL_DAYS, _RECENT_SERIAL_DAYS = (10_000, 80_000), (36_526, 47_848)
_EPOCH_SECONDS = (9e8, 2.2e9)
_MOST_UNNAMED_COLUMNS = 64


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _are_within(values: Values, low: float, high: float) -> bool:
    return bool(((low <= values) & (values <= high)).all())


def _are_calendar_dates(values: Values) -> bool:
    """Such as 20240131, with or without a time of day."""
    days = values // 10 ** max(0, len(f"{values[0]:.0f}") - 8)
    parts = (days // 10_000, 1900, 2100), (days // 100 % 100, 1, 12), (days % 100, 1, 31)
    return all(_are_within(*part) for part in parts)


def _are_dates(name: str, values: Values, are_whole: bool) -> bool:
    is_named = not _DATE_WORDS.isdisjoint(_words(name))
    if not (is_named or (are_whole and len(values) >= 10)):
        return False
    return (
        _are_within(values, *(_SERIAL_DAYS if is_named else _RECENT_SERIAL_DAYS))
        or (are_whole and (_are_calendar_dates(values) or _are_calendar_dates(100 * values + 1)))
        or any(_are_within(values / 1000**power, *_EPOCH_SECONDS) for power in range(4))
    )


def _kind_of(name: str, values: Values) -> str | None:
    """By a name and the first values together."""
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    are_whole, words = bool((values == np.round(values)).all()), _words(name)
    if _are_dates(name, values, are_whole):
        return "a date"
    is_code_name = not (_CODE_WORDS.isdisjoint(words[-1:]) and _CODE_NAMES.isdisjoint(words))
    return "a code" if are_whole and (is_code_name or (len(values) >= 4 and values.min() >= 1e11)) else None


def _runs_up(first_rows: Values) -> NDArray[np.bool_]:
    steps = np.diff(np.where(np.isfinite(first_rows), first_rows, np.nan), axis=0)
    is_running = (steps == 1).all(axis=0) & (len(first_rows) >= 4)
    if len(first_rows) >= 20:
        is_running |= ((steps > 0) & (steps % 1 == 0)).all(axis=0)
    return is_running & (first_rows[:1] == np.round(first_rows[:1])).all(axis=0)


def warn_of_features(outcome: Outcome, options: ReadOptions, codes: frozenset[str] = frozenset()) -> None:
    """`codes` are the columns whose spelling gave them away."""
    dataset, names = outcome.dataset, outcome.dataset.feature_names
    if dataset.grid or dataset.n_entries is not None or dataset.image_shape or options.features is not None:
        return
    first_rows = dense(dataset.rows(0, min(dataset.n_rows, 100, 2**22 // len(names) + 4))).astype(np.float64)
    meant = {name.strip() for item in options.columns for name in (item, *item.split(","))}
    # A wide matrix without names is pixels or the like, of which some would fall in any range.
    reads_values = dataset.has_names or len(names) <= _MOST_UNNAMED_COLUMNS
    by_kind = defaultdict(list)
    for name, values, runs_up in zip(names, first_rows.T, _runs_up(first_rows), strict=True):
        if name in meant or name in dataset.levels:
            continue
        kind = _kind_of(name, values) if reads_values and not name.endswith("]") else None
        if kind is None and (runs_up or ID_NAME.fullmatch(name) or _INDEX_NAME.fullmatch(name)):
            kind = "a running id"
        elif options.label is None and _LABEL_NAME.fullmatch(name):
            kind = "a label"
        if kind := kind or ("a code" if name in codes else None):
            by_kind[kind].append(name)
    told = meant.union(*by_kind.values())
    if (mixed := beside_vectors(names)) and (unmeant := [name for name in mixed[1] if name not in told]):
        outcome.notes.warn(
            f"The vectors of {mixed[0]} are clustered together with {listing(unmeant, 5)}, which may "
            f"outweigh them. To cluster the vectors alone, give --columns {shlex.quote(mixed[0])}."
        )
    for kind, (first, *more) in by_kind.items():
        flag = "--label" if kind == "a label" else "--id"
        outcome.notes.warn(
            f"Column {first} looks like {kind}, but is clustered as a feature. "
            f"If it is one, give {flag} {shlex.quote(first)} or --drop {shlex.quote(first)}."
            + f" If it is a category, give --categorical {shlex.quote(first)}." * (kind == "a code")
            + (f" The same goes for {listing(more, 5)}." if more else "")
        )
