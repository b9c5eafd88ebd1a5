"""The work folder beside an output. It holds the lock, and everything that is not yet a result.

OUT.zarr.pkm-work/
  lock
  probe-ID/                 by which workers show that they share this folder
  data/ID/, input.json      the input as Zarr, unless it is read in place; a resumed run uses it again
  checkpoints/k5/
    000000041/              centres, sizes, objective history and the solver's scalars
    000000042/              the newest two are kept
    state/ID/FIELD/BLOCK/   P, or labels: one array for each field of each block
  staged/ID/                the result, until it is complete
  dask/                     the local cluster's scratch files
"""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Self

from pkm_dask.errors import InputError
from pkm_dask.store import lock
from pkm_dask.store.fences import confirm_leases
from pkm_dask.store.header import Kind, kind_of, require_known_version, stored_attributes
from pkm_dask.store.location import Location
from pkm_dask.store.replace import finish_replacement, replace_store, require_replaceable
from pkm_dask.store.visibility import PROBE

SUFFIX = ".pkm-work"
_LOCK, _JOURNAL, _STAGED = "lock", "replacing.json", "staged"
_RESUMABLE = ("checkpoints", "data", "input.json")


class WorkFolder:
    """A locked folder for checkpoints."""

    ours: tuple[str, ...] = (*_RESUMABLE, PROBE, _LOCK)

    def __init__(self, location: Location, owner: Location) -> None:
        self.location, self.checkpoints = location, location / "checkpoints"
        self.record = location / "input.json"
        if self._is_foreign() and not location.holds_nothing():
            raise InputError(f"{location} is needed as a work folder, but holds other files. Move them away.")
        # One that the user made for us, with permissions of their choice, stays.
        self._stays = (
            location.is_local and location.is_folder() and not location.children() and owner == location
        )
        self.lock = lock.acquire(location / _LOCK, owner)

    def _is_foreign(self) -> bool:
        is_file = self.location.is_local and self.location.exists() and not self.location.is_folder()
        return is_file or any(not name.startswith(self.ours) for name in self.location.children())

    def recover(self) -> None:
        """Finish or clear what a killed run left half done."""
        self.clear(keep=_RESUMABLE)

    def clear(self, keep: Sequence[str] = ()) -> None:
        # The record vouches for the data, so it goes first.
        for name in sorted(self.location.children(), key=lambda name: name != "input.json"):
            if name not in (*keep, _LOCK) and name.startswith(self.ours):
                (self.location / name).remove()

    def has_checkpoint(self) -> bool:
        runs = (self.checkpoints / name for name in self.checkpoints.children())
        return any((run / name / "zarr.json").exists() for run in runs for name in run.children())

    @contextmanager
    def held(self) -> Iterator[Self]:
        """For one run. After a failure, the folder stays only if there is something to resume."""
        try:
            with lock.releasing(self.lock):
                try:
                    self.recover()
                    yield self
                except BaseException:
                    # Whatever broke the run may break the tidying too, and is the error to report.
                    with suppress(Exception):
                        if self.lock.is_within_reach():
                            self.clear(keep=_RESUMABLE if self.has_checkpoint() else ())
                    raise
                self.lock.confirm()
                self.clear()
        finally:
            if self.location.is_local and not self._stays:
                with suppress(OSError):
                    os.rmdir(self.location.url)


def fresh_place(folder: Location) -> Location:
    """Empty the folder, and name a place in it that no task of an earlier attempt can still be writing to."""
    folder.remove()
    return folder / uuid.uuid4().hex[:12]


class Workspace(WorkFolder):
    ours = (*WorkFolder.ours, "dask", _JOURNAL, _STAGED)

    def __init__(self, output: Location, kind: Kind) -> None:
        super().__init__(output.sibling(SUFFIX), output)
        self.output, self.kind = output, kind
        self.staged = self.location / _STAGED
        self.data = self.location / "data"
        self.scratch = (self.location / "dask").url if output.is_local else None
        self._journal = self.location / _JOURNAL

    def stage(self) -> Location:
        """The place for a new store, in place of any that was begun."""
        self.staged = fresh_place(self.location / _STAGED)
        return self.staged

    def publish(self) -> None:
        """Replace the output by the staged store."""
        self.lock.confirm()
        refuse_foreign_output(self.output, self.kind)
        # A pipeline has a lease on the folder round it.
        confirm_leases(self.output.url.rpartition("/")[0])
        replace_store(self.staged, self.output, self._journal)

    def recover(self) -> None:
        finish_replacement(self.location / _STAGED, self.output, self._journal)
        super().recover()
        require_replaceable(self.output)

    def clear(self, keep: Sequence[str] = ()) -> None:
        if not self._journal.exists():
            super().clear(keep)


def claim(output: Location, kind: Kind, inputs: Sequence[Location]) -> AbstractContextManager[Workspace]:
    """Hold the output for one run."""
    output = resolved(output)
    lock.require_writable_kind(output)
    refuse_overlap(output, inputs)
    refuse_overlap(output.sibling(SUFFIX), inputs)
    if not (output.sibling(SUFFIX) / _JOURNAL).exists():
        refuse_foreign_output(output, kind)
    return Workspace(output, kind).held()


def resolved(location: Location) -> Location:
    return Location.of(os.path.realpath(location.url)) if location.is_local else location


def refuse_overlap(output: Location, inputs: Sequence[Location]) -> None:
    target = f"{resolved(output).url}/"
    for source in inputs:
        origin = f"{resolved(source).url}/"
        if target.startswith(origin) or origin.startswith(target):
            raise InputError(f"Writing {output} would change the input {source}. Choose another output.")


def refuse_foreign_output(output: Location, kind: Kind) -> None:
    """Only an earlier store of the same kind, with nothing added to it, may be replaced."""
    if output.holds_nothing():
        return
    if kind_of(output) != kind:
        raise InputError(
            f"{output} exists and is not a pkm-dask {kind}. Remove it yourself, or choose another output."
        )
    header = stored_attributes(output)
    require_known_version(output, header)
    added = [
        name
        for name in output.children()
        if name not in header.get("members", [name])
        and not name.startswith(".")
        and (output.is_local or not (output / name).holds_nothing())
    ]
    if added:
        raise InputError(
            f"{output} holds {added[0]!r}, which pkm-dask did not write. Move it, or choose another output."
        )
