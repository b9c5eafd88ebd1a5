"""Choose among the arrays of a file, and find the coordinates that belong to one."""

import posixpath
from collections.abc import Sequence

import numpy as np

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.columns import choose, find_name, listing
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.dataset import Coordinate, Grid
from pkm_dask.store.location import Location

FEATURE_DIMS = {"feature", "features", "band", "bands", "channel", "channels", "variable", "wavelength"}
POINTERS = ("coordinates", "bounds", "grid_mapping")
_MOST_COORDINATE_CELLS = 1 << 23


class Container:
    def __init__(self, file: Location, variables: Sequence[Variable]) -> None:
        self.file = file
        self._variables = {variable.name: variable for variable in variables}

    def __len__(self) -> int:
        return len(self._variables)

    def __str__(self) -> str:
        return listing(map(str, self._variables.values()), 30) or "no arrays"

    def named(self, wanted: str | None) -> Variable | None:
        """By its path, or by its last name if no other array shares that."""
        if wanted is None:
            return None
        wanted = str(wanted).strip("/")
        if (name := find_name(wanted, list(self._variables))) is not None:
            return self._variables[name]
        ends = [
            found for name, found in self._variables.items() if name.endswith((f"/{wanted}", f".{wanted}"))
        ]
        return ends[0] if len(ends) == 1 else None

    def beside(self, variable: Variable, name: str) -> Variable | None:
        """The array of that name in the variable's group, or else at the root."""
        near = posixpath.join(posixpath.dirname(variable.name), name)
        return self._variables.get(near) or self._variables.get(name)

    def _pointed_to(self, variable: Variable) -> list[Variable]:
        names = [*(variable.dims or ())]
        names += " ".join(str(variable.attributes.get(key, "")) for key in POINTERS).split()
        return [found for name in dict.fromkeys(names) if (found := self.beside(variable, name))]

    def data(self, options: ReadOptions) -> Variable:
        """The array to cluster."""
        if options.var is not None:
            if variable := self.named(options.var):
                return variable
            raise InputError(f"--var {options.var}: {self.file} has no such array. It has {self}.")
        if len(self) == 1:
            return next(iter(self._variables.values()))
        serving = [self.named(name) for name in (options.label, options.weights, options.id)]
        serving += [found for variable in self._variables.values() for found in self._pointed_to(variable)]
        taken = {variable.name for variable in serving if variable}
        candidates = [
            variable
            for name, variable in self._variables.items()
            if (variable.is_numeric or variable.dtype.names) and variable.size > 1 and name not in taken
        ]
        if options.feature_dim is not None:
            candidates = [
                found for found in candidates if options.feature_dim in (found.dims or ())
            ] or candidates
        tables = [found for found in candidates if found.dtype.names or found.size > max(found.shape)]
        if len(tables or candidates) != 1:
            raise InputError(
                f"{self.file} holds {self}. Choose the array to cluster with --var; --label can name another."
            )
        return (tables or candidates)[0]

    def feature_axis(self, variable: Variable, wanted: str | None) -> int | None:
        dims = dims_of(variable)
        if wanted is not None:
            axis = dims.index(choose(wanted, dims, "--feature-dim", self.file, "dimension"))
            if len(dims) == 1:
                raise InputError(f"--feature-dim {wanted}: {variable} in {self.file} has no other dimension.")
            return axis
        if len(dims) == 1:
            return None
        likely = [axis for axis, dim in enumerate(dims) if dim.lower() in FEATURE_DIMS]
        if len(likely) == 1:
            return likely[0]
        if len(dims) == 2:
            return 1
        raise InputError(
            f"{variable} in {self.file} has {len(dims)} dimensions. Say which holds the features with "
            f"--feature-dim: one of {', '.join(dims)}, or a position."
        )

    def coordinate(self, variable: Variable, axis: int) -> Variable | None:
        found = self.beside(variable, variable.dims[axis]) if variable.dims else None
        return found if found and found is not variable and found.shape == (variable.shape[axis],) else None

    def grid(self, variable: Variable, feature_axis: int) -> Grid:
        sizes = dict(zip(dims_of(variable), variable.shape, strict=True))
        del sizes[dims_of(variable)[feature_axis]]
        coords = {}
        for found in self._pointed_to(variable):
            dims = found.dims or ()
            fits = found.shape == tuple(sizes.get(dim) for dim in dims)
            if fits and found.size <= _MOST_COORDINATE_CELLS and found.dtype.kind in "biufOSTU":
                values = found.read_whole()
                # Our stores have no fill values, and the arrays that other attributes point to are not kept.
                attributes = {
                    key: value
                    for key, value in found.attributes.items()
                    if key not in ("_FillValue", *POINTERS)
                }
                if values.dtype.kind == "f" and "_FillValue" in found.attributes:
                    values = np.where(values == found.attributes["_FillValue"], np.nan, values)
                coords[posixpath.basename(found.name)] = Coordinate(dims, values, attributes)
        return Grid(tuple(sizes), tuple(sizes.values()), coords)


def dims_of(variable: Variable) -> tuple[str, ...]:
    if variable.dims and len(set(variable.dims)) == len(variable.shape):
        return variable.dims
    return tuple(f"dim_{axis}" for axis in range(len(variable.shape)))
