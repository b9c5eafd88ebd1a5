"""How much an input may ask of memory. docs/inputs.md lists these limits."""

from pkm_dask.errors import InputError
from pkm_dask.store.location import Location

LINE_BYTES = 16 << 20
COLUMNS = 200_000
SPARSE_COLUMNS = 1 << 24
CLASSES = 100_000
LOADED_BYTES = 2 << 30
SHEET_CELLS = 50_000_000


def check_columns(file: Location, count: int) -> None:
    if count > COLUMNS:
        raise InputError(
            f"{file} has {count:,} columns, and the limit for a table is {COLUMNS:,}. "
            "Check that each sample is a row, or save the data as .npy or Zarr."
        )


def check_sparse_columns(source: Location | str, count: int) -> None:
    if count > SPARSE_COLUMNS:
        raise InputError(
            f"{source} has {count:,} columns, and the limit for a sparse matrix is {SPARSE_COLUMNS:,}, since "
            "the centres are dense. Drop the empty columns, or hash them into fewer."
        )


def check_classes(count: int) -> None:
    if count > CLASSES:
        raise InputError(
            f"--label has more than {CLASSES:,} distinct values, which is the limit. "
            "If they identify rows, use --id instead."
        )


def check_loaded_size(file: Location, size: int) -> None:
    if size > LOADED_BYTES:
        raise InputError(
            f"{file} must be loaded whole, and unpacks to more than the limit of {LOADED_BYTES >> 20:,} MiB. "
            "Save it as CSV, Parquet, .npy, HDF5 or Zarr, which are streamed."
        )
