"""Choose what to write by the options and the output's name."""

from typing import Any

import numpy as np
import pyarrow as pa

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice, ignore
from pkm_dask.jobs.export.files import CENTER_KEYS, check_table_output, write_tables
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.jobs.export.rows import row_tables, source_files
from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.columns import distinct_names
from pkm_dask.solvers.model import Model
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.workspace import refuse_overlap

_PLAIN = ExportOptions()


def _centers(result: Result) -> pa.Table:
    centers = result.array("centers")
    sizes = result.array("cluster_size") if "cluster_size" in result else pa.nulls(len(centers), pa.int64())
    names = distinct_names([*CENTER_KEYS, *result.feature_names])
    return pa.table(
        [np.arange(len(centers), dtype=np.int32), sizes, *np.ascontiguousarray(centers.T)], names=names
    )


def _write_rows(result: Result, target: Location, options: ExportOptions) -> None:
    added = [source_files(result)] if options.source else []
    if not options.columns:
        write_tables(row_tables(result, added, options.memberships), target)
        return
    from pkm_dask.jobs.export.joining import InputColumns
    from pkm_dask.readers.rereading import WiderTypeError

    columns = InputColumns(result, options.columns, options.input)
    refuse_overlap(target, columns.reader.files)
    while True:
        try:
            write_tables(row_tables(result, [*added, columns.by_block()], options.memberships), target)
        except WiderTypeError:
            continue
        return


def run_export(
    path: str, output: str, options: ExportOptions = _PLAIN, listener: Listener = ignore
) -> dict[str, Any]:
    result, target, geotiff = Result.open(Location.of(path)), Location.of(output), FORMATS["geotiff"]
    if target.name.lower().endswith(geotiff.suffixes):
        if options != _PLAIN:
            raise InputError("A GeoTIFF holds only the labels. Leave out the other flags, or export a table.")
        refuse_overlap(target, [result.location])
        # It names the extra if rasterio is absent.
        geotiff.load_reader()
        from pkm_dask.jobs.export.raster import write_raster

        write_raster(result, target, listener)
    else:
        check_table_output(target, [result.location], of_centers=options.centers)
        if options.centers:
            write_tables([table := _centers(result)], target)
            return {"output": str(target), "n_clusters": len(table)}
        _write_rows(result, target, options)
    if options.memberships and result.attributes.get("converged", True) and not Model.load(result).is_soft:
        listener(Notice("PKM's memberships are 0 or 1. For fuzzy ones, fit with --solver fcm."))
    return {"output": str(target), "n_samples": result.layout.spans[-1][1]}
