"""Run the solvers on arrays, below the estimators and the command."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.geometry import FLAT, SPHERE
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.engine.layout import Layout
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.fit import fit_dataset
from pkm_dask.solvers.labelling import Scores
from pkm_dask.solvers.model import Measures, Model
from pkm_dask.solvers.plan import DataShape, make_plan
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.solvers.solve import Fit
from pkm_dask.store.dataset import Dataset


@dataclass
class InMemory:
    values: np.ndarray

    def parts(self, layout):
        return [self.values[start:stop] for start, stop in layout.spans]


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
    """Shows the phase after every step to a function."""

    def __init__(self, look):
        super().__init__()
        self.look = look

    def after_step(self, sweeper, progress):
        self.look(sweeper, progress.phase)
        return super().after_step(sweeper, progress)


@dataclass
class Run:
    fit: Fit
    scores: Scores | None
    events: list
    labels: np.ndarray
    sse: float
    reads: int
    passes: int

    @property
    def centers(self):
        return self.fit.model.centers

    @property
    def history(self):
        return self.fit.history

    def bits(self):
        return self.centers.tobytes(), self.history.tobytes(), self.labels.tobytes()

    def count(self, phase):
        return sum(getattr(event, "phase", None) == phase for event in self.events)


def dataset_of(X, weights=None):
    names, given = (
        tuple(f"f{index}" for index in range(X.shape[1])),
        None if weights is None else InMemory(weights),
    )
    return Dataset(
        InMemory(X), X.shape[0], names, X.dtype.name, weights=given, n_entries=getattr(X, "nnz", None)
    )


def plan_for(X, settings, weights=None):
    """The plan that a fit would make, if its map keeps the number of features."""
    n_rows, n_features = X.shape
    blocks = dataset_of(X).blocks(Layout((n_rows,), n_rows))
    if not settings.method.takes_sparse or settings.kernel or settings.whiten:
        blocks = replace(blocks, entries_a_row=None)
    geometry = SPHERE if settings.metric == "cosine" else FLAT
    n_weighted = n_rows if weights is None else np.count_nonzero(weights)
    return make_plan(settings, DataShape(blocks, geometry, n_features, n_rows, n_weighted))


def solve(
    X,
    k,
    *,
    weights=None,
    executor=None,
    spill_store=None,
    centers=None,
    checkpointer=None,
    force=None,
    sink=None,
    **settings,
):
    """`force` holds fields of the plan, which then takes the place of the fit's own."""
    settings, events = Settings(k, **{"init": "auto" if centers is None else "given", **settings}), []
    dataset = dataset_of(X, weights)
    plan = force and replace(plan_for(X, settings, weights), **force)
    candidate = Candidate(settings, None if centers is None else Model(centers), plan=plan)
    checkpointer = checkpointer or Checkpointer()
    checkpointer.spill_store = checkpointer.spill_store or spill_store
    chosen = fit_dataset(
        dataset,
        [candidate],
        executor or ThreadExecutor(),
        lambda *_: checkpointer,
        sink,
        listener=events.append,
    )
    nearest = chosen.rows.sweeper.collect("test", partial(_nearest, model=chosen.fit.model))
    labels, distances, _ = map(np.concatenate, zip(*nearest, strict=True))
    sse = float(distances.sum() if weights is None else weights @ distances)
    return Run(chosen.fit, chosen.scores, events, labels, sse, chosen.n_reads, chosen.fit.n_passes)
