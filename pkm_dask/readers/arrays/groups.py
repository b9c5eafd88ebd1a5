"""Groups of arrays that mean one thing: a sparse matrix, a column of a frame, or a whole file."""

import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.anndata import anndata_container, categorical, is_anndata
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.sparse import streamed_sparse, transposed
from pkm_dask.readers.arrays.variable import Cells, Variable, as_native
from pkm_dask.store.arrays import Region
from pkm_dask.store.location import Location

Attributes = Mapping[str, Any]
Members = dict[str, Variable]
_CSR = {"indptr", "indices", "data"}
_PARTS = {*_CSR, "shape", "jc", "ir", "codes", "categories", "values", "mask"}
_NULLABLE = ("nullable-integer", "nullable-boolean", "nullable-string-array")


def _with_gaps(values: NDArray[Any], is_missing: NDArray[np.bool_]) -> NDArray[Any]:
    return np.where(is_missing, "" if values.dtype.hasobject else np.nan, values)


@dataclass(frozen=True)
class _Nullable:
    values: Cells
    mask: Cells

    def read(self, region: Region) -> NDArray[Any]:
        return _with_gaps(as_native(self.values.read(region)), self.mask.read(region))


def _sparse(name: str, members: Members, attributes: Attributes, file: Location) -> Variable | None:
    """As AnnData, h5sparse, Cell Ranger and MATLAB store it."""
    if "MATLAB_sparse" in attributes and members.keys() >= {"jc", "ir", "data"}:
        members = {"indptr": members["jc"], "indices": members["ir"], "data": members["data"]}
        attributes = {"format": "csc", "shape": [attributes["MATLAB_sparse"], members["indptr"].size - 1]}
    if not members.keys() >= _CSR:
        return None
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    if shape is None and "shape" in members and members["shape"].shape == (2,):
        shape = members["shape"].read_whole().tolist()
    if not (isinstance(shape, list) and len(shape) == 2 and all(type(size) is int for size in shape)):
        raise InputError(
            f"{file} has the parts of a sparse matrix in {name!r}, but not its shape. Write it again."
        )
    stated = str(
        next(
            (attributes[key] for key in ("encoding-type", "h5sparse_format", "format") if key in attributes),
            "",
        )
    )
    if "barcodes" in members:
        # Cell Ranger has a column for each cell.
        shape, stated = shape[::-1], "csr"
    elif not stated and shape[0] == shape[1]:
        raise InputError(
            f"{file} does not say whether {name!r} is CSR or CSC. Save it with SciPy's save_npz."
        )
    is_csc = stated.startswith("csc") if stated else members["indptr"].size != shape[0] + 1
    n_outer, n_inner = shape[::-1] if is_csc else shape
    variable = streamed_sparse(name, (n_outer, n_inner), members.__getitem__, file)
    return transposed(variable) if is_csc else variable


def _as_one(name: str, members: Members, attributes: Attributes, file: Location) -> Variable | None:
    if members.keys() == {"codes", "categories"} and members["codes"].dtype.kind == "i":
        return categorical(name, members["codes"], members["categories"])
    if attributes.get("encoding-type") in _NULLABLE and members.keys() == {"values", "mask"}:
        values = members["values"]
        # As floats, long integers would lose their last digits.
        if (
            values.dtype.kind in "iu"
            and values.dtype.itemsize == 8
            and not members["mask"].read_whole().any()
        ):
            return replace(values, name=name)
        dtype = np.dtype(float if values.is_numeric else object)
        return replace(values, name=name, cells=_Nullable(values.cells, members["mask"].cells), dtype=dtype)
    if (matrix := _sparse(name or "matrix", members, attributes, file)) and "barcodes" in members:
        names = [
            members["barcodes"].name,
            members["genes"].name if "genes" in members else f"{name}/features/id",
        ]
        return replace(matrix, coordinates=dict(enumerate(names)))
    return matrix


def assembled(
    file: Location, variables: Sequence[Variable], groups: Mapping[str, Attributes],
    unreadable: Mapping[str, str] | None = None,
) -> Container:  # fmt: skip
    """`groups` has the attributes of each group by its path, and those of the root under ''.

    `unreadable` says why some arrays are not among the variables.
    """
    found: dict[str, Members] = {}
    for variable in variables:
        group, name = posixpath.split(variable.name)
        found.setdefault(group, {})[name] = variable
    faults = dict(unreadable or {})
    # Categories may be a group themselves, so the inner groups come first.
    for group in sorted(found, key=len, reverse=True):
        members, (above, name) = found[group], posixpath.split(group)
        try:
            one = _as_one(group, members, groups.get(group, {}), file)
        except InputError as error:
            # The file's other arrays are still of use.
            faults[group or "matrix"], one = str(error), None
        if one or (group or "matrix") in faults:
            found[group] = {key: member for key, member in members.items() if key not in _PARTS}
        if one and name == "categories" and above in found:
            found[above][name] = one
        elif one:
            found[group] = {"": one, **found[group]}
    whole = [member for members in found.values() for member in members.values()]
    if faults and not any(variable.is_numeric and len(variable.shape) > 1 for variable in whole):
        raise InputError(next(iter(faults.values())))
    names = {*groups, *faults, *(variable.name for variable in whole)}
    if is_anndata(names - {each.name for each in whole if not each.dtype.names}, groups.get("", {})):
        container = anndata_container(file, whole, groups, faults)
    elif names >= {"matrix", "row_attrs", "col_attrs"}:
        container = Container(file, whole, {"var": "matrix"})
        # This is loom.
        container.by_gene = {name for name in names if name == "matrix" or name.startswith("layers/")}
    else:
        container = Container(file, whole)
    container.faults = faults
    return container
