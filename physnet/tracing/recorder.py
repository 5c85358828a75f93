"""Notes what a torch function does to its inputs.

This uses the dispatch hook that `make_fx` is built on. `make_fx` itself takes seconds to import and 15 ms a trace;
this is quick enough to trace again at every call, so nothing that a function closes over can go stale.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from physnet.errors import PhysnetError
from physnet.tracing.operations import COMPOSED, ELEMENTWISE, FOLDING, MOVING, SHAPED
from physnet.tracing.program import Entry, Program, Slot, UntraceableError, reduce_to_one_group

_ESCAPES = {"numpy", "tolist", "data_ptr", "__array__", "__dlpack__", "__repr__", "__format__"}


class Trace(NamedTuple):
    """A function's steps, and the numbers that it used. Those are the kernel's data, so they can change for free."""

    program: Program
    groups: int
    captured: list[Any]


def trace(function: Callable[["Recorder"], Sequence[Tensor]], groups: int, device: Any = "cpu") -> Trace:
    """Run `function`, which declares its inputs to the recorder. Each result has one number a group, or one in all."""
    recorder = Recorder(groups, device)
    try:
        with torch.enable_grad(), _Guard(recorder), recorder:
            results = tuple(map(recorder.slot, function(recorder)))
    except (UntraceableError, PhysnetError):
        raise
    except Exception as error:  # If it is the function's own fault, the plain path will raise it again.
        raise UntraceableError(f"{type(error).__name__}: {error}") from error
    if recorder.refusal:  # The function caught it.
        raise recorder.refusal
    return Trace(reduce_to_one_group(tuple(recorder.tape), results, groups), groups, recorder.captured)


class Recorder(TorchDispatchMode):
    def __init__(self, groups: int, device: Any) -> None:
        super().__init__()
        self.device = device
        self.groups, self.tape, self.captured = groups, list[Entry](), list[Any]()
        self.refusal: UntraceableError | None = None
        # Both go by identity, and keep their tensors alive so that no identity is reused.
        self.traced: dict[int, tuple[Slot, Tensor]] = {}
        self.own: dict[int, Tensor] = {}  # Constants that the function made, and that nothing else views.

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports its compiler, to hide this mode from it.

    def variable(self, *shape: int, uniform: bool = False) -> Tensor:
        """A new input: `shape` numbers for each group, or one number for all."""
        values = torch.ones(() if uniform else (self.groups, *shape), dtype=torch.float64, device=self.device)
        self.traced[id(values)] = self._note("variable", values.shape), values
        return values

    def slot(self, value: Any) -> Slot:
        """Where `value` is on the tape. A number or a tensor from outside is captured."""
        if id(value) in self.traced:
            return self.traced[id(value)][0]
        self.captured.append(value.detach().clone() if isinstance(value, Tensor) else value)
        return self._note("captured", getattr(value, "shape", ()))

    def refuse(self, cause: str) -> UntraceableError:
        self.refusal = UntraceableError(cause)
        return self.refusal

    def _note(self, kind: Any, *arguments: Any, keywords: tuple[Any, ...] = ()) -> Slot:
        self.tape.append(Entry(kind, arguments, keywords))
        return Slot(len(self.tape) - 1)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, (name, in_place, is_view, random, defaults) = kwargs or {}, _describe(operation)
        if random:
            raise self.refuse(f"{name}, which is random")
        tensors = [v for a in (*args, *kwargs.values()) for v in (a if isinstance(a, list | tuple) else [a])]
        if "out" in kwargs or (in_place and id(args[0]) not in self.own and id(args[0]) not in self.traced):
            raise self.refuse(f"{name}, which writes to a tensor from outside")
        if name in SHAPED or not any(id(value) in self.traced for value in tensors):
            return self._constant(operation(*args, **kwargs), args[0] if is_view and name != "lift_fresh" else None)

        if in_place and id(args[0]) not in self.traced:
            self.traced[id(args[0])] = self.slot(self.own.pop(id(args[0]))), args[0]
        given = [*args, *(kwargs.get(key, default) for key, default in defaults[len(args) :])]
        if name in ELEMENTWISE and len(given) == ELEMENTWISE[name].partition(":")[0].count(",") + 1:
            slots = [self._operand(name, i, value, defaults[i][1]) for i, value in enumerate(given)]
            return self._result(name, slots, operation(*args, **kwargs), in_place)
        if name in FOLDING:
            axes, keep = (*given[1:-1], None, False)[:2] if name in ("sum", "prod") else given[1:]
            axes = (axes,) if isinstance(axes, int) else tuple(axes or range(args[0].dim()))
            return self._result(name, [self.slot(args[0]), axes, bool(keep)], operation(*args, **kwargs))
        if name in MOVING:
            return self._move(name, operation, args, kwargs)
        return self._decomposed(name, operation, args, kwargs, in_place)

    def _constant(self, result: Any, base: Tensor | None) -> Any:
        if base is not None:
            self.own.pop(id(base), None)
        elif isinstance(result, Tensor):
            self.own[id(result)] = result
        return result

    def _operand(self, name: str, position: int, value: Any, default: Any) -> Any:
        """Simple exponents and defaults are part of the formula. Any other number is data."""
        if isinstance(value, int | float):
            simple = name == "pow" and position == 1 and abs(value) <= 16 and value % 0.5 == 0
            if simple or value == default:
                return float(value)
        return self.slot(value)

    def _result(self, name: str, slots: list[Any], result: Tensor, in_place: bool = False) -> Tensor:
        slot = self._rounded(self._note(name, *slots), result)
        if in_place:
            self._note(torch.ops.aten.copy_.default, slots[0], slot)
        else:
            self.traced[id(result)] = slot, result
        return result

    def _rounded(self, slot: Slot, result: Tensor) -> Slot:
        if result.dtype not in (torch.float64, torch.float32, torch.int64, torch.bool):
            raise self.refuse(f"a tensor of {result.dtype}")
        return self._note("single", slot) if result.dtype == torch.float32 else slot

    def _move(self, name: str, operation: Any, args: Any, kwargs: Any) -> Any:
        result = operation(*args, **kwargs)
        if name in ("_to_copy", "copy") and args[name == "copy"].dtype != result.dtype:
            if not result.is_floating_point() or name == "copy":
                raise self.refuse(f"a cast to {result.dtype}")
            return self._result("mul", [self.slot(args[0]), 1.0], result)
        data = 2 if name == "copy" else 1
        slots = [tuple(map(self.slot, a)) if isinstance(a, list) else self.slot(a) for a in args[:data]]
        options = () if name == "_to_copy" else tuple(kwargs.items())
        slot = self._note(operation, *slots, *map(self._index, args[data:]), keywords=options)
        if isinstance(result, Tensor):
            self.traced.setdefault(id(result), (slot, result))
        else:
            self.traced.update({id(part): (self._note("part", slot, i), part) for i, part in enumerate(result)})
        return result

    def _index(self, value: Any) -> Any:
        """An argument that says where numbers go, in a form that can be part of a key."""
        if isinstance(value, list):
            return tuple(map(self._index, value))
        if not isinstance(value, Tensor):
            return value
        if id(value) in self.traced or value.dim() != 1:
            raise self.refuse("indexing by a computed mask; use torch.where")
        return Entry("index", tuple(value.tolist()), ())

    def _decomposed(self, name: str, operation: Any, args: Any, kwargs: Any, in_place: bool) -> Any:
        if name == "_local_scalar_dense":
            raise self.refuse("item(), float() or an `if` on a tensor; use torch.where")
        simpler = COMPOSED.get(name) or _decompositions().get(operation)
        result = NotImplemented
        with self, contextlib.suppress(UntraceableError):
            result = NotImplemented if simpler is None else simpler(*args, **kwargs)
            result = args[0].copy_(result) if in_place and result is not NotImplemented else result
        if result is NotImplemented or self.refusal:
            raise self.refuse(name)
        return result


@functools.cache
def _describe(operation: Any) -> tuple[str, bool, bool, bool, list[tuple[str, Any]]]:
    """Its name; whether it writes in place, is a view, or is random; and its arguments with their defaults."""
    name, schema = operation.overloadpacket.__name__, operation._schema  # noqa: SLF001
    name = name.rstrip("_") if operation.namespace == "aten" else f"{operation.namespace}.{name}"
    defaults = [(argument.name, argument.default_value) for argument in schema.arguments]
    return name, schema.is_mutable, operation.is_view, torch.Tag.nondeterministic_seeded in operation.tags, defaults


@functools.cache
def _decompositions() -> dict[Any, Callable[..., Any]]:
    from torch._decomp import decomposition_table

    return decomposition_table


class _Guard(TorchFunctionMode):
    """Catches the ways around the dispatcher: reading a tensor's memory, and replacing its derivative."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(id(value) in self.recorder.traced for value in args):
            if (name := getattr(function, "__name__", "")) in _ESCAPES:
                raise self.recorder.refuse(f"{name}()")
            if not torch.is_grad_enabled():
                raise self.recorder.refuse("torch.no_grad, or an autograd.Function")
        return function(*args, **(kwargs or {}))
