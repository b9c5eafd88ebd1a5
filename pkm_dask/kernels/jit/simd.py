"""Explicit SIMD for Numba, whose own vectoriser does not keep several running minima in registers.

A value of type `Lanes` is a vector register of floats. LLVM maps it to any processor's instructions.
The intrinsics can be called from kernels only. Positions count elements of the flattened array.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from pkm_dask.kernels.jit.internals import declare_function, processor_features

_BITS = 512 if "+avx512f" in processor_features() else 256
FLOATS = _BITS // 32
_I32 = ir.IntType(32)
# Callers leave out the first argument of an intrinsic, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic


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


def padded(count: int, dtype: Any) -> int:
    """The count, rounded up to whole vectors of this NumPy type."""
    step = _BITS // (8 * dtype.itemsize)
    return -(-count // step) * step


def _address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())


def _splat(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(vector, vector, _indices([0] * count))


def _load_some(builder: Any, address: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros. No memory beyond them is touched."""
    kind = address.type.pointee
    mask = builder.icmp_signed(
        "<", _indices(range(kind.count)), _splat(builder, builder.trunc(count, _I32), kind.count)
    )
    name = f"llvm.masked.load.v{kind.count}{kind.element.intrinsic_name}.p0"
    signature = ir.FunctionType(kind, [address.type, _I32, mask.type, kind])
    function = declare_function(builder, signature, name)
    return builder.call(function, [address, _I32(1), mask, kind(None)])


def _indices(values: Iterable[int]) -> Any:
    listed = list(values)
    return ir.VectorType(_I32, len(listed))(listed)


def _transposed(builder: Any, vectors: list[Any], unit: int) -> list[Any]:
    """Transpose each square of n vectors by n units of lanes, with log2(n) perfect shuffles."""
    count, half = vectors[0].type.count, len(vectors) // 2
    zips = [
        _indices(
            square + (at + i // 2) * unit + i % 2 * count + lane
            for square in range(0, count, 2 * half * unit)
            for i in range(2 * half)
            for lane in range(unit)
        )
        for at in (0, half)
    ]
    for _ in range(half.bit_length()):
        vectors = [
            builder.shuffle_vector(vectors[r], vectors[r + half], z) for r in range(half) for z in zips
        ]
    return vectors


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
def load_first(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """Up to `count` elements, and then zeros."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _load_some(builder, _address(context, builder, array, *args[:2]), args[2])

    return Lanes(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def load_doubles(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """Up to `count` elements of either float type, as float64, and then zeros."""
    doubles = Lanes(types.float64)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), doubles.count)
        address = builder.bitcast(_address(context, builder, array, *args[:2]), stored.as_pointer())
        values = _load_some(builder, address, args[2])
        return (
            values if array.dtype == types.float64 else builder.fpext(values, context.get_value_type(doubles))
        )

    return doubles(array, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return types.none(array, types.intp, Lanes(array.dtype)), emit


@intrinsic
def add_rounded(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """Add the nearest whole numbers, which must fit, to an array of int32. The sums wrap round."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        floats, whole = args[2].type, ir.VectorType(_I32, value.count)
        name = f"llvm.rint.v{value.count}f{value.dtype.bitwidth}"
        rounded = builder.call(declare_function(builder, ir.FunctionType(floats, [floats]), name), [args[2]])
        address = builder.bitcast(_address(context, builder, array, *args[:2]), whole.as_pointer())
        builder.store(
            builder.add(builder.load(address, align=1), builder.fptosi(rounded, whole)), address, align=1
        )

    return types.none(array, types.intp, value), emit


@intrinsic
def transpose_square(
    typing: Any, X: Any, starts: Any, first: Any, feature: Any, origin: Any, columns: Any
) -> Any:
    """Write ``x - origin`` to `columns`, for a square of rows from `first` and features from `feature`.

    `starts` holds each row's position in X. `origin` and `columns` are padded to whole vectors of features.
    Returns each row's sum of the squares.
    """
    count = Lanes(X.dtype).count

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        offsets, first, feature = context.make_array(starts)(context, builder, args[1]).data, args[2], args[3]
        shift = builder.load(_address(context, builder, origin, args[4], feature), align=1)
        n_features = builder.extract_value(context.make_array(X)(context, builder, args[0]).shape, 1)
        remaining, vectors = builder.sub(n_features, feature), []
        for r in range(count):
            start = builder.load(builder.gep(offsets, [builder.add(first, first.type(r))]))
            address = _address(context, builder, X, args[0], builder.add(start, feature))
            vectors.append(builder.fsub(_load_some(builder, address, remaining), shift))
        # Shuffles are cheapest within 128 bits, so transpose squares of that size, and then their places.
        side = 128 // X.dtype.bitwidth
        for r in range(0, count, side):
            vectors[r : r + side] = _transposed(builder, vectors[r : r + side], 1)
        for r in range(side):
            vectors[r::side] = _transposed(builder, vectors[r::side], side)
        stride = builder.extract_value(context.make_array(columns)(context, builder, args[5]).shape, 1)
        for f, vector in enumerate(vectors):
            position = builder.add(builder.mul(builder.add(feature, feature.type(f)), stride), first)
            builder.store(vector, _address(context, builder, columns, args[5], position), align=1)
        squares = [builder.fmul(vector, vector, flags=["contract"]) for vector in vectors]
        while len(squares) > 1:
            squares = [
                builder.fadd(a, b, flags=["contract"])
                for a, b in zip(squares[::2], squares[1::2], strict=True)
            ]
        return squares[0]

    return Lanes(X.dtype)(X, starts, types.intp, types.intp, origin, columns), emit


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Ask for a cache line. It is harmless past the end of the array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = builder.bitcast(_address(context, builder, array, *args), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        function = declare_function(builder, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])

    return types.none(array, types.intp), emit


@intrinsic
def fill(typing: Any, like: Any, value: Any) -> Any:
    """One number in every lane, in the type of the array `like`."""
    lanes = Lanes(like.dtype)
    return lanes(like, like.dtype), lambda _, builder, __, args: _splat(builder, args[1], lanes.count)


def _folded(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    count = vector.type.count
    while count > 1:
        count //= 2
        low, high = (_indices(range(at, at + count)) for at in (0, count))
        vector = combine(*(builder.shuffle_vector(vector, vector, half) for half in (low, high)))
    return builder.extract_element(vector, _I32(0))


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    return lanes.dtype(lanes), lambda _, builder, __, args: _folded(builder, args[0], builder.fadd)


@intrinsic
def least(typing: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _folded(builder, args[0], lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

    return lanes.dtype(lanes), emit


@intrinsic
def tagged(typing: Any, lanes: Any, first: Any) -> Any:
    """float32 values whose lowest bits are replaced by a count from `first`, which `tag_of` reads back."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        tags = builder.add(
            _indices(range(lanes.count)), _splat(builder, builder.trunc(args[1], _I32), lanes.count)
        )
        bits = builder.and_(builder.bitcast(args[0], tags.type), _indices([-2 * FLOATS] * lanes.count))
        return builder.bitcast(builder.or_(bits, tags), args[0].type)

    return lanes(lanes, types.intp), emit


@intrinsic
def tag_of(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        tag = builder.and_(builder.bitcast(args[0], _I32), _I32(2 * FLOATS - 1))
        return builder.zext(tag, context.get_value_type(types.intp))

    return types.intp(types.float32), emit


@intrinsic
def put_totals(typing: Any, array: Any, position: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Write the totals of four vectors side by side, in a third of the steps of four separate ones."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def halved(left: Any, right: Any, size: int, alone: bool = False) -> Any:
            """Add the two halves of each run of `size` lanes."""
            lanes = range(left.type.count * (1 if alone else 2))
            halves = (_indices(at for at in lanes if at % size // (size // 2) == half) for half in (0, 1))
            return builder.fadd(*(builder.shuffle_vector(left, right, half) for half in halves))

        sums, size = (
            halved(halved(args[2], args[3], a.count), halved(args[4], args[5], a.count), a.count // 2),
            a.count // 4,
        )
        while size > 1:
            sums, size = halved(sums, sums, size, alone=True), size // 2
        builder.store(
            sums,
            builder.bitcast(_address(context, builder, array, *args[:2]), sums.type.as_pointer()),
            align=1,
        )

    return types.none(array, types.intp, a, a, a, a), emit


def _lanewise(operation: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda _, builder, __, args: operation(builder, *args)  # type: ignore[misc, return-value]


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def subtract(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, a, b: builder.fsub(a, b))


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, a, b: builder.fmul(a, b))


@intrinsic
def divide(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, a, b: builder.fdiv(a, b))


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


@intrinsic
def root(typing: Any, a: Any) -> Any:
    def square_root(builder: Any, vector: Any) -> Any:
        kind, name = ir.FunctionType(vector.type, [vector.type]), f"llvm.sqrt.v{a.count}f{a.dtype.bitwidth}"
        return builder.call(declare_function(builder, kind, name), [vector])

    return a(a), _lanewise(square_root)
