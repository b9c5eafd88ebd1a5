"""The ``pkm`` command. Nothing heavy is imported until a subcommand runs."""

import errno
import logging
import os
import signal
import sys

from pkm_dask.errors import PKMError, message_of
from pkm_dask.garbage import spare_the_start

_FIXES = {
    errno.ENOSPC: "Free some space, or choose an output on another disk, and run the command again.",
    errno.EDQUOT: "Free some space, or choose an output on another disk, and run the command again.",
    errno.EFBIG: "Choose an output on another disk, and run the command again.",
    errno.EROFS: "Choose an output that you may write to.",
    errno.EACCES: "Check the permissions, or choose an output that you may write to.",
    errno.EPERM: "Check the permissions, or choose an output that you may write to.",
}


def explain(error: Exception) -> str:
    from pkm_dask.store.urls import without_secrets

    if isinstance(error, PKMError):
        message = str(error)
    elif isinstance(error, OSError):
        place = f": {error.filename}" if error.filename else ""
        fix = _FIXES.get(error.errno or 0, "Check the path, the storage and the credentials for it.")
        message = f"{error.strerror or error}{place}. {fix}"
    elif isinstance(error, MemoryError):
        message = "Out of memory. Give the workers more, or lower --block-rows."
    else:
        message = f"{message_of(error)}. Set PKM_DEBUG=1 to see where it arose."
    return without_secrets(message)


def _stop_on_hang_up() -> None:
    """Logging out ends a job as Ctrl-C does, unless it runs under nohup."""
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def stop(*_: object) -> None:
        # The shell and the terminal each send one, and the second must not cut the tidying short.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        # Every write to a terminal that has gone would fail.
        for descriptor in terminals:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        raise KeyboardInterrupt

    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, stop)


def main() -> None:
    spare_the_start()
    from pkm_dask.cli.app import app

    # A batch scheduler stops a job with SIGTERM, which deserves the same checkpoint as Ctrl-C.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    _stop_on_hang_up()
    debugging = bool(os.environ.get("PKM_DEBUG"))
    if not debugging:
        # A failure reaches the user once, in words. Dask would also log tracebacks, even as it shuts down.
        logging.disable()
    try:
        app(prog_name="pkm")
    except Exception as error:
        if debugging:
            raise
        print(f"Error: {explain(error)}", file=sys.stderr)
        sys.exit(error.exit_status if isinstance(error, PKMError) else 1)
