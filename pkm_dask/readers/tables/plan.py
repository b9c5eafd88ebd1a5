"""Decide from a table's first rows what each column is for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from pkm_dask.errors import InputError
from pkm_dask.readers.columns import ID_NAME, Roles, listing, match_features
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.fields import NUMERIC, Field, type_of
from pkm_dask.readers.tables.numbers import Spelling, detect_spelling, is_number, is_word, marks_of
from pkm_dask.readers.tables.table import Table
from pkm_dask.store.dataset_store import Origin

# As in "5 kg", "<0.1" and "[1.5".
_WRAPPED_NUMBER = re.compile(r"[^\w#]{0,2}[0-9][0-9.,]* ?[^\d]{0,5}")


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
    spelling: Spelling = Spelling()  # noqa: RUF009

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.features if self.origin.weights is None else (*self.features, self.origin.weights)

    def positions_in(self, table: Table) -> dict[str, int]:
        columns = self.origin.columns
        if not (self.has_names and table.has_names) and len(columns) == len(table.names):
            return {name: index for index, name in enumerate(columns)}
        if odd := set(columns) ^ set(table.names):
            raise InputError(
                f"{table.file} does not have the columns of the first file: they differ in "
                f"{listing(sorted(odd))}. Use a glob that matches only files of one shape."
            )
        return {name: index for index, name in enumerate(table.names)}

    def spelling_of(self, table: Table, options: ReadOptions) -> Spelling:
        positions = self.positions_in(table)
        spelled = [
            name for name in self.numeric if not (table.n_rows and table.declared[positions[name]] in NUMERIC)
        ]
        cells = {name: table.sample[positions[name]] for name in spelled}
        return detect_spelling(cells, options, table.separator, str(table.file), self.spelling)

    def dtype_of(self, table: Table) -> str:
        positions = self.positions_in(table)
        return type_of(Field(name, table.declared.get(positions[name], "float64")) for name in self.features)


def _kind_of(cells: Sequence[str], marks: frozenset[str]) -> str:
    numbers = [cell for cell in cells if cell not in marks and is_number(cell)]
    words = [cell for cell in cells if is_word(cell, marks)]
    if not numbers:
        return "text" if words else "empty"
    # Many cells of "unknown" among varied numbers are stray words too.
    return "float64" if len(numbers) >= len(words) or len(set(numbers)) > len(set(words)) else "text"


def _cells_of(table: Table, names: Collection[str]) -> dict[str, Sequence[str]]:
    chosen = set(names)
    return {name: table.sample[index] for index, name in enumerate(table.names) if name in chosen}


def _find_id(table: Table, kinds: dict[str, str]) -> str | None:
    """The written index, or else a column of text without repeats."""
    cells = _cells_of(table, [name for name, kind in kinds.items() if kind in ("text", "dates")])
    unique = [name for name, sample in cells.items() if all(sample) and len(set(sample)) == len(sample)]
    index = [table.names[table.index_column]] if table.index_column is not None else []
    ranked = [*filter(ID_NAME.fullmatch, unique), *(name for name in index if name in kinds), *unique]
    return next(iter(ranked), None)


def make_plan(table: Table, options: ReadOptions, known_numeric: Collection[str] = ()) -> Plan:
    marks = marks_of(options)
    roles = Roles.of(table.names, _without_vectors(options, table.names), table.file)
    if roles.weights is not None and roles.weights in (roles.label, roles.id):
        raise InputError(f"Column {roles.weights} cannot be the weights and also the label or the id.")
    positions = {name: index for index, name in enumerate(table.names)}
    kinds = {}
    for name in roles.others(table.names):
        index = positions[name]
        stated = "index" if index == table.index_column else table.declared.get(index)
        kinds[name] = "float64" if name in known_numeric else stated or _kind_of(table.sample[index], marks)

    is_for_model = options.features is not None and table.has_names
    if is_for_model:
        features = match_features(options.features or (), list(kinds), table.file)
    else:
        features = [name for name, kind in kinds.items() if kind in NUMERIC]
    for name in features:
        del kinds[name]
    if not features:
        found = listing(f"{name} ({kind})" for name, kind in kinds.items())
        raise InputError(
            f"{table.file} has no numeric column to cluster{f': it has {found}' if found else ''}. "
            "Check --label and --drop, and for text --separator and --skip-rows."
        )
    id_name = roles.id if roles.id is not None else _find_id(table, kinds)
    left_out = {name: "not in the model" if kind in NUMERIC else kind for name, kind in kinds.items()}
    left_out.pop(id_name or "", None)
    watched = [name for name, kind in kinds.items() if kind in ("text", "empty") and not is_for_model]
    # "None" and "-" may well name a class, unless the other classes are numbers.
    has_numeric_labels = roles.label and _kind_of(table.sample[positions[roles.label]], marks) != "text"
    plan = Plan(
        Origin(table.names, roles.label, roles.weights, id_name),
        table.has_names,
        tuple(features),
        left_out | dict.fromkeys(roles.dropped, "dropped"),
        tuple(name for name in watched if positions[name] not in table.declared),
        marks if has_numeric_labels else frozenset({"", "?", *map(str, options.missing_mark)}),
    )
    return replace(plan, spelling=plan.spelling_of(table, options))


def _without_vectors(options: ReadOptions, names: Sequence[str]) -> ReadOptions:
    """Let --drop name a column of vectors, which the table holds as name[0], name[1] and so on."""
    drop: list[str] = []
    for wanted in options.drop:
        components = [name for name in names if name.startswith(f"{wanted}[")]
        drop += components if components and wanted not in names else [wanted]
    return replace(options, drop=tuple(drop))


def doubts_about_plan(plan: Plan, table: Table, options: ReadOptions) -> list[str]:
    cells = _cells_of(table, [*plan.watched, *(name for name, why in plan.left_out.items() if why == "text")])
    doubts = []
    for name, reason in plan.left_out.items():
        is_declared_text = reason == "text" and name not in plan.watched and options.features is None
        if is_declared_text and _kind_of(cells[name], marks_of(options)) in NUMERIC:
            doubts.append(
                f"Column {name} holds numbers, but was left out because the file declares it as text."
            )
    for name in plan.watched:
        if 2 * len(found := list(filter(_WRAPPED_NUMBER.fullmatch, cells[name]))) > len(cells[name]):
            doubts.append(
                f"Column {name} is not a feature, since cells such as {found[0]!r} are not plain numbers."
            )
    return doubts
