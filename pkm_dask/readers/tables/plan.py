"""Decide from a table's first rows what each column is for."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from pkm_dask.errors import InputError
from pkm_dask.readers.columns import ID_NAME, RENAMING, listing
from pkm_dask.readers.ids import is_whole
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.roles import Roles
from pkm_dask.readers.tables.choosing import Guesses, choose_features, pooled
from pkm_dask.readers.tables.fields import BOOLEAN, NUMERIC, Field, type_of
from pkm_dask.readers.tables.numbers import WIDENING, Spelling, detect_spelling, is_number, is_word, marks_of
from pkm_dask.readers.tables.table import SAMPLE_ROWS, Table
from pkm_dask.readers.tables.typed import UNNAMED_INDEX
from pkm_dask.store.dataset_store import Origin
from pkm_dask.store.location import Location

TRUTHS = ("false", "true")
NOT_CHOSEN = "not chosen"


@dataclass(frozen=True)
class Plan:
    """It goes by name, so that the plan of one file serves the others."""

    leader: Location
    origin: Origin
    has_names: bool
    features: tuple[str, ...]
    left_out: dict[str, str]
    watched: tuple[str, ...]
    """The columns taken for text or empty. Later rows may show that they are numeric."""
    label_marks: frozenset[str]
    ids: tuple[str, ...]
    truths: frozenset[str]
    """The features that are true or false."""
    has_whole_ids: bool
    has_exact_ids: bool = False
    """Whether they are stored as text that any type, and a null, can take."""
    spelling: Spelling = Spelling()  # noqa: RUF009
    separator: str | None = None
    categorical: tuple[str, ...] = ()
    """The features that are stored as the codes of their levels."""
    guesses: Guesses = field(default_factory=dict)
    carried: dict[str, pa.DataType] = field(default_factory=dict)
    """Each with the type to give it, where it is text without one."""
    shows_rows: bool = False

    @property
    def numeric(self) -> tuple[str, ...]:
        coded, weights = set(self.categorical), self.origin.weights
        return (
            *(name for name in self.features if name not in coded),
            *([] if weights is None else [weights]),
        )

    def _is_by_position(self, table: Table) -> bool:
        return not (self.has_names and table.has_names) and len(self.origin.columns) == len(table.names)

    def absent_from(self, table: Table) -> list[str]:
        """The leader's columns that the table lacks."""
        present = {*table.names, *({UNNAMED_INDEX} - set(self.ids))}
        return (
            []
            if self._is_by_position(table)
            else [name for name in self.origin.columns if name not in present]
        )

    def new_in(self, table: Table) -> list[str]:
        known = {*self.origin.columns, UNNAMED_INDEX}
        return [] if self._is_by_position(table) else [name for name in table.names if name not in known]

    def is_like(self, table: Table) -> bool:
        """A table with names may have further columns."""
        are_named = self.has_names and table.has_names
        return not (self.absent_from(table) or (self.new_in(table) and not are_named))

    def positions_in(self, table: Table) -> dict[str, int]:
        if not self.is_like(table):
            absent, new = self.absent_from(table), self.new_in(table)
            fix = f" {RENAMING}" if absent and new and self.has_names and table.has_names else ""
            raise InputError(
                f"{table.file} does not have the columns of {self.leader}: they differ in "
                f"{listing(sorted((*absent, *new)))}. Use a glob that matches only files of one shape.{fix}"
            )
        names = self.origin.columns if self._is_by_position(table) else table.names
        return {name: index for index, name in enumerate(names)}

    def spelling_of(self, table: Table, options: ReadOptions, peers: Sequence[Table] = ()) -> Spelling:
        cells: dict[str, list[str]] = {}
        for each in (table, *peers):
            positions = self.positions_in(each)
            exact = {index for index in each.fields if each.declared[index] in NUMERIC}
            for name in self.numeric:
                if positions[name] not in exact:
                    cells.setdefault(name, []).extend(each.sample[positions[name]])
        # Whoever parts cells with commas seldom has decimal commas, whatever other files do.
        is_foreign = self.spelling.decimal == table.separator != self.separator
        usual = Spelling() if is_foreign else self.spelling
        return detect_spelling(cells, options, table.separator, str(table.file), usual)

    def dtype_of(self, table: Table) -> str:
        if self.categorical:
            return "float64"
        positions = self.positions_in(table)
        return type_of(Field(name, table.declared.get(positions[name], "float64")) for name in self.features)


def kind_of(cells: Sequence[str], marks: frozenset[str]) -> str:
    numbers = [cell for cell in cells if cell not in marks and is_number(cell)]
    words = [cell for cell in cells if is_word(cell, marks)]
    if words and not numbers and all(word.lower() in TRUTHS for word in words):
        return BOOLEAN
    if not numbers:
        return "text" if words else "empty"
    # Many cells of "unknown" among varied numbers are stray words too.
    return "float64" if len(numbers) >= len(words) or len(set(numbers)) > len(set(words)) else "text"


def cells_of(table: Table, names: Collection[str]) -> dict[str, Sequence[str]]:
    chosen = set(names)
    return {name: table.sample[index] for index, name in enumerate(table.names) if name in chosen}


def _find_ids(table: Table, kinds: dict[str, str]) -> tuple[str, ...]:
    """The written index, or else a column of text without repeats."""
    cells = cells_of(table, [name for name, kind in kinds.items() if kind in ("text", "dates")])
    unique = [(name,) for name, sample in cells.items() if all(sample) and len(set(sample)) == len(sample)]
    if table.peers and unique and len(cells[unique[0][0]]) < SAMPLE_ROWS.start:
        # In a few rows, any column may lack repeats.
        pools = {names: pooled(table, table.names.index(names[0])) for names in unique}
        shares = {names: len(set(pool)) / max(1, len(pool)) for names, pool in pools.items()}
        unique = sorted(unique, key=lambda names: -shares[names])
        # A lone row shows nothing.
        unique = [names for names in unique if shares[names] > 0.5 or cells[names[0]][1:]]
    levels = (table.names[at] for at in (table.index_column, *table.index_levels) if at is not None)
    index = tuple(name for name in levels if name in kinds)
    return next(
        filter(None, [*(names for names in unique if ID_NAME.fullmatch(names[0])), index, *unique]), ()
    )


def make_plan(
    table: Table, options: ReadOptions, known_numeric: Collection[str] = (), verdicts: Mapping[str, str] = {}
) -> Plan:
    """`known_numeric`, and the `verdicts` of ``auto``, are what a pass over all rows has shown."""
    marks, roles = marks_of(options), Roles.of(table.columns, options, table.chosen)
    if roles.weights is not None and roles.weights in (roles.label, *roles.ids):
        raise InputError(f"Column {roles.weights} cannot be the weights and also the label or the id.")
    positions = {name: index for index, name in enumerate(table.names)}
    kinds = {}
    for name in roles.others(table.names):
        index = positions[name]
        stated = "index" if index == table.index_column else table.declared.get(index)
        kinds[name] = "float64" if name in known_numeric else stated or kind_of(pooled(table, index), marks)

    choice, model = choose_features(table, kinds, roles, options, verdicts), options.inherited
    features, is_for_model = choice.features, choice.is_for_model
    truths = frozenset(name for name in features if kinds.pop(name) == BOOLEAN)
    reasons = kinds | {name: kind for name, (kind, _) in choice.guesses.items() if name in kinds}
    roles = roles.with_ids(() if roles.ids else _find_ids(table, kinds), model)
    ids = roles.ids
    left_out = {
        name: NOT_CHOSEN if not roles.keeps(name) else "not in the model" if kind in NUMERIC else kind
        for name, kind in reasons.items()
        if name not in (*ids, *roles.carried)
    }
    watched = [name for name, kind in kinds.items() if kind in ("text", "empty") and roles.keeps(name)]
    # "None" and "-" may well name a class, unless the other classes are numbers.
    label_kind = roles.label and kind_of(pooled(table, positions[roles.label]), marks)
    plan = Plan(
        table.file,
        Origin(table.names, roles.label, roles.weights, ", ".join(ids) or None, table.positional),
        table.has_names,
        tuple(features),
        left_out | dict.fromkeys(roles.dropped, "dropped"),
        tuple(
            name
            for name in watched
            if table.declared.get(positions[name], "empty") == "empty" and not (is_for_model or roles.is_auto)
        ),
        marks
        if label_kind and label_kind != "text"
        else frozenset({"", "?", *map(str, options.missing_mark)}),
        ids,
        truths,
        len(ids) == 1
        and positions[ids[0]] in table.fields
        and is_whole(table.fields[positions[ids[0]]].type),
        separator=table.separator,
        categorical=tuple(name for name in features if name in choice.categorical),
        guesses=choice.guesses,
        carried=dict.fromkeys(roles.carried, WIDENING[0]),
        shows_rows=roles.shows_rows,
    )
    if model and model.spelling:
        decimal, groups, separator = model.spelling
        plan = replace(plan, spelling=Spelling(decimal, groups, True), separator=separator)
    peers = [peer for peer in table.peers if peer.separator == table.separator and plan.is_like(peer)]
    spelling = plan.spelling_of(table, options, peers)
    carried = {
        name: spelling.typed(pa.array(pooled(table, positions[name]), pa.string()), sorted(marks)).type
        for name in plan.carried
        if positions[name] not in table.fields
    }
    return replace(plan, spelling=spelling, separator=table.separator, carried=plan.carried | carried)
