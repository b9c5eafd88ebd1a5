"""Find the table among title lines, headers and units, in text and in sheets alike."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import counted, distinct_names
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.footer import footer_of
from pkm_dask.readers.tables.numbers import is_number, is_word, marks_of, number_in
from pkm_dask.readers.tables.numeric_header import judge_first_row, steps_between
from pkm_dask.readers.tables.records import Record, usual_width
from pkm_dask.readers.tables.vector_text import vector_length
from pkm_dask.store.location import Location

_UNIT = re.compile(r"[(\[].*[)\]]|[-:=_+ ]+|%|°.?|[kcmµn]?[mgsl][23²³]?(/\w+)?")
_CENSORED = re.compile(r"[<>~\u2264\u2265]=? ?[0-9.]")
_INDEX_NAMES = ("", "Unnamed: 0")


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    header: list[str] | None
    first_line: int
    """The line of the first row of data."""
    stored_width: int
    """The usual number of cells in a row, which includes empty ones after the last column."""
    sample: list[list[str]]
    """By column."""
    index_column: int | None = None


class LayoutFinder:
    def __init__(self, file: Location, options: ReadOptions, notes: Notes, unit: str = "line") -> None:
        self._file = file
        self._options = options
        self._notes = notes
        self._unit = unit
        self._marks = marks_of(options)
        self._width = 0
        self._numeric: list[int] = []

    def find(
        self, records: list[Record], comments: Sequence[Record] = (), *, names_may_split: bool = False
    ) -> Layout:
        """`comments` may hold the header. With `names_may_split`, one name may have become several cells."""
        if not records:
            raise NoRowsError(f"{self._file} has no rows.")
        self._width = usual_width(records)
        limits.check_columns(self._file, self._width)
        self._numeric = self._numeric_columns(records)
        header, start = self._divide(records, names_may_split)
        body = records[start:]
        if not body:
            raise NoRowsError(f"{self._file} has a header but no rows.")
        if header is None and self._options.header is None:
            header = self._commented_header(comments, body[0].line)
        self._report(header, [record for record in records[:start] if record is not header])
        layout = self._layout(header, body)
        # Under a lone name, a blank line may be a missing value, so it has to be counted.
        is_lone_name = len(layout.names) == 1 and start > 0 and header is records[start - 1]
        return replace(layout, first_line=records[start - 1].line + 1) if is_lone_name else layout

    def _numeric_columns(self, records: list[Record]) -> list[int]:
        rows = [record.cells for record in records if len(record.cells) == self._width and record.has_number]
        columns = zip(*rows[-200:], strict=True)
        return [
            index
            for index, cells in enumerate(columns)
            if (numbers := sum(map(is_number, cells)))
            and numbers >= sum(is_word(cell, self._marks) for cell in cells)
        ]

    def _under_numbers(self, record: Record) -> list[str]:
        """The record's cells in the numeric columns; all of them if it does not line up."""
        if len(record.cells) != self._width:
            return record.cells
        return [record.cells[index] for index in self._numeric]

    def _count(self, record: Record) -> tuple[int, int]:
        """The numbers and the words that a record has in the numeric columns."""
        cells = self._under_numbers(record)
        return sum(map(is_number, cells)), sum(is_word(cell, self._marks) for cell in cells)

    def _is_plainly_data(self, record: Record) -> bool:
        numbers, words = self._count(record)
        lines_up = len(record.cells) >= self._width >= record.extent
        return lines_up and numbers >= max(words, 1, len(self._numeric) / 2) and not _is_key(record)

    def _may_be_data(self, record: Record) -> bool:
        """A row with gaps or faults, which must be read or refused but never passed over."""
        numbers, words = self._count(record)
        has_mark = any(cell and cell in self._marks for cell in self._under_numbers(record))
        return not _is_key(record) and (numbers >= max(words, 1) or (has_mark and not words))

    def _starts_data(self, records: Sequence[Record]) -> bool:
        """A row without any number may still have levels that recur below."""
        return self._may_be_data(records[0]) or (
            len(records[0].cells) == self._width and _recurs_below(records)
        )

    def _divide(self, records: list[Record], names_may_split: bool) -> tuple[Record | None, int]:
        """The header, and the position of the first row of data."""
        options = self._options
        if options.header is False and (options.skip_rows is not None or not self._numeric):
            return None, 0
        if not self._numeric and not options.header and any(map(vector_length, records[0].cells)):
            # Its numbers are all in vectors.
            return None, 0
        if not self._numeric and options.header is None and _recurs_below(records):
            return None, 0
        if not self._numeric or (options.header and options.skip_rows is not None):
            return records[0], 1
        plain = next((index for index, record in enumerate(records) if self._is_plainly_data(record)), 0)
        at = self._best_header(records[:plain])
        if at is not None and names_may_split and len(records[at].cells) < self._width:
            at = at if _is_index([row.cells[0] for row in records[plain:]], text=True) else None
        if at is not None and options.header is False:
            return None, at
        if at is not None:
            start = at + 1
            while start < plain and self._is_subheading(records[start]):
                start += 1
            return records[at], start
        if options.header or (options.header is None and self._has_numbers_for_names(records[plain:])):
            return records[plain], plain + 1
        if options.skip_rows is not None:
            return None, 0
        start = next((index for index in range(plain) if self._starts_data(records[index:])), plain)
        if start and options.header is None and not names_may_split:
            self._refuse_misfit(records[start - 1], records[start])
        return None, start

    def _best_header(self, above: list[Record]) -> int | None:
        """The row with the most distinct names: titles, group names and units have fewer."""
        best, best_score = None, 0
        for index, record in enumerate(above):
            numbers, words = self._count(record)
            fits = len(record.cells) >= self._width - 1 and record.extent <= self._width + 1
            is_title = len(record.filled) == 1 and (len(self._numeric) > 1 or len(record.cells) < self._width)
            if not fits or words <= numbers or 2 * (words + numbers) < len(self._numeric) or _is_key(record):
                continue
            if record.extent > self._width or (is_title and not self._is_lone_name(record)):
                continue
            score = len(set(record.filled))
            follows_gap = index > 0 and record.line > above[index - 1].line + 1
            if score > best_score or (score == best_score and follows_gap):
                best, best_score = index, score
        return best

    def _is_lone_name(self, record: Record) -> bool:
        """The header of one column beside an unnamed index."""
        return self._width == 2 and record.cells[0] == ""

    def _is_subheading(self, record: Record) -> bool:
        numbers, words = self._count(record)
        cells = [cell for cell in self._under_numbers(record) if cell]
        has_id = len(record.filled) > len(cells)
        is_units = bool(cells) and all(map(_UNIT.fullmatch, cells)) and (words > 0 or not has_id)
        return is_units or (words > 1 and not numbers and not any(map(_CENSORED.match, cells)))

    def _refuse_misfit(self, above: Record, first: Record) -> None:
        if len(above.filled) > 1 and len(above.cells) != self._width and above.line + 1 == first.line:
            if _is_key(above):
                return
            raise InputError(
                f"{self._file}, {self._unit} {above.line} has {counted(above.extent, 'name')}, but the rows "
                f"below have {counted(self._width, 'field')}. If it is not the header, give --skip-rows "
                f"{above.line}; if numbers hold the separator, save the file with another one."
            )

    def _has_numbers_for_names(self, records: list[Record]) -> bool:
        """Tell a header such as 0,1,2 or country,2019,2020 from a first row of data."""
        first, *rest = records
        named = [index for index in self._numeric if is_number(first.cells[index])]
        rows = [
            [number_in(record.cells[index]) for index in named]
            for record in rest
            if len(record.cells) == self._width
        ]
        below = [[value for value in row if value is not None] for row in rows if None not in row]
        values = [number_in(first.cells[index]) or 0.0 for index in named]
        # Positions are never written as 0.0, 1.0.
        if not below or not values or (values[0] == 0 and first.cells[named[0]] != "0"):
            return False
        verdict = judge_first_row(values, below, has_blank_corner=0 in self._numeric and first.cells[0] == "")
        where = f"{self._file}, {self._unit} {first.line}"
        if verdict == "names":
            self._notes.warn(
                f"{where} holds numbers, but was taken as column names. If it is data, give --no-header."
            )
        elif verdict == "unsure":
            self._notes.warn(f"{where} was read as data. If it holds column names, give --header.")
        return verdict == "names"

    def _commented_header(self, comments: Sequence[Record], first_line: int) -> Record | None:
        """NumPy and gnuplot write the names in the last comment above the data."""
        last = max((record for record in comments if record.line < first_line), default=None)
        if last is None or len(last.cells) != self._width or last.has_number or _is_key(last):
            return None
        return last if all(last.cells) else None

    def _report(self, header: Record | None, skipped: list[Record]) -> None:
        details = self._notes.details
        details.append("no header" if header is None else f"header on {self._unit} {header.line}")
        if titles := [record for record in skipped if header is None or record.line < header.line]:
            details.append(f"{counted(len(titles), f'title {self._unit}')} skipped")
        if (like_data := [record for record in titles if self._may_be_data(record)])[2:]:
            self._notes.warn(
                f"{self._file} has {counted(len(like_data), self._unit)} of numbers above its table, from "
                f"{self._unit} {like_data[0].line}. They were left out; check the file."
            )
        for record in skipped[len(titles) :]:
            self._notes.warn(
                f"{self._file}, {self._unit} {record.line} ({record.excerpt}) was left out as units "
                "or a second header row."
            )

    def _layout(self, header: Record | None, body: list[Record]) -> Layout:
        rows = [record for record in body if len(record.cells) >= self._width >= record.extent]
        footer = footer_of(rows, len(self._numeric)) if len(rows) > 1 else []
        rows = rows[: len(rows) - len(footer)]
        width = max((record.extent for record in rows), default=self._width)
        if header is None:
            columns = [[record.cells[index] for record in rows] for index in range(width)]
            return Layout(distinct_names([""] * width), None, body[0].line, self._width, columns)
        names = header.cells[: max(width, header.extent)]
        lacks_corner = len(names) == width - 1 and _is_index([record.cells[0] for record in rows], text=True)
        names = ["", *names] if lacks_corner else names
        if not width <= len(names) <= self._width:
            raise InputError(
                f"{self._file}, {self._unit} {header.line} has {counted(len(names), 'name')}, but the rows "
                f"below have {counted(width, 'field')}. Correct the header, or pass over it with "
                f"--skip-rows {header.line} --no-header."
            )
        rows = [record for record in rows if record.cells != header.cells or record.has_number]
        columns = [[record.cells[index] for record in rows] for index in range(len(names))]
        has_index = len(names) > 1 and names[0] in _INDEX_NAMES and _is_index(columns[0], text=False)
        if names[0] == "":
            names = ["index" if has_index else "unnamed", *names[1:]]
        index_column = 0 if has_index else None
        return Layout(distinct_names(names), header.cells, body[0].line, self._width, columns, index_column)


def _recurs_below(records: Sequence[Record]) -> bool:
    """Whether most cells of the first record recur in their columns, as levels do and names do not."""
    first, rest = (
        records[0].cells,
        [record.cells for record in records[1:] if record.cells != records[0].cells],
    )
    filled = [(at, cell) for at, cell in enumerate(first) if cell]
    return 2 * sum(any(cells[at : at + 1] == [cell] for cells in rest) for at, cell in filled) > len(filled)


def _is_key(record: Record) -> bool:
    """A line of metadata, such as "Exported:,2024"."""
    return record.cells[0].endswith((":", "=")) and len(record.filled) <= 3


def _is_index(cells: Sequence[str], *, text: bool) -> bool:
    if text and all(map(is_word, cells)):
        return True
    if not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    steps = steps_between([float(cell) for cell in cells])
    return not text or all(step == 1 for step in steps) or (len(steps) >= 9 and min(steps) > 0)
