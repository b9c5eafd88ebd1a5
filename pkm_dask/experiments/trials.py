"""The five experiments. Each yields the lines of its table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.metrics import davies_bouldin_score

from pkm_dask.experiments import published
from pkm_dask.experiments.artificial import LAYOUTS, SIZES, is_recovered, make_layout
from pkm_dask.experiments.methods import BATCHED, DEFAULT, FMSAGP, KMEANS, MSAGP, Effort, Method, agp, fcm
from pkm_dask.experiments.sets import LabelledSet
from pkm_dask.metrics.agreement import agreement, contingency_of

Line = dict[str, Any]
CURVE = "curve"
"""The one entry of a line that is for the plot, not the table."""

_PAPER_FUZZINESS = 1.3
# A larger set would need minutes for each of the many agp runs.
_AGP_SHARE = 6
_LEAST_TIMED_SECONDS = 1.0


def robustness(sets: Sequence[LabelledSet], effort: Effort) -> Iterator[Line]:
    """How often a random start recovers the artificial clusters exactly."""
    for layout in LAYOUTS:
        X, labels = make_layout(layout, 0)
        for method in (FMSAGP, BATCHED, DEFAULT, KMEANS, *map(fcm, effort.fuzziness)):
            found = (method.fit(X, len(SIZES), seed)[0].labels_ for seed in range(effort.starts))
            yield {
                "layout": layout,
                "method": method.name,
                "starts": effort.starts,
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


def _exact_or_stand_in(exact: Method, data: LabelledSet, effort: Effort) -> Method:
    return exact if data.n_constraints <= effort.exact_limit else BATCHED


def quality(sets: Sequence[LabelledSet], effort: Effort) -> Iterator[Line]:
    """The mean of each measure over the repeats."""
    for data in sets:
        methods = (_exact_or_stand_in(FMSAGP, data, effort), KMEANS, fcm(_PAPER_FUZZINESS), DEFAULT)
        in_paper = (*published.SSE.get(data.paper_name or "", (None,) * 3), None)
        for method, paper_sse in zip(methods, in_paper, strict=True):
            runs = [_scores(data, method.fit(data.X, data.k, seed)[0]) for seed in range(effort.repeats)]
            means = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
            yield {
                "set": data.name,
                "method": method.name,
                "runs": len(runs),
                **means,
                "paper_sse": paper_sse,
            }


def descent(sets: Sequence[LabelledSet], effort: Effort) -> Iterator[Line]:
    """Whether the longest feasible step ever raises the objective."""
    for data in sets:
        method = _exact_or_stand_in(MSAGP, data, effort)
        history = method.fit(data.X, data.k, 0)[0].objective_history_
        yield {
            "set": data.name,
            "method": method.name,
            "iterations": len(history),
            "first": history[0],
            "last": history[-1],
            "largest_relative_rise": (np.diff(history) / history[0]).max(initial=0),
            CURVE: history,
        }


def iterations(sets: Sequence[LabelledSet], effort: Effort) -> Iterator[Line]:
    """`msagp` against `agp` from the same start, and the range of `msagp` over further starts."""
    for data in sets:
        if data.n_constraints > max(effort.exact_limit // _AGP_SHARE, 500):
            continue
        methods = (MSAGP, agp(0.1, effort.agp_limit), agp(0.01, effort.agp_limit))
        in_paper = published.ITERATIONS.get(data.paper_name or "", ((None, None),) * 3)
        for method, (paper_count, paper_sse) in zip(methods, in_paper, strict=True):
            n_runs = 4 * effort.repeats if method is MSAGP else 1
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


def _timed(method: Method, data: LabelledSet, effort: Effort) -> tuple[Any, float]:
    """The best of several runs, unless one is long enough to trust."""
    method.fit(data.X[:20], 2, 0)  # Loads the compiled kernels.
    times: list[float] = []
    while len(times) < effort.repeats and sum(times) < _LEAST_TIMED_SECONDS:
        model, seconds = method.fit(data.X, data.k, 0)
        times.append(seconds)
    return model, min(times)


def speed(sets: Sequence[LabelledSet], effort: Effort) -> Iterator[Line]:
    """The seconds from the same start."""
    for data in sets:
        if data.n_constraints > effort.exact_limit:
            continue
        in_paper = (*published.SECONDS.get(data.paper_name or "", (None, None)), None)
        for method, paper_seconds in zip((FMSAGP, MSAGP, BATCHED), in_paper, strict=True):
            model, seconds = _timed(method, data, effort)
            yield {
                "set": data.name,
                "method": method.name,
                "iterations": model.n_iter_,
                "sse": model.inertia_,
                "seconds": seconds,
                "paper_seconds": paper_seconds,
            }
