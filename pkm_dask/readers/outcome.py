"""What a reader made of an input, and the line that tells the user."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.columns import counted, listing
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import Origin
from pkm_dask.store.description import columns_of

_MOST_WARNINGS = 10


class NoRowsError(InputError):
    """An error for a lone file, but ordinary for one of many parts."""


@dataclass
class Notes:
    details: list[str] = field(default_factory=list)
    """Phrases on how the input was read, such as the separator."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The reason for each column that is not a feature and has no other role."""
    warnings: list[str] = field(default_factory=list)
    advice: str = ""
    """On the columns that were left out."""
    ends_inside_line: bool | None = None
    """Of a text file that may do so, once it has been read."""

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


@dataclass(frozen=True)
class Outcome:
    dataset: Dataset
    origin: Origin
    notes: Notes

    def announce(self, source: str, listener: Listener) -> None:
        dataset, origin, notes = self.dataset, self.origin, self.notes
        how = f" ({', '.join(notes.details)})" if notes.details else ""
        n_columns, n_coded = len(dataset.feature_names), len(dataset.levels)
        width = (
            f"{counted(n_columns, 'column')}, {n_coded:,} of them categorical,"
            if n_coded
            else counted(n_columns, "feature")
        )
        size = f"{counted(dataset.n_rows, 'row')} and {width}"
        roles = {"label": origin.label, "weights": origin.weights, "id": origin.id}
        parts = [f"Read {size} from {source}{how}"]
        parts += [f"{role}: {name}" for role, name in roles.items() if name is not None]
        if dataset.carried_schema:
            parts.append(f"carried: {listing(columns_of(None, dataset.carried_schema))}")
        if notes.left_out:
            parts.append("left out: " + listing(f"{name} ({why})" for name, why in notes.left_out.items()))
        listener(Notice(f"{'; '.join(parts)}. {notes.advice}".rstrip()))
        for warning in notes.warnings[:_MOST_WARNINGS]:
            listener(Notice(warning, warning=True))
        if (hidden := len(notes.warnings) - _MOST_WARNINGS) > 0:
            listener(Notice(f"{counted(hidden, 'more warning')} about the input not shown.", warning=True))


def compute_type(*dtypes: DTypeLike) -> str:
    """float32 if it holds every value of these types exactly."""
    return "float32" if all(np.can_cast(dtype, np.float32) for dtype in dtypes) else "float64"
