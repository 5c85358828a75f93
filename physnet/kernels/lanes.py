"""A SIMD value for Numba, so that one kernel serves one network or eight at once.

`load(a, i)` gives a float if `a` has shape `(n,)`, and eight lanes if it has shape `(n, 8)`. Arithmetic
takes either, or one of each. LLVM maps the lanes onto whatever vector registers the CPU has; left to
itself, it does not vectorise plain loops over them. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from physnet.kernels.jit import inlined

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Index = NDArray[np.uint32]  # Unsigned, so that Numba does not test each index for wrap-around.

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="physnet.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def padded(count: int) -> int:
    """`count`, rounded up to whole strips."""
    return -(-count // WIDTH) * WIDTH


def as_index(values: Any) -> Index:
    return np.ascontiguousarray(values, np.uint32)


def by_lane(values: Floats) -> Floats:
    """A view with a last axis of lanes, even if there is one lane."""
    return values[:, None] if values.ndim == 1 else values


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + WIDTH)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _coerce(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind is _LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    if wanted is not _LANES:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    array, position = signature.args[:2]
    data = context.make_array(array)(context, builder, args[0]).data
    index = context.cast(builder, args[1], position, types.intp)
    if array.ndim == 2:
        index = builder.mul(index, index.type(WIDTH))
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _accessors(always_wide: bool) -> tuple[Any, Any]:
    def element(array: Any) -> Any:
        if array.layout != "C" or array.dtype != types.float64:
            raise TypeError("Kernels take C-contiguous float64 arrays.")
        return _LANES if always_wide or array.ndim == 2 else types.float64

    @intrinsic
    def read(_: Any, array: Any, index: Any) -> Any:
        kind = element(array)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind), align=8)

        return kind(array, index), emit

    @intrinsic
    def write(_: Any, array: Any, index: Any, value: Any) -> Any:
        kind = element(array)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            coerced = _coerce(context, builder, args[2], value, kind)
            builder.store(coerced, _address(context, builder, signature, args, kind), align=8)
            return context.get_dummy_value()

        return types.void(array, index, value), emit

    return read, write


load, store = _accessors(always_wide=False)
# Eight neighbouring entries of a flat array.
load_strip, store_strip = _accessors(always_wide=True)


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = _LANES if _LANES in (left, right) else types.float64

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(builder, *(_coerce(context, builder, a, t, kind) for a, t in zip(args, signature.args)))

        return kind(left, right), emit

    return apply


def _overload(operators: tuple[Any, Any], instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    def typer(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants this signature, annotations and all, to equal the lambda's.
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    for function in operators:
        overload(function)(typer)


_overload((operator.add, operator.iadd), "fadd")
_overload((operator.sub, operator.isub), "fsub")
_overload((operator.mul, operator.imul), "fmul")
_overload((operator.truediv, operator.itruediv), "fdiv")

# Each keeps its first argument if either is NaN.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))


@intrinsic
def _root(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{WIDTH}f64" if value is _LANES else "llvm.sqrt.f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args)

    return value(value), emit


@intrinsic
def _zero_like(_: Any, array: Any) -> Any:
    """Zero, of the type that `load(array, i)` has."""
    kind = _LANES if array.ndim == 2 else types.float64
    return kind(array), lambda context, builder, signature, args: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def _choose(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `mask` is above zero, and `no` in the others."""
    kind = _LANES if _LANES in (mask, yes, no) else types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        test, *options = (_coerce(context, builder, a, t, kind) for a, t in zip(args, signature.args))
        return builder.select(builder.fcmp_ordered(">", test, ir.Constant(test.type, None)), *options)

    return kind(mask, yes, no), emit


@intrinsic
def _any_positive(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], ir.Constant(args[0].type, None))
        if value is not _LANES:
            return above
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(value), emit


# Callers leave out an intrinsic's first argument, which Numba's type hints do not say.
root: Any = _root
zero_like: Any = _zero_like
choose: Any = _choose
any_positive: Any = _any_positive


@inlined
def magnitude(value: Any) -> Any:
    return larger(value, 0.0 - value)


@inlined
def take(numbers: Floats, like: Floats) -> Any:
    """A flat array of one number a lane, as a value of the type that `load(like, i)` has."""
    if like.ndim == 1:
        return numbers[0]
    return load_strip(numbers, 0)


@inlined
def put(numbers: Floats, like: Floats, value: Any) -> None:
    """The reverse of `take`."""
    if like.ndim == 1:
        store(numbers, 0, value)
    else:
        store_strip(numbers, 0, value)


@inlined
def flat(values: Floats) -> Floats:
    """Lane `m` of row `i` is at `i * lanes + m`."""
    if values.ndim == 1:
        return values
    return values.reshape(values.size)


@inlined
def clear(values: Floats) -> None:
    for i in range(len(values)):
        store(values, i, 0.0)


@inlined
def copy(source: Floats, target: Floats) -> None:
    """A source of one lane fills all of the target's."""
    for i in range(len(source)):
        store(target, i, load(source, i))


@inlined
def gather(source: Floats, index: Index, target: Floats) -> None:
    for i in range(len(index)):
        store(target, i, load(source, index[i]))


@inlined
def dot(left: Floats, right: Floats) -> Any:
    total = zero_like(left)
    for i in range(len(left)):
        total += load(left, i) * load(right, i)
    return total


@inlined
def largest(values: Floats) -> Any:
    """The largest magnitude, or NaN if any value is not finite."""
    found = poison = zero_like(values)
    for i in range(len(values)):
        found, poison = larger(found, magnitude(load(values, i))), poison + 0.0 * load(values, i)
    return found + poison
