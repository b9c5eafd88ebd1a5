"""Matrix Market, which SciPy loads whole."""

import io
import math
from collections.abc import Iterator
from typing import Any

import scipy.io
import scipy.sparse

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.genes import has_genes_in_rows
from pkm_dask.readers.arrays.sparse import loaded_sparse
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import Notes
from pkm_dask.readers.tables.delimited import from_line, head_lines
from pkm_dask.readers.tables.lines import TextFile

_WHOLE = b"0123456789+- \t\n"
_REAL = _WHOLE + b".eEnNaAiIfFtTyY"
_ENTRY_BYTES = 16
# Rows and columns cost memory even if they are empty.
_UNQUESTIONED_ROWS, _MOST_ROWS_AN_ENTRY = 1 << 22, 100


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _checked(text: TextFile, header: bytes, first_line: int, allowed: bytes) -> Iterator[bytes]:
    """SciPy reads a number up to its first odd character, so it would take 1,5 for 1."""
    yield header
    for block in from_line(text.blocks(), first_line):
        if odd := block.data.translate(None, allowed):
            line = block.first_line + block.data.count(b"\n", 0, block.data.index(odd[:1]))
            raise InputError(
                f"{text.file}, line {line} is not the numbers that its banner states. Correct it."
            )
        yield block.data


def _unpacked_size(content: Content) -> int:
    is_packed = content.decompress or content.member
    return sum(map(len, content.pieces(1 << 22, "an archive"))) if is_packed else content.size


def open_matrix_market(content: Content, options: ReadOptions) -> Container:
    file, notes = content.file, Notes(["Matrix Market"])
    text = TextFile(content, options, notes, always_ends_lines=True)
    lines = [line.strip() for line in head_lines(text.blocks())]
    with reading(file, "Matrix Market"):
        sizes = next((at for at, line in enumerate(lines) if line and not line.startswith("%")), None)
        if sizes is None:
            raise ValueError("it has no line of sizes")
        header = f"{next(filter(None, lines))}\n{lines[sizes]}\n".encode()
        n_rows, n_columns, n_entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(header))
        if field == "complex":
            raise InputError(
                f"{file} holds complex numbers, not real ones. Save their parts or their moduli."
            )
        is_sparse = layout == "coordinate"
        limits.check_loaded_size(
            file, _ENTRY_BYTES * n_entries if is_sparse else 8 * math.prod((n_rows, n_columns))
        )
        if max(n_rows, n_columns) > max(_UNQUESTIONED_ROWS, _MOST_ROWS_AN_ENTRY * n_entries):
            raise InputError(
                f"{file} claims {n_rows:,} x {n_columns:,} for only {n_entries:,} entries, and empty rows "
                "and columns take memory too. Save it without them."
            )
        # SciPy allocates what is claimed. An entry takes at least a byte, even in a symmetric matrix.
        if n_entries > _UNQUESTIONED_ROWS and n_entries > _unpacked_size(content):
            raise ValueError(f"it is too short for the {n_entries:,} entries that it claims")
        pieces = _checked(text, header, sizes + 2, _REAL if field in ("real", "double") else _WHOLE)
        matrix = scipy.io.mmread(io.BufferedReader(_Stream(pieces), 1 << 20), spmatrix=False)
        name = "matrix"
        container = Container(
            file, [loaded_sparse(name, matrix, file) if is_sparse else Variable.loaded(name, matrix)]
        )
    container.notes = notes
    if options.feature_dim is None and has_genes_in_rows(content, lines[:sizes], (n_rows, n_columns)):
        container.by_gene = {name}
    return container
