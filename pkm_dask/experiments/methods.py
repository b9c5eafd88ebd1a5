"""The methods under comparison, and the limits on how long they may run."""

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from pkm_dask.core.arrays import Array
from pkm_dask.estimators import FuzzyCMeans, PKMeans
from pkm_dask.kernels.jit.internals import timing_compiler


@dataclass(frozen=True)
class Limits:
    starts: int
    """For each method on each artificial layout."""
    repeats: int
    """For each method on each set."""
    cell_seconds: float
    """The longest that the runs of one of the paper's solvers on one set may take."""
    agp_constraints: int
    """The largest L(K - 1) for which `agp` runs."""
    agp_limit: int
    """The iterations after which `agp` is stopped."""
    fuzziness: tuple[float, ...]
    exact_limit: float = math.inf
    """The largest L(K - 1) for which the paper's solvers run."""


FULL = Limits(100, 5, 3600, 2000, 200_000, (1.05, 1.1, 1.3, 1.5, 2.0))
QUICK = Limits(2, 1, 60, 500, 1000, (1.3,), 500)


@dataclass(frozen=True)
class Method:
    name: str
    kind: type
    options: dict[str, Any]

    def fit(self, X: Array, k: int, seed: int) -> tuple[Any, float]:
        """The fitted estimator, and the seconds that it took apart from compiling or loading kernels."""
        estimator = self.kind(k, random_state=seed, **self.options)
        if self.kind is not KMeans:
            # One block, so that a figure shows the method and not the scheduler.
            estimator.set_params(block_rows=len(X))
        # No warm-up would do, since the rows and the course of a fit decide which kernels it needs.
        compiling: list[float] = []
        with warnings.catch_warnings(), timing_compiler(compiling.append):
            # The tables say which runs were stopped, and the slow solvers are here on purpose.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", ".*activates one constraint")
            began = time.perf_counter()
            estimator.fit(X)
        return estimator, time.perf_counter() - began - sum(compiling)


FMSAGP = Method("fmsagp", PKMeans, {"solver": "fmsagp"})
MSAGP = Method("msagp", PKMeans, {"solver": "msagp"})
BATCHED = Method("batched, no relocation", PKMeans, {"init": "random", "relocate": False, "tol": 0})
DEFAULT = Method("default", PKMeans, {})
KMEANS = Method("k-means++", KMeans, {"n_init": 1, "tol": 0})


def agp(step_size: float, limit: int) -> Method:
    return Method(
        f"agp t={step_size:g}", PKMeans, {"solver": "agp", "step_size": step_size, "max_iter": limit}
    )


def fcm(m: float) -> Method:
    return Method(f"fcm m={m:g}", FuzzyCMeans, {"m": m, "init": "random"})
