"""Explicit SIMD for Numba, whose own vectoriser does not keep several running minima in registers.

A value of type `Lanes` is 64 bytes of floats. LLVM splits it to suit the processor, so the code is portable.
Every function here can be called from kernels only. Positions count elements of the flattened array.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_BITS = 512
_I32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = _BITS // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())


def _splat(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, count)([0] * count))


@intrinsic
def width(typing: Any, array: Any) -> Any:
    """How many of the array's elements fit the lanes, as a constant."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Lanes(array.dtype).count)


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def load_doubles(typing: Any, array: Any, position: Any) -> Any:
    """Eight elements of either float type, as float64."""
    doubles = Lanes(types.float64)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), doubles.count)
        address = builder.bitcast(_address(context, builder, array, *args), stored.as_pointer())
        values = builder.load(address, align=1)
        return (
            values if array.dtype == types.float64 else builder.fpext(values, context.get_value_type(doubles))
        )

    return doubles(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return types.none(array, types.intp, Lanes(array.dtype)), emit


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Ask for a cache line. It is harmless past the end of the array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])

    return types.none(array, types.intp), emit


@intrinsic
def fill(typing: Any, like: Any, value: Any) -> Any:
    """One number in every lane, in the type of the array `like`."""
    lanes = Lanes(like.dtype)
    return lanes(like, like.dtype), lambda _, builder, __, args: _splat(builder, args[1], lanes.count)


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        vector, count = args[0], lanes.count
        while count > 1:
            count //= 2
            low, high = (ir.VectorType(_I32, count)(list(range(at, at + count))) for at in (0, count))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in (low, high)))
        return builder.extract_element(vector, _I32(0))

    return lanes.dtype(lanes), emit


def _lanewise(operation: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda _, builder, __, args: operation(builder, *args)  # type: ignore[misc, return-value]


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def subtract(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, a, b: builder.fsub(a, b))


@intrinsic
def add_product(typing: Any, start: Any, a: Any, b: Any) -> Any:
    def fused(builder: Any, start: Any, a: Any, b: Any) -> Any:
        return builder.fadd(start, builder.fmul(a, b, flags=["contract"]), flags=["contract"])

    return a(a, a, a), _lanewise(fused)


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return a(a, a, a, a), _lanewise(choose)
