"""Weka's ARFF. Its header declares the columns, and its rows stream as delimited text."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.content import Content
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.delimited import Body, from_line, head_lines, leading_records
from pkm_dask.readers.tables.dialect import BLANKS, Dialect
from pkm_dask.readers.tables.layout import Layout
from pkm_dask.readers.tables.lines import Block, Blocks, TextFile
from pkm_dask.readers.tables.numbers import Exact, marks_of
from pkm_dask.readers.tables.table import BATCH_CELLS, Table
from pkm_dask.store.location import Location

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_FIRST_CATEGORY = re.compile(rf"\{{\s*({_QUOTED}|[^,}}]*)")
_SPARSE_ENTRY = re.compile(rf"\s*([0-9]+)\s+({_QUOTED}|[^,\s]+)\s*(?:,|$)")
_KINDS = {"numeric": "float64", "real": "float64", "integer": "float64", "string": "text", "date": "dates"}


@dataclass(frozen=True)
class _Attribute:
    name: str
    kind: str
    omitted: str
    """The value of a cell that a sparse row leaves out."""


def open_arff(content: Content, options: ReadOptions) -> Table:
    file, notes = content.file, Notes(["ARFF"])
    text = TextFile(content, options, notes)
    attributes, first_line = _read_header(text)
    width = len(attributes)

    def blocks() -> Blocks:
        for block in from_line(text.blocks(), first_line):
            is_sparse = b"{" in block.data and re.search(rb"(?m)^\s*\{", block.data)
            yield from _densified(block, attributes, file) if is_sparse else [block]

    lines = head_lines(blocks())
    rows = [line for line in lines if line.strip() and not line.lstrip().startswith("%")]
    if not rows:
        raise NoRowsError(f"{file} has a header but no rows.")
    opening = re.search(
        r"""(?m)(?:^|[,\s])(['"])""", "\n".join([*rows[:2000], *(a.omitted for a in attributes)])
    )
    separator = "," if "," in rows[0] or width == 1 else BLANKS
    dialect = Dialect(file, separator, opening[1] if opening else "'", "\\", ("%",))
    records = leading_records(dialect, lines, first_line, [])
    declared = {index: attribute.kind for index, attribute in enumerate(attributes)}
    sample = [[Exact(row.cells[index]) for row in records if len(row.cells) >= width] for index in declared]
    names = distinct_names(attribute.name for attribute in attributes)
    body = Body(dialect, Layout(names, None, first_line, width, []), marks_of(options), notes)
    return Table(file, names, True, sample, lambda request: body.batches(blocks(), request), notes, declared)


def _read_header(text: TextFile) -> tuple[list[_Attribute], int]:
    """The attributes, and the line after @data."""
    attributes: list[_Attribute] = []
    with closing(text.blocks()) as blocks:
        for block in blocks:
            for number, line in enumerate(map(str.strip, block.lines()), block.first_line):
                if line.lower().startswith("@data") and attributes:
                    return attributes, number + 1
                if line.lower().startswith("@attribute"):
                    attributes.append(_attribute(line, f"{text.file}, line {number}"))
                    limits.check_columns(text.file, len(attributes))
    raise InputError(f"{text.file} lacks the @attribute or @data lines of ARFF. It may be cut short.")


def _attribute(line: str, where: str) -> _Attribute:
    if parts := _ATTRIBUTE.fullmatch(line):
        name = re.sub(r"\\(.)", r"\1", parts[1][1:-1]) if parts[1][0] in "'\"" else parts[1]
        if category := _FIRST_CATEGORY.match(parts[2]):
            return _Attribute(name, "categories", category[1])
        if kind := _KINDS.get(re.split(r"\W", parts[2])[0].lower()):
            return _Attribute(name, kind, "0" if kind == "float64" else "?")
    raise InputError(f"{where}: {line[:60]!r} is not a numeric, nominal, string or date attribute.")


def _densified(block: Block, attributes: Sequence[_Attribute], file: Location) -> Iterator[Block]:
    """Write out rows like {1 2.5, 7 a}, a few at a time, as they can grow a great deal."""
    omitted = [attribute.omitted for attribute in attributes]

    def dense(number: int, line: str) -> str:
        if not (line := line.strip()).startswith("{"):
            return line
        cells, entries = omitted.copy(), line[1:-1].strip()
        given = [(int(index), value) for index, value in _SPARSE_ENTRY.findall(entries)]
        if line[-1] != "}" or _SPARSE_ENTRY.sub("", entries) or any(at >= len(cells) for at, _ in given):
            raise InputError(f"{file}, line {number} is not a sparse row of {len(cells)} attributes.")
        for index, value in given:
            cells[index] = value
        return ",".join(cells)

    lines = list(enumerate(block.lines(), block.first_line))
    step = max(1, BATCH_CELLS // len(attributes))
    for start in range(0, len(lines), step):
        text = "".join(dense(*line) + "\n" for line in lines[start : start + step])
        yield Block.of(text.encode(), block.first_line + start)
