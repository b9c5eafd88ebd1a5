"""A table as the one sheet of an xlsx file. Text is never a formula, a link or a number there."""

import datetime
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError, FileSizeError

from pkm_dask.errors import InputError
from pkm_dask.readers.ids import readable

_MOST_COLUMNS, _MOST_CHARACTERS = 16_384, 32_767
# A spreadsheet keeps 15 digits.
_MOST_WHOLE = 10**15
_SLICE_CELLS = 1 << 18
_WIDTHS = 10, 40
_OTHERWISE = "Write .csv or .parquet instead."


def _values(field: pa.Field, column: pa.Array) -> list[Any]:
    """A sheet has numbers, truths, text, and dates without a zone."""
    column = readable(field, column)
    kind = column.type
    if pa.types.is_timestamp(kind) and kind.tz is None:
        return column.cast(pa.timestamp("us"), safe=False).to_pylist()
    if pa.types.is_duration(kind):
        return [cell if cell is None else str(cell) for cell in column.to_pylist()]
    is_foreign = pa.types.is_temporal(kind) and not pa.types.is_date(kind)
    return (column.cast(pa.string()) if is_foreign else column).to_pylist()


class _Sheet:
    def __init__(self, book: Any) -> None:
        self.sheet, self._plain = book.add_worksheet("pkm"), book.add_format()
        self._day, self._time = (
            book.add_format({"num_format": text}) for text in ("yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss")
        )
        self._writers: dict[type, Callable[..., Any]] = {
            str: self.text, bool: self.sheet.write_boolean, int: self._whole, float: self._real,
            datetime.date: self._date, datetime.datetime: self._date,
        }  # fmt: skip

    def write(self, row: int, values: Iterable[Any]) -> None:
        for column, value in enumerate(values):
            if value is not None and value != "":
                self._writers.get(type(value), self._decimal)(row, column, value)

    def text(self, row: int, column: int, value: str, *style: Any) -> None:
        if len(value) > _MOST_CHARACTERS:
            raise InputError(
                f"Row {row + 1:,} has a text of {len(value):,} characters, and a sheet's cell holds "
                f"{_MOST_CHARACTERS:,}. {_OTHERWISE}"
            )
        if value.startswith("<r>") and value.endswith("</r>"):
            # XlsxWriter would take it for the markup of a formatted text.
            self.sheet.write_rich_string(row, column, value[0], self._plain, value[1:], *style)
        else:
            self.sheet.write_string(row, column, value, *style)

    def _whole(self, row: int, column: int, value: int) -> None:
        if abs(value) < _MOST_WHOLE:
            self.sheet.write_number(row, column, value)
        else:
            self.text(row, column, str(value))

    def _real(self, row: int, column: int, value: float) -> None:
        if math.isfinite(value):
            self.sheet.write_number(row, column, value)
        elif math.isinf(value):
            self.text(row, column, str(value))

    def _decimal(self, row: int, column: int, value: Any) -> None:
        if len(value.normalize().as_tuple().digits) <= 15:
            self._real(row, column, float(value))
        else:
            self.text(row, column, str(value))

    def _date(self, row: int, column: int, value: datetime.date) -> None:
        if value.year > 1900:
            style = self._time if isinstance(value, datetime.datetime) else self._day
            self.sheet.write_datetime(row, column, value, style)
        else:
            self.text(row, column, str(value))


def write_workbook(tables: Iterable[pa.Table], path: Path) -> None:
    """Each row goes to a temporary file beside the `path` as it is written."""
    book = xlsxwriter.Workbook(str(path), {"constant_memory": True, "tmpdir": str(path.parent)})
    sheet, row = _Sheet(book), 0
    for table in tables:
        if not row:
            _write_header(sheet, table, book.add_format({"bold": True}))
        for batch in table.combine_chunks().to_batches(max(_SLICE_CELLS // table.num_columns, 1)):
            for values in zip(*map(_values, batch.schema, batch.columns), strict=True):
                sheet.write(row := row + 1, values)
    sheet.sheet.autofilter(0, 0, row, table.num_columns - 1)
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None
    except FileSizeError:
        raise InputError(f"The sheet would unpack to over 2 GiB, which is too large. {_OTHERWISE}") from None


def _write_header(sheet: _Sheet, table: pa.Table, style: Any) -> None:
    if table.num_columns > _MOST_COLUMNS:
        raise InputError(
            f"The table has {table.num_columns:,} columns, and a sheet holds {_MOST_COLUMNS:,}. {_OTHERWISE}"
        )
    for column, (field, first) in enumerate(zip(table.schema, table.slice(0, 20).columns, strict=True)):
        shown = [] if pa.types.is_floating(field.type) else _values(field, first.combine_chunks())
        width = max(len(str(text)) for text in (field.name, *shown)) + 3
        sheet.sheet.set_column(column, column, min(max(width, _WIDTHS[0]), _WIDTHS[1]))
        sheet.text(0, column, field.name, style)
    sheet.sheet.freeze_panes(1, 0)
