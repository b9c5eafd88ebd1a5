"""The ways people spell numbers and missing values."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.options import ReadOptions

PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"
# As in "5 kg", "<0.1" and "[1.5".
WRAPPED_NUMBER = re.compile(r"[^\w#]{0,2}[0-9][0-9.,]* ?[^\d]{0,5}")
PADDED = re.compile(r"0[0-9]{2,}")
# As numbers, these would lose their zeros or their last digits.
_CODE = r"^(0[0-9]+|-?[0-9]{16,})$"
WIDENING = (pa.int64(), pa.float64(), pa.string())
_MISSING_WORDS = ("NA", "N/A", "N.A.", "NaN", "-NaN", "NULL", "NONE", "NIL", "MISSING", "<NA>", "(NULL)")
_SHEET_ERRORS = ("#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
MISSING_MARKS = frozenset(
    {"", "?", "-", "--", "\u2013", "\u2014", ".", "..", "\\N", *_SHEET_ERRORS}
    | {case(word) for word in _MISSING_WORDS for case in (str, str.lower, str.upper, str.title)}
)
_TO_ASCII: dict[int, int | str] = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u202f\u2009\u3000"), " "),
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"), ""),
    ord("\u2019"): "'",
}
_CURRENCY = "(?:(?:R|US)?[$€£¥₹₩₽])"
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<before>[-+])?{_CURRENCY}? ?(?P<after>[-+])?(?P<digits>[0-9.,].*?)"
    rf"(?P<trailing>-)? ?(?:(?P<percent>%)|{_CURRENCY})?(?(open)\))"
)
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN_GROUPS = " '"
_OTHER_MARK = {".": ",", ",": "."}


class Exact(str):
    """A number that the file stores as a number, so that its text says nothing of the spelling."""

    __slots__ = ()


@cache
def _digits_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    """An unsigned number, in the syntax that both Python and Arrow understand."""
    grouped = "".join(f"|[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in groups)
    indian = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if "," in groups else ""
    fraction = r"\.[0-9]*" if decimal == "." else ",[0-9]+"
    mantissa = f"(?:(?:[0-9]+{grouped}{indian})(?:{fraction})?|[{decimal}][0-9]+)"
    return re.compile(mantissa + "(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Spelling:
    decimal: str = "."
    groups: str = _PLAIN_GROUPS
    """The characters that may stand between thousands."""
    is_known: bool = False
    """Whether a flag or the file showed the decimal mark."""

    def parse(self, text: str) -> float | None:
        if (value := self._parse_strictly(text)) is not None or not self.is_known or not self.groups:
            return value
        # 1,234.5 has only one reading, even where the first rows showed no grouping.
        same, other = (_POINT, _COMMA) if self.decimal == "." else (_COMMA, _POINT)
        return same._parse_strictly(text) if other._parse_strictly(text) is None else None

    def _parse_strictly(self, text: str) -> float | None:
        text = (text if text.isascii() else text.translate(_TO_ASCII)).strip()
        if (parts := _DECORATED.fullmatch(text)) is None:
            return float(text) if _INFINITY.fullmatch(text) else None
        signs = "".join(filter(None, parts.group("open", "before", "after", "trailing")))
        # Fortran writes its exponents with a D.
        digits = parts["digits"].replace("D+", "e+").replace("D-", "e-")
        if len(signs) > 1 or not _digits_pattern(self.decimal, self.groups).fullmatch(digits):
            return None
        for mark in self.groups:
            digits = digits.replace(mark, "")
        value = float(digits.replace(self.decimal, ".")) / (100 if parts["percent"] else 1)
        return value if signs in ("", "+") else -value

    def parse_cells(
        self, cells: pa.Array, marks: Iterable[str]
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The value of each cell, NaN if it has none, and whether it is a word and not a missing mark."""
        cells = pc.utf8_trim_whitespace(cells.fill_null(""))
        is_present = pc.invert(pc.is_in(cells, pa.array(marks, cells.type)))
        pattern = _digits_pattern(self.decimal, self.groups).pattern
        is_plain = pc.and_(is_present, pc.match_substring_regex(cells, f"^-?{pattern}$"))
        plain = cells.filter(is_plain)
        for mark in self.groups:
            plain = pc.replace_substring(plain, mark, "")
        values = np.full(len(cells), np.nan)
        values[np.asarray(is_plain)] = pc.replace_substring(plain, self.decimal, ".").cast(pa.float64())

        is_other = pc.and_not(is_present, is_plain)
        is_spelled = pc.and_(is_other, pc.match_substring_regex(cells, _MAY_BE_NUMBER))
        spelled = [self.parse(cell) for cell in cells.filter(is_spelled).to_pylist()]
        values[np.asarray(is_spelled)] = np.array(spelled, np.float64)
        return values, np.asarray(is_other) & np.isnan(values)

    def typed(self, cells: pa.Array, marks: Iterable[str], least: pa.DataType = WIDENING[0]) -> pa.Array:
        """Text in the narrowest of `WIDENING`, from `least` on, that loses nothing."""
        cells = pc.utf8_trim_whitespace(cells)
        if least == pa.string():
            return cells
        present = pc.if_else(pc.is_in(cells, pa.array(marks)), None, cells)
        if least == pa.int64() and not pc.match_substring_regex(present, PLAIN_INTEGER).false_count:
            return present.cast(pa.int64())
        if pc.match_substring_regex(cells, _CODE).true_count:
            return cells
        values, is_word = self.parse_cells(cells, marks)
        return cells if is_word.any() else pa.array(values, from_pandas=True)


# Rules out words, codes, dates and times in Arrow, so that few cells are parsed in Python.
_MAY_BE_NUMBER = r"^(?:R|US)?[^\pL\pN]*\pN[^\pL:/-]*(?:[eED][-+]?[0-9]+)?[^\pL\pN]*$|^[-+]?(?i:inf|infinity)$"
_POINT = Spelling(".", "," + _PLAIN_GROUPS)
_COMMA = Spelling(",", "." + _PLAIN_GROUPS)
_ORDINARY = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")


@lru_cache(maxsize=1 << 14)
def _spelled_number(text: str) -> float | None:
    value = _POINT.parse(text)
    return _COMMA.parse(text) if value is None else value


def number_in(text: str) -> float | None:
    """The value under any spelling: enough to tell numbers from words, but not to read them."""
    return float(text) if _ORDINARY.fullmatch(text) else _spelled_number(text)


def is_number(text: str) -> bool:
    return number_in(text) is not None


def is_word(text: str, marks: frozenset[str] = MISSING_MARKS) -> bool:
    return text not in marks and number_in(text) is None


def marks_of(options: ReadOptions) -> frozenset[str]:
    return MISSING_MARKS | {str(mark).strip() for mark in options.missing_mark}


def _spelling_from_flags(options: ReadOptions) -> Spelling | None:
    words = {"point": ".", "dot": ".", "comma": ",", "space": " ", "none": ""}
    decimal, thousands = (words.get(flag, flag) for flag in (options.decimal, options.thousands))  # type: ignore[arg-type]
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {options.decimal}: give a point or a comma.")
    if thousands not in (None, "", ".", ",", " ", "'", "_") or (decimal and thousands == decimal):
        raise InputError(
            f"--thousands {options.thousands}: give one of , . ' _ space none, other than the decimal mark."
        )
    decimal = decimal or _OTHER_MARK.get(thousands or "")
    if decimal is None:
        return None
    return Spelling(decimal, _OTHER_MARK[decimal] + _PLAIN_GROUPS if thousands is None else thousands, True)


@dataclass
class _Evidence:
    """The cells of one column that depend on the decimal mark."""

    needs: dict[str, list[str]]
    """The cells that can be read only with this decimal mark."""
    doubtful: dict[str, list[str]]
    """The cells like 1,234, by the mark that they hold."""
    looks_grouped: bool
    """Whoever writes 987 bare does not pad a fraction as in 1,200."""

    @classmethod
    def of(cls, cells: Sequence[str]) -> "_Evidence":
        needs: dict[str, list[str]] = {".": [], ",": []}
        doubtful: dict[str, list[str]] = {".": [], ",": []}
        for cell in cells:
            if isinstance(cell, Exact) or not ("." in cell or "," in cell):
                continue
            if cell[-4:-3] != "." and _ORDINARY.fullmatch(cell):
                needs["."].append(cell)
                continue
            point, comma = _POINT.parse(cell), _COMMA.parse(cell)
            if point is not None and comma is not None:
                doubtful["." if "." in cell else ","].append(cell)
            elif point is not None or comma is not None:
                needs["." if comma is None else ","].append(cell)
        is_padded = any(cell.endswith("0") for cell in doubtful["."] + doubtful[","])
        has_bare = any(cell.isdigit() and len(cell) <= 3 and cell != "0" for cell in cells)
        return cls(needs, doubtful, is_padded and has_bare)


def detect_spelling(
    columns: Mapping[str, Sequence[str]],
    options: ReadOptions,
    separator: str | None,
    where: str,
    usual: Spelling,
) -> Spelling:
    """Find the decimal mark from the numeric columns. `usual` serves if they do not show one."""
    if spelling := _spelling_from_flags(options):
        return spelling
    evidence = {name: _Evidence.of(cells) for name, cells in columns.items()}
    votes = {mark: sum(len(column.needs[mark]) for column in evidence.values()) for mark in ".,"}
    decimal = max(votes, key=votes.__getitem__)
    other = _OTHER_MARK[decimal]
    regrouped = sum(len(column.doubtful[other]) for column in evidence.values())
    # One mistyped 1,5 must not turn every 1.234 into thousands.
    if votes[decimal] > 2 or (votes[decimal] and regrouped <= 4 * votes[decimal]):
        shows_groups = any(
            any(other in cell for cell in column.needs[decimal])
            or (column.doubtful[other] and not column.needs[decimal])
            for column in evidence.values()
        )
        found = Spelling(decimal, other * shows_groups + _PLAIN_GROUPS, True)
    elif usual.is_known:
        found = usual
    else:
        found = _without_evidence(evidence, separator, where)
    if options.thousands is None:
        return found
    return Spelling(found.decimal, {"space": " ", "none": ""}.get(options.thousands, options.thousands))


def _without_evidence(evidence: dict[str, _Evidence], separator: str | None, where: str) -> Spelling:
    if separator != ";" and any(
        column.doubtful[","] and column.looks_grouped for column in evidence.values()
    ):
        return _POINT
    for name, column in evidence.items():
        may_be_european = separator == ";" or (separator != "," and column.looks_grouped)
        if doubtful := column.doubtful[","] or (column.doubtful["."] if may_be_european else []):
            mark = "," if "," in doubtful[0] else "."
            raise InputError(
                f"{where}, column {name}: {doubtful[0]!r} is ambiguous, and no other number settles it. "
                f"Give --decimal '{mark}' if it is a fraction, or --thousands '{mark}' if it is whole."
            )
    return Spelling()
