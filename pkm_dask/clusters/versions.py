"""Whether the scheduler and the workers run the same code as the driver."""

import pkgutil
from typing import Any

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import ClusterError
from pkm_dask.events import Listener, Notice

_OURS = "pkm_dask:__version__"
_LIBRARIES = {
    "Python 3.": "sys:version_info.minor",
    "Dask ": "distributed:__version__",
    "NumPy ": "numpy:__version__",
}


def _look_up(executor: ClientExecutor, name: str) -> dict[str, Any]:
    """The value in each process, or None if it cannot be imported. No code of ours is needed to answer."""
    try:
        answers = {"scheduler": executor.ask_scheduler(pkgutil.resolve_name, name)}
    except (ImportError, AttributeError):
        answers = {"scheduler": None}
    for address, answer in sorted(executor.ask_workers(pkgutil.resolve_name, name).items()):
        # Any other failure is that of a worker that has just left.
        if isinstance(answer, ImportError | AttributeError):
            answers[f"worker at {address}"] = None
        elif not isinstance(answer, Exception):
            answers[f"worker at {address}"] = answer
    return answers


def _first_difference(executor: ClientExecutor, name: str, label: str) -> str | None:
    here = pkgutil.resolve_name(name)
    differing = {place: value for place, value in _look_up(executor, name).items() if value != here}
    for place, value in differing.items():
        has = f"does not have {label.strip()}" if value is None else f"has {label}{value}"
        others = f" ({len(differing) - 1} more differ too)" if len(differing) > 1 else ""
        return f"The {place} {has}, and this machine has {label}{here}{others}."
    return None


def require_same_code(executor: ClientExecutor, listener: Listener) -> None:
    executor.workers()
    if difference := _first_difference(executor, _OURS, "pkm-dask "):
        raise ClusterError(
            f"{difference} Install the same version for the scheduler and every worker, and restart them."
        )
    for label, name in _LIBRARIES.items():
        if difference := _first_difference(executor, name, label):
            listener(Notice(f"{difference} If tasks fail, install the same versions.", warning=True))
