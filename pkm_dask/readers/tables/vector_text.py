"""Vectors that were saved as text, such as "[0.1, 0.2]"."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.errors import InputError

LEAST_BARE_LENGTH = 8
_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|nan|NaN|inf)"
_ENTRY = rf"(?:{_NUMBER}|np\.[a-z]+[0-9]+\({_NUMBER}\))"
_OPENING = r"(?:(?:array|tensor|DenseVector|WrappedArray)\(|c\b)?[\[({]*\s*"
_CLOSING = r"\s*[\])}]*(?:,\s*dtype=[\w.]+\))?"
# One kind of separator throughout, or a decimal comma could pass for one.
_ENTRIES = "|".join(rf"{_ENTRY}(?:{between}{_ENTRY})+" for between in (r"\s*,\s*", r"\s+", r"\s*;\s*", r"\|"))
_VECTOR = rf"{_OPENING}(?:{_ENTRIES}){_CLOSING}"
_DECORATION = r"^(?:array|tensor|DenseVector|WrappedArray|c)|np\.[a-z]+[0-9]+|dtype=[\w.]+"
_AS_SPACES = bytes.maketrans(b"[](){},;|", b" " * 9)
_START = re.compile(rf"{_OPENING}{_ENTRY}[\s,;|]")


def vector_length(cell: str) -> int:
    """0 if it is no vector. Without brackets it takes many numbers to be one."""
    # An interval such as (0, 10] is a category.
    if (
        cell[:1] + cell[-1:] in ("(]", "[)")
        or not _START.match(cell)
        or not _are_vectors(pa.array([cell], pa.string()))[0]
    ):
        return 0
    length = len(re.sub(_DECORATION, "", cell).encode().translate(_AS_SPACES).split())
    is_open, is_closed = not re.match(_ENTRY, cell), cell[-1] in "])}"
    return length if is_open == is_closed and (is_closed or length >= LEAST_BARE_LENGTH) else 0


def _are_vectors(cells: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(cells, f"^{_VECTOR}$"))


def parse_vectors(
    cells: pa.Array, length: int, marks: Collection[str], where: Callable[[int], str]
) -> NDArray[np.float64]:
    """A missing cell is a row of NaN."""
    cells = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
    is_present = ~np.asarray(pc.is_in(cells, pa.array(marks, pa.string())))
    cells = cells.filter(is_present)
    is_closed = np.asarray(pc.is_in(pc.utf8_slice_codeunits(cells, -1), pa.array(list("])}"))))
    is_open = ~np.asarray(pc.match_substring_regex(cells, f"^{_NUMBER}"))
    texts = pc.replace_substring_regex(cells, _DECORATION, "").cast(pa.binary()).to_pylist()
    spaced = pa.array([text.translate(_AS_SPACES).strip() for text in texts], pa.string())
    entries = pc.ascii_split_whitespace(spaced)
    fits = (
        _are_vectors(cells) & (is_open == is_closed) & (np.asarray(pc.list_value_length(entries)) == length)
    )
    if not fits.all():
        cell, row = cells[int(fits.argmin())].as_py(), int(np.flatnonzero(is_present)[fits.argmin()])
        raise InputError(
            f"{where(row)}: {cell[:40]!r} is not a vector of "
            f"{length} numbers like the others. Correct it, or leave the column out with --drop."
        )
    matrix = np.full((len(is_present), length), np.nan)
    matrix[is_present] = pc.list_flatten(entries).cast(pa.float64()).to_numpy().reshape(-1, length)
    return matrix
