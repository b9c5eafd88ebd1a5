"""Whose fault a failed read is: the machine's, the storage's, a library's, ours, or else the file's."""

import errno
import os
import re
import traceback
from pathlib import Path

from pkm_dask.errors import InputError, PKMError
from pkm_dask.store.transient import storage_failure, transient_cause
from pkm_dask.store.urls import without_secrets

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
# By their words, since HDF5 and GDAL pass on no number.
_NO_MEMORY = re.compile(r"(?i)cannot allocate|out of memory|memory allocation failed|bad_alloc")
_NO_ACCESS = (errno.EACCES, errno.EPERM)
_SHORTAGES = {
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise the limit with `ulimit -n`, or use fewer threads."),
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space in the output's folder and in TMPDIR."),
}
_UNSUPPORTED = re.compile(
    r"(?i)not (yet )?(supported|implemented|available|built|configured|registered)|missing codec"
    r"|unknown codec|no zarr data type|invalid data_type|no numpy equivalent|is encrypted|password"
)
_NETWORK_LIBRARIES = ("aiohttp", "botocore", "paramiko", "ssl", "fsspec")
# A slip in a program raises these. So does a parser that trusts a damaged file.
_SLIPS = (TypeError, AttributeError, LookupError, ArithmeticError, AssertionError, RuntimeError)


def _is_ours(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_code.co_filename.startswith(_PACKAGE)


def explained(error: Exception, file: object, kind: str) -> Exception:
    """What to raise for an error that was caught while a file was read. Without a `kind`, none was parsed."""
    if passing := transient_cause(error):
        return storage_failure(file, passing)
    cause = without_secrets(getattr(error, "strerror", None) or str(error) or type(error).__name__).rstrip(
        "."
    )
    number, library = getattr(error, "errno", None), type(error).__module__.partition(".")[0]
    if number == errno.ENOMEM or _NO_MEMORY.search(cause):
        return MemoryError(cause)
    for shortage, fix in _SHORTAGES.items():
        if number == shortage or os.strerror(shortage) in cause:
            return PKMError(f"Cannot read {file}: {os.strerror(shortage)}. {fix}")
    start = f"Cannot read {file}{kind and f' as {kind}'}: {cause}."
    if isinstance(error, NotImplementedError | ImportError) or (kind and _UNSUPPORTED.search(cause)):
        return InputError(f"{start} The installed libraries lack this feature. Save it again without it.")
    is_slip = isinstance(error, _SLIPS) and library == "builtins"
    if isinstance(error, SystemError | NameError) or (is_slip and _is_ours(error)):
        return error
    # A seek to where a damaged file points is an invalid argument.
    is_refused = number not in (None, errno.EINVAL) or any(os.strerror(each) in cause for each in _NO_ACCESS)
    if is_refused or isinstance(error, PermissionError | FileNotFoundError) or library in _NETWORK_LIBRARIES:
        kind = ""
    if not kind:
        return InputError(f"Cannot read {file}: {cause}. Check the path and its permissions.")
    if is_slip:
        return InputError(
            f"{start} If the program that wrote it can read it, this {type(error).__name__} is the reader's "
            "fault: save it in another format. Otherwise write it again."
        )
    return InputError(f"{start} It may be damaged or cut short; if it is in another format, give --format.")


def fault_of(error: Exception, array: object, kind: str) -> str:
    """Why one array of a file cannot be read. An error that is not about that array is raised."""
    if isinstance(error, PKMError | MemoryError):
        raise error
    if not isinstance(found := explained(error, array, kind), InputError):
        raise found
    return str(found)
