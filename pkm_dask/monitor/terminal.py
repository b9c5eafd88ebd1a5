"""Progress on standard error: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from dask.utils import format_bytes
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from pkm_dask.events import Estimate, Event, Iteration, Listener, Notice, Reading, Stage
from pkm_dask.store.urls import without_secrets

_SECONDS_BETWEEN_LINES = 2.0
_PACE_SECONDS = 20
_STAGES = {
    "read": "reading the input",
    "encode": "counting levels and gaps",
    "map": "fitting the feature map",
    "survey": "loading and checking the rows",
    "start": "starting",
    "sample": "solving a sample",
    "relocate": "searching for better centres",
    "descend": "measuring every row",
    "stream": "streaming the rows in batches",
    "confirm": "trying those centres on every row",
    "prices": "searching for centres that suit the limits",
    "finish": "finding the exact prices",
    "label": "labelling the rows",
    "write": "writing the result",
    "improve": "going on, since that pass found better clusters",
}


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Status:
    """The line that says what is going on: the latest stage or iteration, and how far its pass has come."""

    def __init__(self) -> None:
        self.line = self._before = _STAGES["start"]
        self._pace = deque[tuple[float, int]]()
        self.is_releasing = False
        """Whether one of the paper's solvers has been at a vertex. Nothing foretells its steps from there."""

    def update(self, event: Event) -> None:
        if isinstance(event, Stage | Estimate | Iteration):
            self.line = self._before = f"{describe(event)}{self._time_left(event)}"
        elif isinstance(event, Reading):
            self.line = f"{self._before}; {describe(event)}"

    def _time_left(self, event: Stage | Estimate | Iteration) -> str:
        """Until the first vertex, at the recent pace."""
        if not isinstance(event, Iteration) or event.remaining is None:
            self._pace.clear()
            self.is_releasing = False
            return ""
        # One event may span a vertex and the release after it.
        self.is_releasing |= event.remaining == 0 or bool(self._pace and event.remaining > self._pace[-1][1])
        if self.is_releasing:
            return "; releasing constraints, for an unknown time"
        now = time.monotonic()
        self._pace.append((now, event.remaining))
        while len(self._pace) > 2 and now - self._pace[1][0] > _PACE_SECONDS:
            self._pace.popleft()
        then, remaining = self._pace[0]
        if now - then < 1 or remaining <= event.remaining:
            return ""
        seconds = (now - then) * event.remaining / (remaining - event.remaining)
        return f"; about {duration(seconds)} to the first vertex, which is not the end"


def describe(event: Event) -> str | None:
    match event:
        case Notice(text, warning):
            return without_secrets(f"Warning: {text}" if warning else text)
        case Stage(name):
            return _STAGES.get(name, name)
        case Estimate("stream", number, objective, total):
            return f"streaming: batch {number} of {total}, objective about {objective:.6g}"
        case Estimate(_, number, objective):
            return f"searching a sample: step {number}, objective about {objective:.6g}"
        case Reading(done, total, seconds):
            left, rate = seconds * (total - done) / done, format_bytes(int(done / seconds))
            return f"{done / total:.0%} of this pass, {rate}/s, {duration(left)} left in it"
        case Iteration():
            line = f"{event.phase}: iteration {event.number:,}, objective {event.objective:.7g}"
            if event.moved is not None:
                return f"{line}, {event.moved:,} moves"
            return f"{line}, {event.soft_share:.0%} soft" if event.soft_share else line
    return None


class _Lines:
    """Every notice and change of phase, and otherwise a line every two seconds."""

    def __init__(self) -> None:
        self._phase, self._printed, self._status = "", 0.0, Status()

    def __call__(self, event: Event) -> None:
        self._status.update(event)
        if isinstance(event, Iteration | Estimate):
            if event.phase == self._phase and time.monotonic() - self._printed < _SECONDS_BETWEEN_LINES:
                return
            self._phase, self._printed = event.phase, time.monotonic()
        elif isinstance(event, Reading):
            if time.monotonic() - self._printed < _SECONDS_BETWEEN_LINES:
                return
            self._printed = time.monotonic()
        if line := self._status.line if isinstance(event, Reading | Iteration) else describe(event):
            print(line, file=sys.stderr, flush=True)


@contextmanager
def terminal_progress() -> Iterator[Listener]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    columns = (
        SpinnerColumn(),
        BarColumn(16),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, status = bar.add_task("", total=None), Status()

        def show(event: Event) -> None:
            status.update(event)
            line = describe(event)
            if isinstance(event, Notice):
                style = "yellow" if event.warning else None
                bar.console.print(
                    line, style=style, markup=False, emoji=False, highlight=False, soft_wrap=True
                )
            elif isinstance(event, Reading):
                bar.update(
                    task, description=status.line, total=1, completed=min(event.done / event.total, 0.999)
                )
            elif line:
                # Between passes, only the way to a vertex has a known length. Otherwise the bar pulses.
                share = event.soft_share if isinstance(event, Iteration) and event.step is not None else 0
                bar.tasks[task].total = 1 if share else None
                bar.update(task, description=status.line, completed=1 - share if share else 0)

        yield show
