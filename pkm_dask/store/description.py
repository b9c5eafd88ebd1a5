"""What a data set store and a result both record: the columns' types, the images' shape, and the source."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.dataset import Dataset, Source
from pkm_dask.store.location import Location

EXACT_IDS = b"pkm_exact"
"""In the metadata of an id schema, if the stored text tells a null from an empty cell."""


def write_description(dataset: Dataset, location: Location) -> dict[str, Any]:
    """Returns the attributes for the header."""
    attributes = {name: getattr(dataset, name) for name in ("id_schema", "carried_schema", "image_shape")}
    attributes["shows_rows"] = dataset.shows_rows or None
    if source := dataset.source:
        attributes["source"] = {"input": source.input, "read_options": source.read_options}
        attributes["source"] |= {"spelling": source.spelling} if source.spelling else {}
        if len(source.files) > 1:
            for name, values in (("source_file", source.files), ("source_rows", source.counts)):
                StoredArray.save(location / name, np.array(values), dims=("source_file",))
        else:
            attributes["source"] |= {"files": source.files, "counts": source.counts}
    return {name: value for name, value in attributes.items() if value is not None}


def read_schema(text: str) -> Any:
    import pyarrow as pa

    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


def columns_of(name: str | None, schema: str | None) -> tuple[str, ...]:
    """The columns that an id, or the carried text, stands for."""
    return tuple(read_schema(schema).names) if schema else (name,) if name else ()


def version_for(id_schema: str | None) -> int:
    """Before version 3, only an id of several columns could have a further part that spells out odd cells."""
    if id_schema is None:
        return 1
    schema = read_schema(id_schema)
    return 3 if len(schema) == 1 and EXACT_IDS in (schema.metadata or {}) else 1


def read_source(header: Mapping[str, Any], location: Location) -> Source | None:
    if (entry := header.get("source")) is None:
        return None
    files, counts = (
        tuple(entry[key] if key in entry else StoredArray(location / name).read_region().tolist())
        for key, name in (("files", "source_file"), ("counts", "source_rows"))
    )
    return Source(
        entry["input"], entry["read_options"], files, counts, tuple(entry.get("spelling", ())) or None
    )


def read_description(header: Mapping[str, Any], location: Location) -> dict[str, Any]:
    """The fields of a `Dataset`."""
    shape = header.get("image_shape")
    return {
        "id_schema": header.get("id_schema"),
        "carried_schema": header.get("carried_schema"),
        "shows_rows": header.get("shows_rows", False),
        "image_shape": shape and tuple(shape),
        "source": read_source(header, location),
    }
