"""The arrays of an AnnData, in the layouts of all its versions."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.variable import Cells, Variable
from pkm_dask.store.arrays import Region
from pkm_dask.store.location import Location

_FRAMES = ("obs", "var", "raw/var")


@dataclass(frozen=True)
class _Categories:
    codes: Cells
    categories: Variable

    def read(self, region: Region) -> NDArray[Any]:
        names = np.array([*map(str, self.categories.read_whole().flat), ""], object)
        codes = self.codes.read(region).astype(np.int64)
        return names[np.where((codes < 0) | (codes >= len(names)), -1, codes)]


def categorical(name: str, codes: Variable, categories: Variable) -> Variable:
    return replace(codes, name=name, cells=_Categories(codes.cells, categories), dtype=np.dtype(object))


@dataclass(frozen=True)
class _Field:
    records: Cells
    name: str

    def read(self, region: Region) -> NDArray[Any]:
        return self.records.read(region[:1])[self.name][:, *region[1:]]


def is_anndata(names: Collection[str], root: Mapping[str, Any]) -> bool:
    """`names` are those of the file's groups and of its arrays of records."""
    return root.get("encoding-type") == "anndata" or ("obs" in names and "var" in names)


def _columns(variable: Variable) -> Iterator[Variable]:
    """Up to version 0.6 a frame is an array of records, with its index first, and raw/X is raw.X."""
    name = "raw/" + variable.name[4:] if variable.name.startswith("raw.") else variable.name
    yield replace(variable, name=name)
    if name in (*_FRAMES, "obsm") and len(variable.shape) == 1:
        for at, field in enumerate(variable.dtype.names or ()):
            dtype, column = variable.dtype[field], field if at or name == "obsm" else "_index"
            shape, cells = (*variable.shape, *dtype.shape), _Field(variable.cells, field)
            yield Variable(f"{name}/{column}", cells, shape, dtype.base, variable.access)


def anndata_container(
    file: Location,
    variables: Sequence[Variable],
    groups: Mapping[str, Mapping[str, Any]],
    faults: Collection[str],
) -> Container:
    """Its matrices take the names of their rows from obs, and those of their features from var."""
    found = {column.name: column for variable in variables for column in _columns(variable)}
    for name, codes in list(found.items()):
        frame, _, column = name.rpartition("/")
        if frame in _FRAMES and codes.dtype.kind in "iu":
            # Version 0.7 keeps the categories in the frame, and earlier ones among the notes.
            categories = found.pop(f"{frame}/__categories/{column}", None)
            if frame in found:
                categories = found.get(
                    path := f"{'raw/cat' if frame == 'raw/var' else 'uns'}/{column}_categories"
                )
                # Zarr 3 cannot decode these names. The codes still tell the classes apart.
                codes = replace(codes, attributes={"_FillValue": -1}) if path in faults else codes
            found[name] = categorical(name, codes, categories) if categories else codes
    renamed = {f"{frame}/{groups.get(frame, {}).get('_index', '_index')}": frame for frame in _FRAMES}
    index = {frame: f"{frame}_names" if path.endswith("/_index") else path for path, frame in renamed.items()}

    def described(variable: Variable) -> Variable:
        name = variable.name
        if name in renamed:
            return replace(variable, name=index[renamed[name]])
        if name in ("X", "raw/X") or name.startswith("layers/"):
            columns = index["raw/var" if name == "raw/X" else "var"]
            return replace(variable, coordinates={0: index["obs"], 1: columns})
        is_by_cell = name.startswith(("obsm/", "obs/"))
        return replace(variable, coordinates={0: index["obs"]}) if is_by_cell else variable

    has_x = any("X" in names for names in (found, groups, faults))
    if not has_x and not any(len(variable.shape) == 2 for variable in found.values()):
        raise InputError(
            f"{file} is an AnnData without X, a layer or an obsm entry. Save it with its matrix."
        )
    return Container(file, list(map(described, found.values())), {"var": "X"} if has_x else {})
