"""Objects whose arrays compiled code can read, and whose methods it can call.

A `JitStruct` is laid out as a C struct of 64-bit words: the address of each compiled method, and
then its fields. So passing one costs nothing, and each method is compiled once, however many others
call it. Numba's `jitclass` would do the first, but cannot be cached.

The second half of this module teaches Numba that layout, through its extension API.
"""

import contextlib
import ctypes
import functools
import inspect
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.imputils import lower_builtin, lower_getattr_generic
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype, from_dtype

from physnet.kernels.cache import cache_for
from physnet.kernels.jit import Emit, c_function, instruction
from physnet.kernels.stamps import digest, stamp_of

_WORD = ir.IntType(64)
_NUMBA_TYPES = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}
_C_TYPES: dict[types.Type, type] = {
    types.int64: ctypes.c_int64,
    types.float64: ctypes.c_double,
    types.boolean: ctypes.c_bool,
}


class _Compiled(NamedTuple):
    function: CFunc
    from_python: Callable[..., object]


class _Field(NamedTuple):
    kind: types.Type
    word: int  # Its first in the struct.


class method:  # In lower case, like `property`.
    """Marks a method of a `JitStruct` as compiled.

    Its arguments and its result must be annotated as `int`, `float` or `bool`.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        with contextlib.suppress(OSError):  # Now, while the files are as Python has just read them.
            stamp_of(function.__code__.co_filename)
        annotated = inspect.signature(function)
        _, *parameters = annotated.parameters.values()
        arguments = [_NUMBA_TYPES[parameter.annotation] for parameter in parameters]
        self.function = function
        self.signature = _NUMBA_TYPES[annotated.return_annotation](*arguments)
        self._variants: dict[_StructType, _Compiled] = {}
        _teach_call(function.__name__)

    def compiled_for(self, kind: "_StructType") -> _Compiled:
        if kind not in self._variants:
            arguments = self.signature.args
            result = self.signature.return_type
            compiled = c_function(
                self.function, (kind, *arguments), result, cache_for(self.function)
            )
            c_arguments = [_C_TYPES[argument] for argument in arguments]
            prototype = ctypes.CFUNCTYPE(_C_TYPES.get(result), ctypes.c_void_p, *c_arguments)
            self._variants[kind] = _Compiled(compiled, prototype(compiled.address or 0))
        return self._variants[kind]

    def __get__(
        self, instance: "JitStruct | None", owner: type | None = None
    ) -> Callable[..., Any]:
        if instance is None or not instance.address:
            return self.function.__get__(instance, owner)
        compiled = self.compiled_for(instance._numba_type_)
        bound = functools.partial(compiled.from_python, instance.address)
        vars(instance)[self.function.__name__] = bound  # The next call finds this first.
        return bound


class JitStruct:
    """Set its attributes, and then call `compile`. Until then, its methods run as plain Python.

    Compiled code sees C-contiguous arrays, numbers and compiled structs, as they were at that call.
    It can change what is in an array, but no attribute. Of an inner struct that has methods, it
    sees only the public methods.
    """

    address = 0

    def compile(self) -> None:
        methods = _methods(self.__class__)  # type: ignore[arg-type]
        fields = []
        words: list[int] = []
        for name, value in vars(self).items():
            packed = _pack(value)
            if packed is not None:
                fields.append((name, _Field(packed[0], len(methods) + len(words))))
                words += packed[1]
        kind = _struct_type(tuple(methods.items()), tuple(fields))
        entries = [each.compiled_for(kind).function.address for each in methods.values()]
        self._numba_type_ = kind  # Numba looks for this name.
        self._words = np.array(entries + words, np.int64)
        self.address = self._words.ctypes.data

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} holds addresses, so it cannot be copied.")


@functools.cache
def _methods(owner: type) -> dict[str, method]:
    """Public ones first, so that structs with the same public methods are interchangeable."""
    members = {name: value for base in owner.__mro__[::-1] for name, value in vars(base).items()}
    names = [name for name, value in members.items() if isinstance(value, method)]
    names.sort(key=lambda name: (name.startswith("_"), name))
    return {name: members[name] for name in names}


def _pack(value: object) -> tuple[types.Type, list[int]] | None:
    """A field's type and its words, or `None` if it is for Python alone."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("The arrays of a JitStruct must be C-contiguous.")
        return _array_type(value.dtype, value.ndim), [value.ctypes.data, *value.shape]
    if isinstance(value, JitStruct) and value.address:
        return _seen_from_outside(value._numba_type_), [value.address]
    if isinstance(value, int | np.integer):
        return types.int64, [int(value)]
    if isinstance(value, float):
        return types.float64, list(struct.unpack("q", struct.pack("d", value)))
    return None


@functools.cache
def _array_type(dtype: np.dtype, ndim: int) -> types.Array:
    return types.Array(from_dtype(dtype), ndim, "C")


class _StructType(types.Type):
    def __init__(self, methods: dict[str, Signature], fields: dict[str, _Field]) -> None:
        self.methods = methods
        self.fields = fields
        super().__init__(name=f"Struct_{digest(methods, fields)}")


@functools.cache
def _struct_type(
    methods: tuple[tuple[str, method], ...], fields: tuple[tuple[str, _Field], ...]
) -> _StructType:
    return _StructType({name: each.signature for name, each in methods}, dict(fields))


@functools.cache
def _seen_from_outside(kind: _StructType) -> _StructType:
    public = {name: each for name, each in kind.methods.items() if not name.startswith("_")}
    return _StructType(public, {}) if public else kind


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    """In compiled code, a struct is a pointer to its words."""

    def __init__(self, manager: object, kind: _StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_StructType)
def _unbox(kind: _StructType, instance: ir.Value, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(instance, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    """Gives the type of `struct.name`."""

    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> types.Type | None:  # type: ignore[override]
        if name in kind.fields:
            return kind.fields[name].kind
        if name not in kind.methods:
            return None

        class Call(AbstractTemplate):
            key = (_StructType, name)

            def generic(self, arguments: object, keywords: object) -> Signature:
                return kind.methods[name].replace(recvr=kind)

        return types.BoundFunction(Call, kind)


def _word(builder: ir.IRBuilder, pointer: ir.Value, index: int) -> ir.Value:
    word = builder.load(builder.gep(pointer, [_WORD(index)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))  # Hoists it out of loops.
    return word


@lower_getattr_generic(_StructType)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, kind: _StructType, pointer: ir.Value, name: str
) -> ir.Value:
    field, at = kind.fields[name]
    word = _word(builder, pointer, at)
    if isinstance(field, _StructType):
        return builder.inttoptr(word, _WORD.as_pointer())
    if not isinstance(field, types.Array):
        return builder.bitcast(word, context.get_value_type(field))

    array = context.make_array(field)(context, builder)
    item_size = _WORD(as_dtype(field.dtype).itemsize)
    shape = [_word(builder, pointer, at + 1 + axis) for axis in range(field.ndim)]
    strides = [item_size]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    data = builder.inttoptr(word, array.data.type)
    populate_array(array, data, shape, strides, item_size, meminfo=None)
    return array._getvalue()  # noqa: SLF001


@functools.cache
def _teach_call(name: str) -> None:
    """Compile `struct.name(...)` as a call through the address in the struct."""

    @lower_builtin((_StructType, name), _StructType, types.VarArg(types.Any))
    def call(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        void = signature.return_type == types.void
        result = ir.VoidType() if void else context.get_value_type(signature.return_type)
        prototype = ir.FunctionType(result, [argument.type for argument in args])
        entry = _word(builder, args[0], list(signature.args[0].methods).index(name))
        value = builder.call(builder.inttoptr(entry, prototype.as_pointer()), args)
        return context.get_dummy_value() if void else value


@instruction
def launch(_: object, address: types.Type) -> tuple[Signature, Emit]:
    """Call the function that the first word at `address` points to, on `address`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pointer = builder.inttoptr(args[0], _WORD.as_pointer())
        prototype = ir.FunctionType(cgutils.voidptr_t, [pointer.type])
        builder.call(builder.inttoptr(builder.load(pointer), prototype.as_pointer()), [pointer])
        return context.get_dummy_value()

    return types.void(types.int64), emit
