"""Columns of categories, in files and frames alike: their cells as codes, and which columns they are."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.readers import limits
from pkm_dask.readers.arrow_types import decoded, is_text, storage_of
from pkm_dask.readers.columns import ID_NAME, marked_values
from pkm_dask.readers.ids import as_text
from pkm_dask.readers.levels import Levels, code_of
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.fields import BOOLEAN
from pkm_dask.readers.tables.numbers import WRAPPED_NUMBER, is_word, marks_of, number_in

CATEGORY = "a category"
DECLARED = "categories"
MAY_BE_CATEGORIES = ("text", DECLARED, BOOLEAN)
_COMMA_NUMERAL = re.compile(r"-?[0-9]+,[0-9]+")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:\w{3,9},? )?(?:\d{1,4}([-/.])\d{1,2}\1\d{2,4}|(?:19|20)\d\d-[01]\d|\d{1,2}/\d{4}"
    rf"|(?:\d{{1,2}}\.?[ -]?)?{_MONTH}[ -]?(?:\d{{1,2}},? )?\d{{2,4}})(?:,?[ T]\d.*)?"
    r"|\d{1,2}:\d\d.{0,16}",
    re.IGNORECASE,
)
# Formats differ in whether they write these after a date.
_IDLE_TIME = re.compile(r"(?<=\d-\d\d-\d\d)[ T]00:00:00(\.0+)?$|(?<=:\d\d:\d\d)\.0+$")
# Up to so many values are levels, whatever they look like. Fewer rows than the next say nothing of repeats.
_FEW_LEVELS, _LEAST_ROWS = 20, 8
_MOST_STRAY_WORDS, _MOST_WORDS = 3, 5


@dataclass(frozen=True)
class Cells:
    """A column as its distinct spellings, and each row's place among them."""

    spellings: list[str]
    places: Array

    @classmethod
    def of(cls, column: pa.Array, options: ReadOptions, decimal: str = ".") -> "Cells":
        """Raises ArrowException if the column is nested. A null, or a mark that `options` add, is blank."""
        column = storage_of(column)
        if not pa.types.is_dictionary(column.type):
            column = decoded(column)
            column = (
                column if column.type.id != pa.float16().id else column.cast(pa.float32())
            ).dictionary_encode()
        n_values = len(column.dictionary)
        places = column.indices.cast(pa.int32()).fill_null(n_values).to_numpy()
        is_used = np.bincount(places, minlength=n_values + 1) > 0
        texts = as_text(decoded(column.dictionary).filter(is_used[:-1])).to_pylist() + [""] * int(is_used[-1])
        marks, values = {str(mark).strip() for mark in options.missing_mark}, marked_values(options)

        def spelled(text: str) -> str:
            if decimal == "," and _COMMA_NUMERAL.fullmatch(text):
                text = text.replace(",", ".")
            if text.strip() in marks or text == "nan" or (values and number_in(text.strip()) in values):
                return ""
            if text.strip().lower() in ("true", "false"):
                return text.strip().title()
            return _IDLE_TIME.sub("", text) if text.endswith("0") and ":" in text else text

        return cls(list(map(spelled, texts)), (np.cumsum(is_used) - 1)[places])

    def codes(self) -> Array:
        return np.array(list(map(code_of, self.spellings)), np.float64)[self.places]

    @property
    def n_filled(self) -> int:
        gaps = [place for place, text in enumerate(self.spellings) if _is_gap(text)]
        return len(self.places) - int(np.isin(self.places, gaps).sum())


def _is_gap(text: str) -> bool:
    # Long text is none, and need not be hashed.
    return len(text.strip()) < 7 and math.isnan(code_of(text))


def _are_most(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    return sum(map(bool, map(test, texts))) > 0.8 * len(texts)


def declares_levels(field: pa.Field | None, kind: str | None) -> str | None:
    """For a column that its file calls categorical: whether its levels are "text" or "numbers"."""
    if kind != DECLARED:
        return None
    return "text" if field is None or is_text(getattr(field.type, "value_type", field.type)) else "numbers"


def judge(name: str, levels: Levels, options: ReadOptions, declared: str | None = None) -> str:
    """What ``auto`` takes a column for: `CATEGORY`, "float64", or the reason to leave it out."""
    texts = sorted({text.strip() for text in levels.sample() if not _is_gap(text)})
    if not texts:
        return "empty"
    words = [text for text in texts if is_word(text, marks_of(options))]
    numbers = {number for text in texts if (number := number_in(text)) is not None}
    if numbers and not words:
        # Whoever makes categories of all text also does so of amounts that were read as text.
        are_amounts = len(numbers) > _FEW_LEVELS and any(number % 1 for number in numbers)
        is_declared = declared == "numbers" or (declared and not are_amounts)
        if not (numbers <= {0, 1} or is_declared):
            return "float64"
    elif len(numbers) > _FEW_LEVELS and len(words) <= _MOST_STRAY_WORDS:
        # They will be named as faults.
        return "float64"
    if _are_most(_DATE.fullmatch, texts):
        return "dates"
    n_distinct = sum(not _is_gap(text) for text in levels.spellings)
    if n_distinct > _FEW_LEVELS:
        if sum(len(text.split()) for text in texts) > _MOST_WORDS * len(texts):
            return "free text"
        if words and len(words) > len(numbers) and _are_most(WRAPPED_NUMBER.fullmatch, texts):
            return "numbers with units"
    if levels.is_full:
        return f"over {limits.LEVELS:,} distinct values"
    is_varied = (
        n_distinct > max(_FEW_LEVELS, levels.n_filled / 2) or n_distinct == levels.n_filled >= _LEAST_ROWS
    )
    return "ids" if is_varied or (n_distinct > _FEW_LEVELS and ID_NAME.fullmatch(name)) else CATEGORY


def guess(name: str, cells: Sequence[str], options: ReadOptions, declared: str | None) -> str:
    """As `judge`, from the first cells. If any repeats, so may all the others later."""
    filled = [cell for cell in cells if not _is_gap(cell)]
    n_filled = len(filled) if len(set(filled)) == len(filled) else limits.LEVELS
    return judge(name, Levels(set(cells), n_filled), options, declared)
