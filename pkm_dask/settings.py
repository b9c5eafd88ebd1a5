"""What to fit. A field here is a flag of the command, a key of a pipeline and an attribute of a result.

This module imports nothing heavy, since the command's help needs it.
"""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from pkm_dask.checks import column_list, plain, require_number, require_size, require_whole
from pkm_dask.entries import COLUMN_SCALING, LIMITED, MAP_STEPS, METHODS, SCALING, MethodEntry, StepEntry
from pkm_dask.errors import InputError

MAP_SETTINGS = tuple(dict.fromkeys(name for step in MAP_STEPS for name in step.uses))
LIMITS = ("size_min", "size_max", "balance", "trim")
STARTS = ("auto", "random", "sample")
_WEIGHT = re.compile(r"(.+?)= *([0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?) *(?:,|$)", re.DOTALL)
DEFAULT_LANDMARKS = 512
# Their kernel matrix is factorised on the driver.
_MOST_LANDMARKS = 8192
DEFAULT_CHECKPOINT_SECONDS = 60.0
DEFAULT_WORKER_TIMEOUT = 60.0


def _offered(setting: str) -> list[str]:
    return [step.choice for step in MAP_STEPS if step.choice and step.uses[0] == setting]


EffortName = Literal["fast", "default", "best"]
if TYPE_CHECKING:
    Solver = str
    Metric = str
    KernelName = str
else:
    Solver = Literal[*METHODS]
    Metric = Literal["euclidean", *_offered("metric")]
    KernelName = Literal[*_offered("kernel")]


def choices_of(kind: Any) -> tuple[str, ...]:
    """The words that a ``Literal`` type allows, also where it is one of a union."""
    if get_origin(kind) is Literal:
        return get_args(kind)
    return tuple(word for part in get_args(kind) for word in choices_of(part))


def parse_k(text: str) -> tuple[int, int]:
    """The first and last k of ``5`` or ``2:12``."""
    first, colon, last = text.partition(":")
    try:
        return int(first), int(last if colon else first)
    except ValueError:
        raise InputError(f"k must be a whole number, or a range such as 2:12, not {text!r}.") from None


def parse_size(text: Any) -> Any:
    """A count of ``500``, and a share of ``0.05`` or ``1.0``. `Settings` refuses anything else."""
    for kind in (int, float) if isinstance(text, str) else ():
        with suppress(ValueError):
            return kind(text)
    return text


def parse_weights(items: Sequence[str]) -> list[tuple[str, float]]:
    """The columns and the weight of each entry, as in ``a,b=2,c=0.5``."""
    found = []
    for item in items:
        entries = _WEIGHT.findall(item) if not _WEIGHT.sub("", item) else []
        if not entries or not all(0 < float(weight) < math.inf for _, weight in entries):
            raise InputError(
                f"The column weight {item!r} is not COLUMN=WEIGHT, with a number above 0, such as age=2. To "
                "leave a column out, drop it."
            )
        found += [(names.strip(), float(weight)) for names, weight in entries]
    return found


def _setting(
    default: Any, metavar: str | None, text: str, check: Callable[[str, Any], None] | None = None, **more: Any
) -> Any:
    """Declare a setting, with its help. `more` may give its `title` in messages, and its `flags`."""
    return field(default=default, metadata={"metavar": metavar, "help": text, "check": check, **more})


_count = partial(require_whole, least=1)
_positive = partial(require_number, limit=0, inclusive=False)


def _share(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1:
        raise InputError(
            f"{name} must be a share of the rows from 0 to below 1, such as 0.02 for 2%, not {value!r}."
        )


@dataclass(frozen=True)
class Settings:
    """As they were asked for, in plain Python values. With the input, they fix every bit of the result.

    Pipeline folders hold a digest of those that are not at their default, so no default may change.
    """

    n_clusters: int = field(metadata={"check": _count, "title": "The number of clusters (k, n_clusters)"})
    solver: Solver = _setting(
        "batched", "NAME", "fmsagp, msagp and agp are the paper's, and fcm is fuzzy c-means."
    )
    # In a result, anything but `STARTS` says where the caller's own centres came from.
    init: str = _setting("auto", "START", "auto, random, sample, or an earlier result to start from.")
    relocate: bool | None = _setting(
        None, None, "Search for better centres. On for batched, unless it starts from a result."
    )
    standardize: bool = _setting(False, None, "Give each feature mean 0 and variance 1.")
    tol: float = _setting(
        2e-5, "SHARE", "Stop when the objective falls by less than this share.",
        partial(require_number, limit=0, inclusive=True),
    )  # fmt: skip
    max_iter: int | None = _setting(
        None, "N", "Stop after this many iterations: by default 1000, and no limit for the paper's solvers.",
        _count,
    )  # fmt: skip
    seed: int = _setting(
        0, "N", "The same seed gives the same bits.", partial(require_whole, least=0), title="The seed"
    )
    step_size: float = _setting(0.1, "T", "The step length of agp.", _positive, title="The step size")
    m: float = _setting(
        2.0, "M", "The fuzziness of fcm, above 1.", partial(require_number, limit=1, inclusive=False),
        title="The fuzziness m", flags=("--fuzziness", "-m"),
    )  # fmt: skip
    block_rows: int | None = _setting(None, "N", "Rows in a task. By default the shape decides.", _count)
    effort: EffortName = _setting(
        "default", "LEVEL", "From the least time to the least error.", title="The effort"
    )
    metric: Metric = _setting(
        "euclidean", "NAME", "By default euclidean. Under cosine, rows and centres get length 1."
    )
    pca: int | None = _setting(None, "N", "Cluster the first N principal components.", _count)
    whiten: bool = _setting(False, None, "Give each principal component variance 1.")
    kernel: KernelName | None = _setting(None, "NAME", "Cluster the features of this kernel.")
    gamma: float | None = _setting(
        None, "G", "The kernel is exp(-G x squared distance). By default 1 / the median squared distance.",
        _positive,
    )  # fmt: skip
    landmarks: int | None = _setting(
        None, "N", f"The rows that the kernel's features come from. Default: {DEFAULT_LANDMARKS}.", _count
    )
    log: tuple[str, ...] = _setting(
        (), "COLUMNS", "Take the logarithm of these columns first. The word auto takes those with long tails."
    )
    column_weights: tuple[str, ...] = _setting(
        (), "COLUMNS=W", "Count these columns W times in a squared distance."
    )
    size_min: int | float | None = _setting(
        None,
        "SIZE",
        "The least size of a cluster: a whole number of rows (or of weight), or a share such as 0.05.",
        require_size,
    )
    size_max: int | float | None = _setting(
        None, "SIZE", "The greatest size of a cluster, likewise.", require_size
    )
    balance: bool = _setting(
        False, None, "Give every cluster the same number of rows, or weight, to within one row."
    )
    trim: float = _setting(
        0.0, "SHARE", "Leave out this share of the rows, the farthest, as outliers.", _share
    )
    is_encoded: bool = field(default=False, metadata={"check": None})
    """Decided from the input: whether it has categories, or gaps to fill in standardized columns."""

    @classmethod
    def stored_in(cls, attributes: Mapping[str, Any]) -> "Settings":
        """The settings of a result. One that is newer than the store has its default."""
        return cls(**{part.name: attributes[part.name] for part in fields(cls) if part.name in attributes})

    def __post_init__(self) -> None:
        weights: Any = self.column_weights
        if isinstance(weights, Mapping):
            weights = [f"{name}={plain(weight)}" for name, weight in weights.items()]
        object.__setattr__(self, "column_weights", column_list("column_weights", weights))
        object.__setattr__(self, "log", column_list("log", self.log))
        parse_weights(self.column_weights)
        for name in ("size_min", "size_max"):
            if isinstance(size := plain(getattr(self, name)), float) and size > 1 and size.is_integer():
                object.__setattr__(self, name, int(size))
        for part in fields(self):
            object.__setattr__(self, part.name, value := plain(getattr(self, part.name)))
            if value is None and part.default is None:
                continue
            if check := part.metadata["check"]:
                check(part.metadata.get("title", part.name), value)
            if (choices := choices_of(part.type)) and not (isinstance(value, str) and value in choices):
                raise InputError(f"There is no {part.name} {value!r}. Choose from {', '.join(choices)}.")
        for name, reason in self.method.refuses.items():
            if getattr(self, name):
                raise InputError(f"{reason} Leave it unset.")
        if self.limits and self.solver != "batched":
            raise InputError(
                f"The solver {self.solver} cannot take {next(iter(self.limits))}. Use the default solver, "
                "batched, or leave it out."
            )
        if self.balance and (sizes := self.limits.keys() & {"size_min", "size_max"}):
            raise InputError(f"balance fixes every cluster's size. Leave out either it or {min(sizes)}.")
        for name in ("gamma", "landmarks"):
            if self.is_set(name) and not self.kernel:
                raise InputError(f"{name} belongs to a kernel. Set the kernel to rbf, or leave {name} out.")
        if (self.landmarks or 0) > _MOST_LANDMARKS:
            raise InputError(f"landmarks may be at most {_MOST_LANDMARKS:,}, not {self.landmarks:,}.")

    def is_set(self, name: str) -> bool:
        """Whether a setting differs from its default."""
        return getattr(self, name) != getattr(Settings, name)

    @property
    def method(self) -> MethodEntry:
        return LIMITED if self.limits and self.solver == "batched" else METHODS[self.solver]

    @property
    def limits(self) -> dict[str, Any]:
        """The limits on size and the trimming, as far as they are set."""
        return {name: getattr(self, name) for name in filter(self.is_set, LIMITS)}

    def without_limits(self) -> "Settings":
        return replace(self, **{name: getattr(Settings, name) for name in LIMITS})

    @property
    def map_steps(self) -> list[StepEntry]:
        """The steps of the feature map, in order. None follows itself."""
        wanted = [
            step
            for step in MAP_STEPS
            if (
                getattr(self, step.uses[0]) == step.choice
                if step.choice
                else any(map(self.is_set, step.uses))
            )
        ]
        if self.is_encoded or COLUMN_SCALING in wanted:
            # It does the standardizing too.
            wanted = [COLUMN_SCALING, *(step for step in wanted if step != SCALING)]
        return [step for step, _ in itertools.groupby(wanted)]

    @property
    def map_settings(self) -> dict[str, Any]:
        """Those that describe the feature map, and are not at their default."""
        return {name: getattr(self, name) for name in filter(self.is_set, MAP_SETTINGS)}

    @property
    def changes_geometry(self) -> bool:
        """Whether the map does more than standardize."""
        return bool(self.map_settings.keys() - {"standardize"})

    @property
    def format_version(self) -> int:
        """The version of the store that the result needs."""
        return max(entry.format_version for entry in (self.method, *self.map_steps))

    def without_effect(self) -> list[str]:
        """Warnings for what was set but belongs to another solver. A search over solvers may well do that."""
        foreign = {name for method in METHODS.values() for name in method.uses} - set(self.method.uses)
        return [
            f"{part.metadata.get('title', part.name)} has no effect on the solver {self.solver}. "
            "Leave it unset."
            for part in fields(self)
            if part.name in foreign and self.is_set(part.name) and getattr(self, part.name)
        ]
