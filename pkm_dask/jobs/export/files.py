"""Our tables as CSV, Parquet or xlsx files, and which existing files may be replaced."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from pkm_dask.errors import InputError
from pkm_dask.readers.ids import readable
from pkm_dask.store.files import replacing_file
from pkm_dask.store.location import Location
from pkm_dask.store.result import TRIM_ARRAYS
from pkm_dask.store.workspace import refuse_overlap

MEASURES = ["label", "distance", "margin"]
CENTER_KEYS = ["cluster", "cluster_size"]
MEMBERSHIP = "membership_{}"
RANKED = {"label_{}": "nearest_labels", "distance_{}": "nearest_distance"}
_FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"  # noqa: RUF001
# Such as a 64-bit hash or a telephone number, which a spreadsheet cannot run.
_SIGNED = r"^[-+][0-9]+(\.[0-9]+)?$"
_HEADER_BYTES = 1 << 22
# Below the header.
_MOST_SHEET_ROWS = 1_048_575


def is_table(target: Location) -> bool:
    return target.name.lower().endswith((".csv", ".parquet", ".xlsx"))


def is_parquet(target: Location) -> bool:
    return target.name.lower().endswith(".parquet")


def is_workbook(target: Location) -> bool:
    return target.name.lower().endswith(".xlsx")


def check_table_length(target: Location, n_rows: int) -> None:
    if is_workbook(target) and n_rows > _MOST_SHEET_ROWS:
        raise InputError(
            f"{target} would have {n_rows:,} rows, and a sheet holds {_MOST_SHEET_ROWS:,}. Write .csv or "
            ".parquet instead, or export some of the rows with --sample or --nearest."
        )


def check_table_output(target: Location, inputs: Sequence[Location], *, of_centers: bool = False) -> None:
    """An existing file is replaced only if it is an earlier table of this kind, which its columns show."""
    if not is_table(target):
        raise InputError(f"Cannot tell the format of {target}. End the name with .csv, .parquet or .xlsx.")
    refuse_overlap(target, inputs)
    if not target.exists():
        return
    names = _column_names(target)
    while names and re.fullmatch(
        "|".join([MEMBERSHIP, *RANKED, *TRIM_ARRAYS]).replace("{}", "[0-9]+"), names[-1]
    ):
        names.pop()
    if not (names[:2] == CENTER_KEYS if of_centers else names[-len(MEASURES) :] == MEASURES):
        raise InputError(
            f"{target} exists and is not a pkm-dask table of {'centres' if of_centers else 'rows'}. "
            "Remove it yourself, or choose another output."
        )


def _column_names(target: Location) -> list[str]:
    try:
        with target.filesystem.open(target.url) as file:
            if is_parquet(target):
                return list(pyarrow.parquet.read_schema(file).names)
            if is_workbook(target):
                return _sheet_header(file)
            first_line = file.read(_HEADER_BYTES).decode(errors="replace").splitlines()[:1]
            # An empty file has nothing to lose.
            return next(csv.reader(first_line), [*CENTER_KEYS, *MEASURES])
    except (IsADirectoryError, csv.Error, pa.ArrowException):
        return []


def _sheet_header(file: Any) -> list[str]:
    """A workbook that has gained a sheet holds somebody's work."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(file)
        is_alone = len(book.sheet_names) == 1
        rows = book.get_sheet_by_index(0, load_merged_cells=False).to_python(nrows=1) if is_alone else []
    except CalamineError:
        return []
    return list(map(str, rows[0])) if rows else []


def _as_words(values: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    guarded = pc.replace_substring_regex(values, _FORMULA_START, r"'\1")
    return (
        guarded
        if guarded == values
        else pc.if_else(pc.match_substring_regex(values, _SIGNED), values, guarded)
    )


def _readable(field: pa.Field, column: pa.Array) -> pa.Array:
    column = readable(field, column)
    return _as_words(column) if column.type == pa.string() else column


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    columns = map(_readable, table.schema, (column.combine_chunks() for column in table.columns))
    return pa.table(list(columns), names=_as_words(pa.array(table.column_names)).to_pylist())


def write_file(parts: Iterable[pa.Table], path: Path, *, as_parquet: bool = True) -> None:
    """In Parquet, each part is a row group."""
    tables = iter(parts) if as_parquet else map(_for_spreadsheets, parts)
    table = next(tables)
    writer = (
        # This leaves out the entries of vectors, for which a dictionary only costs time and space.
        pyarrow.parquet.ParquetWriter(str(path), table.schema, use_dictionary=table.column_names)
        if as_parquet
        else pyarrow.csv.CSVWriter(str(path), table.schema)
    )
    with writer:
        writer.write_table(table)
        for table in tables:
            writer.write_table(table)


def write_draft(parts: Iterable[pa.Table], draft: Path, target: Location) -> None:
    """In the format that the target's name asks for."""
    if is_workbook(target):
        from pkm_dask.jobs.export.workbook import write_workbook

        write_workbook(parts, draft)
    else:
        write_file(parts, draft, as_parquet=is_parquet(target))


def write_tables(parts: Iterable[pa.Table], target: Location) -> None:
    with replacing_file(target) as draft:
        write_draft(parts, draft, target)
