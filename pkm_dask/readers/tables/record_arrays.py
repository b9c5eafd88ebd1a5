"""An array of records, as a table."""

import math
from collections.abc import Generator, Sequence
from typing import Any

import pyarrow as pa

from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.variable import Variable, as_native
from pkm_dask.readers.files import reading
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import typed_table


def table_of_records(container: Container, variable: Variable) -> Table:
    def column(values: Any) -> Any:
        values = as_native(values)
        if values.ndim == 1:
            return pa.array(values)
        return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), math.prod(values.shape[1:]))

    def scan(n_rows: int, fields: Sequence[str] | None) -> Generator[Any, None, None]:
        for start in range(0, variable.size, n_rows):
            records = variable.cells.read((slice(start, min(start + n_rows, variable.size)),))
            with reading(container.file, "an array of records"):
                batch = pa.record_batch(
                    {name: column(records[name]) for name in fields or records.dtype.names or ()}
                )
            yield batch

    schema = next(scan(1, None)).schema
    table = typed_table(container.file, schema, variable.size, scan, f"records {variable}")
    table.notes.warnings.extend(container.notes.warnings)
    return table
