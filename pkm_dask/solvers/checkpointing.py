"""What happens to a fit's progress between steps: tidying, and perhaps a checkpoint."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask import __version__
from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import SpillSlot
from pkm_dask.engine.executor import groups_of
from pkm_dask.engine.sweep import SpillStore, Sweeper
from pkm_dask.errors import DamagedStoreError
from pkm_dask.events import Checkpointed, Listener, Notice
from pkm_dask.solvers.phase import PHASES, Phase
from pkm_dask.store.checkpoint import CheckpointStore, Snapshot

_SLOTS_A_TASK = 8
_VERSION = "the version of pkm-dask"


@dataclass(frozen=True)
class Progress:
    """All that a fit needs to go on."""

    phase: Phase
    history: Sequence[float]
    """J after each iteration. It may run ahead of the phase."""
    n_passes: int
    map_arrays: Mapping[str, Array]
    """Fitted again on another processor, the feature map's axes might point the other way."""


class Checkpointer:
    """For a fit that cannot be resumed. It only clears old state out of the spill store."""

    def __init__(self, spill_store: SpillStore | None = None) -> None:
        self.spill_store = spill_store

    def restore(self, sweeper: Sweeper) -> Progress | None:
        return None

    def after_step(self, sweeper: Sweeper, progress: Progress) -> Progress:
        sweeper.forget_all_but(progress.phase.state)
        return progress

    def at_end(self, sweeper: Sweeper, progress: Progress) -> Progress:
        return progress

    def on_interrupt(self, sweeper: Sweeper, progress: Progress) -> None:
        pass


class StoreCheckpointer(Checkpointer):
    """Saves by the clock and on a signal. When it saves has no effect on the result."""

    def __init__(
        self, store: CheckpointStore, run: Mapping[str, Any], interval: float, listener: Listener,
        saves_end: bool = False,
    ) -> None:  # fmt: skip
        """`run` names the input and the settings. A checkpoint resumes only the run that it was made for.

        `saves_end` is for a fit that others follow, so that it is not repeated if they are interrupted.
        """
        super().__init__(store.spill_store)
        self._store, self._run, self._listener = store, {**run, _VERSION: __version__}, listener
        self._interval, self._due, self._saves_end = interval, time.monotonic() + interval, saves_end
        self._is_saved = False

    def restore(self, sweeper: Sweeper) -> Progress | None:
        for name in self._store.newest_first():
            try:
                snapshot = self._store.load(name)
                if changed := [part for part, value in self._run.items() if snapshot.run.get(part) != value]:
                    # Another version may name the same input and settings in another way.
                    listed = _VERSION if _VERSION in changed else ", ".join(changed)
                    self._listener(Notice(f"Starting afresh: changed since the checkpoint: {listed}."))
                    break
                if snapshot.state is not None:
                    batches = groups_of(_SLOTS_A_TASK, snapshot.state.origin or ())
                    sweeper.executor.run("verify", [partial(_verify, slots) for slots in batches])
            except DamagedStoreError as error:
                if not error.lies_in(self._store.location):
                    raise
                self._listener(Notice(f"Passing over a damaged checkpoint: {error.fault}.", warning=True))
                self._store.discard(name)
                continue
            values, self._is_saved = snapshot.values, True
            phase = _phase_of(_under("phase", values)).but(state=snapshot.state)
            self._listener(Notice(f"Resuming from the checkpoint at iteration {phase.iteration}."))
            self._listener(Checkpointed(str(self._store.location), phase.iteration))
            return Progress(phase, values["history"].tolist(), values["passes"], _under("map", values))
        self._store.clear()
        return None

    def after_step(self, sweeper: Sweeper, progress: Progress) -> Progress:
        self._is_saved = time.monotonic() >= self._due
        return super().after_step(sweeper, self._save(sweeper, progress) if self._is_saved else progress)

    def at_end(self, sweeper: Sweeper, progress: Progress) -> Progress:
        return self._save(sweeper, progress) if self._saves_end and not self._is_saved else progress

    def on_interrupt(self, sweeper: Sweeper, progress: Progress) -> None:
        # After a log-out, nothing may be left to print to.
        with suppress(OSError):
            self._listener(Notice(f"Saving a checkpoint at iteration {progress.phase.iteration}."))
        self._save(sweeper, progress)

    def _save(self, sweeper: Sweeper, progress: Progress) -> Progress:
        phase = progress.phase
        state = sweeper.spill(phase.state) if phase.state else None
        values = {
            "history": np.array(progress.history[: phase.iteration], float),
            "passes": progress.n_passes,
        }
        values |= {f"map.{name}": array for name, array in progress.map_arrays.items()}
        self._store.save(Snapshot(self._run, values | _values_of(phase.but(state=None), "phase"), state))
        self._due = time.monotonic() + self._interval
        self._listener(Checkpointed(str(self._store.location), phase.iteration))
        return replace(progress, phase=phase.but(state=state))


def _values_of(phase: Phase, prefix: str) -> dict[str, Any]:
    values: dict[str, Any] = {f"{prefix}.name": phase.name}
    for part in fields(phase):
        value, name = getattr(phase, part.name), f"{prefix}.{part.name}"
        values |= _values_of(value, name) if isinstance(value, Phase) else {name: value}
    return values


def _phase_of(values: Mapping[str, Any]) -> Phase:
    own = {name: value for name, value in values.items() if "." not in name}
    inner = {name.partition(".")[0] for name in values.keys() - own.keys()}
    own |= {name: _phase_of(_under(name, values)) for name in inner}
    return PHASES[own.pop("name")](**own)


def _under(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {name[len(prefix) + 1 :]: value for name, value in values.items() if name.startswith(f"{prefix}.")}


def _verify(slots: Sequence[SpillSlot]) -> None:
    """Reading the state is the check: every chunk has a checksum."""
    for slot in slots:
        slot.load(None)
