"""One run at a time for each output. A killed run's lock never blocks the next."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from pkm_dask.errors import InputError, OutputBusyError
from pkm_dask.store.location import Location

_BEAT_SECONDS = 5.0
_LEASE_SECONDS = 30.0
_ANSWER_SECONDS = 5.0
_ONLY_READ = ("http://", "https://", "sftp://", "ssh://", "ftp://")
_held: set[str] = set()
"""The tokens of this process's leases."""


class LocalLock:
    """The operating system's lock, which ends with the process."""

    def __init__(self, location: Location, busy: OutputBusyError) -> None:
        self._location, self._lock = location, FileLock(location.url, blocking=False)
        try:
            self._lock.acquire()
        except (Timeout, FileNotFoundError):
            raise busy from None

    def confirm(self) -> None:
        """Nobody can take this lock away."""

    def is_within_reach(self) -> bool:
        return True

    def release(self) -> None:
        # Removing it while it is held means that nobody can be left holding a file that is gone.
        with suppress(OSError):
            self._location.remove()
        self._lock.release()


class Lease:
    """An object store has no locks. This is an object, made by a conditional write and renewed on a timer."""

    def __init__(self, location: Location, busy: OutputBusyError) -> None:
        self._location, self._busy, self._token = location, busy, uuid.uuid4().hex
        self._released = threading.Event()
        if not self._create():
            if not self._is_abandoned():
                raise busy
            location.remove()
            if not self._create():
                raise busy
        _held.add(self._token)
        self._renewer = threading.Thread(target=self._renew, name="pkm-lease", daemon=True)
        self._renewer.start()

    def confirm(self) -> None:
        if not self._is_ours():
            raise self._busy

    def is_within_reach(self) -> bool:
        """Whether it is ours, and the storage says so promptly. If not, it is left to lapse."""
        answers = []

        def ask() -> None:
            with suppress(Exception):
                answers.append(self._is_ours())

        (asking := threading.Thread(target=ask, name="pkm-lease-check", daemon=True)).start()
        asking.join(_ANSWER_SECONDS)
        return any(answers)

    def release(self) -> None:
        self._released.set()
        _held.discard(self._token)
        self._renewer.join(_ANSWER_SECONDS)
        if self.is_within_reach():
            self._location.remove()

    def _record(self) -> dict[str, Any]:
        return {
            "token": self._token,
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "renewed": time.time(),
        }

    def _create(self) -> bool:
        try:
            self._location.filesystem.pipe_file(
                self._location.url, json.dumps(self._record()).encode(), mode="create"
            )
        except FileExistsError:
            # The answer to an earlier attempt may have been lost.
            return self._is_ours()
        return True

    def _is_ours(self) -> bool:
        return (self._location.read_json() or {}).get("token") == self._token

    def _is_abandoned(self) -> bool:
        holder = self._location.read_json()
        if not holder:
            return True
        if holder["machine"] == _machine():
            # A notebook lives on after a fit that could not remove its lease.
            is_this_process = holder["pid"] == os.getpid()
            return holder["token"] not in _held if is_this_process else _has_ended(holder)
        # Clocks differ between machines, so watch for a renewal instead of reading its time.
        deadline = time.monotonic() + _LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 5)
            if (latest := self._location.read_json()) != holder:
                return latest is None
        return True

    def _renew(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            # A failed renewal is tried again; `confirm` finds out if the lease was lost meanwhile.
            with suppress(Exception):
                if self._is_ours() and not self._released.is_set():
                    self._location.write_json(self._record())


def _has_ended(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        return abs(process.create_time() - holder["started"]) > 2 or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _machine() -> str:
    """Process ids compare only within one host and, in containers, one namespace."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.islink("/proc/self/ns/pid") else ""
    return f"{socket.gethostname()} {namespace}"


def require_writable_kind(output: Location) -> None:
    if output.url.startswith(_ONLY_READ):
        raise InputError(f"Cannot write {output}: such a URL can only be read. Choose a folder, or S3.")


def acquire(location: Location, output: Location) -> LocalLock | Lease:
    require_writable_kind(output)
    busy = OutputBusyError(f"Another run is writing {output}. Wait for it to end, or choose another output.")
    return LocalLock(location, busy) if location.is_local else Lease(location, busy)
