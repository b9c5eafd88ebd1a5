"""What to fit. This module imports nothing heavy, since the command's help needs it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args

from pkm_dask.errors import InputError

Solver = Literal["batched", "fmsagp", "msagp", "agp", "fcm"]
EffortName = Literal["fast", "default", "best"]
PAPER_SOLVERS = ("agp", "msagp", "fmsagp")
STARTS = ("auto", "random", "sample")
DEFAULT_TOL = 2e-5
DEFAULT_STEP_SIZE = 0.1
DEFAULT_FUZZINESS = 2.0
DEFAULT_CHECKPOINT_SECONDS = 60.0
DEFAULT_WORKER_TIMEOUT = 60.0


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_number(name: str, value: Any, limit: float, *, inclusive: bool) -> None:
    is_number = isinstance(value, Real) and math.isfinite(value)
    if not is_number or value < limit or (value == limit and not inclusive):
        relation = "of at least" if inclusive else "above"
        raise InputError(f"{name} must be a number {relation} {limit:g}, not {value!r}.")


def parse_k(text: str) -> tuple[int, int]:
    """The first and last k of ``5`` or ``2:12``."""
    first, colon, last = text.partition(":")
    try:
        return int(first), int(last if colon else first)
    except ValueError:
        raise InputError(f"k must be a whole number, or a range such as 2:12, not {text!r}.") from None


@dataclass(frozen=True)
class Settings:
    """With the input, these fix every bit of the result."""

    n_clusters: int
    solver: Solver = "batched"
    init: str = "auto"
    """One of `STARTS`. Anything else says where the caller's own centres came from."""
    relocate: bool | None = None
    """Left unset, `batched` relocates unless it was given centres to start from."""
    standardize: bool = False
    tol: float = DEFAULT_TOL
    max_iter: int | None = None
    seed: int = 0
    step_size: float = DEFAULT_STEP_SIZE
    m: float = DEFAULT_FUZZINESS
    block_rows: int | None = None
    effort: EffortName = "default"

    @classmethod
    def stored_in(cls, attributes: Mapping[str, Any]) -> "Settings":
        """A setting that is newer than the store has its default."""
        return cls(**{part.name: attributes[part.name] for part in fields(cls) if part.name in attributes})

    def __post_init__(self) -> None:
        require_whole("The number of clusters (k, n_clusters)", self.n_clusters, 1)
        require_whole("The seed", self.seed, 0)
        require_number("tol", self.tol, 0, inclusive=True)
        require_number("step_size", self.step_size, 0, inclusive=False)
        require_number("The fuzziness m", self.m, 1, inclusive=False)
        for name in ("max_iter", "block_rows"):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), 1)
        if self.solver not in get_args(Solver):
            raise InputError(
                f"There is no solver {self.solver!r}. Choose from {', '.join(get_args(Solver))}."
            )
        if not isinstance(self.effort, str) or self.effort not in get_args(EffortName):
            raise InputError(
                f"There is no effort {self.effort!r}. Choose from {', '.join(get_args(EffortName))}."
            )
        if self.solver == "fcm" and self.relocate:
            raise InputError(
                "Relocation lowers the k-means error, which fcm does not minimise. Leave it unset."
            )

    def without_effect(self) -> list[str]:
        """Warnings for what was set but belongs to another solver. A search over solvers may well do that."""
        is_idle = {
            "The step size": self.solver != "agp" and self.step_size != DEFAULT_STEP_SIZE,
            "The fuzziness m": self.solver != "fcm" and self.m != DEFAULT_FUZZINESS,
            "The effort": self.solver != "batched" and self.effort != "default",
            "tol": self.solver in PAPER_SOLVERS and self.tol not in (0, DEFAULT_TOL),
        }
        return [
            f"{name} has no effect on the solver {self.solver}. Leave it unset."
            for name, idle in is_idle.items()
            if idle
        ]


@dataclass(frozen=True)
class ClusterOptions:
    """Where to compute. None of this changes the result."""

    workers: int | None = None
    """Start this many worker processes. Without it, one worker runs in this process on all cores."""
    memory_limit: str | None = None
    """The memory of each worker, such as 2GiB."""
    scheduler: str | None = None
    """Join the Dask scheduler at this address."""
    worker_timeout: float = DEFAULT_WORKER_TIMEOUT
    """Give up after this many seconds without a worker or an answer from the scheduler."""
    cluster: str | None = None
    """A YAML file that describes the cluster: local, a scheduler with TLS, SSH, SLURM or Kubernetes."""
    dashboard: str | None = None
    """The port or HOST:PORT of the dashboard, which has no login. By default 127.0.0.1:8787."""
    performance_report: str | None = None
    """Save Dask's task stream and profiles to this HTML file."""

    def __post_init__(self) -> None:
        require_number("--worker-timeout", self.worker_timeout, 0, inclusive=False)
        if self.workers is not None:
            require_whole("--workers", self.workers, 1)
        if self.scheduler and (self.workers or self.memory_limit):
            raise InputError(
                "--scheduler joins a running cluster, so leave out --workers and --memory-limit."
            )
