"""The fits behind the tables. A long one is made once, and only if it ends in time."""

from dataclasses import dataclass, field, replace
from typing import Any

from pkm_dask.experiments.methods import FMSAGP, MSAGP, Limits, Method
from pkm_dask.experiments.sets import LabelledSet

_TRIAL_ITERATIONS = 300
# Iterations get cheaper as the entries of P are pinned.
_MEAN_PACE = 0.7
_LEAST_TIMED_SECONDS = 1.0


@dataclass
class Runs:
    limits: Limits
    _long: dict[tuple[str, str, int], tuple[Any, float]] = field(default_factory=dict)

    def fit(self, method: Method, data: LabelledSet, seed: int = 0) -> tuple[Any, float]:
        """The fitted estimator, and the seconds that it took."""
        if (key := (method.name, data.name, seed)) in self._long:
            return self._long[key]
        run = method.fit(data.X, data.k, seed)
        if run[1] > _LEAST_TIMED_SECONDS:
            self._long[key] = run
        return run

    def timed(self, method: Method, data: LabelledSet) -> tuple[Any, float]:
        """The best of several runs, unless one is long enough to trust."""
        times: list[float] = []
        while len(times) < self.limits.repeats and sum(times) < _LEAST_TIMED_SECONDS:
            model, seconds = self.fit(method, data)
            times.append(seconds)
        return model, min(times)

    def excess(self, method: Method, data: LabelledSet, n_runs: int = 1) -> float | None:
        """The estimated seconds of these runs, if they are beyond the limits."""
        if method not in (FMSAGP, MSAGP):
            return None
        trial = replace(method, options={**method.options, "max_iter": _TRIAL_ITERATIONS})
        seconds = trial.fit(data.X, data.k, 0)[1] * max(
            _MEAN_PACE * data.n_constraints / _TRIAL_ITERATIONS, 1
        )
        if data.n_constraints > self.limits.exact_limit or seconds > self.limits.cell_seconds:
            return n_runs * seconds
        if n_runs > 1 and (seconds := n_runs * self.fit(method, data)[1]) > self.limits.cell_seconds:
            return seconds
        return None
