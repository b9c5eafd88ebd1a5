"""Workbooks (xlsx, xlsb, xls and ods), read with calamine."""

import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import choose, counted, listing
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.footer import FOOTER_ROWS, footer_of, report_footer
from pkm_dask.readers.tables.layout import Layout, LayoutFinder
from pkm_dask.readers.tables.numbers import Exact, is_number
from pkm_dask.readers.tables.records import Record, take_sample
from pkm_dask.readers.tables.table import BATCH_CELLS, Batch, Request, Table
from pkm_dask.store.location import Location

_DIMENSION = re.compile(rb'<dimension ref="(?:[A-Z]+[0-9]+:)?([A-Z]+)([0-9]+)"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)([0-9]+)"[^>]*(?<!/)>')
# A sheet of notes or totals holds few numbers beside the data's.
_CLEAR_LEAD = 20

Row = tuple[int, list[Any]]


def _as_text(value: Any) -> str:
    if type(value) in (float, int):
        return Exact(int(value) if abs(value) < 2**64 and value % 1 == 0 else value)
    return str(value).strip()


def _as_record(row: Row) -> Record:
    return Record(row[0], list(map(_as_text, row[1])))


@dataclass(frozen=True)
class _Sheet:
    cells: Any
    skip_rows: int

    def rows(self) -> Iterator[Row]:
        """With their numbers as the spreadsheet shows them. Columns count from the first that is used."""
        if self.cells.start is not None:
            yield from itertools.islice(enumerate(self.cells.iter_rows(), 1), self.skip_rows, None)

    def sample(self) -> list[Record]:
        return take_sample(map(_as_record, self.rows()))

    def count_numbers(self) -> float:
        """An estimate from the sample."""
        sample = self.sample()
        numbers = sum(is_number(cell) for record in sample for cell in record.cells)
        return numbers * self.cells.height / len(sample) if sample else 0


def open_workbook(content: Content, options: ReadOptions) -> Table:
    file = content.file
    with reading(file, "a workbook"), content.open() as stream:
        _check_size(file, stream)
        stream.seek(0)
        sheet = _choose_sheet(CalamineWorkbook.from_filelike(stream), file, options)
    notes = Notes([f"sheet {sheet.cells.name}"])
    records = sheet.sample()
    comments = [record for record in records if _is_comment(record, options)]
    records = [record for record in records if not _is_comment(record, options)]
    layout = LayoutFinder(file, options, notes, "row").find(records)
    if comments:
        notes.details.append("comment rows skipped")

    def batches(request: Request) -> Iterator[Callable[[], Batch]]:
        rows = (row for row in sheet.rows() if row[0] >= layout.first_line and any(map(_as_text, row[1])))
        step = max(FOOTER_ROWS, BATCH_CELLS // layout.stored_width)
        held: list[Row] = []
        first_line = layout.first_line
        for row in rows:
            held.append(row)
            if len(held) == step + FOOTER_ROWS:
                yield partial(_batch, file, held[:step], first_line, layout, request, options)
                first_line, held = held[step - 1][0] + 1, held[step:]
        footer = footer_of(list(map(_as_record, held[-FOOTER_ROWS:])), len(layout.names))
        report_footer(footer, lambda line: f"{file}, row {line}", notes)
        yield partial(_batch, file, held[: len(held) - len(footer)], first_line, layout, request, options)

    has_names = layout.header is not None
    return Table(file, layout.names, has_names, layout.sample, batches, notes, {}, layout.index_column)


def _is_comment(record: Record, options: ReadOptions) -> bool:
    if options.comment is None:
        return record.cells[0].startswith("# ") and len(record.filled) == 1
    return options.comment not in ("", "none") and record.cells[0].startswith(options.comment)


def _batch(
    file: Location, rows: list[Row], first_line: int, layout: Layout, request: Request, options: ReadOptions
) -> Batch:
    def is_comment(row: Row) -> bool:
        return (
            isinstance(row[1][0], str)
            and not row[1][0][:1].isalnum()
            and _is_comment(_as_record(row), options)
        )

    kept = [row for row in rows if not is_comment(row)]
    width = len(layout.names)
    for number, cells in kept:
        if any(map(_as_text, cells[width:])):
            raise InputError(f"{file}, row {number} has a value to the right of the table. Remove it.")

    def as_spelled(value: Any) -> str:
        text = _as_text(value)
        return text.replace(".", request.spelling.decimal) if isinstance(text, Exact) else text

    columns = {}
    for index in request.numeric:
        values = [cells[index] for _, cells in kept]
        is_typed = all(type(value) is float for value in values)
        is_typed &= index not in request.text
        columns[index] = (
            pa.array(values, pa.float64()) if is_typed else pa.array(map(as_spelled, values), pa.string())
        )
    for index in set(request.text) - set(request.numeric):
        columns[index] = pa.array([str(_as_text(cells[index])) for _, cells in kept], pa.string())
    n_empty = rows[-1][0] + 1 - first_line - len(rows) if rows else 0
    skipped = Counter({"comment row": len(rows) - len(kept), "empty row": n_empty})
    return Batch(columns, lambda row: f"row {kept[row][0]}", skipped)


def _choose_sheet(workbook: Any, file: Location, options: ReadOptions) -> _Sheet:
    def load(name: str) -> _Sheet:
        cells = workbook.get_sheet_by_name(name, load_merged_cells=False)
        return _Sheet(cells, max(0, options.skip_rows or 0))

    if (wanted := options.sheet) is not None:
        return load(choose(wanted, workbook.sheet_names, "--sheet", file, "sheet"))
    sheets = [
        load(entry.name)
        for entry in workbook.sheets_metadata
        if entry.typ == SheetTypeEnum.WorkSheet and entry.visible == SheetVisibleEnum.Visible
    ]
    if not sheets:
        raise NoRowsError(f"{file} has no visible sheet. Choose one with --sheet.")
    counts = [sheet.count_numbers() for sheet in sheets]
    rivals = [sheet for sheet, count in zip(sheets, counts, strict=True) if count * _CLEAR_LEAD > max(counts)]
    rivals = [sheet for sheet in rivals if sheet.cells.height > 1] or rivals
    if len(rivals) > 1:
        found = listing(f"{sheet.cells.name} ({counted(sheet.cells.height, 'row')})" for sheet in rivals)
        raise InputError(f"{file} has numbers on several sheets: {found}. Choose one with --sheet.")
    return (rivals or sheets)[0]


def _check_size(file: Location, stream: Any) -> None:
    """calamine allocates the whole rectangle of a sheet, so one far cell could exhaust memory."""
    limits.check_loaded_size(file, stream.seek(0, 2))
    if not zipfile.is_zipfile(stream):
        return
    with zipfile.ZipFile(stream) as archive:
        limits.check_loaded_size(file, sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as sheet:
                    _check_extent(file, sheet)


def _check_extent(file: Location, sheet: Any) -> None:
    def area(column: bytes, row: int) -> int:
        return row * sum((letter - 64) * 26**power for power, letter in enumerate(reversed(column)))

    piece = sheet.read(1 << 20)
    stated = _DIMENSION.search(piece)
    if stated and 1 < area(stated[1], int(stated[2])) <= limits.SHEET_CELLS:
        return
    # The stated range may be absent, or cover cells that have only a style.
    last_column, last_row = b"A", 1
    while piece:
        if cells := _FILLED_CELL.findall(piece):
            last_column = max({last_column, *(column for column, _ in cells)}, key=lambda name: area(name, 1))
            last_row = max(last_row, int(cells[-1][1]))
        if area(last_column, last_row) > limits.SHEET_CELLS:
            raise InputError(
                f"{file} has a sheet that reaches column {last_column.decode()} and row {last_row}, past the "
                f"limit of {limits.SHEET_CELLS:,} cells. Delete stray cells, or save the sheet as CSV."
            )
        following = sheet.read(1 << 20)
        piece = following and piece[-256:] + following
