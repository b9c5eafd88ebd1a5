"""Choose the file of a folder whose columns the others must have, so that no guess hangs on a small one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from pkm_dask.errors import InputError
from pkm_dask.readers.files import reading, size_of
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.tables.numbers import is_number
from pkm_dask.readers.tables.table import SAMPLE_ROWS, Table
from pkm_dask.readers.tables.typed import HEAD_ROWS, UNNAMED_INDEX
from pkm_dask.store.location import Location

_SMALL_BYTES = 1 << 20
_STEP_ROWS = 4
_MOST_SIZES, _MOST_PEERS = 64, 8


def _size(file: Location) -> int:
    with reading(file):
        return size_of(file)


def _n_rows(table: Table) -> int:
    return min(HEAD_ROWS, table.n_rows or len(table.sample[0]))


def _n_blank(table: Table) -> int:
    """The columns whose type or length does not show, for want of a value."""
    return sum(kind in ("empty", "nested") for kind in table.declared.values())


def _evidence(table: Table) -> tuple[int, int, int]:
    n_known = len(table.names) - _n_blank(table) - (UNNAMED_INDEX in table.names)
    # In steps, so that a row or two more do not unseat the first file.
    steps = _n_rows(table) // _STEP_ROWS
    return min(steps, SAMPLE_ROWS.start // _STEP_ROWS), n_known, steps


def largest_tables(files: Sequence[Location], opener: Opener) -> list[Table]:
    """A few, in their order. A file that cannot be opened is reported when its rows are read."""
    spread = files[:: -(-len(files) // _MOST_SIZES) or 1]
    chosen, tables = {*sorted(spread, key=_size, reverse=True)[:_MOST_PEERS], *files[-1:]}, []
    for file in filter(chosen.__contains__, files):
        with suppress(InputError):
            if not isinstance(table := opener.open(file), Table):
                break
            tables += [table] if _n_rows(table) else []
    return tables


def is_small(file: Location) -> bool:
    return _size(file) < _SMALL_BYTES


def _adds_columns(table: Table, first: Table) -> bool:
    stems = ({name.partition("[")[0] for name in each.names} - {UNNAMED_INDEX} for each in (table, first))
    return set.__gt__(*stems)


def leader_of(tables: Sequence[Table]) -> Table:
    """The first, unless another shows more. It keeps the others as its peers."""
    first = tables[0]
    # Columns that only later files have must not stop the earlier ones.
    states_columns = first.has_names and not first.omits_nulls
    best = max(
        (each for each in tables if not (states_columns and _adds_columns(each, first))), key=_evidence
    )
    # Positions count in the first file's order, and it may be the only part with a header.
    has_own_order = first.names != best.names and set(first.names) == set(best.names)
    has_only_header = first.has_names and not best.has_names and not all(map(is_number, first.names))
    leader = first if has_own_order or has_only_header else best
    return replace(leader, peers=tuple(table for table in tables if table is not leader))


def needs_peers(first: Table) -> bool:
    return bool(_n_blank(first)) or first.omits_nulls or (is_small(first.file) and _n_rows(first) < HEAD_ROWS)
