"""What lies under the types that Arrow wraps around others."""

import pyarrow as pa
import pyarrow.compute as pc


def storage_of(column: pa.Array) -> pa.Array:
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Few of Arrow's functions take the views that Polars and DuckDB write."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(kind) else kind


def decoded(column: pa.Array) -> pa.Array:
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        return decoded(column.dictionary).take(column.indices)
    return column if (kind := _without_views(column.type)) == column.type else column.cast(kind)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null())


def extension_of(field: pa.Field) -> str:
    """Empty if it has none. One whose library is not imported is named only in the metadata."""
    unregistered = (field.metadata or {}).get(b"ARROW:extension:name", b"")
    return str(getattr(field.type, "extension_name", unregistered.decode(errors="replace")))
