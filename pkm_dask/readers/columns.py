"""The names of columns: how they are cleaned, looked up, and matched to those of a model."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from pkm_dask.errors import InputError, NoSuchColumnError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location

ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid)|index|row|key)|.*[a-z]I[dD]|#")
_EMBEDDING_LENGTH = 32
RENAMING = "If a column was renamed, give --rename NEW=OLD (in a pipeline, `rename` under `read`)."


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


def choose(wanted: str, names: Sequence[str], flag: str, file: Location | str, noun: str = "column") -> str:
    """Resolve a name or a position. A name that looks like a position wins."""
    wanted = str(wanted)
    if (name := find_name(wanted, names)) is not None:
        return name
    if re.fullmatch(r"-?[0-9]+", wanted) and -len(names) <= int(wanted) < len(names):
        return names[int(wanted)]
    close = difflib.get_close_matches(wanted, names[:5000], n=1)
    raise (NoSuchColumnError if noun == "column" else InputError)(
        f"{flag} {wanted}: {file} has no such {noun}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + f"It has {listing(names)}; give a name, or a position from 0 to {len(names) - 1}."
    )


def marked_values(options: ReadOptions) -> tuple[float, ...]:
    """The missing marks that are numbers, so that -999 also covers -999.0."""
    values = []
    for mark in options.missing_mark:
        with suppress(ValueError):
            values.append(float(mark))
    return tuple(values)


def vector_name(features: Sequence[str]) -> str | None:
    """The column, if the features are the entries of one column of vectors."""
    name = features[0].rpartition("[")[0]
    return name if name and all(each == f"{name}[{at}]" for at, each in enumerate(features)) else None


def beside_vectors(features: Sequence[str]) -> tuple[str, list[str]] | None:
    """A column of long vectors, and the few plain columns that are clustered with it, if it is so."""
    lengths = Counter(name.rpartition("[")[0] for name in features if name.endswith("]"))
    plain = [name for name in features if not name.endswith("]")]
    name, length = max(lengths.items(), key=lambda each: each[1], default=("", 0))
    return (name, plain) if plain and length >= max(_EMBEDDING_LENGTH, 2 * len(plain)) else None


def match_features(wanted: Sequence[str], names: Sequence[str], file: Location | str) -> list[str]:
    """The input's names for the features of a model, in the model's order."""
    present = set(names)
    found = [name if name in present else find_name(name, names) for name in wanted]
    if absent := [name for name, match in zip(wanted, found, strict=True) if match is None]:
        raise InputError(
            f"{file} lacks {listing(map(repr, absent))}, which the model was fitted on. "
            f"It has {listing(names)}. {RENAMING}"
        )
    return [name for name in found if name is not None]


@dataclass(frozen=True)
class Wanted:
    """The features of a model."""

    names: tuple[str, ...]
    are_firm: bool
    """Otherwise they are positions, or labels such as years that later input need not share."""
    owner: str
    categorical: frozenset[str] = frozenset()

    @property
    def are_known(self) -> bool:
        return self.are_firm or not are_positions(self.names)

    def goes_by(self, names: Collection[str], is_firm: bool = True) -> bool:
        """Whether an input with these names is matched by them, and not by position."""
        is_matched = (self.are_firm and is_firm) or set(self.names) <= set(names)
        return (self.are_known or bool(self.categorical)) and is_matched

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
        if not names and vector_name(self.names):
            return list(range(count))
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
