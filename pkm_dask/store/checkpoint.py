"""Checkpoints: a small Zarr group each, which points at a generation of block state in the spill store."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pkm_dask.engine.sweep import State
from pkm_dask.errors import DamagedStoreError
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.header import kind_of, read_header, write_header
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore, generation_of

# The newest, and one to fall back on.
_N_KEPT = 2


@dataclass(frozen=True)
class Snapshot:
    run: dict[str, Any]
    values: dict[str, Any]
    """Arrays, and anything that JSON holds."""
    state: State | None
    """Already in the spill store."""


class CheckpointStore:
    def __init__(self, location: Location) -> None:
        self.location = location
        self.spill_store = ZarrSpillStore(location / "state")
        self._generations = {name: self._generation(name) for name in self._names()}
        self._pin()

    def newest_first(self) -> list[str]:
        """The complete ones. A checkpoint counts once its header exists."""
        return [name for name in reversed(self._names()) if (self.location / name / "zarr.json").exists()]

    def save(self, snapshot: Snapshot) -> None:
        earlier = self._names()
        name = f"{int(earlier[-1]) + 1 if earlier else 0:09d}"
        place, state = self.location / name, snapshot.state
        arrays = {key: value for key, value in snapshot.values.items() if isinstance(value, np.ndarray)}
        for key, values in arrays.items():
            StoredArray.save(place / key, values)
        header = {
            "run": snapshot.run,
            "values": {key: value for key, value in snapshot.values.items() if key not in arrays},
            "arrays": list(arrays),
            "state": state
            and {
                "generation": generation_of(state),
                "fields": state.fields,
                "n_blocks": len(state.origin or ()),
            },
        }
        write_header(place, "checkpoint", header, consolidate=False)
        self._generations[name] = generation_of(state)
        for old in set(earlier) - set(self.newest_first()[:_N_KEPT]):
            self.discard(old)
        self._pin()

    def load(self, name: str) -> Snapshot:
        place = self.location / name
        if kind_of(place) != "checkpoint":
            raise DamagedStoreError.at(place / "zarr.json", "is corrupt")
        header = read_header(place, "checkpoint")
        arrays = {key: StoredArray(place / key).read_region() for key in header["arrays"]}
        spilled = header["state"]
        state = State(tuple(spilled["fields"]), self.spill_store.slots(**spilled)) if spilled else None
        return Snapshot(header["run"], header["values"] | arrays, state)

    def discard(self, name: str) -> None:
        # The header goes first, so that a crash here leaves an incomplete checkpoint and not a damaged one.
        (self.location / name / "zarr.json").remove()
        (self.location / name).remove()
        self._generations.pop(name, None)
        self._pin()

    def clear(self) -> None:
        for name in self._names():
            self.discard(name)
        self.spill_store.keep_only()

    def _names(self) -> list[str]:
        return [name for name in self.location.children() if name.isdigit()]

    def _generation(self, name: str) -> str | None:
        try:
            return generation_of(self.load(name).state)
        except DamagedStoreError:
            return None

    def _pin(self) -> None:
        self.spill_store.pinned = set(self._generations.values())
