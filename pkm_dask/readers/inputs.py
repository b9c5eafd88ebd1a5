"""Open one file with the reader for its format. Each library is imported only when its format is read."""

from dataclasses import replace
from typing import TYPE_CHECKING

from pkm_dask.engine.executor import Run
from pkm_dask.readers.arrays.opening import OpenArray, open_array
from pkm_dask.readers.formats import identify
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import Notes, Outcome
from pkm_dask.readers.selection import select_columns
from pkm_dask.store.dataset_store import read_dataset
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location

if TYPE_CHECKING:
    from pkm_dask.readers.tables.table import Table


def open_file(file: Location, options: ReadOptions, run: Run) -> "OpenArray | Table":
    content = identify(file, options)
    if content.member is not None and options.var is not None and content.member.endswith(options.var):
        options = replace(options, var=None)
    match content.format:
        case "text":
            from pkm_dask.readers.tables.delimited import open_text

            return open_text(content, options)
        case "arff":
            from pkm_dask.readers.tables.arff import open_arff

            return open_arff(content, options)
        case "parquet":
            from pkm_dask.readers.tables.parquet import open_parquet

            return open_parquet(content.unpacked())
        case "excel":
            from pkm_dask.readers.tables.workbook import open_workbook

            return open_workbook(content.unpacked(), options)
        case "zarr" if kind_of(file) is not None:
            stored = Outcome(*read_dataset(file), Notes())
            return OpenArray(select_columns(stored, options, file, run), "in place")
        case _:
            return open_array(content.unpacked(), options, run)
