"""Choose what to write by the options and the output's name."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice, ignore
from pkm_dask.jobs.export.files import (
    CENTER_KEYS,
    MEASURES,
    check_table_length,
    check_table_output,
    is_parquet,
    is_table,
    is_workbook,
    write_draft,
    write_tables,
)
from pkm_dask.jobs.export.grouped import RANK, by_cluster, write_clusters
from pkm_dask.jobs.export.joining import InputColumns
from pkm_dask.jobs.export.memberships import Memberships
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.jobs.export.rows import BlockColumns, row_tables, source_files
from pkm_dask.jobs.export.selection import Selection
from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.files import warn_if_among_input
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rereading import WiderTypeError
from pkm_dask.solvers.model import Model
from pkm_dask.store.description import read_source
from pkm_dask.store.files import replacing_file
from pkm_dask.store.folders import replacing_folder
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


def _tables(
    result: Result,
    added: Sequence[BlockColumns],
    options: ExportOptions,
    selection: Selection | None,
    memberships: Memberships | None,
    scratch: Path,
    reread: Collection[str],
) -> Iterator[pa.Table]:
    # SQL ignores case, so a query by cluster would take an input's "Label" for ours.
    queried = [*MEASURES, RANK] if options.by_cluster else []

    def in_input_order() -> Iterator[pa.Table]:
        for block, whole in enumerate(
            row_tables(result, added, memberships.names if memberships else (), queried, reread)
        ):
            kept = selection.kept(block) if selection else slice(None)
            if len(table := whole.take(kept) if selection else whole):
                yield from memberships.added_to(table, block, kept) if memberships else [table]

    tables = by_cluster(in_input_order(), scratch) if options.by_cluster else in_input_order()
    return map(memberships.spread, tables) if memberships else tables


def write_rows(result: Result, target: Location, options: ExportOptions) -> int:
    """Returns how many."""
    added, columns = [source_files(result)] if options.source else [], None
    if options.rereads:
        # In a sheet, a second column of the same ids would only be in the way.
        columns = InputColumns(result, options, repeats_ids=not is_workbook(target))
        refuse_overlap(target, columns.reader.files)
    reread = columns.names if columns and "carried" in result else ()
    while True:
        # A column's type can widen only twice.
        with (
            suppress(WiderTypeError),
            (replacing_folder if options.by_cluster else replacing_file)(target) as draft,
        ):
            selection = Selection(result, options, draft.parent) if options.selects else None
            n_rows = selection.n_rows if selection else result.layout.spans[-1][1]
            check_table_length(target, n_rows)
            memberships = Memberships(result, draft.parent) if options.memberships else None
            if memberships and is_parquet(target) and not options.by_cluster:
                memberships.require_room_for_footer(n_rows)
            joined = [*added, columns.by_block()] if columns else added
            tables = _tables(result, joined, options, selection, memberships, draft.parent, reread)
            if options.by_cluster:
                write_clusters(tables, result.attributes["n_clusters"], draft)
            else:
                write_draft(tables, draft, target)
            return n_rows


def _check_output(result: Result, target: Location, options: ExportOptions) -> None:
    if is_table(target) and not is_parquet(target) and (options.by_cluster or options.vectors):
        flag, fix = (
            ("--by-cluster", "Name a folder")
            if options.by_cluster
            else ("--vectors", "End the name with .parquet")
        )
        raise InputError(f"{flag} writes Parquet, not {'xlsx' if is_workbook(target) else 'CSV'}. {fix}.")
    if options.by_cluster:
        # Within the input's folder, the next fit would take these files for more rows.
        source = read_source(result.attributes, result.location)
        refuse_overlap(target, [result.location, *([Location.of(source.input)] if source else [])])
    else:
        check_table_output(target, [result.location], of_centers=options.centers)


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
        counts = {"n_samples": result.layout.spans[-1][1]}
    else:
        _check_output(result, target, options)
        if options.centers:
            write_tables([table := _centers(result)], target)
            counts = {"n_clusters": len(table)}
        else:
            counts = {"n_samples": write_rows(result, target, options)}
    if source := read_source(result.attributes, result.location):
        warn_if_among_input(target, source.input, ReadOptions.stored_in(source.read_options), listener)
    if options.memberships and result.attributes.get("converged", True) and not Model.load(result).is_soft:
        listener(Notice("PKM's memberships are 0 or 1. For fuzzy ones, fit with --solver fcm."))
    return {"output": str(target), **counts}
