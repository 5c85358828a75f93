"""Objects that compiled code can use as Python does: it reads their arrays, and calls their methods.

A sealed bundle is a C struct of addresses. So passing one costs nothing, and each method is compiled once,
however many others call it. Numba's `jitclass` would do the first, but cannot be cached.
"""

import contextlib
import ctypes
import functools
import inspect
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype, from_dtype

from physnet.kernels.cache import cache_for, digest, source_stamp
from physnet.kernels.jit import c_function

_WORD = ir.IntType(64)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}


class method:  # In lower case, like `property`.
    """Marks a method of a `Bundle` as compiled. Its arguments and result are annotated `int`, `float` or `bool`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, annotated = function, inspect.signature(function)
        with contextlib.suppress(OSError):  # Now, while the files are those that Python has just read.
            source_stamp(function.__code__.co_filename)
        arguments = [_SCALARS[argument.annotation] for argument in list(annotated.parameters.values())[1:]]
        self.signature = _SCALARS[annotated.return_annotation](*arguments)
        self.variants: dict[Any, Any] = {}
        _teach_call(function.__name__)

    def compiled_for(self, kind: "_BundleType") -> Any:
        if kind not in self.variants:
            arguments = (kind, *self.signature.args)
            compiled = c_function(self.function, arguments, self.signature.return_type, cache_for(self.function))
            plain: Any = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double, types.boolean: ctypes.c_bool}
            prototype = ctypes.CFUNCTYPE(
                plain.get(self.signature.return_type), ctypes.c_void_p, *map(plain.__getitem__, self.signature.args)
            )
            self.variants[kind] = compiled, prototype(compiled.address)
        return self.variants[kind]

    def __get__(self, bundle: Any, owner: Any = None) -> Callable[..., Any]:
        if bundle is None or not bundle.address:
            return self.function.__get__(bundle, owner)
        return functools.partial(self.compiled_for(bundle._numba_type_)[1], bundle.address)


class Bundle:
    """Set attributes, then `seal`. Until then, its methods run as plain Python.

    Compiled code sees C-contiguous arrays, numbers and sealed bundles, as they were at sealing: it can change what
    is in an array, but no attribute. Of an inner bundle that has methods, it sees only the public methods.
    """

    address = 0

    def seal(self) -> None:
        methods, fields, words = _methods(self.__class__), [], list[int]()  # type: ignore[arg-type]
        for name, value in vars(self).items():
            if (packed := _pack(value)) is not None:
                fields.append((name, packed[0], len(methods) + len(words)))
                words += packed[1]
        self._numba_type_ = _bundle_type(tuple(methods.items()), tuple(fields))
        entries = [each.compiled_for(self._numba_type_)[0].address for each in methods.values()]
        self._words = np.array(entries + words, np.int64)
        self.address = self._words.ctypes.data

    def __reduce__(self) -> Any:
        raise TypeError(f"A {type(self).__name__} holds addresses, so it cannot be copied.")


@functools.cache
def _methods(owner: type) -> dict[str, method]:
    """Public ones first, so that bundles with the same public methods can stand in for each other."""
    members = {name: value for base in owner.__mro__[::-1] for name, value in vars(base).items()}
    names = sorted((n for n in members if isinstance(members[n], method)), key=lambda n: (n.startswith("_"), n))
    return {name: members[name] for name in names}


def _pack(value: Any) -> tuple[Any, list[int]] | None:
    """A field's type and its words, or `None` if it is for Python alone."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("A bundle's arrays must be C-contiguous.")
        return _array_type(value.dtype, value.ndim), [value.ctypes.data, *value.shape]
    if isinstance(value, Bundle) and value.address:
        return _seen_from_outside(value._numba_type_), [value.address]
    if isinstance(value, int | np.integer):
        return types.int64, [int(value)]
    return (types.float64, [*struct.unpack("q", struct.pack("d", value))]) if isinstance(value, float) else None


@functools.cache
def _array_type(dtype: np.dtype, ndim: int) -> Any:
    return types.Array(from_dtype(dtype), ndim, "C")


@functools.cache
def _bundle_type(methods: tuple[tuple[str, method], ...], fields: tuple[Any, ...]) -> "_BundleType":
    return _BundleType({name: each.signature for name, each in methods}, {name: rest for name, *rest in fields})


class _BundleType(types.Type):
    def __init__(self, methods: dict[str, Any], fields: dict[str, Any]) -> None:
        self.methods, self.fields = methods, fields
        super().__init__(name=f"Bundle_{digest(methods, fields)}")


@functools.cache
def _seen_from_outside(kind: _BundleType) -> _BundleType:
    public = {name: signature for name, signature in kind.methods.items() if not name.startswith("_")}
    return _BundleType(public, {}) if public else kind


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_BundleType)
def _unbox(kind: Any, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:  # type: ignore[override]
        if name not in kind.methods:
            return kind.fields.get(name, [None])[0]

        class Call(AbstractTemplate):
            key = (_BundleType, name)

            def generic(self, arguments: Any, keywords: Any) -> Any:
                return kind.methods[name].replace(recvr=kind)

        return types.BoundFunction(Call, kind)


def _word(builder: Any, pointer: Any, index: int) -> Any:
    word = builder.load(builder.gep(pointer, [_WORD(index)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))  # So that it is hoisted out of loops.
    return word


@lower_getattr_generic(_BundleType)
def _read_field(context: Any, builder: Any, kind: _BundleType, pointer: Any, name: str) -> Any:
    field, at = kind.fields[name]
    word = _word(builder, pointer, at)
    if isinstance(field, _BundleType):
        return builder.inttoptr(word, _WORD.as_pointer())
    if not isinstance(field, types.Array):
        return builder.bitcast(word, context.get_value_type(field))
    array = context.make_array(field)(context, builder)
    size = _WORD(as_dtype(field.dtype).itemsize)
    shape, strides = [_word(builder, pointer, at + 1 + axis) for axis in range(field.ndim)], [size]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    populate_array(array, builder.inttoptr(word, array.data.type), shape, strides, size, meminfo=None)
    return array._getvalue()  # noqa: SLF001


@functools.cache
def _teach_call(name: str) -> None:
    @lower_builtin((_BundleType, name), _BundleType, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        void = signature.return_type == types.void
        result = ir.VoidType() if void else context.get_value_type(signature.return_type)
        prototype = ir.FunctionType(result, [argument.type for argument in arguments])
        entry = _word(builder, arguments[0], list(signature.args[0].methods).index(name))
        value = builder.call(builder.inttoptr(entry, prototype.as_pointer()), arguments)
        return context.get_dummy_value() if void else value


@intrinsic
def _launch(_: Any, address: Any) -> Any:
    """Call the function that the first word at `address` points to, on `address`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], _WORD.as_pointer())
        prototype = ir.FunctionType(cgutils.voidptr_t, [pointer.type])
        builder.call(builder.inttoptr(builder.load(pointer), prototype.as_pointer()), [pointer])
        return context.get_dummy_value()

    return types.void(types.int64), emit


launch: Any = _launch
