"""What happens to a fit's progress between steps: nothing, tidying, or a checkpoint."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.engine.blocks import SpillSlot
from pkm_dask.engine.executor import groups_of
from pkm_dask.engine.maps import FeatureMap
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import DamagedStoreError
from pkm_dask.events import Listener, Notice
from pkm_dask.solvers.methods import PHASES
from pkm_dask.solvers.phase import Phase
from pkm_dask.store.checkpoint import CheckpointStore, Snapshot

_SLOTS_A_TASK = 8
_MAP = "map_"


class Checkpointer:
    """For a fit that cannot be resumed. It only clears old state out of the spill store."""

    feature_map: FeatureMap | None = None
    """That of the restored fit. Fitted again on another processor, its axes might point the other way."""

    def restore(self, sweeper: Sweeper) -> tuple[Phase | None, list[float]]:
        return None, []

    def after_step(self, sweeper: Sweeper, progress: Phase, history: list[float], *, is_last: bool) -> Phase:
        sweeper.forget_all_but(progress.state)
        return progress

    def on_interrupt(self, sweeper: Sweeper, progress: Phase, history: list[float]) -> None:
        pass


class StoreCheckpointer(Checkpointer):
    """Saves by the clock and on a signal. When it saves has no effect on the result."""

    def __init__(
        self,
        store: CheckpointStore,
        run: Mapping[str, Any],
        interval: float,
        listener: Listener,
        *,
        saves_end: bool = False,
    ) -> None:
        """`run` names the input and the settings. A checkpoint resumes only the run that it was made for.

        `saves_end` is for a fit that others follow, so that it is not repeated if they are interrupted.
        """
        self._saves_end, self._passes = saves_end, 0
        self._store, self._run, self._interval, self._listener = store, dict(run), interval, listener
        self._due = time.monotonic() + interval

    def restore(self, sweeper: Sweeper) -> tuple[Phase | None, list[float]]:
        for name in self._store.newest_first():
            try:
                snapshot = self._store.load(name)
                changed = [part for part, value in self._run.items() if snapshot.run.get(part) != value]
                if changed:
                    self._listener(
                        Notice(f"Starting afresh: changed since the checkpoint: {', '.join(changed)}.")
                    )
                    break
                if snapshot.state is not None:
                    sweeper.executor.run(
                        "verify",
                        [
                            partial(_verify, slots)
                            for slots in groups_of(_SLOTS_A_TASK, snapshot.state.origin or ())
                        ],
                    )
            except DamagedStoreError as error:
                if str(self._store.location) not in str(error):
                    raise
                self._listener(Notice(f"Passing over a damaged checkpoint: {error.fault}.", warning=True))
                self._store.discard(name)
                continue
            values = dict(snapshot.values)
            history, sweeper.meter.passes = values.pop("history").tolist(), values.pop("passes")
            arrays = {key.removeprefix(_MAP): values.pop(key) for key in list(values) if key.startswith(_MAP)}
            if arrays:
                is_cosine, n_features = arrays.pop("is_cosine"), len(sweeper.cache.input.feature_names)
                self.feature_map = FeatureMap.of_arrays(arrays, is_cosine, n_features)
            progress = PHASES[values.pop("phase")](**values, state=snapshot.state)
            self._listener(Notice(f"Resuming from the checkpoint at iteration {progress.iteration}."))
            self._passes = sweeper.meter.passes
            return progress, history
        self._store.clear()
        return None, []

    def after_step(self, sweeper: Sweeper, progress: Phase, history: list[float], *, is_last: bool) -> Phase:
        self._passes = sweeper.meter.passes
        if time.monotonic() >= self._due or (self._saves_end and is_last):
            progress = self._save(sweeper, progress, history)
        return super().after_step(sweeper, progress, history, is_last=is_last)

    def on_interrupt(self, sweeper: Sweeper, progress: Phase, history: list[float]) -> None:
        self._listener(Notice(f"Saving a checkpoint at iteration {progress.iteration}."))
        self._save(sweeper, progress, history)

    def _save(self, sweeper: Sweeper, progress: Phase, history: list[float]) -> Phase:
        state = sweeper.spill(progress.state) if progress.state else None
        values = {
            part.name: getattr(progress, part.name) for part in fields(progress) if part.name != "state"
        }
        values |= {"phase": progress.phase, "passes": self._passes, "history": np.array(history, np.float64)}
        if (feature_map := sweeper.cache.feature_map).new_width:
            stored = {**feature_map.arrays(), "is_cosine": feature_map.is_cosine}
            values |= {_MAP + key: value for key, value in stored.items()}
        self._store.save(Snapshot(self._run, values, state))
        self._due = time.monotonic() + self._interval
        return progress.but(state=state)


def _verify(slots: Sequence[SpillSlot]) -> None:
    """Reading the state is the check: every chunk has a checksum."""
    for slot in slots:
        slot.load(None)
