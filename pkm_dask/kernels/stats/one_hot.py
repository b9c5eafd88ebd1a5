"""A one-hot matrix as a Zstandard frame, written from the labels without ever building the matrix.

The format (RFC 8878) has blocks that repeat one byte and blocks that are stored as they are. So each row
takes a run of zeros and the two bytes of 1.0 that are not zero, whatever the number of clusters.
"""

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.kernels.jit.compile import inlined, loop

_STORED, _RUN = 0, 2
_LONGEST_RUN = 2**17
# The magic number, a flag for a size of eight bytes, and a window of the longest run.
_HEADER = bytes.fromhex("28b52ffd c0 38")
_LAST_BLOCK = bytes([1, 0, 0])


@inlined
def _begin_block(out: Array, at: int, kind: int, size: int) -> int:
    """Put a block's header at position `at`.

    Writes out (bytes,). Returns the position after it.
    """
    header = size << 3 | kind
    out[at], out[at + 1], out[at + 2] = header & 255, header >> 8 & 255, header >> 16
    return at + 3


@loop
def _encode(labels: Array, first: int, width: int, one: Array, size: int, out: Array) -> int:
    """Encode the blocks of a one-hot matrix of `size` bytes, with `width` columns from cluster `first` on.

    labels (n,), one (4 or 8,) with the bytes of 1.0. Writes out (bytes,). Returns how many it used.
    """
    at, done = 0, 0
    for i in range(len(labels) + 1):
        if i < len(labels) and not first <= labels[i] < first + width:
            continue
        end = size if i == len(labels) else (i * width + labels[i] - first + 1) * len(one) - 2
        while done < end:
            length = min(end - done, _LONGEST_RUN)
            at = _begin_block(out, at, _RUN, length)
            out[at], at, done = 0, at + 1, done + length
        if i < len(labels):
            at = _begin_block(out, at, _STORED, 2)
            out[at], out[at + 1], at, done = one[-2], one[-1], at + 2, done + 2
    return at


def one_hot_frame(labels: Array, first: int, shape: tuple[int, int], dtype: np.typing.DTypeLike) -> bytes:
    """The frame of the one-hot columns from cluster `first` on. Rows beyond the labels are zero.

    labels (n,). Writes nothing.
    """
    one = np.ones(1, np.dtype(dtype).newbyteorder("<")).view(np.uint8)
    size = shape[0] * shape[1] * len(one)
    out = np.empty(9 * len(labels) + 4 * (size // _LONGEST_RUN + 1), np.uint8)
    length = _encode(frozen(labels), first, shape[1], one, size, out)
    return b"".join([_HEADER, size.to_bytes(8, "little"), out[:length].data, _LAST_BLOCK])
