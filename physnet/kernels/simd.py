"""The instructions for lanes: a Numba type for eight floats, which LLVM keeps in vector registers.

Each takes a float, eight lanes, or a mix. `lanes.py` builds on them, and is what kernels import.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import models, overload, register_model

from physnet.kernels.jit import Emit, instruction

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

Values = Sequence[ir.Value]
Instruction = Callable[..., Any]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="physnet.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def _widest(*kinds: types.Type) -> types.Type:
    return _LANES if _LANES in kinds else types.float64


def _coerce(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, to: types.Type
) -> ir.Value:
    """`value` as a float, copied into every lane if those are wanted."""
    if kind is _LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    if to is not _LANES:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return builder.shuffle_vector(first, first, zeros)


def _elementwise(build: Callable[..., ir.Value], *kinds: types.Type) -> tuple[Signature, Emit]:
    """`build(builder, *values)`, on values that all have the widest of `kinds`."""
    result = _widest(*kinds)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        values = [_coerce(context, builder, arg, kind, result) for arg, kind in zip(args, kinds)]
        return build(builder, *values)

    return result(*kinds), emit


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Values, kind: types.Type
) -> ir.Value:
    """To row `args[1]` of the array `args[0]`."""
    array, position = call.args[:2]
    data = context.make_array(array)(context, builder, args[0]).data
    index = context.cast(builder, args[1], position, types.intp)
    if array.ndim == 2:
        index = builder.mul(index, index.type(WIDTH))
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _accessors(always_wide: bool) -> tuple[Instruction, Instruction]:
    def element(array: types.Array) -> types.Type:
        if array.layout != "C" or array.dtype != types.float64:
            raise TypeError("Kernels take C-contiguous float64 arrays.")
        return _LANES if always_wide or array.ndim == 2 else types.float64

    @instruction
    def read(_: object, array: types.Array, index: types.Type) -> tuple[Signature, Emit]:
        kind = element(array)

        def emit(
            context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Values
        ) -> ir.Value:
            return builder.load(_pointer(context, builder, call, args, kind), align=8)

        return kind(array, index), emit

    @instruction
    def write(
        _: object, array: types.Array, index: types.Type, value: types.Type
    ) -> tuple[Signature, Emit]:
        kind = element(array)

        def emit(
            context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Values
        ) -> ir.Value:
            coerced = _coerce(context, builder, args[2], value, kind)
            builder.store(coerced, _pointer(context, builder, call, args, kind), align=8)
            return context.get_dummy_value()

        return types.void(array, index, value), emit

    return read, write


load, store = _accessors(always_wide=False)
load_strip, store_strip = _accessors(always_wide=True)  # Eight neighbours in a flat array.


def _binary(build: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> Instruction:
    @instruction
    def apply(_: object, left: types.Type, right: types.Type) -> tuple[Signature, Emit]:
        return _elementwise(build, left, right)

    return apply


def _teach_operator(name: str, *functions: Callable[..., object]) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))

    def typer(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants this signature, annotations and all, to equal the lambda's.
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    for function in functions:
        overload(function)(typer)


_teach_operator("fadd", operator.add, operator.iadd)
_teach_operator("fsub", operator.sub, operator.isub)
_teach_operator("fmul", operator.mul, operator.imul)
_teach_operator("fdiv", operator.truediv, operator.itruediv)

# Each keeps its first argument if either is NaN.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))


def _is_positive(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fcmp_ordered(">", value, ir.Constant(value.type, None))


@instruction
def root(_: object, value: types.Type) -> tuple[Signature, Emit]:
    """The square root."""
    name = f"llvm.sqrt.v{WIDTH}f64" if value is _LANES else "llvm.sqrt.f64"

    def build(builder: ir.IRBuilder, square: ir.Value) -> ir.Value:
        prototype = ir.FunctionType(square.type, [square.type])
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(function, [square])

    return _elementwise(build, value)


@instruction
def zero_like(_: object, array: types.Array) -> tuple[Signature, Emit]:
    """Zero, of the type that `load(array, i)` has."""
    kind = _LANES if array.ndim == 2 else types.float64
    return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@instruction
def choose(_: object, mask: types.Type, yes: types.Type, no: types.Type) -> tuple[Signature, Emit]:
    """`yes` in the lanes where `mask` is above zero, and `no` where it is not, or is NaN."""

    def build(builder: ir.IRBuilder, test: ir.Value, *options: ir.Value) -> ir.Value:
        return builder.select(_is_positive(builder, test), *options)

    return _elementwise(build, mask, yes, no)


@instruction
def any_positive(_: object, value: types.Type) -> tuple[Signature, Emit]:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        above = _is_positive(builder, args[0])
        if value is not _LANES:
            return above
        bits = builder.bitcast(above, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, ir.IntType(WIDTH)(0))

    return types.boolean(value), emit
