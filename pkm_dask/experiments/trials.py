"""The five experiments. Each yields the lines of its table."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import davies_bouldin_score

from pkm_dask.experiments import published
from pkm_dask.experiments.artificial import LAYOUTS, SIZES, is_recovered, make_layout
from pkm_dask.experiments.methods import BATCHED, DEFAULT, FMSAGP, KMEANS, MSAGP, agp, fcm
from pkm_dask.experiments.runs import Runs
from pkm_dask.experiments.sets import LabelledSet
from pkm_dask.metrics.agreement import agreement, contingency_of

Line = dict[str, Any]
CURVE = "curve"
"""The one entry of a line that is for the plot, not the table."""

_PAPER_FUZZINESS = 1.3
ESTIMATE = "estimated_seconds"
"""The only figure of a line whose runs were beyond the limits."""
_LEVEL = 1e-3
_HIGHER_IS_BETTER = {"sse": False, "dbi": False, "nmi": True, "ari": True}


def robustness(sets: Sequence[LabelledSet], runs: Runs) -> Iterator[Line]:
    """How often a random start recovers the artificial clusters exactly."""
    for layout in LAYOUTS:
        X, labels = make_layout(layout, 0)
        for method in (FMSAGP, BATCHED, DEFAULT, KMEANS, *map(fcm, runs.limits.fuzziness)):
            found = (method.fit(X, len(SIZES), seed)[0].labels_ for seed in range(runs.limits.starts))
            yield {
                "layout": layout,
                "method": method.name,
                "starts": runs.limits.starts,
                "recovered": np.mean([is_recovered(each, labels) for each in found]),
                "paper_on_its_layout": published.RECOVERED.get(method.name),
            }


def _scores(data: LabelledSet, model: Any) -> dict[str, float]:
    labels = model.labels_
    filled = np.unique(labels)
    # The paper's SSE is about the means of the clusters, which FCM's centres are not.
    sse = sum(np.square(rows - rows.mean(axis=0)).sum() for rows in (data.X[labels == j] for j in filled))
    dbi = davies_bouldin_score(data.X, labels) if len(filled) > 1 else np.nan
    return {"sse": sse, "dbi": dbi} | agreement(contingency_of(labels, data.classes, data.k, data.k))


def quality(sets: Sequence[LabelledSet], runs: Runs) -> Iterator[Line]:
    """The mean of each measure over the repeats."""
    for data in sets:
        methods = (FMSAGP, KMEANS, fcm(_PAPER_FUZZINESS), DEFAULT)
        in_paper = (*published.SSE.get(data.paper_name or "", (None,) * 3), None)
        for method, paper_sse in zip(methods, in_paper, strict=True):
            line = {"set": data.name, "method": method.name}
            if seconds := runs.excess(method, data, runs.limits.repeats):
                yield line | {ESTIMATE: seconds}
                continue
            scores = [_scores(data, runs.fit(method, data, seed)[0]) for seed in range(runs.limits.repeats)]
            means = {name: np.mean([each[name] for each in scores]) for name in scores[0]}
            yield line | {"runs": len(scores), **means, "paper_sse": paper_sse}


def comparison(table: pd.DataFrame) -> pd.DataFrame:
    """From the table of `quality`: on how many sets one method is better, level or worse."""
    lines = []
    for first, second in itertools.product((FMSAGP, DEFAULT), (KMEANS, fcm(_PAPER_FUZZINESS))):
        for measure, is_agreement in _HIGHER_IS_BETTER.items():
            values = table.pivot(index="set", columns="method", values=measure)
            ours, theirs = values[first.name], values[second.name]
            lead = ours - theirs if is_agreement else 1 - ours / theirs
            counts = {"better": lead > _LEVEL, "level": lead.abs() <= _LEVEL, "worse": lead < -_LEVEL}
            names = {"method": first.name, "against": second.name, "measure": measure}
            lines.append(names | {name: int(is_so.sum()) for name, is_so in counts.items()})
    return pd.DataFrame(lines)


def descent(sets: Sequence[LabelledSet], runs: Runs) -> Iterator[Line]:
    """Whether the longest feasible step ever raises the objective."""
    for data in sets:
        if seconds := runs.excess(MSAGP, data):
            yield {"set": data.name, "method": MSAGP.name, ESTIMATE: seconds}
            continue
        history = runs.fit(MSAGP, data)[0].objective_history_
        yield {
            "set": data.name,
            "method": MSAGP.name,
            "iterations": len(history),
            "first": history[0],
            "last": history[-1],
            "largest_relative_rise": (np.diff(history) / history[0]).max(initial=0),
            CURVE: history,
        }


def iterations(sets: Sequence[LabelledSet], runs: Runs) -> Iterator[Line]:
    """`msagp` against `agp` from the same start, and the range of `msagp` over further starts."""
    for data in sets:
        if data.n_constraints > runs.limits.agp_constraints:
            continue
        methods = (MSAGP, agp(0.1, runs.limits.agp_limit), agp(0.01, runs.limits.agp_limit))
        in_paper = published.ITERATIONS.get(data.paper_name or "", ((None, None),) * 3)
        for method, (paper_count, paper_sse) in zip(methods, in_paper, strict=True):
            n_runs = 4 * runs.limits.repeats if method is MSAGP else 1
            models = [method.fit(data.X, data.k, seed)[0] for seed in range(n_runs)]
            counts, errors = [model.n_iter_ for model in models], [model.inertia_ for model in models]
            yield {
                "set": data.name,
                "method": method.name,
                "constraints": data.n_constraints,
                "iterations": counts[0],
                "objective": models[0].objective_history_[-1],
                "converged": all(model.converged_ for model in models),
                "runs": n_runs,
                "fewest": min(counts),
                "most": max(counts),
                "median_sse": np.median(errors),
                "lowest_sse": min(errors),
                "paper_iterations": paper_count,
                "paper_objective": paper_sse,
                CURVE: models[0].objective_history_,
            }


def speed(sets: Sequence[LabelledSet], runs: Runs) -> Iterator[Line]:
    """The seconds from the same start."""
    for data in sets:
        in_paper = (*published.SECONDS.get(data.paper_name or "", (None, None)), None)
        for method, paper_seconds in zip((FMSAGP, MSAGP, BATCHED), in_paper, strict=True):
            if estimate := runs.excess(method, data):
                yield {"set": data.name, "method": method.name, ESTIMATE: estimate}
                continue
            model, seconds = runs.timed(method, data)
            yield {
                "set": data.name,
                "method": method.name,
                "iterations": model.n_iter_,
                "sse": model.inertia_,
                "seconds": seconds,
                "paper_seconds": paper_seconds,
            }
