"""What lies under the types that Arrow wraps around others."""

import pyarrow as pa


def storage_of(column: pa.Array) -> pa.Array:
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def decoded(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def extension_of(field: pa.Field) -> str:
    """Empty if it has none. One whose library is not imported is named only in the metadata."""
    unregistered = (field.metadata or {}).get(b"ARROW:extension:name", b"")
    return str(getattr(field.type, "extension_name", unregistered.decode(errors="replace")))
