"""An estimator's folder of checkpoints."""

from collections.abc import Sequence
from typing import Any

from pkm_dask.store.location import Location
from pkm_dask.store.workspace import WorkFolder, resolved

_MARK = "pkm-checkpoint.json"


class CheckpointFolder(WorkFolder):
    """The user names the folder itself, so only a mark shows that what it holds is ours to remove."""

    ours = ("checkpoints", "probe-", "lock", _MARK)

    def __init__(self, location: Location) -> None:
        super().__init__(location := resolved(location), location)
        self._mark = self.location / _MARK

    def _is_foreign(self) -> bool:
        names = {name for name in self.location.children() if not name.startswith(("lock", _MARK))}
        return super()._is_foreign() or bool(names and not (self.location / _MARK).exists())

    def clear(self, keep: Sequence[str] = ()) -> None:
        super().clear([*keep, _MARK])
        if not keep:
            self._mark.remove()

    def seeds(self, drawn: list[int], *, are_arbitrary: bool) -> list[int]:
        """Without a `random_state`, those of the interrupted fit."""
        earlier: Any = (self._mark.read_json() or {}).get("seeds", [])
        seeds = earlier if are_arbitrary and len(earlier) == len(drawn) else drawn
        self._mark.write_json({"seeds": seeds})
        return seeds
