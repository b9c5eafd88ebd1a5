"""One run at a time for each output. A killed run's lock never blocks the next."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from pkm_dask.errors import InputError, OutputBusyError, StorageError
from pkm_dask.store import fences
from pkm_dask.store.location import Location
from pkm_dask.store.transient import patiently

_BEAT_SECONDS = 5.0
_LEASE_SECONDS = 30.0
_ANSWER_SECONDS = 5.0
_ONLY_READ = ("http://", "https://", "sftp://", "ssh://", "ftp://")
_held: set[str] = set()
"""The tokens of this process's leases."""


class LocalLock:
    """The operating system's lock, which ends with the process."""

    def __init__(self, location: Location, output: Location) -> None:
        self._location, self._lock = location, FileLock(location.url, blocking=False)
        try:
            self._lock.acquire()
        except (Timeout, FileNotFoundError):
            raise _busy(output) from None

    def confirm(self) -> None:
        """Nobody can take this lock away."""

    def cover(self, place: Location) -> None:
        """Nor does it run out."""

    def is_within_reach(self) -> bool:
        return True

    def loss(self) -> OutputBusyError | None:
        return None

    def release(self) -> None:
        # Removing it while it is held means that nobody can be left holding a file that is gone.
        with suppress(OSError):
            self._location.remove()
        self._lock.release()


class Lease:
    """An object store has no locks. This is an object, made by a conditional write and renewed on a timer.

    Once a renewal is late it has expired for good, and this process changes nothing that it covers.
    """

    def __init__(self, location: Location, output: Location) -> None:
        self._location, self._output, self._storage = location, output, location.filesystem
        self._token, self._released, self._renewing = uuid.uuid4().hex, threading.Event(), threading.Lock()
        self._is_taken = False
        # Without the right to delete, the lease itself would be left behind.
        self._storage.require_right_to_delete(folder := location.url.rpartition("/")[0])
        self._take()
        _held.add(self._token)
        for place in (Location(folder), output):
            self.cover(place)
        self._renewer = threading.Thread(target=self._keep_renewing, name="pkm-lease", daemon=True)
        self._renewer.start()

    def cover(self, place: Location) -> None:
        fences.put_up(self, place.url)

    def require_unexpired(self) -> None:
        if self._is_taken:
            raise self._taken_over()
        if _now() - self._renewed > _LEASE_SECONDS:
            raise StorageError(
                f"The lock on {self._output} could not be renewed for {_LEASE_SECONDS:g} s, as when the "
                "storage is down or the process is paused, so this run has stopped. Run the same "
                "command again."
            )

    def confirm(self) -> None:
        """Renew it now, so that what follows has the whole term."""
        while not patiently(self._output, self._renew):
            time.sleep(_BEAT_SECONDS / 5)

    def is_within_reach(self) -> bool:
        """Whether it is ours, and the storage says so promptly. If not, it is left to lapse."""
        return bool(self._is_ours_promptly())

    def loss(self) -> OutputBusyError | None:
        """The error to report, if another run is known to have taken it."""
        return self._taken_over() if self._is_taken or self._is_ours_promptly() is False else None

    def release(self) -> None:
        self._released.set()
        _held.discard(self._token)
        try:
            self._renewer.join(_ANSWER_SECONDS)
            # One that has expired stays, since another run may be taking it this instant.
            with suppress(StorageError):
                if self.is_within_reach():
                    self.require_unexpired()
                    self._location.remove()
        finally:
            fences.take_down(self)

    def _taken_over(self) -> OutputBusyError:
        return OutputBusyError(
            f"Another run has taken over {self._output}, so this one has stopped. That happens to a run "
            f"that cannot renew its lock for {_LEASE_SECONDS:g} s. Wait for the other, or choose another "
            "output."
        )

    def _read(self) -> tuple[dict[str, Any], str | None]:
        content, tag = self._storage.read_tagged(self._location.url)
        try:
            return json.loads(content), tag
        except ValueError:
            return {}, tag

    def _write(self, tag: str | None) -> bool:
        record = {
            "token": self._token,
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "renewed": time.time(),
        }
        return self._storage.write_if_unchanged(self._location.url, json.dumps(record).encode(), tag)

    def _take(self) -> None:
        holder, _ = patiently(self._output, self._read)
        if holder and not self._is_abandoned(holder):
            raise _busy(self._output)

        def attempt() -> bool:
            self._renewed = _now()
            latest, tag = self._read()
            # The answer to an earlier attempt may have been lost.
            is_free = latest in ({}, holder) or latest.get("token") == self._token
            return is_free and (self._write(tag) or self._is_ours())

        if not patiently(self._output, attempt):
            raise _busy(self._output)

    def _is_ours(self) -> bool:
        return self._read()[0].get("token") == self._token

    def _is_ours_promptly(self) -> bool | None:
        """None without an answer."""
        answers: list[bool] = []

        def ask() -> None:
            with suppress(Exception):
                answers.append(patiently(self._output, self._is_ours))

        (asking := threading.Thread(target=ask, name="pkm-lease-check", daemon=True)).start()
        asking.join(_ANSWER_SECONDS)
        return next(iter(answers), None)

    def _is_abandoned(self, holder: dict[str, Any]) -> bool:
        if holder["machine"] == _machine():
            # A notebook lives on after a fit that could not remove its lease.
            is_this_process = holder["pid"] == os.getpid()
            return holder["token"] not in _held if is_this_process else _has_ended(holder)
        # Clocks differ between machines, so watch for a renewal instead of reading its time. The extra
        # beat is for the holder's last requests to arrive.
        deadline = time.monotonic() + _LEASE_SECONDS + _BEAT_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 5)
            if (latest := patiently(self._output, self._read)[0]) != holder:
                return not latest
        return True

    def _renew(self) -> bool:
        """One attempt. The write is conditional, so a process that is paused here overwrites nobody's."""
        with self._renewing:
            holder, tag = self._read()
            self._is_taken |= holder.get("token") != self._token
            self.require_unexpired()
            sent = _now()
            if is_renewed := self._write(tag):
                self.require_unexpired()
                self._renewed = sent
            return is_renewed

    def _keep_renewing(self) -> None:
        is_renewed = True
        while not self._released.wait(_BEAT_SECONDS if is_renewed else _BEAT_SECONDS / 5):
            try:
                is_renewed = self._renew()
            except (OutputBusyError, StorageError):
                return
            except Exception:
                is_renewed = False


Lock = LocalLock | Lease


def _now() -> float:
    """Unlike the monotonic clock, these go on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.time()


def _busy(output: Location) -> OutputBusyError:
    return OutputBusyError(f"Another run is writing {output}. Wait for it to end, or choose another output.")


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
    if not output.is_local:
        output.filesystem.require_credentials()


def acquire(location: Location, output: Location) -> Lock:
    require_writable_kind(output)
    return (LocalLock if location.is_local else Lease)(location, output)


@contextmanager
def releasing(lock: Lock) -> Iterator[Lock]:
    """A run that was taken over may trip on the other's files first. The takeover is the cause to report."""
    try:
        yield lock
    except Exception:
        if loss := lock.loss():
            raise loss from None
        raise
    finally:
        with suppress(Exception):
            lock.release()
