"""Decide from a table's first rows what each column is for."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from pkm_dask.errors import InputError
from pkm_dask.readers.columns import ID_NAME, listing, match_features
from pkm_dask.readers.ids import schema_of
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.roles import Roles
from pkm_dask.readers.tables.additions import SHORT_VECTORS
from pkm_dask.readers.tables.fields import BOOLEAN, NUMERIC, Field, type_of
from pkm_dask.readers.tables.numbers import Spelling, detect_spelling, is_number, is_word, marks_of
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import UNNAMED_INDEX
from pkm_dask.store.dataset_store import Origin

TRUTHS = ("false", "true")
NOT_CHOSEN = "not chosen"


@dataclass(frozen=True)
class Plan:
    """It goes by name, so that the plan of a first file serves those that follow."""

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
    spelling: Spelling = Spelling()  # noqa: RUF009

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.features if self.origin.weights is None else (*self.features, self.origin.weights)

    def positions_in(self, table: Table) -> dict[str, int]:
        columns = self.origin.columns
        if not (self.has_names and table.has_names) and len(columns) == len(table.names):
            return {name: index for index, name in enumerate(columns)}
        if odd := (set(columns) ^ set(table.names)) - ({UNNAMED_INDEX} - set(self.ids)):
            raise InputError(
                f"{table.file} does not have the columns of the first file: they differ in "
                f"{listing(sorted(odd))}. Use a glob that matches only files of one shape."
            )
        return {name: index for index, name in enumerate(table.names)}

    def spelling_of(self, table: Table, options: ReadOptions) -> Spelling:
        positions = self.positions_in(table)
        exact = {index for index in table.fields if table.declared[index] in NUMERIC}
        spelled = [name for name in self.numeric if positions[name] not in exact]
        cells = {name: table.sample[positions[name]] for name in spelled}
        return detect_spelling(cells, options, table.separator, str(table.file), self.spelling)

    def dtype_of(self, table: Table) -> str:
        positions = self.positions_in(table)
        return type_of(Field(name, table.declared.get(positions[name], "float64")) for name in self.features)

    def id_schema_of(self, table: Table) -> str | None:
        positions, text = self.positions_in(table), pa.field("text", pa.string())
        return schema_of(table.fields.get(positions[name], text).with_name(name) for name in self.ids)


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
    levels = (table.names[at] for at in (table.index_column, *table.index_levels) if at is not None)
    index = tuple(name for name in levels if name in kinds)
    return next(
        filter(None, [*(names for names in unique if ID_NAME.fullmatch(names[0])), index, *unique]), ()
    )


def _features_among(kinds: dict[str, str], roles: Roles) -> list[str]:
    """What --columns names is a feature. What it only matches must hold numbers of some kind."""
    usual: tuple[str, ...] = NUMERIC if roles.kept is None else (*NUMERIC, BOOLEAN, SHORT_VECTORS)
    n_plain, n_short = (sum(kind in some for kind in kinds.values()) for some in (NUMERIC, [SHORT_VECTORS]))
    usual += (SHORT_VECTORS,) * (n_short > n_plain)
    return [
        name for name, kind in kinds.items() if roles.names(name) or (roles.keeps(name) and kind in usual)
    ]


def make_plan(table: Table, options: ReadOptions, known_numeric: Collection[str] = ()) -> Plan:
    marks, roles = marks_of(options), Roles.of(table.columns, options, table.chosen)
    if roles.weights is not None and roles.weights in (roles.label, *roles.ids):
        raise InputError(f"Column {roles.weights} cannot be the weights and also the label or the id.")
    positions = {name: index for index, name in enumerate(table.names)}
    kinds = {}
    for name in roles.others(table.names):
        index = positions[name]
        stated = "index" if index == table.index_column else table.declared.get(index)
        kinds[name] = "float64" if name in known_numeric else stated or kind_of(table.sample[index], marks)

    is_for_model = options.features is not None and table.has_names
    if is_for_model:
        features = match_features(options.features or (), list(filter(roles.keeps, kinds)), table.file)
    else:
        features = _features_among(kinds, roles)
    truths = frozenset(name for name in features if kinds.pop(name) == BOOLEAN)
    if not features:
        found = listing(f"{name} ({kind})" for name, kind in kinds.items())
        raise InputError(
            f"{table.file} has no numeric column to cluster{f': it has {found}' if found else ''}. "
            "Check --label, --drop and --columns, and for text --separator and --skip-rows."
        )
    ids = roles.ids or _find_ids(table, kinds)
    left_out = {
        name: NOT_CHOSEN if not roles.keeps(name) else "not in the model" if kind in NUMERIC else kind
        for name, kind in kinds.items()
        if name not in ids
    }
    watched = [name for name, kind in kinds.items() if kind in ("text", "empty") and roles.keeps(name)]
    # "None" and "-" may well name a class, unless the other classes are numbers.
    label_kind = roles.label and kind_of(table.sample[positions[roles.label]], marks)
    plan = Plan(
        Origin(table.names, roles.label, roles.weights, ", ".join(ids) or None, table.positional),
        table.has_names,
        tuple(features),
        left_out | dict.fromkeys(roles.dropped, "dropped"),
        tuple(name for name in watched if positions[name] not in table.declared and not is_for_model),
        marks
        if label_kind and label_kind != "text"
        else frozenset({"", "?", *map(str, options.missing_mark)}),
        ids,
        truths,
    )
    return replace(plan, spelling=plan.spelling_of(table, options))
