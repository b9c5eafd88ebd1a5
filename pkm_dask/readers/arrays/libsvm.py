"""LIBSVM text. Its width is known only at its end, so the parsed blocks wait in temporary files."""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_svmlight_file

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.libsvm_parts import PartOptions
from pkm_dask.readers.arrays.raw import RawCells
from pkm_dask.readers.arrays.sparse import streamed_sparse
from pkm_dask.readers.arrays.variable import Cells, Variable
from pkm_dask.readers.content import Content, Spool
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.lines import Block, TextFile
from pkm_dask.store.arrays import Region
from pkm_dask.store.location import Location

_TYPES = {"indptr": "int64", "indices": "int64", "data": "float64", "label": "float64"}
_SEVERAL_LABELS = re.compile(rb"(?m)^(?:[^\s#:,]+,|[ \t]+[0-9]+:)")


@dataclass(frozen=True)
class _CountedFromZero:
    indices: Cells
    first: int

    def read(self, region: Region) -> NDArray[Any]:
        return self.indices.read(region) - self.first


def _parse(block: Block, file: Location) -> tuple[Any, NDArray[np.float64]]:
    """The rows and their labels, which are NaN if a row may have several."""
    has_several = b"," in block.data or b"\n " in block.data or block.data[:1] == b" "
    has_several = has_several and bool(_SEVERAL_LABELS.search(block.data))
    try:
        rows, labels = load_svmlight_file(io.BytesIO(block.data), zero_based=True, multilabel=has_several)
    except (ValueError, OverflowError, IndexError) as error:
        if block.n_lines > 1:
            for half in block.cut(block.start_of(block.first_line + block.n_lines // 2)):
                _parse(half, file)
        raise InputError(
            f"{file}, line {block.first_line} is not a label and then index:value pairs in rising order "
            f"({error}). Correct it; if the file is not LIBSVM, give --format."
        ) from None
    return rows, np.full(rows.shape[0], np.nan) if has_several else labels


def _pieces(text: TextFile) -> Iterator[dict[str, NDArray[Any]]]:
    n_entries = 0
    yield {"indptr": np.zeros(1)}
    for block in text.blocks():
        rows, labels = _parse(block, text.file)
        starts = rows.indptr[1:].astype(np.int64) + n_entries
        yield {"indptr": starts, "indices": rows.indices, "data": rows.data, "label": labels}
        n_entries += len(rows.data)


def open_libsvm(content: Content, options: ReadOptions) -> Container:
    file, notes = content.file, Notes(["LIBSVM"])
    spools = {name: Spool(content.scratch) for name in _TYPES}
    sizes, classes = dict.fromkeys(_TYPES, 0), np.empty(0)
    # A file need not use the first or the last feature of a model.
    known = [int(name) for name in options.features or () if name.isdecimal()]
    shared = options if isinstance(options, PartOptions) else PartOptions()
    first, last = min([shared.indices[0], *known]), max([shared.indices[1], *known])
    with ExitStack() as stack:
        writers = {name: stack.enter_context(spool.open("wb")) for name, spool in spools.items()}
        for piece in _pieces(TextFile(content, options, notes, always_ends_lines=True)):
            for name, values in piece.items():
                writers[name].write(values.astype(_TYPES[name], copy=False).data)
                sizes[name] += len(values)
            if len(indices := piece.get("indices", ())):
                first, last = min(first, int(np.min(indices))), max(last, int(np.max(indices)))
                limits.check_array_columns(file, last)
            if len(classes) <= limits.CLASSES:
                classes = np.union1d(classes, piece.get("label", ()))
    if last < 0 or not sizes["label"]:
        raise NoRowsError(f"{file} has no rows or no features.")

    def vector(name: str) -> Variable:
        spooled, dtype = (
            replace(content, decompress=None, member=None, spool=spools[name]),
            np.dtype(_TYPES[name]),
        )
        cells: Cells = RawCells(spooled, 0, (sizes[name],), dtype)
        cells = _CountedFromZero(cells, first) if name == "indices" else cells
        return Variable(name, cells, (sizes[name],), dtype, "copy here")

    matrix = streamed_sparse("matrix", (sizes["label"], last + 1 - first), vector, file)
    variables = [
        replace(matrix, coordinates={1: "index"}),
        Variable.loaded("index", np.arange(first, last + 1)),
    ]
    are_classes = len(classes) <= limits.CLASSES and np.array_equal(classes, np.round(classes))
    are_classes &= shared.has_classes
    container = Container(
        file, [*variables, vector("label")], {"var": "matrix", **({"label": "label"} if are_classes else {})}
    )
    container.notes, container.is_open_ended = notes, True
    if not are_classes and options.label is None:
        notes.left_out["label"] = "not classes"
    return container
