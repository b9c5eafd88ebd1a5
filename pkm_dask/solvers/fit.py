"""The one driver behind the command, the pipelines and the estimators: fit candidates, and keep the best."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pkm_dask.engine.executor import Executor
from pkm_dask.engine.memory import Needs
from pkm_dask.engine.sweep import SpillStore, Sweeper
from pkm_dask.events import Advice, Kept, Listener, Notice, Stage, Trying, ignore
from pkm_dask.metrics.sample import silhouette
from pkm_dask.readers.columns import vector_name
from pkm_dask.solvers.advice import far_rows_warning
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.labelling import Rows, Scores, ScoringSink, Sink, score
from pkm_dask.solvers.layout import fit_layout, readable
from pkm_dask.solvers.limits.bounds import require_feasible
from pkm_dask.solvers.members import with_member_means
from pkm_dask.solvers.memory import Sizes, fit_needs
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.solvers.solve import Fit, solve
from pkm_dask.solvers.survey import require_enough_rows
from pkm_dask.store.dataset import Dataset

_MOST_TABLE_FEATURES = 2000
Checkpoints = Callable[[Candidate, Rows], Checkpointer]


class Rule:
    """Picks among several candidates. This one takes the lowest objective."""

    sink = Sink()
    """What it needs of each candidate's labels."""

    def name(self, candidates: Sequence[Candidate], index: int) -> str:
        return f"start {index + 1} of {len(candidates)}"

    def merit(self, rows: Rows, fit: Fit) -> float:
        """The first candidate with the highest wins."""
        return -float(fit.history[-1] if fit.model.is_soft else fit.labelled.sse)


@dataclass
class HighestSilhouette(Rule):
    sink = ScoringSink()

    table: list[dict[str, Any]] = field(default_factory=list)
    """The scores of each k."""

    def name(self, candidates: Sequence[Candidate], index: int) -> str:
        return "k = {} of {}:{}".format(*(candidates[at].settings.n_clusters for at in (index, 0, -1)))

    def merit(self, rows: Rows, fit: Fit) -> float:
        scores = score(rows.sweeper, fit.model, fit.labelled)
        width = silhouette(rows.sweeper, fit.model.clusters_of, *fit.labelled.sizes.sum(axis=0))
        self.table.append(
            {"k": len(scores.counts), "sse": scores.sse, "dbi": scores.metrics["dbi"], "silhouette": width}
        )
        return -np.inf if width is None else width


@dataclass(frozen=True)
class Chosen:
    fit: Fit
    """It counts as resumed if any candidate was."""
    rows: Rows
    scores: Scores | None
    """If the sink kept what they need."""
    n_reads: int
    """Of the input, by all the candidates."""


def fit_dataset(
    dataset: Dataset, candidates: Sequence[Candidate], executor: Executor, checkpoints: Checkpoints,
    sink: Sink | None = None, rule: Rule | None = None, listener: Listener = ignore,
) -> Chosen:  # fmt: skip
    """Fit each candidate, and give the labels of the one that the rule picks to the sink.

    Candidates differ in k, seed or start, and not in their method or map. Those that cut the rows alike
    share the blocks in memory and the first one's fitted map, so that their errors compare.
    """
    first = candidates[0]
    require_enough_rows(max(each.settings.n_clusters for each in candidates), dataset.n_rows)
    for each in candidates:
        require_feasible(each.settings, dataset)
    for text in first.settings.without_effect():
        listener(Notice(text, warning=True))
    dataset = readable(dataset, first.settings, first.feature_map, listener)
    with executor.allotting(needs_of(dataset, candidates, bool(sink and sink.gathers))) as allotment:
        allotment.require_fit(listener)
        return _fit_each(dataset, candidates, executor, checkpoints, sink, rule or Rule(), listener)


def needs_of(dataset: Dataset, candidates: Sequence[Candidate], gathers: bool = False) -> list[Needs]:
    """The memory for every stage of the candidates. The data set is as they will read it."""
    # Candidates of one k differ only in their seeds or starts.
    by_k = {each.settings.n_clusters: each for each in candidates}.values()
    return [needs for each in by_k for needs in fit_needs(Sizes.of(dataset, each), each, gathers)]


def _is_table(dataset: Dataset) -> bool:
    """Whether its features are columns that may well have units of their own."""
    names, is_picture = dataset.feature_names, dataset.grid or dataset.image_shape
    if dataset.encoder is None and (is_picture or dataset.n_entries is not None or vector_name(names)):
        return False
    return (dataset.has_names or bool(dataset.columns)) and len(names) <= _MOST_TABLE_FEATURES


def _fit_each(
    dataset: Dataset, candidates: Sequence[Candidate], executor: Executor, checkpoints: Checkpoints,
    sink: Sink | None, rule: Rule, listener: Listener,
) -> Chosen:  # fmt: skip
    first, is_alone = candidates[0], len(candidates) == 1
    most_clusters = max(each.settings.n_clusters for each in candidates)
    sweepers, stores, resumed = list[Sweeper](), list[SpillStore | None](), False
    best: tuple[float, Fit, Rows, int] | None = None
    for layout, alike in itertools.groupby(
        range(len(candidates)), lambda index: fit_layout(dataset, candidates[index].settings)
    ):
        sweeper, feature_map = Sweeper(executor, dataset.blocks(layout), None, listener), first.feature_map
        rows = Rows(dataset, layout, sweeper)
        if best:
            sweepers[-1].release_blocks()
            for store in filter(None, stores):
                store.keep_only(best[1].soft_state)
        elif sink:
            sink.expect(rows, most_clusters)
        sweepers.append(sweeper)
        for index in alike:
            if not is_alone:
                listener(Trying(rule.name(candidates, index)))
            checkpointer = checkpoints(candidates[index], rows)
            candidate = replace(
                candidates[index], feature_map=feature_map, advises=index == 0 and _is_table(dataset)
            )
            stores.append(checkpointer.spill_store)
            fit = solve(rows, candidate, sink if sink and is_alone else rule.sink, checkpointer, listener)
            merit = 0.0 if is_alone else rule.merit(rows, fit)
            if best is None or merit > best[0]:
                best, sweeper.pinned = (merit, fit, rows, index), fit.soft_state
            sweeper.forget_all_but(None)
            feature_map, resumed = fit.model.feature_map, resumed or fit.resumed
    assert best is not None
    _, fit, rows, index = best
    sizes = tuple(fit.labelled.counts.tolist())
    listener(Kept(index, sizes, fit.labelled.sse, fit.converged, len(fit.history)))
    if text := far_rows_warning(fit.model, fit.labelled, fit.settings):
        listener(Advice(text, warning=True))
    if sink and not is_alone:
        listener(Stage(sink.stage))
    fit, scores = _finish(replace(fit, resumed=resumed), rows, sink, is_alone)
    return Chosen(fit, rows, scores, sum(each.meter.reads for each in sweepers))


def _finish(fit: Fit, rows: Rows, sink: Sink | None, has_labels: bool) -> tuple[Fit, Scores | None]:
    sweeper, labelled, passes = rows.sweeper, fit.labelled, rows.sweeper.meter.passes
    if sink and not has_labels:
        labelled = sink.label(rows, fit.model, fit.soft_state)
    written = sink.written if sink else None
    scores = score(sweeper, fit.model, labelled, written) if labelled.details else None
    model = with_member_means(sweeper, fit.model, written)
    n_passes = fit.n_passes + sweeper.meter.passes - passes
    return replace(fit, model=model, labelled=labelled, n_passes=n_passes), scores
