"""Run the solvers on arrays, below the estimators and the command."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.jobs.labelling import label_rows
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.fit import Solution, fit
from pkm_dask.solvers.model import Measures, Model
from pkm_dask.solvers.plan import layout_for
from pkm_dask.store.dataset import Dataset


def sweeper_of(X, block_rows, *, weights=None, executor=None, spill_store=None):
    spans = Layout((len(X),), block_rows).spans
    cut = None if weights is None else [weights[start:stop] for start, stop in spans]
    names = [f"f{index}" for index in range(X.shape[1])]
    blocks = Blocks.of(spans, [X[start:stop] for start, stop in spans], cut, names, X.dtype.name)
    return Sweeper(executor or ThreadExecutor(), blocks, spill_store)


def _field(block, *, name):
    return block.state[name]


def _nearest(block, *, model):
    return Measures(model, block).nearest


def gather_state(sweeper, state, name):
    return np.concatenate(sweeper.collect("test", partial(_field, name=name), state))


class Watcher(Checkpointer):
    """Shows every step's progress to a function."""

    def __init__(self, look):
        self.look = look

    def after_step(self, sweeper, progress, history, **options):
        self.look(sweeper, progress)
        return super().after_step(sweeper, progress, history, **options)


@dataclass
class Run:
    solution: Solution
    events: list
    labels: np.ndarray
    sse: float
    reads: int
    passes: int

    @property
    def centers(self):
        return self.solution.model.centers

    @property
    def history(self):
        return self.solution.history

    def bits(self):
        return self.centers.tobytes(), self.history.tobytes(), self.labels.tobytes()

    def count(self, phase):
        return sum(getattr(event, "phase", None) == phase for event in self.events)


def solve(
    X, k, *, weights=None, executor=None, spill_store=None, centers=None, checkpointer=None, **settings
):
    settings, events = Settings(k, **{"init": "auto" if centers is None else "given", **settings}), []
    block_rows = layout_for(Dataset(None, len(X), ("",) * X.shape[1], X.dtype.name), settings).block_rows
    sweeper = sweeper_of(X, block_rows, weights=weights, executor=executor, spill_store=spill_store)

    def last_pass(solution, is_check):
        return (
            label_rows(sweeper, solution.model, is_check=True).partition(solution.model) if is_check else None
        )

    start = None if centers is None else Model(centers)
    solution = fit(
        sweeper, settings, last_pass, start=start, listener=events.append, checkpointer=checkpointer
    )
    reads, passes = sweeper.meter.reads, sweeper.meter.passes
    nearest = sweeper.collect("test", partial(_nearest, model=solution.model))
    labels, distances, _ = map(np.concatenate, zip(*nearest, strict=True))
    return Run(
        solution,
        events,
        labels,
        float(distances.sum() if weights is None else weights @ distances),
        reads,
        passes,
    )
