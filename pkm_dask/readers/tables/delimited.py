"""Delimited text. Arrow parses each block that is regular, and Python the few that are not."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pkm_dask.errors import InputError
from pkm_dask.readers.columns import counted
from pkm_dask.readers.content import Content
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import Notes
from pkm_dask.readers.tables.dialect import BLANKS, NO_SEPARATOR, SEPARATOR_NAMES, Dialect, detect_dialect
from pkm_dask.readers.tables.footer import FOOTER_ROWS, footer_of, report_footer
from pkm_dask.readers.tables.layout import Layout, LayoutFinder
from pkm_dask.readers.tables.lines import Block, Blocks, TextFile
from pkm_dask.readers.tables.numbers import marks_of
from pkm_dask.readers.tables.records import Record, take_sample
from pkm_dask.readers.tables.table import SAMPLE_ROWS, Batch, Request, Table

_HEAD_BYTES = 1 << 20
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


def open_text(content: Content, options: ReadOptions) -> Table:
    notes = Notes()
    text = TextFile(content, options, notes)
    if (options.skip_rows or 0) < 0:
        raise InputError(f"--skip-rows {options.skip_rows}: give 0 or more.")
    first_line = (options.skip_rows or 0) + 1
    lines = head_lines(from_line(text.blocks(), first_line))
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
        options, lines[0] = replace(options, separator=options.separator or hint[1]), ""
    dialect = detect_dialect(content.file, lines, first_line, options)
    if dialect.separator != NO_SEPARATOR:
        notes.details.append(f"{SEPARATOR_NAMES.get(dialect.separator, repr(dialect.separator))}-separated")
    comments: list[Record] = []
    records = leading_records(dialect, lines, first_line, comments)
    finder = LayoutFinder(content.file, options, notes)
    layout = finder.find(records, comments, names_may_split=dialect.separator == BLANKS)
    if above := sum(record.line < layout.first_line and record.cells != layout.header for record in comments):
        notes.details.append(f"{counted(above, 'comment line')} above the table")
    body = Body(dialect, layout, marks_of(options), notes)
    return Table(
        content.file,
        layout.names,
        layout.header is not None,
        layout.sample,
        lambda request: body.batches(from_line(text.blocks(), layout.first_line), request),
        notes,
        index_column=layout.index_column,
        separator=dialect.separator,
    )


def leading_records(
    dialect: Dialect, lines: list[str], first_line: int, comments: list[Record]
) -> list[Record]:
    """A sample of the head, which may end inside a quoted cell. A real fault is found in the full read."""

    def records() -> Iterator[Record]:
        split = dialect.split(lines, first_line, comments)
        yield from itertools.islice(split, 3)
        with suppress(InputError):
            yield from split

    return take_sample(records())


def from_line(blocks: Blocks, line: int) -> Blocks:
    with closing(blocks):
        for block in blocks:
            if block.first_line >= line:
                yield block
            elif block.first_line + block.n_lines > line:
                yield block.cut(block.start_of(line))[1]


def head_lines(blocks: Blocks) -> list[str]:
    """Enough of the first lines to take a sample from."""
    lines: list[str] = []
    size = 0
    with closing(blocks):
        for block in blocks:
            lines += block.lines()
            size += len(block.data)
            if size >= _HEAD_BYTES and len(lines) > SAMPLE_ROWS.start:
                break
    return lines


@dataclass(frozen=True)
class Body:
    """The rows of a text file whose dialect and layout are known."""

    dialect: Dialect
    layout: Layout
    marks: frozenset[str]
    notes: Notes

    def batches(self, blocks: Iterable[Block], request: Request) -> Iterator[Callable[[], Batch]]:
        # The last blocks are held back, so that a footer is seen whole.
        held: Block | None = None
        for block in self.dialect.whole_records(blocks):
            if held and block.n_lines < FOOTER_ROWS and len(block.data) < len(held.data) / 2:
                block = held.joined(block)
            elif held:
                yield partial(self._parse, held, request)
            held = block
        if held and (held := self._without_footer(held)).data:
            yield partial(self._parse, held, request)

    def _without_footer(self, block: Block) -> Block:
        ending = block.data.rstrip(b"\n \t" + self.dialect.separator.encode())
        last_line = block.first_line + ending.count(b"\n")
        block = block.cut(block.start_of(last_line + 1))[0]
        tail = block.cut(block.start_of(last_line - FOOTER_ROWS))[1]
        try:
            records = [row for row in self.dialect.split(tail.lines(), tail.first_line, []) if any(row.cells)]
        except InputError:
            return block
        if not (footer := footer_of(records, len(self.layout.names))):
            return block
        kept = block.cut(block.start_of(footer[0].line))[0]
        # The supposed footer may be the last lines of a quoted cell.
        if block.data.count(self.dialect.quote.encode(), len(kept.data)) % 2:
            return block
        report_footer(footer, lambda line: f"{self.dialect.file}, line {line}", self.notes)
        return kept

    def _parse(self, block: Block, request: Request) -> Batch:
        def place(row: int) -> str:
            return f"line {next(itertools.islice(self._rows(block, Counter()), row, None)).line}"

        if (data := self._for_arrow(block)) is not None:
            for as_numbers in (True, False):
                if columns := self._parse_with_arrow(data, block.n_lines, request, as_numbers):
                    return Batch(columns, place)
        skipped: Counter[str] = Counter()
        rows = [record.cells for record in self._rows(block, skipped)]
        wanted = (*request.numeric, *request.text)
        columns = {index: pa.array([row[index] for row in rows], pa.string()) for index in wanted}
        return Batch(columns, place, skipped)

    def _for_arrow(self, block: Block) -> bytes | None:
        """The block's bytes, unless Arrow would split them differently."""
        data, dialect = block.data, self.dialect
        for start in dialect.comments:
            mark = start.encode()
            if mark[:1] in data and (data.startswith(mark) or b"\n" + mark in data or b" " + mark in data):
                return None
        quote = dialect.quote.encode()
        if dialect.separator == BLANKS:
            return None if quote in data and (b"\t" in data or b"  " in data) else _single_spaced(data)
        return (
            None
            if quote in data and b" " in data and b" " + quote in data and self._pads_quotes(data)
            else data
        )

    def _pads_quotes(self, data: bytes) -> bool:
        separator, quote = self.dialect.separator.encode(), self.dialect.quote.encode()
        return any(before + b" " + quote in data for before in (separator, b" ", b"\n")) or data[:1] == b" "

    def _parse_with_arrow(
        self, data: bytes, n_lines: int, request: Request, as_numbers: bool
    ) -> dict[int, pa.Array] | None:
        dialect, width = self.dialect, self.layout.stored_width
        types = {
            **dict.fromkeys(request.numeric, pa.float64() if as_numbers else pa.string()),
            **dict.fromkeys(request.text, pa.string()),
            **dict.fromkeys(range(len(self.layout.names), width), pa.null()),
        }
        has_quotes = dialect.quote.encode() in data
        syntax = pyarrow.csv.ParseOptions(
            delimiter=dialect.separator,
            quote_char=dialect.quote if has_quotes else False,
            escape_char=(has_quotes and dialect.escape) or False,
            newlines_in_values=has_quotes,
        )
        columns = arrow_columns(data, width, types, syntax, self.marks, request.spelling.decimal)
        if columns is None:
            return None
        # Blank lines, cells of many lines and unclosed quotes all need the closer look.
        ends_in_quote = has_quotes and data[data.rfind(b"\n", 0, -1) + 1 :].count(dialect.quote.encode()) % 2
        if (
            len(next(iter(columns.values()))) != n_lines
            or ends_in_quote
            or self._has_odd_row(columns, request)
        ):
            return None
        return columns

    def _has_odd_row(self, columns: Mapping[int, pa.Array], request: Request) -> bool:
        """Whether a row may be empty or repeat the header."""
        numbers = [column for column in columns.values() if pa.types.is_floating(column.type)]
        if any(not column.null_count for column in numbers):
            return False
        wanted = (columns[index] for index in (*request.numeric, *request.text))
        cells = itertools.islice((column for column in wanted if column.type == pa.string()), 8)
        texts = list(map(pc.utf8_trim_whitespace, cells))
        are_empty = [*(column.is_null() for column in numbers), *(pc.equal(column, "") for column in texts)]
        if pc.any(reduce(pc.and_, are_empty)).as_py():
            return True
        # The names of a header are no numbers, but may be marks.
        names = pa.array(self.layout.header or [], pa.string())
        return (
            bool(texts)
            and pc.any(reduce(pc.and_, [*are_empty[: len(numbers)], pc.is_in(texts[0], names)])).as_py()
        )

    def _rows(self, block: Block, skipped: Counter[str]) -> Iterator[Record]:
        """The rows of data, each with a cell for every column."""
        comments: list[Record] = []
        width, lines = len(self.layout.names), block.lines()
        for record in self.dialect.split(lines, block.first_line, comments):
            cells = record.cells
            # pandas writes the missing value of a lone column as a pair of quotes.
            if not any(cells) and not (width == 1 and '"' in lines[record.line - block.first_line]):
                skipped["empty row"] += 1
            elif cells == self.layout.header and not record.has_number:
                skipped["repeated header"] += 1
            elif len(cells) == width or (len(cells) > width and not any(cells[width:])):
                yield record
            elif self.dialect.separator == "\t" and len(record.filled) == width:
                yield Record(record.line, record.filled)
            else:
                raise InputError(
                    f"{self.dialect.file}, line {record.line} has {counted(len(cells), 'field')}, but the "
                    f"table has {counted(width, 'column')}. Correct the line if the file is damaged or cut "
                    "short; otherwise check --separator, --skip-rows and --comment."
                )
        skipped["comment line"] += len(comments)


def _single_spaced(data: bytes) -> bytes:
    """Leave one space between cells, and none at either end of a line."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    is_surplus = codes == ord(" ")
    is_surplus[1:] &= is_surplus[:-1] | (codes[:-1] == ord("\n"))
    if is_surplus.any():
        codes = codes[~is_surplus]
    is_last = np.append((codes[:-1] == ord(" ")) & (codes[1:] == ord("\n")), False)
    return (codes[~is_last] if is_last.any() else codes).tobytes()


def arrow_columns(
    data: bytes, width: int, types: Mapping[int, pa.DataType], syntax: pyarrow.csv.ParseOptions,
    marks: Iterable[str] = (), decimal: str = ".",
) -> dict[int, pa.Array] | None:  # fmt: skip
    """None if a line or a cell does not fit. The data is known to be UTF-8."""
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            syntax,
            pyarrow.csv.ConvertOptions(
                column_types={str(index): kind for index, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=list(marks),
                decimal_point=decimal,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return {
        index: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for index, column in zip(types, table.columns, strict=True)
    }
