"""Warnings about the columns that a plan leaves out, though they hold numbers of some kind."""

import re
from collections.abc import Iterator, Sequence

from pkm_dask.readers.columns import listing
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.additions import SHORT_VECTORS
from pkm_dask.readers.tables.fields import BOOLEAN, NUMERIC, TOO_LONG
from pkm_dask.readers.tables.numbers import PADDED, WRAPPED_NUMBER, marks_of
from pkm_dask.readers.tables.plan import Plan, cells_of, kind_of
from pkm_dask.readers.tables.table import Table

_BETWEEN_ENTRIES = re.compile(r"[\s,;|\[\](){}'\"]+")
_ENTRY = re.compile(r"(?:[0-9]+:(?=-?[0-9]*\.))?[-+]?[0-9]*\.?[0-9]+\.?(?:[eE][-+]?[0-9]+)?")
_VECTOR_NAME = re.compile(r"(?i)(.*[\W_])?(emb|embeddings?|vec|vectors?|features)")
_SAMPLE_ROWS = 20


def _numbers_in(cell: str) -> int:
    """If it is a collection of them, and not prose, a date or a telephone number."""
    words = [word for word in _BETWEEN_ENTRIES.split(cell[: 1 << 16]) if word]
    count = sum(bool(_ENTRY.fullmatch(word)) for word in words)
    return count if count >= (2 if cell[:1] in "[({" else 5) and 3 * count >= len(words) else 0


def padded_codes(table: Table, names: Sequence[str]) -> frozenset[str]:
    """Those of the columns that are written like 00501."""
    written = {
        name
        for index, name in enumerate(table.names)
        if index not in table.fields or table.declared[index] not in NUMERIC
    }
    cells = cells_of(table, written.intersection(names))
    return frozenset(name for name, some in cells.items() if any(map(PADDED.fullmatch, some[:100])))


def column_warnings(plan: Plan, table: Table, options: ReadOptions) -> Iterator[str]:
    def left_out_as(*kinds: str) -> list[str]:
        return [name for name, why in plan.left_out.items() if why in kinds]

    cells = cells_of(
        table, [*plan.watched, *left_out_as("text", "nested"), *(() if options.id else plan.ids)]
    )
    for name in plan.watched:
        if 2 * len(found := list(filter(WRAPPED_NUMBER.fullmatch, cells[name]))) > len(cells[name]):
            yield f"Column {name} is not a feature, since cells such as {found[0]!r} are not plain numbers."
    if options.features is not None:
        return
    for name in left_out_as("text"):
        if name not in plan.watched and kind_of(cells[name], marks_of(options)) in NUMERIC:
            yield (
                f"Column {name} holds numbers, but was left out because the file declares it as text. "
                f"To cluster it too, give --columns '*' --columns {name}."
            )
    for kind in (BOOLEAN, SHORT_VECTORS):
        if names := dict.fromkeys(re.sub(r"\[\d+]$", "", name) for name in left_out_as(kind)):
            yield f"Left out as {kind}: {listing(names, 5)}. To cluster them too, give --columns '*'."
    for name in left_out_as(TOO_LONG):
        yield f"Column {name} was left out, since it has {TOO_LONG}. Save it as a sparse .npz or as LIBSVM."
    for name, some in cells.items():
        counts = list(map(_numbers_in, some[:_SAMPLE_ROWS]))
        is_most = sum(counts) > len(plan.features) * len(counts)
        if is_most or _VECTOR_NAME.fullmatch(name):
            yield (
                f"Column {name} {'has most of the numbers' if is_most else 'may hold vectors'}, but is not "
                "clustered: its cells are not whole vectors of one length. Save it as lists of numbers, or "
                f"give --drop {name}."
            )
