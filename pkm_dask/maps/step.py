"""What every step of a feature map has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.geometry import FLAT, Geometry
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.buffers import reusable
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.stats.moments import squared_lengths
from pkm_dask.settings import Settings

_SLAB_ROWS, _SLAB_ENTRIES = 384, 2**21


@dataclass(frozen=True, eq=False)
class Step(ABC):
    """A fitted step, whose fields are plain arrays. Its ``str`` tells users what it does to the rows."""

    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The arrays that it stores in a result, in the order of its fields, and their dimensions."""
    geometry: ClassVar[Geometry] = FLAT
    """Where the centres lie if it is the last step."""
    has_inverse: ClassVar[bool] = False
    """Whether `to_input` and `from_input` carry centres between its two sides."""
    mixes_columns: ClassVar[bool] = True
    can_take_sparse: ClassVar[bool] = False
    """Whether it can take `SparseRows`."""
    drop_reason: ClassVar[str | None] = None
    """What it needs of a row, if some rows have no image."""

    @classmethod
    def fit(cls, sweeper: Sweeper, settings: Settings) -> Self:
        """Learn its arrays. The sweeper gives the rows as the steps before it leave them."""
        return cls()

    @abstractmethod
    def apply(self, rows: Matrix) -> tuple[Matrix, Array | None]:
        """The mapped rows, in the same type, and perhaps a mask of those that have an image.

        A row's result must not depend on the rows beside it.
        """

    @classmethod
    def load(cls, arrays: Mapping[str, Array], n_features: int) -> Self:
        return cls(*(arrays[name] for name in cls.dims))

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, part.name) for name, part in zip(self.dims, fields(self), strict=True)}

    @classmethod  # noqa: B027
    def check(cls, settings: Settings, blocks: Blocks) -> None:
        """Refuse settings that do not suit the input, before any of it is read."""

    @classmethod
    def most_features(cls, settings: Settings, n_features: int) -> int:
        """An upper bound on `new_width` before the fit, or 0 if it keeps the features."""
        return 0

    @classmethod
    def dense_reason(cls, settings: Settings) -> str | None:
        """Why sparse rows must be made dense for it, if they must."""
        return None if cls.can_take_sparse else "the feature map"

    @property
    def new_width(self) -> int | None:
        """The number of features that it gives, if they are new ones. They are then dense."""
        return None

    @property
    def warning(self) -> str | None:
        """What the user should know of how its fit came out."""
        return None

    @property
    def takes_sparse(self) -> bool:
        """Whether it still can, now that it is fitted."""
        return self.can_take_sparse

    @property
    def is_partial(self) -> bool:
        """Whether its features are only a part of a vector of length 1. The rest counts in every distance."""
        return False

    def renewed(self) -> Self:
        """As a new fit takes it over from a result of an earlier release."""
        return self

    def to_input(self, centers: Array) -> Array:
        return centers

    def from_input(self, centers: Array) -> Array:
        return centers


def squares_of(rows: Matrix, origin: Array | None = None) -> Array:
    """Each row's squared distance from the origin, in float64."""
    origin = np.zeros(rows.shape[1]) if origin is None else origin
    return squared_lengths(
        rows if isinstance(rows, SparseRows) else frozen(rows), origin, np.ones(len(origin))
    )


def by_slabs(rows: Matrix, width: int, function: Callable[[Matrix], Array]) -> Array:
    """Apply a function to slabs of one size, since BLAS rounds a row differently in a matrix of another."""
    fitting = _SLAB_ROWS if isinstance(rows, SparseRows) else _SLAB_ENTRIES // rows.shape[1] // 48 * 48
    size, out = max(min(fitting, _SLAB_ROWS), 1), reusable((len(rows), width), rows.dtype)
    for start in range(0, len(rows), size):
        slab = rows[start : start + size]
        count = len(slab)
        out[start : start + count] = function(slab if count == size else slab[np.arange(size) % count])[
            :count
        ]
    return out
