"""word2vec and GloVe text: a token and then its numbers. Any token is data, so nothing quotes or comments."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import counted
from pkm_dask.readers.content import Content
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.sniffing import word_counts
from pkm_dask.readers.tables.delimited import arrow_columns, from_line, head_lines
from pkm_dask.readers.tables.lines import Block, TextFile
from pkm_dask.readers.tables.numbers import Exact, is_number
from pkm_dask.readers.tables.table import Batch, Request, Table
from pkm_dask.store.location import Location

_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class _Vectors:
    file: Location
    width: int
    is_counted: bool

    def rows(self, block: Block, skipped: Counter[str]) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(block.lines(), block.first_line):
            cells = [cell for cell in line.replace("\t", " ").split(" ") if cell]
            if not cells:
                continue
            token = cells[: -self.width]
            # Some tokens hold spaces, but one that ends in a number is more likely a number too many.
            is_row = bool(token) and not (token[1:] and is_number(token[-1]))
            is_remark = cells[0].startswith(("#", "%", "//")) and not self.is_counted
            if is_remark and (token[1:] or (not is_row and not any(map(is_number, cells[1:])))):
                skipped["comment line"] += 1
            elif is_row:
                yield number, [" ".join(token), *cells[-self.width :]]
            else:
                raise InputError(
                    f"{self.file}, line {number} is not a token and {counted(self.width, 'number')}. Correct "
                    "the line if the file is damaged or cut short; if it is a table, give --format text."
                )

    def parse(self, block: Block, request: Request) -> Batch:
        def place(row: int) -> str:
            return f"line {next(itertools.islice(self.rows(block, Counter()), row, None))[0]}"

        types = {**dict.fromkeys(request.numeric, pa.float64()), **dict.fromkeys(request.text, pa.string())}
        # The original word2vec ends each line with a space.
        data = block.data.replace(b" \n", b"\n") if block.data.endswith(b" \n") else block.data
        syntax = pyarrow.csv.ParseOptions(delimiter=" ", quote_char=False)
        if columns := arrow_columns(data, self.width + 1, types, syntax):
            return Batch(columns, place)
        skipped: Counter[str] = Counter()
        rows = [cells for _, cells in self.rows(block, skipped)]
        return Batch({at: pa.array([row[at] for row in rows], pa.string()) for at in types}, place, skipped)


def _count_filled(block: Block) -> int:
    """Its lines that are not blank."""
    codes = np.frombuffer(block.data, np.uint8)
    starts = np.append(0, np.flatnonzero(codes[:-1] == ord("\n")) + 1)[: block.n_lines]
    if (codes[starts] > ord(" ")).all():
        return block.n_lines
    return sum(bool(line.strip(" \t")) for line in block.lines())


def open_words(content: Content, options: ReadOptions) -> Table:
    """Its columns are those of the same text as a table: 0 is the token."""
    file, notes = content.file, Notes(["word vectors"])
    text = TextFile(content, options, notes, always_ends_lines=True)
    lines = [(number, line) for number, line in enumerate(head_lines(text.blocks()), 1) if line.strip(" ")]
    counts = word_counts(lines[0][1].encode()) if lines else None
    if not (lines := lines[bool(counts) :][:_SAMPLE_ROWS]):
        raise NoRowsError(f"{file} has no rows.")
    width = counts[1] if counts else lines[0][1].strip(" ").count(" ")
    limits.check_columns(file, width)
    if not width:
        raise InputError(
            f"{file} has no numbers after its first token. If it is a table, give --format text."
        )
    vectors, first_line = _Vectors(file, width, bool(counts)), lines[0][0]
    head = [
        cells
        for number, line in lines
        for _, cells in vectors.rows(Block.of(f"{line}\n".encode(), number), Counter())
    ]

    def batches(request: Request) -> Iterator[Callable[[], Batch]]:
        n_rows = 0
        for block in from_line(text.blocks(), first_line):
            yield partial(vectors.parse, block, request)
            n_rows += _count_filled(block) if counts else 0
        if counts and n_rows != counts[0]:
            raise InputError(
                f"{file} claims {counted(counts[0], 'word')} on its first line, but has {n_rows:,}. "
                "It may be cut short; if it was shortened on purpose, remove that line."
            )

    names, number = tuple(map(str, range(width + 1))), pa.field("entry", pa.float64())
    sample = [list(map(Exact, column)) for column in zip(*head, strict=True)]
    return Table(
        file, names, False, sample, batches, notes,
        {0: "index", **dict.fromkeys(range(1, width + 1), "float64")}, 0,
        fields={0: pa.field("token", pa.string()), **dict.fromkeys(range(1, width + 1), number)},
    )  # fmt: skip
