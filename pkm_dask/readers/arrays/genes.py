"""Single-cell counts, which most tools write with a row for each gene and a column for each cell."""

import itertools
import os
import re
from collections.abc import Sequence
from contextlib import suppress

from pkm_dask.errors import InputError
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.folders.companions import GENE_LIST
from pkm_dask.readers.formats import decompressed
from pkm_dask.readers.outcome import Outcome

TRANSPOSE = "To cluster cells, give --feature-dim 0."
_CELL_RANGER = re.compile(r"(?i)cell ?ranger|metadata_json.*software_version")
_BARCODE = re.compile(r"(?<![A-Za-z])[ACGT]{12,}(?![A-Za-z])")
_OF_CELLS = re.compile(r"(?i)(barcodes|cells|mtx_cols)(\.\w+){0,2}$")
_LISTS_TRIED, _NAMES_TRIED = 3, 50


def rows_are_genes(what: object, fix: str = TRANSPOSE) -> str:
    return f"{what} has a row for each gene, and a column for each cell. {fix}"


def _lists_beside(content: Content) -> list[str]:
    """Those whose names are most like the matrix's come first."""
    own = content.own_name
    if (names := content.names_beside()) is None:
        prefix = re.sub(r"(matrix)?\.mtx.*", "", own)
        prefixes = [prefix] if "matrix.mtx" in own else [f"{prefix}_", f"{prefix}.", ""]
        endings = itertools.product(prefixes, ("barcodes", "features", "genes"), (".tsv.gz", ".tsv"))
        names = [name for name in map("".join, endings) if content.beside(name)]
    lists = filter(GENE_LIST.fullmatch, names)
    return sorted(lists, key=lambda name: -len(os.path.commonprefix([name, own])))[:_LISTS_TRIED]  # noqa: RUF071


def _n_lines(content: Content) -> int:
    with reading(content.file):
        pieces = decompressed(content, content.head()).pieces(1 << 20, "text")
    return sum(piece.count(b"\n") for piece in pieces)


def has_genes_in_rows(content: Content, comments: Sequence[str], shape: tuple[int, int]) -> bool:
    """For Matrix Market. Some tools do write a row for each cell, so the lists beside it are counted."""
    for name in _lists_beside(content):
        with suppress(InputError):
            if other := content.beside(name):
                # A list may have a header, or lack its last line end.
                n_lines = _n_lines(other)
                as_genes, as_cells = (abs(n_lines - size) for size in shape)
                if min(as_genes, as_cells) <= 1:
                    return as_cells <= as_genes if _OF_CELLS.search(name) else as_genes <= as_cells
    return any(map(_CELL_RANGER.search, comments))


def warn_of_barcodes(outcome: Outcome, source: object, is_table: bool) -> None:
    """In any format, features that are named by barcodes are cells."""
    names = outcome.dataset.feature_names[:_NAMES_TRIED]
    if len(names) > 1 and all(map(_BARCODE.search, names)):
        fix = "To cluster cells, save it transposed." if is_table else TRANSPOSE
        outcome.notes.warn(rows_are_genes(source, fix))
