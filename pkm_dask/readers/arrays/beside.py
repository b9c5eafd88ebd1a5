"""The other arrays of a file, as the labels, weights or ids of the one that is clustered."""

import math
from dataclasses import dataclass, replace

from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Run, run_here
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.keys import Keys
from pkm_dask.readers.arrays.variable import ArrayRows, Decoding, Variable
from pkm_dask.readers.options import Inherited, ReadOptions, several
from pkm_dask.readers.outcome import Outcome
from pkm_dask.readers.selection import Strongest, with_carried, with_ids, with_role, without_role


@dataclass(frozen=True)
class Beside:
    container: Container
    variable: Variable
    rows: ArrayRows
    feature_names: tuple[str, ...]

    def _other(self, name: str | None) -> Variable | None:
        found = None if name in self.feature_names else self.container.named(name)
        return None if found is self.variable else found

    def keys(self, name: str) -> RowReader | None:
        return self._keys(other) if (other := self._other(name)) else None

    def _keys(self, other: Variable) -> RowReader:
        return Keys(self._one_per_row(other, "id", Decoding()), other.attributes)

    def with_roles(self, outcome: Outcome, options: ReadOptions, run: Run) -> tuple[Outcome, ReadOptions]:
        """Also returns the options that are left for the columns."""
        if (usual := self.container.defaults.get("label")) and usual in options.drop:
            options = replace(options, drop=tuple(name for name in options.drop if name != usual))
        elif options.label is None:
            options = replace(options, label=usual)
        for role in ("label", "weights"):
            if other := self._other(getattr(options, role)):
                here = run_here if other.access == "copy here" else run
                outcome = with_role(outcome, role, other.name, self._reader(other, role), here)
                options = without_role(options, role)
        model, has_id = options.inherited or Inherited(), options.id is not None
        items = [
            part for item in options.carry for part in ([item] if self._other(item) else item.split(","))
        ]
        carried = {name: keys for name in items or model.carried if (keys := self.keys(name))}
        if carried and options.carry:
            options = replace(options, carry=tuple(name for name in items if name not in carried))
        others = [other for name in several(options.id) if (other := self._other(name))]
        if others and len(others) == len(several(options.id)):
            options = without_role(options, "id")
        elif not outcome.dataset.grid:
            others = self.container.identifying(self.variable, int(self.rows.feature_axis == 0))
        if not has_id:
            theirs = [other for name in model.ids if (other := self._other(name)) and self._fits(other)]
            if theirs and not (others or outcome.dataset.grid):
                others = theirs
                outcome = replace(outcome, dataset=replace(outcome.dataset, shows_rows=not model.is_encoded))
            own = {other.name for other in others}
            carried = {other.name: self._keys(other) for other in theirs if other.name not in own} | carried
        outcome = with_carried(outcome, carried) if carried else outcome
        return with_ids(
            outcome, {other.name: self._keys(other) for other in others}
        ) if others else outcome, options

    def _reader(self, other: Variable, role: str) -> RowReader:
        if role == "weights" and not other.is_numeric:
            raise InputError(f"--weights: {other} does not hold numbers.")
        is_code = other.is_numeric and len(other.shape) == 2 and other.shape[1] > 1 and not self._fits(other)
        if role == "label" and is_code and other.shape[0] == math.prod(self.rows.row_shape):
            self.container.notes.details.append(f"each label is the largest column of {other.name}")
            return Strongest(ArrayRows(other.cells, other.shape, 1, Decoding.of(other)))
        return self._one_per_row(other, role, Decoding.of(other))

    def _fits(self, other: Variable) -> bool:
        ours, theirs, shape = self.variable.dims or (), other.dims or (), self.rows.row_shape
        has_same_order = [dim for dim in theirs if dim in ours] == [dim for dim in ours if dim in theirs]
        spread = tuple(size for size in other.shape if size > 1)
        return has_same_order and spread in (tuple(size for size in shape if size > 1), (math.prod(shape),))

    def _one_per_row(self, other: Variable, role: str, decoding: Decoding) -> ArrayRows:
        if self._fits(other):
            return ArrayRows(other.cells, other.shape or (1,), None, decoding)
        hint = (
            " If the samples are its columns, give --feature-dim 0." if other.size == self.rows.width else ""
        )
        raise InputError(f"--{role}: {other} does not have one value for each row of {self.variable}.{hint}")
