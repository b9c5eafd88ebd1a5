"""Know the table formats whose folders keep removed rows, so that their files are never read as they lie."""

import re
from collections.abc import Collection, Mapping

from pkm_dask.errors import InputError
from pkm_dask.store.location import Location

DELTA_LOG = "_delta_log"
# A path that only such a table has in its folder.
_MARKS = {
    "an Apache Iceberg table": r"metadata/[^/]*\.metadata\.json(\.gz)?$",
    "an Apache Hudi table": r"\.hoodie(/|_partition_metadata)",
    "an Apache Paimon table": r"snapshot/snapshot-\d+$",
    "a Lance data set": r"_versions/[^/]*\.manifest$",
    "a Hive ACID table": r"(base_\d{7,}|(delete_)?delta_\d{7,}_\d{7,}(_\d{4})?)(_v\d+)?/"
    r"(bucket_\d+|\d{6}_\d|_orc_acid_version)",
    "a DuckLake table": r"ducklake-[0-9a-f-]{36}(-delete)?\.parquet$",
    "the output of a Spark stream": r"_spark_metadata/",
    "a TileDB array": r"__fragments/",
}
_TELLING_FOLDER = re.compile(r"metadata|snapshot|_versions|(base|delta|delete_delta)_\d{7}.*")
# Between a table's folder and its files.
INNER_FOLDER = re.compile(r".+=.*|data|bucket-\d+|(base|delta)_\d{7}.*")


def refuse_table_formats(place: Location, paths: Collection[str]) -> None:
    """The paths are those within a folder or an archive."""
    lines = "\n".join(paths)
    for title, mark in _MARKS.items():
        if re.search(f"(?m)(^|/){mark}", lines):
            raise InputError(
                f"{place} holds {title}, whose files may include rows that were removed or never committed. "
                "Export its current rows to Parquet with its own tools, and give those files."
            )


def is_delta_table(folder: Location, entries: Mapping[str, bool]) -> bool:
    """Refuses a table of any other format."""
    if entries.get(DELTA_LOG):
        return True
    paths = [name + "/" * is_folder for name, is_folder in entries.items()]
    for name in filter(_TELLING_FOLDER.fullmatch, entries):
        paths += [f"{name}/{child}" for child in (folder / name).entries()]
    refuse_table_formats(folder, paths)
    return False
