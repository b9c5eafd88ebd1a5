"""How rows are cut into blocks. The cut depends on the data's shape, never on the workers."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from pkm_dask.caching import computed_once, fields_only

_MAX_BLOCK_BYTES = 2**25
MAX_CHUNK_BYTES = 2**27
_MIN_BLOCK_ENTRIES = 2**18
_WANTED_BLOCKS = 8
# Labels, bounds, and the temporaries of the last pass.
_BOOKKEEPING_BYTES = 32
_LEAST_ROWS_PER_CLUSTER = 4


def power_of_two_below(value: float) -> int:
    return 2 ** max(int(value).bit_length() - 1, 0)


def rows_to_outweigh_summary(n_clusters: int) -> int:
    """In a smaller block, the K x D summary would cost more than the rows. This allows for rounding down."""
    return 2 * _LEAST_ROWS_PER_CLUSTER * n_clusters - 1


def choose_block_rows(
    n_rows: int, n_features: int, itemsize: int, n_clusters: int, *, soft_bytes: int = 0, chunk_rows: int = 1
) -> int:
    """Large enough to outweigh a task's overhead, small enough to stream through a 1 GiB worker.

    `soft_bytes` is what the solver keeps for each entry of P, if it keeps P.
    """
    row_bytes = n_features * itemsize + n_clusters * soft_bytes + _BOOKKEEPING_BYTES
    worthwhile = _MIN_BLOCK_ENTRIES / (n_features + n_clusters / 8)
    if n_rows <= 2 * worthwhile and n_rows * row_bytes <= _MAX_BLOCK_BYTES:
        return max(n_rows, 1)
    rows = power_of_two_below(
        min(max(n_rows / _WANTED_BLOCKS, 2 * worthwhile), 1.5 * _MAX_BLOCK_BYTES / row_bytes)
    )
    if not soft_bytes:
        rows = max(
            rows,
            power_of_two_below(min(rows_to_outweigh_summary(n_clusters), MAX_CHUNK_BYTES / row_bytes)),
        )
    if chunk_rows <= rows:
        return rows // chunk_rows * chunk_rows
    # Each part of a split chunk decodes all of it, so split only for memory or to feed the workers.
    parts = max(
        math.ceil(chunk_rows * row_bytes / MAX_CHUNK_BYTES), _WANTED_BLOCKS // 2 * chunk_rows // n_rows
    )
    return max(math.ceil(chunk_rows / parts), rows)


@dataclass(frozen=True)
class Layout:
    """Blocks over a table, of shape (rows,), or over a grid whose cells are the rows in C order.

    Each block is both one run of rows and one chunk of the grid, so a task can write its own output.
    """

    shape: tuple[int, ...]
    block_rows: int
    given_sizes: tuple[int, ...] | None = None
    """The uneven blocks of a table that is cut already. No store can be written in these."""

    @computed_once
    def chunks(self) -> tuple[int, ...]:
        return tuple(
            max(1, min(size, self.block_rows // max(1, math.prod(self.shape[axis + 1 :]))))
            for axis, size in enumerate(self.shape)
        )

    @computed_once
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        """The length of every block along each axis, as Dask writes its chunks."""
        if self.given_sizes:
            return (self.given_sizes,)
        return tuple(
            tuple(min(chunk, size - start) for start in range(0, size, chunk))
            for size, chunk in zip(self.shape, self.chunks, strict=True)
        )

    @computed_once
    def regions(self) -> list[tuple[slice, ...]]:
        return list(itertools.product(*([slice(*span) for span in _spans(sizes)] for sizes in self.sizes)))

    def region(self, block: int) -> tuple[slice, ...]:
        """One of the even blocks, without listing them all."""
        region: list[slice] = []
        for size, chunk in zip(self.shape[::-1], self.chunks[::-1], strict=True):
            block, place = divmod(block, -(-size // chunk))
            region.insert(0, slice(place * chunk, min((place + 1) * chunk, size)))
        return tuple(region)

    # Every task that writes gets a copy, which the lists of all blocks would weigh down.
    __getstate__ = fields_only

    @computed_once
    def spans(self) -> list[tuple[int, int]]:
        return _spans(map(math.prod, itertools.product(*self.sizes)))


def _spans(sizes: Iterable[int]) -> list[tuple[int, int]]:
    return list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))
