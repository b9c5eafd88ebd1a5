"""The work folder beside an output. It holds the lock, and everything that is not yet a result."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from pkm_dask.errors import InputError
from pkm_dask.store import lock
from pkm_dask.store.header import Kind, kind_of, require_known_version, stored_attributes
from pkm_dask.store.location import Location
from pkm_dask.store.replace import finish_replacement, replace_store

SUFFIX = ".pkm-work"
_LOCK, _JOURNAL, _STAGED = "lock", "replacing.json", "staged"
_OURS = ("checkpoints", "dask", "data", "input.json", "probe", _LOCK, _JOURNAL, _STAGED)


class Workspace:
    def __init__(self, output: Location, kind: Kind) -> None:
        self.output, self.kind = output, kind
        self.location = output.sibling(SUFFIX)
        self.staged = self.location / _STAGED
        self.checkpoints = self.location / "checkpoints"
        self.data = self.location / "data"
        self.data_record = self.location / "input.json"
        self.probe = self.location / "probe"
        self.scratch = (self.location / "dask").url if output.is_local else None
        if (
            self.location.exists() and self.location.is_local and not os.path.isdir(self.location.url)
        ) or any(not name.startswith(_OURS) for name in self.location.children()):
            raise InputError(
                f"{self.location} is needed as a work folder, but holds other files. Move them away."
            )
        self.lock = lock.acquire(self.location / _LOCK, output)

    def publish(self) -> None:
        """Replace the output by the staged store."""
        self.lock.confirm()
        refuse_foreign_output(self.output, self.kind)
        replace_store(self.staged, self.output, self.location / _JOURNAL)

    def recover(self) -> None:
        """Finish or clear what a killed run left half done."""
        finish_replacement(self.staged, self.output, self.location / _JOURNAL)
        self.clear(keep=("checkpoints", "data", "input.json"))

    def clear(self, keep: Sequence[str] = ()) -> None:
        if (self.location / _JOURNAL).exists():
            return
        # The record vouches for the data, so it goes first.
        for name in sorted(self.location.children(), key=lambda name: name != "input.json"):
            if name not in (*keep, _LOCK):
                (self.location / name).remove()

    def has_checkpoint(self) -> bool:
        runs = (self.checkpoints / name for name in self.checkpoints.children())
        return any((run / name / "zarr.json").exists() for run in runs for name in run.children())


@contextmanager
def claim(output: Location, kind: Kind, inputs: Sequence[Location]) -> Iterator[Workspace]:
    """Hold the output for one run. After a failure, the folder stays only if there is something to resume."""
    output = resolved(output)
    refuse_overlap(output, inputs)
    refuse_overlap(output.sibling(SUFFIX), inputs)
    if not (output.sibling(SUFFIX) / _JOURNAL).exists():
        refuse_foreign_output(output, kind)
    workspace = Workspace(output, kind)
    try:
        workspace.recover()
        yield workspace
    except BaseException:
        # Whatever broke the run may break the tidying too, and is the error to report.
        with suppress(Exception):
            workspace.lock.confirm()
            workspace.clear(keep=("checkpoints", "data", "input.json") if workspace.has_checkpoint() else ())
        raise
    else:
        workspace.clear()
    finally:
        with suppress(Exception):
            workspace.lock.release()
            if output.is_local:
                os.rmdir(workspace.location.url)


def resolved(location: Location) -> Location:
    return Location(os.path.realpath(location.url)) if location.is_local else location


def refuse_overlap(output: Location, inputs: Sequence[Location]) -> None:
    target = f"{resolved(output).url}/"
    for source in inputs:
        origin = f"{resolved(source).url}/"
        if target.startswith(origin) or origin.startswith(target):
            raise InputError(f"Writing {output} would change the input {source}. Choose another output.")


def refuse_foreign_output(output: Location, kind: Kind) -> None:
    """Only an earlier store of the same kind, with nothing added to it, may be replaced."""
    if not output.exists() or (output.is_local and os.path.isdir(output.url) and not output.children()):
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
        if name not in header.get("members", [name]) and not name.startswith(".")
    ]
    if added:
        raise InputError(
            f"{output} holds {added[0]!r}, which pkm-dask did not write. Move it, or choose another output."
        )
