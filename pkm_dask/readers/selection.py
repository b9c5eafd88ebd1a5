"""Apply the column flags to rows that are already numbers: an array, or our store. Nothing is copied."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import SparseRows, dense
from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Run
from pkm_dask.errors import InputError
from pkm_dask.events import Listener
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.variable import Decoding
from pkm_dask.readers.columns import Wanted, find_name, listing, marked_values, match_features
from pkm_dask.readers.options import ReadOptions, several
from pkm_dask.readers.outcome import Outcome
from pkm_dask.readers.roles import Columns, Roles
from pkm_dask.readers.writer import class_name
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import Origin, row_ranges
from pkm_dask.store.description import columns_of
from pkm_dask.store.joined import narrowed
from pkm_dask.store.location import Location

ROLES = ("label", "weights", "id")


def without_role(options: ReadOptions, role: str) -> ReadOptions:
    return replace(options, **{role: None})  # type: ignore[arg-type]


@dataclass(frozen=True)
class _SomeColumns:
    rows: RowReader
    positions: NDArray[np.intp]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return self.rows.read(start, stop).take(self.positions, axis=1)


@dataclass(frozen=True)
class _Masked:
    rows: RowReader
    decoding: Decoding

    def read(self, start: int, stop: int) -> Any:
        rows: Any = self.rows.read(start, stop)
        if isinstance(rows, SparseRows) and 0 not in self.decoding.fills:
            return rows.with_values(self.decoding.apply(rows.values))
        return self.decoding.apply(dense(rows))


@dataclass(frozen=True)
class Values:
    """One column, in the type that its role needs."""

    rows: RowReader
    position: int
    role: str

    def read(self, start: int, stop: int) -> NDArray[Any]:
        values = dense(self.rows.read(start, stop).take(np.array([self.position]), axis=1))[:, 0]
        if self.role == "carry":
            return values
        if self.role == "weights":
            return values.astype(np.float64)
        if self.role == "id" and np.can_cast(values.dtype, np.int64):
            return values.astype(np.int64)
        if self.role == "id" or values.dtype.kind not in "iuf":
            return np.array([class_name(value) for value in values], object)
        return values


@dataclass(frozen=True)
class Strongest:
    """The position of each row's largest value, as for one-hot labels. NaN where there is a tie."""

    rows: RowReader

    def read(self, start: int, stop: int) -> NDArray[Any]:
        values = self.rows.read(start, stop)
        is_clear = (values == values.max(axis=1, keepdims=True)).sum(axis=1) == 1
        return np.where(is_clear, values.argmax(axis=1), np.nan)[:, None]


def _is_known(labels: NDArray[Any]) -> NDArray[np.bool_]:
    return labels != "" if labels.dtype.hasobject else ~np.isnan(labels)


@dataclass(frozen=True)
class _ClassCodes:
    labels: RowReader
    classes: NDArray[Any]
    """Sorted."""

    def read(self, start: int, stop: int) -> NDArray[Any]:
        labels = self.labels.read(start, stop)
        return np.where(_is_known(labels), np.searchsorted(self.classes, labels), -1).astype(np.int32)


def _distinct(labels: RowReader, start: int, stop: int) -> NDArray[Any]:
    values = labels.read(start, stop)
    classes = np.unique(values[_is_known(values)])
    limits.check_classes(len(classes))
    return classes


def with_role(
    outcome: Outcome, role: str, name: str, rows: RowReader, run: Run, position: int = 0
) -> Outcome:
    """Make a column of `rows` the label or the weights. Labels take a pass, to find the classes."""
    dataset, values = outcome.dataset, Values(rows, position, role)
    if role == "weights":
        dataset = replace(dataset, weights=values)
    else:
        found = run("find-classes", [partial(_distinct, values, *span) for span in row_ranges(dataset)])
        classes = np.unique(np.concatenate(found))
        limits.check_classes(len(classes))
        dataset = replace(
            dataset, classes=_ClassCodes(values, classes), class_names=tuple(map(class_name, classes))
        )
    return Outcome(dataset, replace(outcome.origin, **{role: name}), outcome.notes)  # type: ignore[arg-type]


def with_ids(outcome: Outcome, readers: dict[str, RowReader]) -> Outcome:
    """Each gives a column of the id, in its own type."""
    from pkm_dask.readers.ids import ArrayIds

    ids, name = ArrayIds(readers), ", ".join(readers)
    dataset = replace(outcome.dataset, ids=ids, id_name=name, id_schema=ids.schema())
    return Outcome(dataset, replace(outcome.origin, id=name), outcome.notes)


def with_carried(outcome: Outcome, readers: dict[str, RowReader]) -> Outcome:
    from pkm_dask.readers.ids import CarriedColumns

    carried = CarriedColumns(readers, outcome.dataset.carried, outcome.dataset.carried_schema)
    return replace(
        outcome, dataset=replace(outcome.dataset, carried=carried, carried_schema=carried.schema())
    )


def is_binary(values: Any) -> Any:
    """For each feature of a NumPy or Dask array, whether it has only 0, 1 and gaps."""
    return ((values == 0) | (values == 1) | (values != values)).all(axis=tuple(range(values.ndim - 1)))


def _binary_in(rows: RowReader, start: int, stop: int) -> NDArray[np.bool_]:
    return is_binary(dense(rows.read(start, stop)))


def with_categories(dataset: Dataset, names: Collection[str]) -> Dataset:
    """The numbers in these features are the codes of their levels."""
    coded = (name for name in dataset.feature_names if name in names or name in dataset.levels)
    return replace(dataset, levels={name: dataset.levels.get(name, ()) for name in coded})


def _with_binary_categories(dataset: Dataset, run: Run) -> Dataset:
    """It takes a pass, unless the first rows rule out every feature."""
    spans = row_ranges(dataset)
    if dataset.n_entries is not None or not _binary_in(dataset.features, *spans[0]).any():
        return dataset
    found = run(
        "find-categories", [partial(_binary_in, narrowed(dataset.features, *span), *span) for span in spans]
    )
    return with_categories(dataset, set(itertools.compress(dataset.feature_names, np.all(found, axis=0))))


def _without_kept_roles(options: ReadOptions, origin: Origin) -> ReadOptions:
    for role in ROLES:
        wanted, kept = ", ".join(several(getattr(options, role))), getattr(origin, role)
        if wanted and kept is not None and find_name(wanted, [kept, kept.rsplit("/", 1)[-1]]):
            options = without_role(options, role)
    return options


def _with_marks(outcome: Outcome, options: ReadOptions) -> Outcome:
    source, marked = outcome.dataset, marked_values(options)
    if not marked:
        return outcome
    source = replace(source, features=_Masked(source.features, Decoding(marked)))
    return replace(outcome, dataset=replace(source, n_entries=None) if 0 in marked else source)


def _refuse_rounded_ids(stored: Dataset, positions: dict[str, int], file: Location) -> None:
    """A table's features are stored as floats, which lack the last digits of a long number."""
    first_rows = stored.rows(*row_ranges(stored)[0])
    for name, position in positions.items():
        values = dense(first_rows.take(np.array([position]), axis=1))
        if values.dtype.kind == "f" and (np.abs(values) >= 2**53).any():
            raise InputError(
                f"--id {name}: {file} kept that column as floats, without all its digits. "
                f"Ingest the input again with --id {name}."
            )


def _with_inherited(roles: Roles, outcome: Outcome, options: ReadOptions) -> Roles:
    """With those of a model's ids and carried columns that are here as numbers."""
    if options.inherited is None:
        return roles
    numeric = set(outcome.dataset.feature_names) - outcome.dataset.levels.keys()
    ids = roles.inherited_ids if numeric.issuperset(roles.inherited_ids) else ()
    carried = tuple(name for name in roles.carried if options.carry or name in numeric)
    if outcome.origin.id is not None:
        return replace(roles, carried=tuple(dict.fromkeys((*ids, *carried))))
    return replace(roles, inherited_ids=ids, carried=carried).with_ids((), options.inherited)


def _refuse_if_not_ingested(wanted: Sequence[str], outcome: Outcome, file: Location) -> None:
    absent = set(wanted) & (set(outcome.origin.columns) - set(outcome.dataset.feature_names))
    if absent and outcome.dataset.source:
        raise InputError(
            f"{file} was ingested without {listing(sorted(absent))} among its features, which the model "
            "needs. Give the original input, or ingest it with the fit's flags, such as --categorical."
        )


def select_columns(outcome: Outcome, options: ReadOptions, file: Location, run: Run) -> Outcome:
    """Positions count among the columns of the original input, so flags can be repeated on our store."""
    outcome = _with_marks(outcome, options)
    source, origin, notes = outcome.dataset, outcome.origin, outcome.notes
    positions = {name: index for index, name in enumerate(source.feature_names)}
    roles = Roles.of(Columns(file, origin.columns, origin.positional), _without_kept_roles(options, origin))

    def position(name: str, flag: str) -> int:
        if name not in positions or (name in source.levels and flag not in ("columns", "categorical")):
            raise InputError(
                f"--{flag} {name}: {file} did not keep column {name} as numbers. "
                f"Ingest the input again with --{flag} {name}."
            )
        return positions[name]

    for role in ("label", "weights"):
        if (name := getattr(roles, role)) not in (None, getattr(origin, role)):
            outcome = with_role(outcome, role, name, source.features, run, position(name, role))
    roles = _with_inherited(roles, outcome, options)
    if roles.shows_rows:
        outcome = replace(outcome, dataset=replace(outcome.dataset, shows_rows=True))
    if roles.ids and ", ".join(roles.ids) != origin.id:
        if source.source:
            _refuse_rounded_ids(source, {name: position(name, "id") for name in roles.ids}, file)
        outcome = with_ids(
            outcome, {name: Values(source.features, position(name, "id"), "id") for name in roles.ids}
        )
    if carried := [name for name in roles.carried if name not in columns_of(None, source.carried_schema)]:
        outcome = with_carried(
            outcome, {name: Values(source.features, position(name, "carry"), "carry") for name in carried}
        )
    for name in (name for name, is_named in roles.categorical.items() if is_named):
        position(name, "categorical")
    for name in roles.others(list(roles.kept or ())):
        if roles.names(name) and name not in (origin.label, origin.weights, origin.id):
            position(name, "columns")
    names = list(filter(roles.keeps, roles.others(source.feature_names)))
    notes.left_out.update({name: "dropped" for name in roles.dropped if name in positions})
    if options.features is not None and source.has_names:
        _refuse_if_not_ingested(options.features, outcome, file)
        available, names = names, match_features(options.features, names, file)
        unused = set(available) - set(names)
        notes.left_out.update({name: "not in the model" for name in available if name in unused})
    elif (model := options.inherited) and model.columns and model.n_columns == len(origin.columns):
        names = list(model.columns) if set(model.columns) <= set(names) else names
    if not names:
        raise InputError(f"{file} has no feature left to cluster. Check the flags that name columns.")
    dataset = with_features(outcome.dataset, [positions[name] for name in names])
    dataset = with_categories(dataset, roles.categorical)
    if roles.is_auto:
        dataset = _with_binary_categories(dataset, run)
    return replace(outcome, dataset=with_missing(dataset, options.missing))


def with_features(dataset: Dataset, positions: Sequence[int]) -> Dataset:
    if list(positions) == list(range(len(dataset.feature_names))):
        return dataset
    names = tuple(dataset.feature_names[position] for position in positions)
    features = _SomeColumns(dataset.features, np.array(positions))
    levels = {name: dataset.levels[name] for name in names if name in dataset.levels}
    return replace(
        dataset, features=features, feature_names=names, levels=levels, image_shape=None, is_open_ended=False
    )


def with_missing(dataset: Dataset, missing: str | None) -> Dataset:
    if missing not in ("error", "drop", "impute"):
        return dataset
    return replace(dataset, drops_missing=missing == "drop", fills_missing=missing == "impute")


def named_like(dataset: Dataset, wanted: Wanted) -> Dataset:
    """The data set has the model's features, in order. It now gets their names."""
    pairs = dict(zip(dataset.feature_names, wanted.names, strict=False)) if dataset.levels else {}
    levels = {pairs[name]: spellings for name, spellings in dataset.levels.items()}
    if coded := [name for name, spellings in levels.items() if spellings and name not in wanted.categorical]:
        raise InputError(
            f"The input was ingested with {coded[0]} as a category, but {wanted.owner} has it as a number. "
            "Give the original input."
        )
    return replace(dataset, feature_names=wanted.names, has_names=wanted.are_firm, levels=levels)


def as_model_expects(dataset: Dataset, wanted: Wanted, listener: Listener) -> Dataset:
    dataset = dataset.widened(len(wanted.names))
    names = dataset.feature_names
    positions = wanted.positions_in(names if dataset.has_names else len(names), "The input", listener)
    return named_like(with_features(dataset, positions), wanted)
