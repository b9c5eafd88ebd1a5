"""Whether the workers see the storage that the driver sees."""

from collections.abc import Sequence

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import InputError
from pkm_dask.store.location import Location


def _first_unseen(places: Sequence[Location]) -> Location | None:
    for place in places:
        try:
            if not place.exists():
                return place
        except Exception:
            return place
    return None


def require_visible(executor: ClientExecutor, places: Sequence[Location]) -> None:
    for worker, unseen in executor.ask_workers(_first_unseen, [*places[:8], *places[8:][-1:]]).items():
        if unseen is not None:
            raise InputError(
                f"The worker at {worker} cannot see {unseen}. Put the input and the output on storage "
                "that every worker reaches by the same path, such as a shared file system or S3."
            )
