"""Failures of storage that may pass: telling them from bad input, and trying again."""

import asyncio
import errno
import random
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

from pkm_dask.errors import StorageError
from pkm_dask.liveness import bounded_wait, note_progress
from pkm_dask.store.urls import without_secrets

T = TypeVar("T")
PATIENCE_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0
_STATUSES = {408, 429, 500, 502, 503, 504}
_ERRNOS = {errno.EIO, errno.ESTALE, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ENETDOWN, errno.EHOSTDOWN}
# By name, since aiohttp, botocore, paramiko and Azure's library are optional.
_LOST_CONNECTIONS = {
    "ConnectionError",
    "TimeoutError",
    "gaierror",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
    "IncompleteRead",
    "ResponseParserError",
    "NoValidConnectionsError",
    "ServiceRequestError",
    "ServiceResponseError",
}
# paramiko has no kind of error for these.
_LOST_SSH = ("Server connection dropped", "Socket is closed")
_REFUSED_CERTIFICATES = {"SSLError", "ClientSSLError"}


def _is_from_s3(error: Any) -> bool:
    return isinstance(getattr(error, "response", None), dict)


def _status(error: Any) -> int | None:
    """That of the HTTP response, as botocore, aiohttp, Azure's library and gcsfs report it."""
    if _is_from_s3(error):
        is_timeout = error.response.get("Error", {}).get("Code") == "RequestTimeout"
        return 408 if is_timeout else error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    found = (str(getattr(error, name, "")) for name in ("status", "status_code", "code"))
    return next((int(text) for text in found if re.fullmatch("[1-5][0-9][0-9]", text)), None)


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status behind an error that may wrap others."""
    return None if error is None else _status(error) or status_of(error.__cause__)


def transient_cause(error: BaseException | None) -> BaseException | None:
    """It looks under the errors that wrap others: over HTTP, fsspec calls any failure an absent file."""
    found = None
    while error is not None:
        kinds = {kind.__name__ for kind in type(error).__mro__}
        if kinds & _REFUSED_CERTIFICATES:
            return None
        if status := _status(error):
            # With 409, S3 asks for another try at a write that met another. Azure means that the blob exists.
            return error if status in _STATUSES or (status == 409 and _is_from_s3(error)) else None
        is_lost = kinds & _LOST_CONNECTIONS or str(error).startswith(_LOST_SSH)
        if found is None and (is_lost or getattr(error, "errno", None) in _ERRNOS):
            found = error
        error = error.__cause__
    return found


def storage_failure(place: object, cause: BaseException) -> StorageError:
    reason = without_secrets(str(cause)).rstrip(".") or type(cause).__name__
    return StorageError(
        f"The storage of {place} is not working: {reason}. If it is the right one, run the same command "
        "again once it is back."
    )


class _Attempts:
    def __init__(self, place: object) -> None:
        self._place, self._pauses = place, self._schedule()

    @staticmethod
    def _schedule() -> Iterator[float]:
        """The clock starts at the first failure. Chance keeps the workers from returning all at once."""
        deadline, pause = time.monotonic() + PATIENCE_SECONDS, _FIRST_PAUSE
        while (left := deadline - time.monotonic()) > 0:
            yield min(pause * random.SystemRandom().uniform(0.5, 1), left)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def pause_after(self, error: Exception) -> float:
        if (cause := transient_cause(error)) is None:
            raise error
        if (pause := next(self._pauses, None)) is None:
            raise storage_failure(self._place, cause) from None
        return pause


def patiently(place: object, call: Callable[[], T]) -> T:
    attempts = _Attempts(place)
    while True:
        try:
            return call()
        except Exception as error:
            with bounded_wait():
                time.sleep(attempts.pause_after(error))
        finally:
            note_progress()


async def await_patiently(place: object, call: Callable[[], Awaitable[T]]) -> T:
    attempts = _Attempts(place)
    while True:
        try:
            return await call()
        except Exception as error:
            with bounded_wait():
                await asyncio.sleep(attempts.pause_after(error))
        finally:
            note_progress()
