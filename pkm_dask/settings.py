"""What to fit. This module imports nothing heavy, since the command's help needs it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from pkm_dask.checks import require_number, require_whole
from pkm_dask.errors import InputError

Solver = Literal["batched", "fmsagp", "msagp", "agp", "fcm"]
EffortName = Literal["fast", "default", "best"]
Metric = Literal["euclidean", "cosine"]
KernelName = Literal["rbf"]
MAP_SETTINGS = ("standardize", "metric", "pca", "whiten", "kernel", "gamma", "landmarks")
DEFAULT_LANDMARKS = 512
# Their kernel matrix is factorised on the driver.
_MOST_LANDMARKS = 8192
PAPER_SOLVERS = ("agp", "msagp", "fmsagp")
STARTS = ("auto", "random", "sample")
DEFAULT_TOL = 2e-5
DEFAULT_STEP_SIZE = 0.1
DEFAULT_FUZZINESS = 2.0
DEFAULT_CHECKPOINT_SECONDS = 60.0
DEFAULT_WORKER_TIMEOUT = 60.0


def _require_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in get_args(choices):
        raise InputError(f"There is no {name} {value!r}. Choose from {', '.join(get_args(choices))}.")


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
    metric: Metric = "euclidean"
    pca: int | None = None
    whiten: bool = False
    """Without `pca`, it keeps every component."""
    kernel: KernelName | None = None
    gamma: float | None = None
    landmarks: int | None = None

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
        for name in ("max_iter", "block_rows", "pca", "landmarks"):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), 1)
        _require_choice("solver", self.solver, Solver)
        _require_choice("effort", self.effort, EffortName)
        _require_choice("metric", self.metric, Metric)
        self._check_kernel()
        if self.solver == "fcm" and self.relocate:
            raise InputError(
                "Relocation lowers the k-means error, which fcm does not minimise. Leave it unset."
            )

    def _check_kernel(self) -> None:
        if self.kernel is not None:
            _require_choice("kernel", self.kernel, KernelName)
        elif given := [name for name in ("gamma", "landmarks") if getattr(self, name) is not None]:
            raise InputError(
                f"{given[0]} belongs to a kernel. Set the kernel to rbf, or leave {given[0]} out."
            )
        if self.gamma is not None:
            require_number("gamma", self.gamma, 0, inclusive=False)
        if (self.landmarks or 0) > _MOST_LANDMARKS:
            raise InputError(f"landmarks may be at most {_MOST_LANDMARKS:,}, not {self.landmarks:,}.")

    @property
    def map_settings(self) -> dict[str, Any]:
        """Those that describe the feature map, and are not at their default."""
        values = {name: getattr(self, name) for name in MAP_SETTINGS}
        return {name: value for name, value in values.items() if value != getattr(Settings, name)}

    @property
    def changes_geometry(self) -> bool:
        """Whether the map does more than standardize."""
        return bool(self.map_settings.keys() - {"standardize"})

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
