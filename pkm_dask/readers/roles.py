"""Which column is which: the flags that name columns, for tables, arrays and our store alike."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from pkm_dask.errors import InputError
from pkm_dask.readers.columns import choose, find_name, listing
from pkm_dask.readers.levels import without_auto
from pkm_dask.readers.options import Inherited, ReadOptions, several
from pkm_dask.store.location import Location

_RANGE = re.compile(r"(-?[0-9]+)?:(-?[0-9]+)?")


@dataclass(frozen=True)
class Columns:
    file: Location | str
    names: Sequence[str]
    positional: Sequence[str] | None = None
    """What positions count, if not the names: a vector may be one, and a folder's value is none."""

    def _parts(self, name: str) -> list[str]:
        """The column, or those that its vectors became."""
        if (found := find_name(name, self.names)) is not None:
            return [found]
        return [each for each in self.names if each.startswith(f"{name}[")]

    def named(self, wanted: str, flag: str) -> list[str]:
        """By a name or a position."""
        return self._parts(str(wanted)) or self._parts(
            choose(wanted, self.positional or self.names, flag, self.file)
        )

    def one(self, wanted: str, flag: str) -> str:
        name, *more = self.named(wanted, flag)
        if more:
            raise InputError(f"{flag} {wanted}: that column of {self.file} holds vectors. Name another.")
        return name

    def inherited(self, wanted: Iterable[str], model: Inherited) -> tuple[str, ...]:
        """Those that it has. A position counts only among as many columns as the model's input had."""
        is_alike = model.n_columns == len(self.names)
        found = (find_name(name, self.names) for name in wanted if is_alike or not name.isdigit())
        return tuple(name for name in found if name is not None)

    def picked(self, items: Iterable[str], flag: str) -> dict[str, bool]:
        """The columns, and for each whether it was named, and not only matched by a pattern or a range."""
        found: dict[str, bool] = {}
        for whole in items:
            for item in [whole] if self._parts(whole) else map(str.strip, whole.split(",")):
                is_named = bool(self._parts(item)) or not (
                    _RANGE.fullmatch(item) or re.search(r"[*?\[]", item)
                )
                for name in self.named(item, flag) if is_named else self._matching(item, flag):
                    found[name] = is_named or found.get(name, False)
        return found

    def _matching(self, item: str, flag: str) -> list[str]:
        if ends := _RANGE.fullmatch(item):
            start, stop = (int(end) if end else None for end in ends.groups())
            chosen = (self.positional or self.names)[start:stop]
            known = set(self.names)
            names = [part for name in chosen for part in ([name] if name in known else self._parts(name))]
        else:
            matches = re.compile(fnmatch.translate(item)).match
            names = [name for name in self.names if matches(name) or matches(name.rpartition("[")[0] or name)]
        if not names:
            raise InputError(
                f"{flag} {item}: it matches no column of {self.file}, which has {listing(self.names)}."
            )
        return names


@dataclass(frozen=True)
class Roles:
    label: str | None
    weights: str | None
    ids: tuple[str, ...]
    dropped: tuple[str, ...]
    kept: dict[str, bool] | None
    """What --columns picked."""
    categorical: dict[str, bool]
    """What --categorical picked."""
    is_auto: bool
    carried: tuple[str, ...]
    inherited_ids: tuple[str, ...]
    """A model's, if no flag gives any and the input has them."""
    shows_rows: bool = False

    @classmethod
    def of(cls, columns: Columns, options: ReadOptions, chosen: Sequence[str] = ()) -> "Roles":
        """`chosen` is what --var says of a table."""

        def column(flag: str) -> str | None:
            wanted = getattr(options, flag)
            return None if wanted is None else columns.one(wanted, f"--{flag}")

        ids = tuple(dict.fromkeys(columns.one(wanted, "--id") for wanted in several(options.id)))
        dropped = tuple(name for wanted in options.drop for name in columns.named(wanted, "--drop"))
        kept = columns.picked(chosen, "--var") | columns.picked(options.columns, "--columns")
        is_auto, categorical = without_auto(options.categorical)
        inherited, carried = options.inherited or Inherited(), tuple(columns.picked(options.carry, "--carry"))
        own_ids = () if ids else columns.inherited(inherited.ids, inherited)
        if not carried:
            carried = tuple(
                name for name in columns.inherited(inherited.carried, inherited) if name not in dropped
            )
        roles = cls(
            column("label"), column("weights"), ids, dropped, kept or None,
            columns.picked(categorical, "--categorical"), is_auto, carried,
            own_ids if len(own_ids) == len(inherited.ids) and set(own_ids).isdisjoint(dropped) else (),
        )  # fmt: skip
        named = [name for name, is_named in roles.categorical.items() if is_named]
        if taken := set(named) - set(roles.others(named)):
            raise InputError(
                f"--categorical clusters column {min(taken)}, but another flag keeps it out of the features. "
                "Name it in only one."
            )
        return roles

    def others(self, names: Sequence[str]) -> list[str]:
        taken = {self.label, self.weights, *self.ids, *self.dropped, *self.carried}
        return [name for name in names if name not in taken]

    def with_ids(self, own: tuple[str, ...], model: Inherited | None) -> "Roles":
        """Settle the ids, given those that the input suggests itself.

        For a model of plain numbers, programs rely on those or on the rows' numbers, so its own come beside.
        """
        if self.ids or not (model and self.inherited_ids):
            return replace(self, ids=self.ids or own)
        if model.is_encoded or not own:
            return replace(self, ids=self.inherited_ids, shows_rows=not model.is_encoded)
        more = (name for name in self.inherited_ids if name not in (*own, *self.carried))
        return replace(self, ids=own, carried=(*more, *self.carried))

    def keeps(self, name: str) -> bool:
        return self.kept is None or name in self.kept or self.categorical.get(name, False)

    def names(self, name: str) -> bool:
        """Whether --columns has it by its own name."""
        return bool(self.kept and self.kept.get(name))
