"""A folder of Parquet files that holds each cluster's rows together, nearest first."""

import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from pkm_dask.jobs.export.files import write_file
from pkm_dask.jobs.export.sorting import cluster_spans, ranked

RANK = "rank"
MOST_FOLDERS = 4096
_CLUSTERS_A_FILE, _MOST_CLUSTERS_A_GROUP = 1024, 128
# Every query reads the footers, which have an entry for each column of each row group.
_LEAST_GROUP_BYTES_A_COLUMN = 2**16
# pandas would make categories of the folders' labels, and integers of the files'.
_LABEL_IN_PANDAS = {"name": "label", "field_name": "label", "pandas_type": "int64", "metadata": None}
_FOR_PANDAS = {
    "index_columns": [],
    "column_indexes": [],
    "columns": [_LABEL_IN_PANDAS | {"numpy_type": "int64[pyarrow]"}],
}


def by_cluster(tables: Iterable[pa.Table], scratch: Path) -> Iterator[pa.Table]:
    """Sorted, with a rank after the margin. Until then that column holds the row's number, to break ties."""

    def numbered() -> Iterator[pa.Table]:
        start = 0
        for table in tables:
            place = table.schema.get_field_index("margin") + 1
            yield table.add_column(place, RANK, pa.array(np.arange(start, start := start + len(table))))

    for table, ranks in ranked(numbered(), "distance", RANK, scratch):
        yield table.set_column(table.schema.get_field_index(RANK), RANK, pa.array(ranks))


def _file_of(label: int, n_clusters: int) -> str:
    if n_clusters <= MOST_FOLDERS:
        return f"label={label}/part-0.parquet"
    if label < 0:
        return "dropped.parquet"
    first, digits = label - label % _CLUSTERS_A_FILE, len(str(n_clusters - 1))
    return f"labels-{first:0{digits}}-{min(first + _CLUSTERS_A_FILE, n_clusters) - 1:0{digits}}.parquet"


def _row_groups(tables: Iterable[pa.Table], n_clusters: int) -> Iterator[tuple[str, pa.Table]]:
    """Each with its file's name. Only small clusters share a group, and only where they share a file."""
    for table in tables:
        labels = np.asarray(table["label"])
        starts, sizes = cluster_spans(labels)
        table = table.drop_columns("label").replace_schema_metadata({"pandas": json.dumps(_FOR_PANDAS)})
        if n_clusters > MOST_FOLDERS:
            least = max(1, _LEAST_GROUP_BYTES_A_COLUMN * table.num_columns * len(table) // table.nbytes)
            ranges = np.stack([starts // least, labels[starts] // _MOST_CLUSTERS_A_GROUP])
            starts = starts[np.diff(ranges, prepend=-1).any(axis=0) | (sizes >= least)]
            # In the place and the type that DuckDB gives a label from a folder's name.
            table = table.append_column("label", pa.array(labels, pa.int64()))
        for start, stop in itertools.pairwise([*starts, len(table)]):
            yield _file_of(int(labels[start]), n_clusters), table.slice(start, stop - start)


def write_clusters(tables: Iterable[pa.Table], n_clusters: int, folder: Path) -> None:
    """The tables are sorted by label."""
    for name, groups in itertools.groupby(_row_groups(tables, n_clusters), key=lambda group: group[0]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_file((table for _, table in groups), folder / name)
