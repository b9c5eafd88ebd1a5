"""Powers of whole vectors. The system's own take one number at a time, and many times as long."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.compile import inlined

# For each float's width: the bits of its fraction, its exponent's bias, and the terms of the two series.
_FORMATS = {32: (23, 127, 5, 8), 64: (52, 1023, 11, 14)}
_MOST_WHOLE = 64


def _constant(kind: Any, value: float) -> Any:
    return kind([value] * kind.count)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(value, x, flags=["contract"])
        value = builder.fadd(product, _constant(x.type, coefficient), flags=["contract"])
    return value


@v.intrinsic
def _log2(typing: Any, lanes: Any) -> Any:
    """Of positive, normal numbers. Each is 2^e f with f near 1, and log f = 2 atanh((f - 1) / (f + 1))."""
    shift, bias, n_terms, _ = _FORMATS[lanes.dtype.bitwidth]

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        floats, whole = args[0].type, ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
        bits, places = builder.bitcast(args[0], whole), _constant(whole, shift)
        root_half = _constant(whole, ((bias - 1) << shift) + int((math.sqrt(2) - 1) * 2**shift))
        exponent = builder.ashr(builder.sub(bits, root_half), places)
        near, one = (
            builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), floats),
            _constant(floats, 1),
        )
        t = builder.fdiv(builder.fsub(near, one), builder.fadd(near, one))
        series = _polynomial(
            builder, builder.fmul(t, t), [2 / math.log(2) / (2 * n + 1) for n in range(n_terms)]
        )
        small = builder.trunc(exponent, ir.VectorType(ir.IntType(32), lanes.count))
        return builder.fadd(builder.sitofp(small, floats), builder.fmul(t, series))

    return lanes(lanes), emit


@v.intrinsic
def _exp2(typing: Any, lanes: Any) -> Any:
    """Where the result is a normal number."""
    shift, _, _, n_terms = _FORMATS[lanes.dtype.bitwidth]

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        floats, whole = args[0].type, ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
        # Adding this rounds to a whole number, and leaves that in the lowest bits.
        magic = _constant(floats, 1.5 * 2**shift)
        rounded = builder.fadd(args[0], magic)
        rest = builder.fsub(args[0], builder.fsub(rounded, magic))
        series = _polynomial(builder, rest, [math.log(2) ** n / math.factorial(n) for n in range(n_terms)])
        exponent = builder.shl(builder.bitcast(rounded, whole), _constant(whole, shift))
        return builder.bitcast(builder.add(builder.bitcast(series, whole), exponent), floats)

    return lanes(lanes), emit


def as_whole(exponent: float) -> int:
    """The exponent, if it is a small whole number but for rounding. Otherwise zero."""
    nearest = round(exponent)
    return nearest if nearest <= _MOST_WHOLE and math.isclose(exponent, nearest, rel_tol=1e-14) else 0


@inlined
def power(like: Array, base: Any, exponent: float, whole: int) -> Any:
    """Raise each lane to a power. The base and the result must be positive, normal numbers.

    like (any shape) gives the type. `whole` is `as_whole(exponent)`. Writes nothing.
    """
    if not whole:
        return _exp2(v.multiply(_log2(base), v.fill(like, exponent)))
    result = base if whole & 1 else v.fill(like, 1)
    while whole > 1:
        base, whole = v.multiply(base, base), whole >> 1
        if whole & 1:
            result = v.multiply(result, base)
    return result
