"""Totals and notes below a table."""

import re
from collections.abc import Callable, Sequence

from pkm_dask.readers.outcome import Notes
from pkm_dask.readers.tables.numbers import is_word
from pkm_dask.readers.tables.records import Record

FOOTER_ROWS = 30
_TOTAL = re.compile(
    r"((grand |sub)?total(s|e|es|t)?|totaal|sum(me|ma)?|gesamt(summe)?|average|mean|合计|合計|итого) ?:?",
    re.IGNORECASE,
)


def footer_of(last: Sequence[Record], width: int) -> list[Record]:
    """The totals and the notes among the last filled records of a table."""
    start = len(last)
    while start > 1:
        record, before = last[start - 1], last[: start - 1]
        first = record.filled[0]
        is_total = _TOTAL.fullmatch(first) and all(first not in other.cells for other in before)
        is_prose = len(record.filled) == 1 and bool(re.search(r"[\s:]|^\W+$", first)) and is_word(first)
        stands_apart = record.line > before[-1].line + 1 or len(record.cells) < len(last[0].cells)
        # A lone cell under a column of names is a row without values, not a note.
        is_unlike_ids = ":" in first or not is_word(last[0].cells[0]) or stands_apart
        is_note = is_prose and not record.has_number and is_unlike_ids and (width > 1 or stands_apart)
        if not (is_total and (record.has_number or width > 1)) and not is_note:
            break
        start -= 1
    return list(last[start:])


def report_footer(footer: Sequence[Record], where: Callable[[int], str], notes: Notes) -> None:
    for record in footer:
        notes.warn(
            f"{where(record.line)} ({record.excerpt}) was left out as a total or a note below the table."
        )
