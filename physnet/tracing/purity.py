"""Whether a function can be called once and then replayed: it must keep no state, and tell no one of its calls.

Running it to find out would be one call too many. So this reads its code, and all that the code can reach by
name. It errs towards no.
"""

import builtins
import dis
import enum
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from physnet.tracing.program import UntraceableError

_VALUES = (
    type(None),
    int,
    float,
    str,
    bytes,
    range,
    slice,
    enum.Enum,
    np.generic,
    np.ufunc,
    torch.dtype,
    torch.device,
)
_MUTABLE = (list, dict, set, np.ndarray)
_CHANGING = {
    "append",
    "extend",
    "insert",
    "add",
    "update",
    "pop",
    "popitem",
    "setdefault",
    "remove",
    "discard",
}
_CHANGING |= {"clear", "sort", "reverse", "fill", "put", "copyto", "__setitem__", "<in place>"}
_UNSAFE = {"random", "save", "savez", "savetxt", "manual_seed", "__setattr__", "__dict__"}
_TRUSTED = {"torch", "math", "numpy", "physnet", "abc", "typing"}
_PURE_BUILTINS = "abs all any bool dict divmod enumerate float int isinstance len list map max min object pow range"
_PURE_BUILTINS += " reversed round sorted str sum super tuple type zip"
_WRITES = (
    "STORE_ATTR",
    "STORE_GLOBAL",
    "STORE_SUBSCR",
    "STORE_SLICE",
    "DELETE_ATTR",
    "DELETE_SUBSCR",
    "IMPORT_NAME",
)


def require_pure(owner: Any, method: str) -> None:
    """Raise `UntraceableError` unless calling `method` of `owner` leaves no trace."""
    names, seen, holders, pending = {method, "__call__", "forward"}, {}, list[Any](), [owner]
    while pending:
        while pending:
            if id(value := pending.pop()) not in seen:
                seen[id(value)] = value
                pending += _reached(value, names, holders)
        pending = [
            value
            for holder in holders
            for value in _attributes(holder, names)
            if id(value) not in seen
        ]
    changing = (
        names & _CHANGING if any(isinstance(value, _MUTABLE) for value in seen.values()) else set()
    )
    if unsafe := changing | (names & _UNSAFE):
        raise UntraceableError(f"{min(unsafe)}, which may keep state")


def _reached(value: Any, names: set[str], holders: list[Any]) -> list[Any]:
    """What `value` holds outright. What it holds by name is found through `holders`."""
    if isinstance(value, (*_VALUES, torch.Tensor, np.ndarray)):
        return []
    if _is_trusted(value):  # Its code needs no reading, but it may call the user's.
        names |= (
            set(getattr(getattr(value, "__code__", None), "co_names", ())) - _CHANGING - _UNSAFE
        )
        return []
    if type(value) in (tuple, list, set, frozenset, dict) or isinstance(value, tuple):
        return list(value.values() if isinstance(value, dict) else value)
    if isinstance(value, types.FunctionType):
        used, outside = _read(value.__code__)
        names |= used
        scope = [value.__globals__.get(name, getattr(builtins, name, None)) for name in outside]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [*scope, *cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    kind = value if isinstance(value, type) else type(value)
    written_in_python = not kind.__flags__ & (1 << 8)  # Not an immutable type.
    if (written_in_python and hasattr(value, "__dict__")) or kind in (
        types.ModuleType,
        types.SimpleNamespace,
    ):
        holders.append(value)
        return list(value.children()) if isinstance(value, torch.nn.Module) else []
    raise UntraceableError(f"{getattr(value, '__name__', kind.__name__)}, which may keep state")


def _is_trusted(value: Any) -> bool:
    if not (
        inspect.isroutine(value) or isinstance(value, type | types.ModuleType)
    ) or inspect.ismethod(value):
        return False
    home = (
        value.__name__
        if isinstance(value, types.ModuleType)
        else getattr(value, "__module__", None) or ""
    )
    if home == "builtins":
        return value.__name__ in _PURE_BUILTINS.split() or value.__name__.endswith("Error")
    return home.partition(".")[0] in _TRUSTED and "random" not in home


def _attributes(holder: Any, names: set[str]) -> Iterator[Any]:
    classes = holder.__mro__ if isinstance(holder, type) else (holder, *type(holder).__mro__)
    for scope in classes:
        if scope is not object and scope is not types.ModuleType and scope is not torch.nn.Module:
            yield from (vars(scope)[name] for name in names & vars(scope).keys())


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The names that `code` uses, and those of them that are global."""
    names, outside = set(code.co_names), set()
    for instruction in dis.get_instructions(code):
        rebinds = instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        if rebinds or instruction.opname in _WRITES:
            raise UntraceableError(
                f"{code.co_name} assigns to {instruction.argval or 'an item'}, so it may keep state"
            )
        if instruction.opname == "LOAD_GLOBAL":
            outside.add(instruction.argval)
        if instruction.opname == "BINARY_OP" and instruction.argrepr.endswith("="):
            names.add("<in place>")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names |= _read(inner)[0]
            outside |= _read(inner)[1]
    return frozenset(names), frozenset(outside)
