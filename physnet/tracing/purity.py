"""Whether a function can be called once and then replayed. It must keep no state.

Running it to find out would be one call too many. So this is a static analysis: it reads the
function's bytecode, and that of all that it can reach by name. It errs towards no.
"""

import builtins
import dis
import enum
import functools
import inspect
import types
from collections.abc import Iterator

import numpy as np
import torch

from physnet.tracing.program import UntraceableError

# These hold no code of the user's.
_DATA = (
    type(None), int, float, str, bytes, range, slice, enum.Enum,
    np.generic, np.ufunc, np.ndarray, torch.dtype, torch.device, torch.Tensor,
)  # fmt: skip

# These names are suspect only if a mutable container can be reached too.
_IN_PLACE = "<in place>"  # Stands for `+=` and its like.
_MUTABLE = (list, dict, set, np.ndarray)
_MUTATING = {
    "append", "extend", "insert", "add", "update", "pop", "popitem", "setdefault", "remove",
    "discard", "clear", "sort", "reverse", "fill", "put", "copyto", "__setitem__", _IN_PLACE,
}  # fmt: skip

# These are always suspect.
_UNSAFE = {"random", "save", "savez", "savetxt", "manual_seed", "__setattr__", "__dict__"}
_WRITING_OPCODES = {
    "STORE_ATTR", "STORE_GLOBAL", "STORE_SUBSCR", "STORE_SLICE",
    "DELETE_ATTR", "DELETE_SUBSCR", "IMPORT_NAME",
}  # fmt: skip

_TRUSTED_PACKAGES = {"torch", "math", "numpy", "physnet", "abc", "typing"}
_PURE_BUILTINS = {
    "abs", "all", "any", "bool", "dict", "divmod", "enumerate", "float", "int", "isinstance", "len",
    "list", "map", "max", "min", "object", "pow", "range", "reversed", "round", "sorted", "str",
    "sum", "super", "tuple", "type", "zip",
}  # fmt: skip
_IMMUTABLE_TYPE = 1 << 8  # CPython's flag for a class that is written in C.


def require_pure(owner: object, method: str) -> None:
    """Raise `UntraceableError` unless calling `method` of `owner` leaves no trace."""
    search = _Search({method, "__call__", "forward"})
    search.visit_from(owner)
    suspect = search.names & _UNSAFE
    if any(isinstance(value, _MUTABLE) for value in search.seen.values()):
        suspect |= search.names & _MUTATING
    if suspect:
        raise UntraceableError(f"{min(suspect)}, which may keep state")


class _Search:
    """Finds all that some code can reach.

    Attributes:
        names: Every name that the code uses. Any of them may be an attribute of any namespace.
        namespaces: The objects, classes and modules that were reached.
    """

    def __init__(self, names: set[str]) -> None:
        self.names = names
        self.namespaces: list[object] = []
        self.seen: dict[int, object] = {}

    def visit_from(self, start: object) -> None:
        pending = [start]
        while pending:
            value = pending.pop()
            if id(value) not in self.seen:
                self.seen[id(value)] = value
                pending += self._contents(value)
            if not pending:  # New names may lead further into the namespaces.
                pending = [each for each in self._attributes() if id(each) not in self.seen]

    def _attributes(self) -> Iterator[object]:
        for namespace in self.namespaces:
            if isinstance(namespace, type):
                scopes: tuple[object, ...] = namespace.__mro__
            else:
                scopes = (namespace, *type(namespace).__mro__)
            for scope in scopes:
                if not any(scope is base for base in (object, types.ModuleType, torch.nn.Module)):
                    yield from (vars(scope)[name] for name in self.names & vars(scope).keys())

    def _contents(self, value: object) -> list[object]:
        """What `value` holds outright. What it holds by name is found by `_attributes`."""
        if isinstance(value, _DATA):
            return []
        if _is_trusted(value):  # Its code needs no reading, but it may call the user's.
            code = getattr(value, "__code__", None)
            self.names |= set(getattr(code, "co_names", ())) - _MUTATING - _UNSAFE
            return []
        if type(value) is dict:
            return list(value.values())
        if isinstance(value, tuple) or type(value) in (list, set, frozenset):
            return list(value)  # type: ignore[call-overload]
        if isinstance(value, types.FunctionType):
            return self._function_contents(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, *value.args, *value.keywords.values()]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]

        kind = value if isinstance(value, type) else type(value)
        in_python = not kind.__flags__ & _IMMUTABLE_TYPE and hasattr(value, "__dict__")
        if not (in_python or kind in (types.ModuleType, types.SimpleNamespace)):
            name = getattr(value, "__name__", kind.__name__)
            raise UntraceableError(f"{name}, which may keep state")
        self.namespaces.append(value)
        return list(value.children()) if isinstance(value, torch.nn.Module) else []

    def _function_contents(self, function: types.FunctionType) -> list[object]:
        names, global_names = _read(function.__code__)
        self.names |= names
        scope = function.__globals__
        return [
            *(scope.get(name, getattr(builtins, name, None)) for name in global_names),
            *(cell.cell_contents for cell in function.__closure__ or ()),
            *(function.__defaults__ or ()),
            *(function.__kwdefaults__ or {}).values(),
        ]


def _is_trusted(value: object) -> bool:
    """Whether it is a function, a class or a module of a library that keeps no state."""
    if isinstance(value, types.ModuleType):
        home = value.__name__
    elif isinstance(value, type) or (inspect.isroutine(value) and not inspect.ismethod(value)):
        home = getattr(value, "__module__", None) or ""
    else:
        return False
    if home == "builtins":
        return value.__name__ in _PURE_BUILTINS or value.__name__.endswith("Error")
    return home.partition(".")[0] in _TRUSTED_PACKAGES and "random" not in home


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The names that `code` uses, and those of them that are global."""
    names = set(code.co_names)
    global_names = set()
    for instruction in dis.get_instructions(code):
        rebinds = instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        if rebinds or instruction.opname in _WRITING_OPCODES:
            target = instruction.argval or "an item"
            raise UntraceableError(f"{code.co_name} assigns to {target}, so it may keep state")
        if instruction.opname == "LOAD_GLOBAL":
            global_names.add(instruction.argval)
        if instruction.opname == "BINARY_OP" and instruction.argrepr.endswith("="):
            names.add(_IN_PLACE)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_names, inner_globals = _read(inner)
            names |= inner_names
            global_names |= inner_globals
    return frozenset(names), frozenset(global_names)
