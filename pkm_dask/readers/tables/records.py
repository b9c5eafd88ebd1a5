"""Rows of cells as text, before it is known which of them are data."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pkm_dask.readers import limits
from pkm_dask.readers.tables.numbers import is_number
from pkm_dask.readers.tables.table import SAMPLE_CELLS, SAMPLE_ROWS
from pkm_dask.readers.tables.vector_text import vector_length

# White space, but for the separators U+001C to U+001F, which Python counts too.
PADDING = "".join(filter(str.isspace, map(chr, (*range(0x1C), *range(0x20, 0x3001)))))


class Record(NamedTuple):
    line: int
    cells: list[str]
    """Trimmed."""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells)) or any(map(vector_length, self.cells))

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is filled."""
        return next((index for index in range(len(self.cells), 0, -1) if self.cells[index - 1]), 0)

    @property
    def excerpt(self) -> str:
        text = " ".join(self.filled)
        return repr(text if len(text) <= 40 else text[:40] + "...")


def take_sample(records: Iterable[Record]) -> list[Record]:
    """The first filled records. Those without a number are cheap, so a long preamble cannot use them up."""
    sample: list[Record] = []
    cells = rows = 0
    for record in records:
        if any(record.cells):
            sample.append(record)
            rows += record.has_number
            cells += len(record.cells)
        is_enough = cells >= SAMPLE_CELLS and rows >= SAMPLE_ROWS.start
        if is_enough or len(sample) >= SAMPLE_ROWS.stop or cells >= limits.COLUMNS * SAMPLE_ROWS.start:
            break
    return sample


def usual_width(records: Sequence[Record]) -> int:
    """The width of the rows that hold most of the numbers."""
    weights: defaultdict[int, float] = defaultdict(float)
    for record in reversed(records):
        weights[len(record.cells)] += sum(map(is_number, record.cells[:4] + record.cells[4:][-4:])) + 0.01
    return max(weights, key=weights.__getitem__)
