"""The checkpoints of a fit's candidates, for the command and the estimators alike."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block, as_subset
from pkm_dask.events import Listener
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from pkm_dask.solvers.labelling import Rows
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from pkm_dask.store.versions import digest


@dataclass
class StoredCheckpoints:
    """Gives each candidate a checkpointer, in a folder of its own."""

    folder: Location
    interval: float
    n_candidates: int
    listener: Listener
    identity: str | None = None
    """It changes with the input. An object in Python has no name or time to tell by, so it takes a pass."""

    def __call__(self, candidate: Candidate, rows: Rows) -> StoreCheckpointer:
        self.identity = self.identity or digest(rows.sweeper.collect("identify", _digest_block))
        start = candidate.start
        run = {
            "the input": self.identity,
            "the settings": digest([asdict(candidate.settings), rows.layout.block_rows]),
            "the starting centres": digest_arrays([start.centers, start.mapped_centers]) if start else None,
        }
        store = CheckpointStore(self.folder / candidate.name)
        return StoreCheckpointer(store, run, self.interval, self.listener, saves_end=self.n_candidates > 1)


def _digest_block(block: Block) -> str:
    return digest_arrays([*as_subset(block.rows, block.weights).values(), block.positions()])


def digest_arrays(arrays: Iterable[Array]) -> str:
    found = hashlib.sha256()
    for values in arrays:
        found.update(repr((values.dtype.str, values.shape)).encode())
        found.update(np.ascontiguousarray(values).data)
    return found.hexdigest()
