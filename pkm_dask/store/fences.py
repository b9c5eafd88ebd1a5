"""The places that this process may change only while it has a lease on them.

Every change to remote storage asks here first, so a run that has lost its lease cannot harm the next.
"""

from typing import Protocol

from pkm_dask.forking import in_forked_child


class Fence(Protocol):
    def require_unexpired(self) -> None:
        """Raises by the clock alone, without a request."""

    def confirm(self) -> None:
        """Raises unless the storage agrees, too."""


_fences: dict[str, Fence] = {}
in_forked_child(_fences.clear)


def put_up(fence: Fence, url: str) -> None:
    _fences[url] = fence


def take_down(fence: Fence) -> None:
    for url, each in _fences.copy().items():
        if each is fence:
            del _fences[url]


def _around(url: str) -> set[Fence]:
    return {fence for place, fence in _fences.copy().items() if f"{url}/".startswith(f"{place}/")}


def require_leases(url: str) -> None:
    """For each request that changes something."""
    for fence in _around(url):
        fence.require_unexpired()


def confirm_leases(url: str) -> None:
    """For the moment before something is published."""
    for fence in _around(url):
        fence.confirm()
