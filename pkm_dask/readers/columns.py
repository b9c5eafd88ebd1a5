"""Which column is which: the flags that name columns, for tables, arrays and our store alike."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location

ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid)|index|row|key)|.*[a-z]I[dD]|#")
_LABEL_NAME = re.compile(r"labels?|class|target", re.IGNORECASE)


def listing(items: Iterable[str], most: int = 12) -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.replace("\ufeff", "").split()))


def distinct_names(names: Iterable[str]) -> tuple[str, ...]:
    """A blank name becomes its position, and a repeated one gains .1, .2 and so on."""
    taken: dict[str, int] = {}
    for position, name in enumerate(names):
        name = base = clean_name(name) or str(position)
        while name in taken:
            taken[base] += 1
            name = f"{base}.{taken[base]}"
        taken[name] = 0
    return tuple(taken)


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The name itself, or else the only one that differs from it in case or spacing alone."""
    if wanted in names:
        return wanted
    alike = [name for name in names if clean_name(name).casefold() == clean_name(wanted).casefold()]
    return alike[0] if len(alike) == 1 else None


def choose(wanted: str, names: Sequence[str], flag: str, file: Location, noun: str = "column") -> str:
    """Resolve a name or a position. A name that looks like a position wins."""
    wanted = str(wanted)
    if (name := find_name(wanted, names)) is not None:
        return name
    if re.fullmatch(r"-?[0-9]+", wanted) and -len(names) <= int(wanted) < len(names):
        return names[int(wanted)]
    close = difflib.get_close_matches(wanted, names[:5000], n=1)
    raise InputError(
        f"{flag} {wanted}: {file} has no such {noun}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + f"It has {listing(names)}; give a name, or a position from 0 to {len(names) - 1}."
    )


@dataclass(frozen=True)
class Roles:
    label: str | None
    weights: str | None
    id: str | None
    dropped: tuple[str, ...]

    @classmethod
    def of(cls, names: Sequence[str], options: ReadOptions, file: Location) -> "Roles":
        def column(flag: str) -> str | None:
            wanted = getattr(options, flag)
            return None if wanted is None else choose(wanted, names, f"--{flag}", file)

        dropped = tuple(choose(wanted, names, "--drop", file) for wanted in options.drop)
        return cls(column("label"), column("weights"), column("id"), dropped)

    def others(self, names: Sequence[str]) -> list[str]:
        taken = {self.label, self.weights, self.id, *self.dropped}
        return [name for name in names if name not in taken]


def marked_values(options: ReadOptions) -> tuple[float, ...]:
    """The missing marks that are numbers, so that -999 also covers -999.0."""
    values = []
    for mark in options.missing_mark:
        with suppress(ValueError):
            values.append(float(mark))
    return tuple(values)


def match_features(wanted: Sequence[str], names: Sequence[str], file: Location | str) -> list[str]:
    """The input's names for the features of a model, in the model's order."""
    present = set(names)
    found = [name if name in present else find_name(name, names) for name in wanted]
    if absent := [name for name, match in zip(wanted, found, strict=True) if match is None]:
        raise InputError(
            f"{file} lacks {listing(map(repr, absent))}, which the model was fitted on. "
            f"It has {listing(names)}."
        )
    return [name for name in found if name is not None]


@dataclass(frozen=True)
class Wanted:
    """The features of a model."""

    names: tuple[str, ...]
    are_firm: bool
    """Otherwise they are positions, or labels such as years that later input need not share."""
    owner: str

    @property
    def are_known(self) -> bool:
        return self.are_firm or not are_positions(self.names)

    def goes_by(self, names: Collection[str], is_firm: bool = True) -> bool:
        """Whether an input with these names is matched by them, and not by position."""
        return self.are_known and ((self.are_firm and is_firm) or set(self.names) <= set(names))

    def needed_among(self, names: Collection[str]) -> set[str]:
        """The columns or variables that hold the features. One called x may hold x[0], x[1] and so on."""
        stems = {*self.names, *(name.rpartition("[")[0] for name in self.names)}
        absent = list(stems - set(names))
        return {name for name in names if name in stems or find_name(name, absent)}

    def positions_in(
        self, given: Sequence[str] | int, source: str, listener: Listener, *, is_firm: bool = True
    ) -> list[int]:
        """Where they are in an input, which has names or only a count."""
        names, count = ((), given) if isinstance(given, int) else (given, len(given))
        if names and self.goes_by(names, is_firm):
            places = {name: place for place, name in enumerate(names)}
            return [places[name] for name in match_features(self.names, names, source)]
        if count != len(self.names):
            raise InputError(
                f"{source} has {count} features, but {self.owner} is expecting {len(self.names)} features as "
                "input. Leave out the columns that are not features."
            )
        if self.are_firm and are_positions(names) and not are_positions(self.names):
            fault = f"does not have valid feature names, but {self.owner} was fitted with feature names"
        elif names and (self.are_known or not are_positions(names)):
            fault = f"has feature names, but {self.owner} was fitted without these"
        else:
            return list(range(count))
        listener(Notice(f"{source} {fault}. Its columns are taken in order.", warning=True))
        return list(range(count))


def are_positions(names: Sequence[str]) -> bool:
    return all(name == str(position) for position, name in enumerate(names))


def doubts_about(names: Sequence[str], first_rows: NDArray[np.float64], options: ReadOptions) -> list[str]:
    """Warnings about features that are probably not measurements."""
    if options.features is not None:
        return []
    steps = np.diff(np.where(np.isfinite(first_rows), first_rows, np.nan), axis=0)
    is_running = np.zeros(len(names), bool)
    if len(first_rows) >= 4:
        is_running = (steps == 1).all(axis=0)
    if len(first_rows) >= 20:
        is_running |= ((steps > 0) & (steps % 1 == 0)).all(axis=0)
    is_running &= (first_rows[:1] == np.round(first_rows[:1])).all(axis=0)
    ids = [name for name, runs in zip(names, is_running, strict=True) if runs or ID_NAME.fullmatch(name)]
    labels = [name for name in names if options.label is None and _LABEL_NAME.fullmatch(name)]
    return [
        f"Column {suspects[0]} looks like {kind}, but is clustered as a feature. "
        f"If it is one, give {flag} {suspects[0]} or --drop {suspects[0]}."
        + (f" The same goes for {listing(suspects[1:], 5)}." if suspects[1:] else "")
        for suspects, kind, flag in ((ids, "a running id", "--id"), (labels, "a label", "--label"))
        if suspects
    ]
