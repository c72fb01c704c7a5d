"""Machine-level pieces for kernels: raw pointers, and vectors of eight doubles.

A plain loop over lanes vectorises unreliably and runs at half the speed, so the vectors are LLVM's own. LLVM splits
them on processors with narrower registers. The functions here can be called from kernels only.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from qp.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(count: int) -> Floats:
    """Uninitialised room for `count` vectors, none of which straddles a cache line."""
    room = np.empty((count + 1) * LANES)
    skip = -room.ctypes.data % (8 * LANES) // 8
    return room[skip : skip + count * LANES]


def vectors(*sizes: int) -> list[Floats]:
    """Zero vectors in one allocation, which is large enough for huge pages where each alone would not be.

    Each starts a few cache lines further into a page than the last, so that they do not compete for cache sets.
    """
    starts = np.cumsum([0, *(size + -size % 512 + 3 * LANES for size in sizes)])
    room = np.zeros(starts[-1])
    return [room[start : start + size] for start, size in zip(starts, sizes, strict=False)]


@intrinsic
def raw(context: Any, array: Any) -> Any:
    """A pointer to a contiguous array that the kernel's caller keeps alive. Indexing it skips the test for
    negative indices, which would cost a third of a sparse loop's time and prevent vectorisation."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.is_contig else None


@intrinsic
def shift(context: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""
    return pointer(pointer, types.int64), lambda _, builder, __, arguments: builder.gep(arguments[0], [arguments[1]])


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(pointer, _VECTOR.as_pointer()), [index])


@intrinsic
def load(context: Any, pointer: Any, index: Any) -> Any:
    """Vector number `index` behind a pointer to doubles."""
    return _lanes(pointer, types.int64), lambda _, builder, __, a: builder.load(_address(builder, *a), align=8)


@intrinsic
def store(context: Any, pointer: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, _lanes), build


@intrinsic
def prefetch(context: Any, pointer: Any, index: Any) -> Any:
    """Start fetching vector number `index` from memory. Any address will do, even one outside the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(builder, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        routine = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(routine, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to be read, kept close, and data
        return context.get_dummy_value()

    return types.none(pointer, types.int64), build


@intrinsic
def splat(context: Any, value: Any) -> Any:
    """The same number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
        return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, LANES)([0] * LANES))

    return _lanes(types.float64), build


@intrinsic
def gather(context: Any, pointer: Any, places: Any, index: Any) -> Any:
    """The doubles `pointer[places[8 * index + lane]]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, places, index = arguments
        places = builder.gep(places, [builder.mul(index, index.type(LANES))])
        vector = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            place = builder.load(builder.gep(places, [_INDEX(lane)]))
            vector = builder.insert_element(vector, builder.load(builder.gep(source, [place])), _INDEX(lane))
        return vector

    return _lanes(pointer, places, types.int64), build


@intrinsic
def peak(context: Any, running: Any, value: Any) -> Any:
    """The larger of two doubles, in the form that lets LLVM vectorise a loop. It need not notice a NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        routine = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(double, [double] * 2), "llvm.maxnum.f64"
        )
        return builder.call(routine, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), build


@intrinsic
def tally(context: Any, running: Any, value: Any) -> Any:
    """The sum of two doubles. LLVM may reorder a chain of these to vectorise a loop, and nothing else in it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["reassoc", "nsz", "contract"])

    return types.float64(types.float64, types.float64), build


def _binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def lanewise(context: Any, a: Any, b: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda _, builder, __, arguments: operation(builder, *arguments)

    return lanewise


add = _binary(lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
subtract = _binary(lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
multiply = _binary(lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
divide = _binary(lambda builder, a, b: builder.fdiv(a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def minus_product(context: Any, total: Any, a: Any, b: Any) -> Any:
    """total - a * b, fused where the processor can."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fsub(arguments[0], builder.fmul(*arguments[1:], flags=["contract"]), flags=["contract"])

    return _lanes(_lanes, _lanes, _lanes), build


@intrinsic
def magnitude(context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        negated = builder.fneg(arguments[0])
        return builder.select(builder.fcmp_ordered(">", negated, arguments[0]), negated, arguments[0])

    return _lanes(_lanes), build


@intrinsic
def above_else(context: Any, value: Any, threshold: Any, substitute: Any) -> Any:
    """`substitute` in the lanes where `value` is at most `threshold`, and `value` in the others."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", *arguments[:2]), arguments[2], arguments[0])

    return _lanes(_lanes, _lanes, _lanes), build
