"""Failures that users can act on. Each message names the cause and the fix."""


class PKMError(Exception):
    """A failure that the command reports in words, without a traceback."""

    exit_status = 1


class InputError(PKMError, ValueError):
    """The data or the settings cannot be used as given."""

    exit_status = 2


class DamagedStoreError(PKMError):
    """A chunk or the metadata of a store that we wrote is missing or corrupt."""


class ClusterError(PKMError):
    """The Dask cluster cannot do the work, or was lost during it."""


class InterruptedRunError(PKMError):
    """The run stopped on a signal."""


class OutputBusyError(PKMError):
    """Another live run holds the output."""

    exit_status = 75
