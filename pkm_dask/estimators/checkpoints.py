"""An estimator's folder of checkpoints."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pkm_dask.engine.blocks import Block, as_subset
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from pkm_dask.store.versions import digest
from pkm_dask.store.workspace import WorkFolder, resolved

_MARK = "pkm-checkpoint.json"


class CheckpointFolder(WorkFolder):
    """The user names the folder itself, so only a mark shows that what it holds is ours to remove."""

    ours = ("checkpoints", "probe-", "lock", _MARK)

    def __init__(self, location: Location) -> None:
        super().__init__(location := resolved(location), location)
        self._mark = self.location / _MARK

    def _is_foreign(self) -> bool:
        names = {name for name in self.location.children() if not name.startswith(("lock", _MARK))}
        return super()._is_foreign() or bool(names and not (self.location / _MARK).exists())

    def clear(self, keep: Sequence[str] = ()) -> None:
        super().clear([*keep, _MARK])
        if not keep:
            self._mark.remove()

    def seeds(self, drawn: list[int], *, are_arbitrary: bool) -> list[int]:
        """Without a `random_state`, those of the interrupted fit."""
        earlier: Any = (self._mark.read_json() or {}).get("seeds", [])
        seeds = earlier if are_arbitrary and len(earlier) == len(drawn) else drawn
        self._mark.write_json({"seeds": seeds})
        return seeds

    def store(self, start: int) -> CheckpointStore:
        return CheckpointStore(self.checkpoints / f"start{start}")


def _digest_block(block: Block) -> str:
    found = hashlib.sha256()
    for values in (*as_subset(block.rows, block.weights).values(), block.positions()):
        found.update(repr((values.dtype.str, values.shape)).encode())
        found.update(np.ascontiguousarray(values).data)
    return found.hexdigest()


def identity_of(sweeper: Sweeper) -> str:
    """It takes a pass. An object has no name or time by which to tell that it holds the same rows."""
    return digest(sweeper.collect("identify", _digest_block))
