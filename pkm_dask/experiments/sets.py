"""The data sets of a folder: NAME.csv.gz, with a header, numeric features and a column called label."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.experiments import published
from pkm_dask.readers.columns import listing

_SUFFIX = ".csv.gz"


@dataclass(frozen=True)
class LabelledSet:
    name: str
    X: Array
    classes: Array
    """Numbered from 0, without gaps."""

    @property
    def k(self) -> int:
        return int(self.classes.max()) + 1

    @property
    def n_constraints(self) -> int:
        """L(K - 1): about the iterations that the paper's solvers need."""
        return len(self.X) * (self.k - 1)

    @property
    def paper_name(self) -> str | None:
        """None for another file, whose figures must not be set beside the paper's."""
        return self.name if published.SHAPES.get(self.name) == (*self.X.shape, self.k) else None


def find_sets(folder: Path, names: Sequence[str]) -> list[LabelledSet]:
    """Those named. Otherwise the paper's sets that the folder has, or all if it has none of them."""
    files = {path.name.removesuffix(_SUFFIX): path for path in sorted(folder.glob(f"*{_SUFFIX}"))}
    if not files:
        raise InputError(f"{folder} holds no NAME{_SUFFIX} file. Give the folder of the data sets.")
    if absent := [name for name in names if name not in files]:
        raise InputError(f"{folder} has no set {absent[0]!r}. It has {listing(files, 30)}.")
    chosen = names or [name for name in (*published.SHAPES, *published.OTHER_FILES) if name in files] or files
    return [_read(name, files[name]) for name in dict.fromkeys(chosen)]


def _read(name: str, path: Path) -> LabelledSet:
    try:
        table = pd.read_csv(path)
        classes = pd.factorize(table.pop("label"))[0]
        X = np.ascontiguousarray(table, np.float64)
    except KeyError:
        raise InputError(f"{path} has no column called label. Give the classes that name.") from None
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a gzipped CSV file of numbers and labels: {error}.") from None
    if not (X.size and np.isfinite(X).all() and classes.min() == 0 and 0 < classes.max() < len(X) - 1):
        raise InputError(
            f"{path} needs features, no missing values, and two classes or more of several rows."
        )
    return LabelledSet(name, X, classes)
