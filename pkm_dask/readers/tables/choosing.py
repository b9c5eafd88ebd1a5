"""Which columns of a table are features, and which of those are categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pkm_dask.errors import InputError
from pkm_dask.readers.columns import listing, match_features
from pkm_dask.readers.ids import is_whole
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.roles import Roles
from pkm_dask.readers.tables.additions import FOLDER_VALUE, SHORT_VECTORS
from pkm_dask.readers.tables.categories import CATEGORY, MAY_BE_CATEGORIES, declares_levels, guess
from pkm_dask.readers.tables.fields import BOOLEAN, NUMERIC
from pkm_dask.readers.tables.table import Table

Guesses = dict[str, tuple[str, str | None]]
"""What ``auto`` took columns for, and how they are declared. All their rows will confirm it or not."""


@dataclass(frozen=True)
class Choice:
    features: list[str]
    categorical: set[str]
    is_for_model: bool = False
    guesses: Guesses = field(default_factory=dict)


def pooled(table: Table, index: int) -> list[str]:
    """The sample of a column, and those of its peers."""
    cells, name = list(table.sample[index]), table.names[index]
    for peer in table.peers:
        if not (table.has_names and peer.has_names):
            cells += peer.sample[index] if len(peer.names) == len(table.names) else ()
        elif name in peer.names:
            cells += peer.sample[peer.names.index(name)]
    return cells


def _features_among(kinds: dict[str, str], roles: Roles) -> list[str]:
    """What --columns names is a feature. What it only matches must hold numbers of some kind."""
    usual: tuple[str, ...] = NUMERIC if roles.kept is None else (*NUMERIC, BOOLEAN, SHORT_VECTORS)
    n_plain, n_short = (sum(kind in some for kind in kinds.values()) for some in (NUMERIC, [SHORT_VECTORS]))
    usual += (SHORT_VECTORS,) * (n_short > n_plain)
    return [
        name for name, kind in kinds.items() if roles.names(name) or (roles.keeps(name) and kind in usual)
    ]


def _guesses(
    table: Table, kinds: dict[str, str], roles: Roles, options: ReadOptions, verdicts: Mapping[str, str]
) -> Guesses:
    """What ``auto`` makes of each column that may be a category. One that starts with measurements is not.

    Text that it finds to be numbers gets that kind in `kinds`.
    """
    found = {}
    for index, name in enumerate(table.names):
        is_open = name in kinds and roles.keeps(name) and name not in roles.categorical
        if not is_open or kinds[name] not in (*MAY_BE_CATEGORIES, *NUMERIC, "empty", FOLDER_VALUE):
            continue
        is_numeric, stored = table.declared.get(index) in NUMERIC, table.fields.get(index)
        if (is_numeric and name.endswith("]")) or (
            kinds[name] == FOLDER_VALUE and stored and is_whole(stored.type)
        ):
            continue
        declared = declares_levels(stored, table.declared.get(index))
        if (kind := verdicts.get(name) or guess(name, pooled(table, index), options, declared)) != "float64":
            found[name] = kind, declared
        elif not is_numeric:
            kinds[name] = kind
    return found


def _model_features(table: Table, kinds: dict[str, str], roles: Roles, options: ReadOptions) -> list[str]:
    """The columns that a model needs, if it is not left to their order."""
    model, names = options.inherited, list(filter(roles.keeps, kinds))
    if options.features is not None and table.has_names:
        return match_features(options.features, names, table.file)
    if not (model and model.columns):
        return []
    if not model.categorical and len(_features_among(kinds, roles)) == len(model.columns):
        return []
    if model.n_columns == len(table.names) and set(model.columns) <= set(names):
        return list(model.columns)
    if model.categorical and len(names) != len(model.columns):
        raise InputError(
            f"{table.file} has {len(names)} columns, and the model cannot tell by name which are its "
            f"{len(model.columns)}. Give it the header that the fit had, or --drop the other columns."
        )
    return names if model.categorical else []


def choose_features(
    table: Table, kinds: dict[str, str], roles: Roles, options: ReadOptions, verdicts: Mapping[str, str]
) -> Choice:
    """`kinds` are those of the columns without another role."""
    model, guesses = (
        options.inherited,
        _guesses(table, kinds, roles, options, verdicts) if roles.is_auto else {},
    )
    if features := _model_features(table, kinds, roles, options):
        pairs = zip(model.columns if model else (), features, strict=False)
        return Choice(features, {ours for name, ours in pairs if model and name in model.categorical}, True)
    numeric = set(_features_among(kinds, roles)) - guesses.keys()
    categorical = {name for name in roles.categorical if name in kinds and roles.keeps(name)}
    categorical |= {name for name, (kind, _) in guesses.items() if kind == CATEGORY or roles.names(name)}
    if not (numeric or categorical or verdicts):
        # Until all rows are read, a column that starts with ids or gaps may yet be a category.
        categorical = set(guesses)
    if not (numeric or categorical):
        reasons = kinds | {name: kind for name, (kind, _) in guesses.items()}
        found = listing(f"{name} ({kind})" for name, kind in reasons.items())
        has_text = any(kind in MAY_BE_CATEGORIES for kind in reasons.values())
        raise InputError(
            f"{table.file} has no numeric column to cluster{f': it has {found}' if found else ''}. "
            + "To cluster categories, give --categorical auto. " * has_text
            + "Check --label, --drop and --columns, and for text --separator and --skip-rows."
        )
    guesses |= {name: (CATEGORY, guesses[name][1]) for name in categorical & guesses.keys()}
    return Choice(
        [name for name in kinds if name in numeric or name in categorical], categorical, False, guesses
    )
