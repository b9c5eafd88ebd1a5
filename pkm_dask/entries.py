"""The table of methods and of the steps of a feature map. To add one, write its module and list it here.

An entry names its code and does not import it, since the command's help reads this table.

For a method:

1. Subclass `Phase`, with a `name` and fields that are arrays or JSON values. Its `step(problem)` sweeps, as
   with `problem.sweeper.summarize(name, function_of_a_block)`, and returns `self.stepped(...)`, at last with
   `is_over=True`.
2. Subclass `Method`, whose `descend(problem, centers)` returns the first such phase. Name any arrays that it
   stores in `dims`, and return them from `arrays`. `solvers/fuzzy.py` shows a `Model` with memberships.
3. List it in `METHODS`, with the settings that it uses and its descent's name for the plan. `--solver` and
   `solver=` then offer it. If an older release would misread its results, give it a higher `format_version`.

A step subclasses `Step` in a file under `maps`, with `fit(sweeper, settings)`, `apply(rows)` and `dims`. Its
entry in `MAP_STEPS` gives its place in the chain, and the setting that turns it on.
"""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Entry:
    code: str
    """``module:Class``."""
    uses: tuple[str, ...] = ()
    """Its own settings."""
    format_version: int = 1
    """The oldest version of the store that reads its results rightly."""

    def load(self) -> Any:
        return pkgutil.resolve_name(self.code)


@dataclass(frozen=True, kw_only=True)
class MethodEntry(Entry):
    """Names a subclass of `solvers.methods.Method`, and says what the plan has to know of it."""

    descents: tuple[str, ...]
    """The plan takes the first that suits the data. The last must suit any."""
    estimator: str = "PKMeans"
    start: str | None = None
    """What ``init="auto"`` means, if that does not depend on the data."""
    relocates: bool = False
    relocates_start: bool = False
    """Whether the search for its start relocates, though the fit itself cannot."""
    max_iter: int | None = 1000
    takes_sparse: bool = False
    entry_bytes: int = 0
    """The memory that a task needs for each entry of P, if P is soft from any start."""
    keeps_p: bool = True
    """Whether a soft P is kept from one sweep to the next."""
    refuses: Mapping[str, str] = field(default_factory=dict)
    """Settings that must not be turned on, each with its reason."""


@dataclass(frozen=True, kw_only=True)
class StepEntry(Entry):
    """Names a subclass of `maps.step.Step`. A fit has the step if any setting that it `uses` is set."""

    choice: str | None = None
    """If given, a fit has the step only if the first of its settings has this value."""


def _paper(name: str, *uses: str, descents: tuple[str, ...] = ("active-set",)) -> MethodEntry:
    code = f"pkm_dask.solvers.paper.methods:{name}"
    return MethodEntry(code, uses, descents=descents, start="random", max_iter=None, entry_bytes=20)


METHODS = {
    "batched": MethodEntry(
        "pkm_dask.solvers.methods:Batched",
        ("tol", "effort"),
        descents=("sparse", "lloyd", "working-set"),
        relocates=True,
        takes_sparse=True,
    ),
    "fmsagp": _paper("FMSAGP", descents=("deferred", "active-set")),
    "msagp": _paper("MSAGP"),
    "agp": _paper("AGP", "step_size"),
    "fcm": MethodEntry(
        "pkm_dask.solvers.fuzzy:FuzzyMethod",
        ("tol", "m"),
        descents=("sampled-fuzzy", "fuzzy"),
        estimator="FuzzyCMeans",
        start="sample",
        relocates_start=True,
        takes_sparse=True,
        entry_bytes=8,
        keeps_p=False,
        refuses={"relocate": "Relocation lowers the k-means error, which fcm does not minimise."},
    ),
}
LIMITED = replace(METHODS["batched"], code="pkm_dask.solvers.limits.method:Limited", format_version=3)
"""In place of the default solver, if there are limits on size, or trimming."""

_UNIT_LENGTH = StepEntry("pkm_dask.maps.unit_length:UnitLength", ("metric",), 2, choice="cosine")
COLUMN_SCALING = StepEntry("pkm_dask.maps.columns:ColumnScaling", ("log", "column_weights"), 3)
SCALING = StepEntry("pkm_dask.maps.scaling:Scaling", ("standardize",))
# In the order in which they are applied. A projection shortens rows, so they get length 1 again.
MAP_STEPS = (
    COLUMN_SCALING,
    SCALING,
    _UNIT_LENGTH,
    StepEntry("pkm_dask.maps.pca:Projection", ("pca", "whiten"), 2),
    _UNIT_LENGTH,
    StepEntry("pkm_dask.maps.nystroem:Nystroem", ("kernel", "gamma", "landmarks"), 3, choice="rbf"),
)
