"""Numba builds ``min`` and ``max`` as whole programs. The kernels of a first fit use these instead."""

from typing import Any

from pkm_dask.kernels.jit.compile import inlined


@inlined
def lesser(a: Any, b: Any) -> Any:
    """The smaller of two numbers."""
    return b if b < a else a


@inlined
def greater(a: Any, b: Any) -> Any:
    """The larger of two numbers."""
    return b if b > a else a
