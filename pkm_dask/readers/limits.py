"""How much an input may ask of memory. docs/reference/inputs.md lists these limits."""

from pkm_dask.errors import InputError
from pkm_dask.store.location import Location

LINE_BYTES = 16 << 20
COLUMNS = 200_000
ARRAY_COLUMNS = 1 << 24
CLASSES = LEVELS = 100_000
LOADED_BYTES = 2 << 30
IMAGE_PIXELS = 1 << 26
IMAGE_BYTES = 1 << 28
IMAGE_FEATURES = 1 << 20
SHEET_CELLS = 50_000_000
_UNQUESTIONED_BYTES, _MOST_COMPRESSION = 1 << 30, 20_000


def check_claim(file: Location, what: object, claimed: int, stored: int) -> None:
    """A header can state any size, and cells that were never written would read as a fill value."""
    if claimed > max(_UNQUESTIONED_BYTES, _MOST_COMPRESSION * stored):
        raise InputError(
            f"{file} has {stored:,} bytes, but claims {claimed:,} for {what}, which is over the limit of "
            f"{_MOST_COMPRESSION:,} times as many. Check that its cells were written, or compress it less."
        )


def check_columns(file: Location, count: int) -> None:
    if count > COLUMNS:
        raise InputError(
            f"{file} has {count:,} columns, and the limit for a table is {COLUMNS:,}. "
            "Check that each sample is a row, or save the data as .npy or Zarr."
        )


def check_array_columns(source: Location | str, count: int) -> None:
    if count > ARRAY_COLUMNS:
        raise InputError(
            f"{source} has {count:,} columns, and the limit for an array is {ARRAY_COLUMNS:,}, since "
            "the centres are dense. Drop the empty columns, or hash them into fewer."
        )


def check_classes(count: int) -> None:
    if count > CLASSES:
        raise InputError(
            f"--label has more than {CLASSES:,} distinct values, which is the limit. "
            "If they identify rows, use --id instead."
        )


def too_many_levels(name: str) -> InputError:
    return InputError(
        f"Column {name} has too many distinct values for a category: the limit is {LEVELS:,}, or 16 million "
        "characters. Leave it out of the categorical columns, or group its values first."
    )


def check_loaded_size(file: Location, size: int) -> None:
    if size > LOADED_BYTES:
        raise InputError(
            f"{file} must be loaded whole, and unpacks to more than the limit of {LOADED_BYTES >> 20:,} MiB. "
            "Save it as CSV, Parquet, .npy, HDF5 or Zarr, which are streamed."
        )
