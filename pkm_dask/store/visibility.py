"""Whether the workers have the very storage that the driver has, and may write where they must."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from distributed import get_worker

from pkm_dask.engine.requirements import Ask, Check
from pkm_dask.errors import InputError, RefusedError, StorageError
from pkm_dask.store.location import Location
from pkm_dask.store.versions import local_files, remote_versions

PROBE = "probe"
# The files that the present workers are asked about, and those that each task carries.
_MOST_LOCAL, _MOST_REMOTE, _MOST_CARRIED = 2048, 16, 8
_SHARE = (
    "Put the input and the output on storage that every worker reaches by the same path, such as a shared "
    "file system or S3."
)
_PERMIT = (
    "Run the workers as this user, or give both a group that owns the folder (chmod g+ws) and a umask of 002."
)


def _raise_faults(answers: Mapping[str, Any]) -> None:
    for worker, answer in answers.items():
        if isinstance(answer, _Fault):
            raise InputError(f"The worker at {worker} {answer}")
        if isinstance(answer, Exception):
            raise answer


class _Fault(Exception):
    """Its text goes on from the worker's name."""

    def refuse(self) -> NoReturn:
        raise InputError(f"The worker at {get_worker().address} {self}") from None


def _unseen(place: Location, error: Exception) -> _Fault:
    if place.is_local and isinstance(error, PermissionError):
        return _Fault(f"cannot see {place}, for lack of permission. {_PERMIT}")
    # Such as credentials or a host key that this machine lacks.
    is_explained = isinstance(error, InputError | PermissionError)
    return _Fault(f"cannot see {place}. {str(error).rstrip('.') + '.' if is_explained else _SHARE}")


def _digest(parts: Iterable[object]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(repr(part).encode())
    return digest.digest()[:12]


def _contents(place: Location) -> bytes:
    def of_file(path: str) -> bytes:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    return _digest(of_file(path) for path, _ in local_files(place.url))


@dataclass(frozen=True)
class _Sighting:
    """A file or a store, as one machine sees it."""

    place: Location
    sizes: bytes
    times: bytes = b""
    changes: bytes = b""
    """Of the times of the last change, which no copy keeps."""
    last_change: int = 0
    contents: bytes | None = None

    @classmethod
    def of(cls, place: Location) -> "_Sighting":
        if not place.is_local:
            return cls(place, _digest(remote_versions(place)))
        files = dict(local_files(place.url))
        changes = [status.st_ctime_ns for status in files.values()]
        sizes = _digest((path, status.st_size) for path, status in files.items())
        times = _digest(status.st_mtime_ns for status in files.values())
        return cls(place, sizes, times, _digest(changes), max(changes, default=0))

    def is_proven_here(self, *, strictly: bool) -> bool:
        """False if only its contents could tell. A change of permissions alone fails the strict test."""
        try:
            here = _Sighting.of(self.place)
            if here.sizes == self.sizes:
                if here.times == self.times and (here.changes == self.changes or not strictly):
                    return True
                if self.contents is None:
                    return False
                if self.contents == _contents(self.place):
                    return True
        except StorageError:
            raise
        except Exception as error:
            raise _unseen(self.place, error) from None
        raise self.other_copy()

    def other_copy(self) -> _Fault:
        return _Fault(
            f"cannot see {self.place} as it is here: it has another copy, or it has changed. {_SHARE}"
        )


def _unproven(sightings: Sequence[_Sighting]) -> list[int]:
    return [at for at, sighting in enumerate(sightings) if not sighting.is_proven_here(strictly=True)]


@dataclass(frozen=True)
class _SeesInput:
    sightings: tuple[_Sighting, ...]
    run: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self) -> None:
        try:
            for sighting in self.sightings:
                if not sighting.is_proven_here(strictly=False):
                    raise sighting.other_copy()
        except _Fault as fault:
            fault.refuse()


@dataclass(frozen=True, eq=False)
class SameInput:
    """A requirement. A copy on a worker's own disk passes if it has the same bytes."""

    places: Sequence[Location]

    def __call__(self, ask: Ask) -> Check:
        local = [place for place in self.places if place.is_local]
        remote = [place for place in self.places if not (place.is_local or place.is_web)]
        remote = remote[:: -(-len(remote) // _MOST_REMOTE) or 1]
        # A stale copy lacks the newest changes, so those are looked at first.
        seen = sorted(map(_Sighting.of, (*local, *remote)), key=lambda each: -each.last_change)[:_MOST_LOCAL]
        _raise_faults(answers := ask(_unproven, seen))
        if doubtful := {at for some in answers.values() if isinstance(some, list) for at in some}:
            for at in doubtful:
                seen[at] = replace(seen[at], contents=_contents(seen[at].place))
            _raise_faults(ask(_unproven, [seen[at] for at in doubtful]))
        return _SeesInput(tuple(seen[:_MOST_CARRIED]))


@dataclass(frozen=True)
class _WritesBeside:
    """The probe is a folder whose name no earlier run has used, so no copy has it."""

    folder: Location
    probe: Location

    def sign(self) -> str:
        """Leave a file, and return its name."""
        try:
            (self.probe / "mark").read_bytes()
        except StorageError:
            raise
        except Exception as error:
            raise _unseen(self.folder, error) from None
        try:
            (self.probe / (name := uuid.uuid4().hex)).write_bytes(b"")
            if self.probe.is_local:
                self._write_among_users(name)
        except RefusedError as error:
            raise _Fault(f"cannot write in {self.folder}. {error}") from None
        except OSError as error:
            fix = _PERMIT if self.probe.is_local else "Give it credentials that may write there."
            raise _Fault(f"cannot write in {self.folder}: {error.strerror or error}. {fix}") from None
        return name

    def _write_among_users(self, name: str) -> None:
        """Whichever process needs a folder first makes it, and the others then write in it."""
        os.makedirs((self.probe / f"user-{getattr(os, 'geteuid', int)()}").url, exist_ok=True)
        for folder in (each for each, is_folder in self.probe.entries().items() if is_folder):
            (file := self.probe / folder / name).write_bytes(b"")
            file.remove()

    def __call__(self) -> None:
        try:
            self.sign()
        except _Fault as fault:
            fault.refuse()


@dataclass(frozen=True, eq=False)
class SharedFolder:
    """A requirement. It leaves a probe in the folder, for workers that join later."""

    folder: Location

    def __call__(self, ask: Ask) -> Check:
        check = _WritesBeside(self.folder, self.folder / f"{PROBE}-{uuid.uuid4().hex[:12]}")
        (check.probe / "mark").write_bytes(b"")
        _raise_faults(answers := ask(check.sign))
        entries = check.probe.entries()
        for worker, name in answers.items():
            if name not in entries:
                raise InputError(
                    f"What the worker at {worker} writes in {self.folder} does not show here. {_SHARE}"
                )
        try:
            check.sign()
        except _Fault:
            raise InputError(
                f"This user cannot write in the folders that workers make in {self.folder}. {_PERMIT}"
            ) from None
        if sum(check.probe.entries().values()) > 1:
            # Each user's folder is there now.
            _raise_faults(ask(check.sign))
        return check
