"""Block state in Zarr: P when it outgrows memory, and the bulk of every checkpoint."""

import os
import shutil
import sys
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import RAGGED, Arrays
from pkm_dask.engine.sweep import State
from pkm_dask.errors import DamagedStoreError
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.location import Location


@dataclass(frozen=True)
class ZarrSlot:
    """Each field of each block is an array of its own, so that no two tasks share metadata or a chunk."""

    generation: Location
    fields: tuple[str, ...]
    index: int

    def save(self, arrays: Arrays) -> None:
        for name in self.fields:
            StoredArray.save(self._place(name), arrays[name])

    def load(self, n_rows: int | None) -> Arrays:
        arrays = {name: self._read(name) for name in self.fields}
        for name, values in arrays.items():
            if n_rows not in (None, len(values)) and not name.startswith(RAGGED):
                raise DamagedStoreError.at(
                    self._place(name), f"has {len(values)} rows where its block has {n_rows}"
                )
        return arrays

    def at(self, index: int) -> "ZarrSlot":
        return replace(self, index=index)

    def _read(self, name: str) -> Array:
        stored = StoredArray(self._place(name))
        return stored.rows().read(0, sys.maxsize) if name == "rows" else stored.read_region()

    def _place(self, name: str) -> Location:
        return self.generation / name / str(self.index)


def generation_of(state: State | None) -> str | None:
    """The generation that the state is in, or would be recomputed from."""
    slot = state.origin[0] if state and state.origin else None
    return slot.generation.name if isinstance(slot, ZarrSlot) else None


def fits_on_disk(path: str, nbytes: int) -> bool:
    """With half as much again to spare, for the state and the result. The path need not exist yet."""
    while not os.path.exists(path):
        path = os.path.dirname(os.path.abspath(path))
    return 1.5 * nbytes <= shutil.disk_usage(path).free


class ZarrSpillStore:
    """A folder of generations. Each is written once, under a new name, so a straggling task harms nothing."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.pinned: Collection[str | None] = ()
        """The generations that checkpoints refer to."""
        self._generations = set(location.children())

    def new_slots(self, fields: Sequence[str], n_blocks: int) -> list[ZarrSlot] | None:
        name = uuid.uuid4().hex[:12]
        self._generations.add(name)
        return self.slots(name, fields, n_blocks)

    def has_room(self, nbytes: int) -> bool:
        return not self.location.is_local or fits_on_disk(self.location.url, nbytes)

    def slots(self, generation: str, fields: Sequence[str], n_blocks: int) -> list[ZarrSlot]:
        return [ZarrSlot(self.location / generation, tuple(fields), index) for index in range(n_blocks)]

    def keep_only(self, *states: State | None) -> None:
        for name in self._generations - {*map(generation_of, states), *self.pinned}:
            (self.location / name).remove()
            self._generations.remove(name)
