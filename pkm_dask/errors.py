"""Failures that users can act on. Each message names the cause and the fix."""


class PKMError(Exception):
    """A failure that the command reports in words, without a traceback."""

    exit_status = 1


class InputError(PKMError, ValueError):
    """The data or the settings cannot be used as given."""

    exit_status = 2


class StartError(InputError):
    """The centres to start from do not suit the input or k."""


class NoSuchColumnError(InputError):
    """A flag names a column that the input does not have."""


class DamagedStoreError(PKMError):
    """A chunk or the metadata of a store that we wrote is missing or corrupt."""

    def __init__(self, fault: str, fix: str = "Restore it from a copy, or make the store again.") -> None:
        super().__init__(fault, fix)
        self.fault, self.place = fault, ""

    @classmethod
    def at(cls, place: object, fault: str) -> "DamagedStoreError":
        error = cls(f"{place} {fault}")
        error.place = str(place)
        return error

    def lies_in(self, folder: object) -> bool:
        return self.place.startswith(f"{folder}/")

    def __str__(self) -> str:
        return ". ".join(self.args)


class ClusterError(PKMError):
    """The Dask cluster cannot do the work, or was lost during it."""


class HangError(ClusterError):
    """A task shows no sign of life. Nothing can stop its thread."""


class StorageError(PKMError):
    """The storage failed in a way that may pass, so the same command is worth another try."""


class RefusedError(PKMError, PermissionError):
    """Remote storage does not let these credentials write or delete."""


class RejectedError(PKMError):
    """A pipeline's checks failed, so nothing was published. Another try would change nothing."""

    exit_status = 3


class OutputBusyError(PKMError):
    """Another live run holds the output."""

    exit_status = 75


def message_of(error: BaseException) -> str:
    return str(error) if isinstance(error, PKMError) else f"{type(error).__name__}: {error}"
