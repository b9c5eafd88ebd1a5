"""The moments of blocks. Taking them also checks every value."""

from pkm_dask.core.moments import Moments
from pkm_dask.engine.blocks import Block, refuse_worst_value
from pkm_dask.errors import InputError
from pkm_dask.kernels.stats.moments import moments_of


def block_moments(block: Block) -> Moments:
    moments = moments_of(block.rows, block.weights)
    if not moments.total_scatter < 1e290:
        refuse_worst_value(block)
    return moments


def require_weighted_rows(moments: Moments) -> None:
    if moments.n_rows == 0:
        raise InputError(
            "Every row has a missing value or, under the cosine metric, no direction. "
            "Leave out the column that is empty."
        )
    if moments.mass == 0:
        raise InputError("Every weight is zero. At least one row needs a weight above zero.")
