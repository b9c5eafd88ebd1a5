"""Several arrays, or several dimensions of one, side by side as the features of one array."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import FEATURE_DIMS, POINTERS, Container, dims_of
from pkm_dask.readers.arrays.sparse import SparseCells
from pkm_dask.readers.arrays.variable import Cells, Decoding, Variable
from pkm_dask.readers.columns import choose, listing
from pkm_dask.readers.outcome import compute_type
from pkm_dask.readers.writer import class_name
from pkm_dask.store.arrays import Region

NO_DIM = "none"


@dataclass(frozen=True)
class _Part:
    cells: Cells
    shape: tuple[int, ...]
    decoding: Decoding
    feature_axes: tuple[int, ...]
    places: dict[int, int]
    """For each other axis, its place among the dimensions of the rows. It is repeated along the rest."""

    @property
    def width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.feature_axes)

    def read(self, rows: Region) -> NDArray[Any]:
        region = tuple(
            rows[self.places[axis]] if axis in self.places else slice(0, size)
            for axis, size in enumerate(self.shape)
        )
        values = self.decoding.apply(self.cells.read(region))
        sizes = [part.stop - part.start if at in self.places.values() else 1 for at, part in enumerate(rows)]
        order = [*sorted(self.places, key=self.places.__getitem__), *self.feature_axes]
        return values.transpose(order).reshape(*sizes, self.width)


@dataclass(frozen=True)
class _Stacked:
    parts: tuple[_Part, ...]
    dtype: str

    def read(self, region: Region) -> NDArray[Any]:
        rows, ends = region[:-1], [0, *itertools.accumulate(part.width for part in self.parts)]
        values = np.empty((*(part.stop - part.start for part in rows), ends[-1]), self.dtype)
        for part, span in zip(self.parts, itertools.pairwise(ends), strict=True):
            values[..., slice(*span)] = part.read(rows)
        return values[..., region[-1]]


def split_dims(wanted: Sequence[str]) -> list[str]:
    return [dim.strip() for item in wanted for dim in item.split(",")]


def _feature_dims(container: Container, variables: Sequence[Variable], wanted: Sequence[str]) -> list[str]:
    dims = list(dict.fromkeys(dim for variable in variables for dim in dims_of(variable)))
    if list(wanted) == [NO_DIM] and NO_DIM not in dims:
        return []
    if wanted:
        return list(
            dict.fromkeys(choose(dim, dims, "--feature-dim", container.file, "dimension") for dim in wanted)
        )
    # Plain matrices have their features in columns. Named arrays are a feature each.
    are_matrices = not variables[0].dims and len(variables[0].shape) == 2
    return ["dim_1"] if are_matrices else [dim for dim in dims if dim.lower() in FEATURE_DIMS]


def _names(container: Container, variable: Variable, axes: Sequence[int]) -> list[str]:
    steps = []
    for axis in axes:
        found = container.coordinate(variable, axis)
        steps.append(list(map(class_name, found.read_whole() if found else range(variable.shape[axis]))))
    return [
        f"{variable.name}[{','.join(step)}]" if axes else variable.name for step in itertools.product(*steps)
    ]


def stack(
    container: Container, variables: Sequence[Variable], wanted: Sequence[str]
) -> tuple[Variable, NDArray[Any] | None]:
    """The array, whose last axis holds the features, and their names unless they are only positions."""
    for variable in variables:
        if isinstance(variable.cells, SparseCells):
            raise InputError(
                f"{variable} in {container.file} is sparse. Choose it alone, with one --feature-dim."
            )
    by_rank = sorted(variables, key=lambda variable: -len(variable.shape))
    along = _feature_dims(container, by_rank, wanted)
    lead = max(by_rank, key=lambda variable: len(set(dims_of(variable)) - set(along)))
    sizes = {dim: size for dim, size in zip(dims_of(lead), lead.shape, strict=True) if dim not in along}
    if not sizes:
        raise InputError(f"--feature-dim leaves {lead} in {container.file} no dimension for its rows.")
    parts = []
    for variable in variables:
        dims = dims_of(variable)
        own = {axis: dim for axis, dim in enumerate(dims) if dim not in along}
        fits = all(sizes.get(dim) == variable.shape[axis] for axis, dim in own.items())
        if not fits or (not variable.dims and len(own) < len(sizes)):
            raise InputError(
                f"{variable} in {container.file} does not have the rows of {lead}. If a dimension holds "
                f"features, name it with --feature-dim: {listing(dims)}."
            )
        axes = tuple(dims.index(dim) for dim in along if dim in dims)
        places = {axis: list(sizes).index(dim) for axis, dim in own.items()}
        parts.append(_Part(variable.cells, variable.shape, Decoding.of(variable), axes, places))
    width = sum(part.width for part in parts)
    limits.check_array_columns(container.file, width)
    dtype = compute_type(
        *(part.decoding.compute_type(each.dtype) for part, each in zip(parts, variables, strict=True))
    )
    chunks = lead.chunks and (*(lead.chunks[dims_of(lead).index(dim)] for dim in sizes), width)
    stacked = Variable(
        lead.name,
        _Stacked(tuple(parts), dtype),
        (*sizes.values(), width),
        np.dtype(dtype),
        "copy here" if any(variable.access == "copy here" for variable in variables) else "copy",
        (*sizes, "stacked features"),
        chunks,
        {key: lead.attributes[key] for key in POINTERS if key in lead.attributes},
        coordinates={
            at: name
            for axis, name in lead.coordinates.items()
            if (at := parts[variables.index(lead)].places.get(axis)) is not None
        },
    )
    if len(variables) == 1 and not lead.dims:
        return stacked, None
    pairs = zip(variables, parts, strict=True)
    return stacked, np.array(
        [name for each, part in pairs for name in _names(container, each, part.feature_axes)], object
    )
