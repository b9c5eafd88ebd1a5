"""Choose among the arrays of a file, and find the coordinates that belong to one."""

import posixpath
from collections.abc import Mapping, Sequence

import numpy as np

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.columns import choose, find_name, listing
from pkm_dask.readers.options import ReadOptions, several
from pkm_dask.readers.outcome import Notes
from pkm_dask.store.dataset import Coordinate, Grid
from pkm_dask.store.location import Location

FEATURE_DIMS = {"feature", "features", "band", "bands", "channel", "channels", "variable", "wavelength"}
POINTERS = ("coordinates", "bounds", "grid_mapping")
_SERVING = (*POINTERS, "ancillary_variables", "cell_measures", "climatology", "formula_terms", "geometry")
_MOST_COORDINATE_CELLS = 1 << 23


class Container:
    def __init__(
        self, file: Location, variables: Sequence[Variable], defaults: Mapping[str, str] | None = None
    ) -> None:
        """`defaults` has the arrays that the format gives to flags, such as var and label."""
        self.file, self.defaults, self.notes = file, defaults or {}, Notes()
        self.image_shape: tuple[int, ...] | None = None
        self.faults: Mapping[str, str] = {}
        """Why each array that is not among the variables cannot be read."""
        self.by_gene: set[str] = set()
        """The matrices of single-cell counts that have a row for each gene."""
        self.is_open_ended = False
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
        # AnnData may have a column of one name for its rows and for its features.
        ends = [found for found in ends if found.name.startswith("obs/")] or ends
        return ends[0] if len(ends) == 1 else None

    def beside(self, variable: Variable, name: str) -> Variable | None:
        """The array of that name in the variable's group, or else at the root."""
        near = posixpath.join(posixpath.dirname(variable.name), name)
        return self._variables.get(near) or self._variables.get(name)

    def _pointed_to(self, variable: Variable, pointers: Sequence[str] = POINTERS) -> list[Variable]:
        names = [*(variable.dims or ())]
        names += " ".join(str(variable.attributes.get(key, "")) for key in pointers).split()
        return [found for name in dict.fromkeys(names) if (found := self.beside(variable, name.rstrip(":")))]

    def data(self, options: ReadOptions) -> list[Variable]:
        """The arrays to cluster."""
        wanted = several(options.var or self.defaults.get("var"))
        names = [name for item in wanted for name in ([item] if self.named(item) else item.split(","))]
        found = {variable.name: variable for name in names if (variable := self._required(name))}
        return list(found.values()) or [self._only_matrix(options)]

    def _required(self, name: str) -> Variable:
        if variable := self.named(name):
            return variable
        for path, fault in self.faults.items():
            if f"/{name.strip('/')}/" in f"/{path}/":
                raise InputError(fault)
        raise InputError(f"--var {name}: {self.file} has no such array. It has {self}.")

    def _only_matrix(self, options: ReadOptions) -> Variable:
        variables = self._variables.values()
        for fault in self.faults.values():
            self.notes.warn(f"An array is left out: {fault}")
        if len(self) == 1:
            return next(iter(variables))
        serving = [self.named(name) for name in (options.label, options.weights, *several(options.id))]
        serving += [found for variable in variables for found in self._pointed_to(variable, _SERVING)]
        taken = {variable.name for variable in serving if variable}
        free = [variable for variable in variables if variable.size > 1 and variable.name not in taken]
        candidates = [variable for variable in free if variable.is_numeric or variable.dtype.names]
        if dims := set(several(options.feature_dim)):
            candidates = [found for found in candidates if dims <= set(found.dims or ())] or candidates
        tables = [found for found in candidates if found.dtype.names or found.size > max(found.shape)]
        if len(tables or candidates) != 1:
            raise InputError(
                f"{self.file} holds {self}. Choose the array to cluster with --var; --label can name another."
            )
        (chosen,) = tables or candidates
        others = [found for found in free if found is not chosen and found.dtype.kind in "biufcV"]
        if sum(found.size for found in others) > chosen.size * len(chosen.dtype.names or "."):
            self.notes.warn(
                f"Only {chosen} is clustered, and most numbers of {self.file} are left out: "
                f"{listing(map(str, others), 5)}. Choose with --var."
            )
        return chosen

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
        found = self._variables.get(variable.coordinates[axis]) if axis in variable.coordinates else found
        return found if found and found is not variable and found.shape == (variable.shape[axis],) else None

    def identifying(self, variable: Variable, axis: int) -> list[Variable]:
        """The coordinate of an axis, or else what the CF conventions put in its place."""
        if found := self.coordinate(variable, axis):
            return [found]
        along = variable.dims and (variable.dims[axis],)
        named = [each for each in self._variables.values() if "cf_role" in each.attributes]
        for choice in (named, self._pointed_to(variable, ["coordinates"])):
            if fitting := [each for each in choice if along and each.dims == along and each is not variable]:
                return fitting
        return []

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
