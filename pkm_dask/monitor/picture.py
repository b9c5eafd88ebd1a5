"""What the live page shows of one run, as its events make it."""

import time
from dataclasses import asdict, dataclass, field
from typing import Any

from pkm_dask.events import (
    Checkpointed,
    Estimate,
    Event,
    Iteration,
    Job,
    Kept,
    Notice,
    Planned,
    Stage,
    Trying,
    Written,
)
from pkm_dask.monitor.series import Series, Sizes, finite
from pkm_dask.monitor.terminal import Status
from pkm_dask.store.urls import without_secrets

_MOST_WARNINGS, _MOST_CHARACTERS = 10, 2000
_PHASES = {
    "read": "Read",
    "encode": "Encode",
    "map": "Fit the map",
    "survey": "Survey",
    "sample": "Search a sample",
    "descend": "Descend",
    "stream": "Stream",
    "release": "Release constraints",
    "relocate": "Relocate",
    "confirm": "Confirm",
    "improve": "Improve",
    "label": "Label",
}


def _text(text: str) -> str:
    """Fit to be sent: a file's name may not be valid Unicode, and a URL may hold a password."""
    return without_secrets(text)[:_MOST_CHARACTERS].encode(errors="replace").decode()


@dataclass
class _Track:
    """The course of one candidate."""

    name: str | None = None
    phases: list[str] = field(default_factory=list)
    """Those so far, and once it has a plan, those to come."""
    present: str | None = None
    resumed_at: int | None = None
    history: Series = field(
        default_factory=lambda: Series("iteration", "objective", "step", "soft_share", "moved")
    )
    search: Series = field(default_factory=lambda: Series("number", "objective"))
    stream: Series = field(default_factory=lambda: Series("number", "objective"))

    def plan(self, event: Planned) -> None:
        self.phases = [*self.phases, *event.stages, "label"]
        if event.history is not None:
            self.resumed_at = len(event.history)
            for number, objective in enumerate(event.history, 1):
                self.history.add(number, objective, None, None, None)

    def enter(self, phase: str) -> None:
        """A phase that was not planned goes before the labels, and one that was passed over is dropped."""
        if phase == "label" and self.present in self.phases[:-1]:
            self.phases = [*self.phases[: self.phases.index(self.present) + 1], phase]
        if phase not in self.phases:
            self.phases.insert(len(self.phases) - ("label" in self.phases), phase)
        self.present = phase

    def iterate(self, event: Iteration, is_releasing: bool) -> None:
        self.history.add(event.number, event.objective, event.step, event.soft_share, event.moved)
        if event.phase in ("confirm", "stream"):
            phase = event.phase
        else:
            phase = "release" if is_releasing else "descend"
        # A sample or a stream has one iteration, at its end. What follows a pass of labels improves on it.
        if phase in self.phases and self.present not in ("label", "improve"):
            self.enter(phase)

    def estimate(self, event: Estimate) -> None:
        if event.phase == "stream":
            self.stream.add(event.number, event.objective)
            self.enter("stream")
        else:
            self.search.add(event.number, event.objective)
            self.enter("relocate" if "relocate" in self.phases else "sample")


class Picture:
    """One thread adds events, and another may take `as_json` at any time."""

    def __init__(self) -> None:
        self._began, self._status = time.monotonic(), Status()
        self._tracks = [_Track()]
        self._track, self._sizes = self._tracks[0], Sizes()
        self._job: Job | None = None
        self._kept: Kept | None = None
        self._checkpoint: Checkpointed | None = None
        self._output: str | None = None
        self._warnings: list[str] = []
        self.changed = self._began
        """When the last event came."""

    def add(self, event: Event) -> None:
        self._status.update(event)
        track = self._track
        match event:
            case Iteration():
                track.iterate(event, self._status.is_releasing)
                self._sizes = Sizes(event.sizes)
            case Estimate():
                track.estimate(event)
            case Stage(name) if (phase := {"start": "descend", "write": "label"}.get(name, name)) in _PHASES:
                track.enter(phase)
            case Planned():
                track.plan(event)
            case Trying(name):
                self._track, self._sizes = _Track(name, list(self._tracks[0].phases)), Sizes()
                self._tracks.append(self._track)
            case Kept(index, sizes):
                self._track = self._tracks[index + 1] if track.name else track
                self._kept, self._sizes = event, Sizes(sizes)
            case Notice(text, warning=True) if len(self._warnings) < _MOST_WARNINGS:
                text = _text(f"{track.name}: {text}" if track.name and not self._kept else text)
                self._warnings += [text] * (text not in self._warnings)
            case Job():
                self._job = self._job or event
            case Checkpointed():
                self._checkpoint = event
            case Written(output):
                self._output = output
        self.changed = time.monotonic()

    def as_json(self) -> dict[str, Any]:
        track, saved = self._track, self._checkpoint
        return {
            **{name: _text(value) for name, value in asdict(self._job or Job("", "")).items()},
            "seconds": time.monotonic() - self._began,
            "status": _text(self._status.line),
            "candidate": track.name,
            "is_kept": self._kept is not None,
            "resumed_at": track.resumed_at,
            "phases": [_PHASES[name] for name in list(track.phases)],
            "phase": _PHASES.get(track.present or ""),
            "warnings": list(self._warnings),
            "checkpoint": saved and {"place": _text(saved.place), "iteration": saved.iteration},
            **{name: getattr(track, name).columns() for name in ("history", "search", "stream")},
            **self._sizes.picture,
        }

    def ending(self, state: str, message: str | None) -> dict[str, Any]:
        """What the last picture adds."""
        outcome: dict[str, Any] = {"state": state, "message": message and _text(message)}
        if state == "done":
            outcome["result"] = self._output and _text(self._output)
            if kept := self._kept:
                outcome |= {"sse": finite(kept.sse), "converged": bool(kept.converged), "n_iter": kept.n_iter}
        return outcome
