"""The rules that a model's input was read by, and how many of them suit a later input."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pkm_dask.engine.executor import run_here
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.api import open_first
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.catalog import FORMATS, PARTICULAR_FLAGS, flag_name
from pkm_dask.readers.columns import Wanted, listing
from pkm_dask.readers.files import list_input
from pkm_dask.readers.formats import identify
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.options import NOT_FLAGS, Inherited, ReadOptions, several
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.description import columns_of
from pkm_dask.store.header import kind_of
from pkm_dask.store.result import Result

# These say where the table lies in a file. The decimal mark and the thousands are in `Inherited.spelling`.
_LAYOUT = ("var", "feature_dim", "sheet", "encoding", "separator", "header", "comment")
# If detection copes without these, they might only cost rows, or force the wrong reader.
_LAST_RESORTS = ("skip_rows", "format")


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in options.items()
        if value not in (None, (), []) and name not in NOT_FLAGS
    }


@dataclass(frozen=True)
class ReadRules:
    flags: dict[str, Any] = field(default_factory=dict)
    """The reading flags that were given."""
    columns: Inherited = field(default_factory=Inherited)

    @classmethod
    def of(cls, dataset: Dataset, options: ReadOptions) -> "ReadRules":
        """A data set store knows the flags that it was ingested with."""
        source = dataset.source
        columns = Inherited(
            n_columns=len(dataset.columns) or None, ids=columns_of(dataset.id_name, dataset.id_schema),
            carried=columns_of(None, dataset.carried_schema), spelling=source.spelling if source else None,
        )  # fmt: skip
        first, later = _given(source.read_options if source else {}), _given(asdict(options))
        if marks := tuple(dict.fromkeys((*first.get("missing_mark", ()), *options.missing_mark))):
            later["missing_mark"] = marks
        return cls(first | later, columns)

    @classmethod
    def stored_in(cls, result: Result) -> "ReadRules":
        """A result of version 0.1 or 0.2 tells most of them in other attributes."""
        attributes = result.attributes
        if rules := attributes.get("read_rules"):
            return cls(rules["flags"], Inherited.stored_in(rules["columns"]))
        flags = _given(attributes.get("source", {}).get("read_options", {})) | _given(
            attributes.get("read_options", {})
        )
        return cls(flags, Inherited(ids=columns_of(attributes.get("id_name"), attributes.get("id_schema"))))

    def for_model(self, given: ReadOptions, wanted: Wanted, is_encoded: bool) -> ReadOptions:
        """With the rules that suit any input: what a gap is, what becomes of it, and the columns to keep."""
        is_needed = bool(wanted.categorical) or not (
            wanted.are_firm or self.columns.n_columns in (None, len(wanted.names))
        )
        inherited = replace(
            self.columns, columns=wanted.names if is_needed else (),
            categorical=tuple(sorted(wanted.categorical)), is_encoded=is_encoded,
        )  # fmt: skip
        return replace(
            given, features=wanted.names if wanted.are_firm else None, inherited=inherited, categorical=(),
            missing=given.missing or self.flags.get("missing"),
            missing_mark=tuple(dict.fromkeys((*self.flags.get("missing_mark", ()), *given.missing_mark))),
            rename=tuple(dict.fromkeys((*given.rename, *self.flags.get("rename", ())))),
        )  # fmt: skip

    def for_input(self, source: str, options: ReadOptions, wanted: Wanted, listener: Listener) -> ReadOptions:
        """With those of the other flags under which the input's first file has the model's columns."""
        fitted = ReadOptions.stored_in(self.flags)
        if wanted.categorical == set(wanted.names) and not wanted.are_firm:
            # Among words alone, a few rows do not show that the first is one of them.
            fitted = replace(fitted, header=False)
        open_flags = [name for name in (*_LAYOUT, *_LAST_RESORTS, "resize") if getattr(options, name) is None]
        flags = {name: value for name in open_flags if (value := getattr(fitted, name)) is not None}
        if not flags:
            return options
        choices = list(_choices(source, options, flags))
        best = (
            max(choices, key=lambda some: _aptness(source, replace(options, **some), wanted))
            if choices[1:]
            else choices[0]
        )
        if best:
            told = (
                flag_name(name if value else f"no_{name}")
                if isinstance(value, bool)
                else f"{flag_name(name)} {each!r}"
                for name, value in best.items()
                for each in several(value)
            )
            listener(Notice(f"Reading as the fit did, with {listing(told)}."))
        return replace(options, **best)

    def warn_of_lost_ids(self, dataset: Dataset, given: ReadOptions, listener: Listener) -> None:
        kept = {*columns_of(dataset.id_name, dataset.id_schema), *columns_of(None, dataset.carried_schema)}
        if "id" in self.flags and given.id is None and not (dataset.ids or kept.issuperset(self.columns.ids)):
            text = f"This input lacks the fit's id, {listing(self.columns.ids)}. Give --id for another."
            listener(Notice(text, warning=True))


def _choices(source: str, options: ReadOptions, flags: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Sets of the flags, the most wanted first."""
    found, taken = list_input(source, options), set(PARTICULAR_FLAGS)
    if found.are_images or kind_of(found.files[0]) == "dataset":
        yield {name: flags[name] for name in ("resize",) if name in flags and found.are_images}
        return
    with suppress(InputError):
        content = identify(found.files[0], options)
        taken = set(FORMATS[content.format].flags)
        if "encoding" in flags and "encoding" in taken and _shows_utf8(content.head()):
            taken.remove("encoding")
    usual = {name: value for name, value in flags.items() if name in taken and name not in _LAST_RESORTS}
    skipping = {name: flags[name] for name in ("skip_rows",) if name in flags and name in taken}
    sets = [usual, usual | skipping, *({**usual, name: None} for name in usual), {}]
    sets += [flags] if "format" in flags else []
    yield from {repr(some): some for some in map(_given, sets)}.values()


def _shows_utf8(head: bytes) -> bool:
    """Text in a legacy code page is hardly ever valid UTF-8. The head may end inside a character."""
    return not head.isascii() and "\ufffd" not in head.decode(errors="replace")[:-1]


def _aptness(source: str, options: ReadOptions, wanted: Wanted) -> int:
    """0 if the first file cannot be opened so, 1 if it can, and 2 if it also has the model's columns."""
    try:
        found = list_input(source, options)
        opener = Opener.of(source, found, options, None)
        first = opener.open_images(found, run_here) or open_first(found, opener, run_here)
    except InputError:
        return 0
    if isinstance(first, OpenArray):
        dataset = first.outcome.dataset
        return 1 + (dataset.is_open_ended or len(dataset.feature_names) == len(wanted.names))
    from pkm_dask.readers.tables.additions import Additions
    from pkm_dask.readers.tables.ingestion import Tables
    from pkm_dask.readers.tables.numbers import is_word, marks_of
    from pkm_dask.readers.tables.plan import cells_of

    try:
        plan = Tables.like(first, opener, Additions.of(first, found.files, opener.root, options)).plan
    except InputError:
        return 1
    # So it would, were its header taken for a row.
    starts_with_word = not first.has_names and any(
        is_word(cell, marks_of(options))
        for cells in cells_of(first, plan.numeric).values()
        for cell in cells[:1]
    )
    has_columns = len(plan.features) == len(wanted.names) and first.has_names >= wanted.are_firm
    return 1 + (has_columns and not starts_with_word)
