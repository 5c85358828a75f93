"""Notes what a torch function does to its inputs.

This uses the dispatch hook that `make_fx` is built on. `make_fx` itself takes seconds to import and 15 ms a trace;
this is quick enough to trace again at every call, so nothing that a function closes over can go stale.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from physnet.errors import PhysnetError
from physnet.tracing.audit import Audit
from physnet.tracing.composed import COMPOSED, decompositions
from physnet.tracing.operations import (
    COMPARISONS,
    DIVISIONS,
    ELEMENTWISE,
    FOLDING,
    MOVING,
    SHAPED,
    clamp_formulas,
)
from physnet.tracing.program import Entry, Program, Slot, UntraceableError, reduce_to_one_group
from physnet.tracing.tables import TABLES

LARGEST_SIMPLE_EXPONENT = 16
LAZY_ZEROS = "_efficientzerotensor"  # Autograd's zeros have no memory, and crash torch under a dispatch mode.
# The step that makes a double what a tensor of each dtype would hold.
_CASTS = {
    torch.float64: None,
    torch.float32: "single",
    torch.int64: "long",
    torch.int32: "int",
    torch.bool: "truth",
}
_ESCAPES = {
    *("numpy", "tolist", "data_ptr", "__array__", "__dlpack__", "__repr__", "__format__"),
    *("__deepcopy__", "__reduce_ex__", "untyped_storage", "storage", "__set__"),
}
_CONSTRUCTORS = {
    "tensor",
    "as_tensor",
    "asarray",
    "new_tensor",
}  # These read the tensors in a list as numbers.


class Inputs(Protocol):
    """Where a function that is traced, or checked, gets its variables."""

    groups: int

    def variable(self, *shape: int, uniform: bool = False) -> Tensor:
        """A new input: `shape` numbers for each group, or one number for all."""


Source = Callable[[Inputs], Sequence[Tensor]]


class Trace(NamedTuple):
    """A function's steps, and the numbers that it used. Those are the kernel's data, so they can change for free.

    A user's function also has an `audit`, and keeps its `source` for the checks.
    """

    program: Program
    groups: int
    captured: list[Any]
    audit: Audit | None = None
    source: Source | None = None


def trace(function: Source, groups: int, device: Any = "cpu", audit: Audit | None = None) -> Trace:
    """Run `function`, which declares its inputs to the recorder. Each result has one number a group, or one in all."""
    if audit is not None:
        audit.require_trust()
    recorder = Recorder(groups, device)
    try:
        with torch.enable_grad(), _Guard(recorder), recorder:
            results = tuple(map(recorder.slot, function(recorder)))
        if recorder.refusal:  # The function caught it.
            raise recorder.refusal
        program = reduce_to_one_group(tuple(recorder.tape), results, groups)
    except (UntraceableError, PhysnetError):
        raise
    except (
        Exception
    ) as error:  # If it is the function's own fault, the plain path will raise it again.
        raise recorder.refusal or UntraceableError(f"{type(error).__name__}: {error}") from error
    return Trace(program, groups, recorder.captured, audit, None if audit is None else function)


class Interceptor(TorchDispatchMode):
    """A dispatch mode that does not make torch import its compiler, to hide the mode from it."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class Recorder(Interceptor):
    def __init__(self, groups: int, device: Any) -> None:
        super().__init__()
        self.device = device
        self.groups = groups
        self.tape: list[Entry] = []
        self.captured: list[Any] = []
        self.refusal: UntraceableError | None = None
        # Both go by identity, and keep their tensors alive so that no identity is reused.
        self.traced: dict[int, tuple[Slot, Tensor]] = {}
        self.own: dict[
            int, Tensor
        ] = {}  # Constants that the function made, and that nothing else views.
        self._clamps = clamp_formulas()
        self._outer_backward = _current_backward()

    def variable(self, *shape: int, uniform: bool = False) -> Tensor:
        values = torch.ones(
            () if uniform else (self.groups, *shape), dtype=torch.float64, device=self.device
        )
        self.traced[id(values)] = self._note("variable", values.shape), values
        return values

    def is_traced(self, value: object) -> bool:
        """Whether `value` rests on a variable."""
        return id(value) in self.traced

    def slot(self, value: Any, kind: str = "captured") -> Slot:
        """Where `value` is on the tape. A number or a tensor from outside is captured."""
        if id(value) in self.traced:
            return self.traced[id(value)][0]
        self.captured.append(value.detach().clone() if isinstance(value, Tensor) else value)
        return self._note(kind, getattr(value, "shape", ()))

    def lookup(self, table: Tensor, flat: Tensor) -> Tensor:
        """`table.take(flat)`, for a constant table."""
        with _disable_current_modes():
            return self._result(
                "lookup", [self.slot(table, "table"), self.slot(flat)], table.new_ones(flat.shape)
            )

    def search(self, table: Tensor, values: Tensor, right: bool) -> Tensor:
        """`searchsorted`, in a constant table."""
        with _disable_current_modes():
            slots = [self.slot(table, "table"), self.slot(values)]
            places = values.new_zeros(values.shape, dtype=torch.int64)
            return self._result("search_right" if right else "search_left", slots, places)

    def refuse(self, cause: str) -> UntraceableError:
        self.refusal = UntraceableError(cause)
        return self.refusal

    def _note(self, kind: Any, *arguments: Any, keywords: tuple[Any, ...] = ()) -> Slot:
        self.tape.append(Entry(kind, arguments, keywords))
        return Slot(len(self.tape) - 1)

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name, in_place, is_view, random, defaults = describe(operation)
        if random:
            raise self.refuse(f"{name}, which is random")
        if (
            _current_backward() != self._outer_backward or name == LAZY_ZEROS
        ):  # What it saved would seem constant.
            raise self.refuse("torch.autograd.grad, or another use of autograd")
        if "out" in kwargs or (
            in_place and id(args[0]) not in self.own and id(args[0]) not in self.traced
        ):
            raise self.refuse(f"{name}, which writes to a tensor from outside")
        if name in SHAPED or not any(
            id(value) in self.traced for value in _leaves((*args, *kwargs.values()))
        ):
            return self._constant(
                operation(*args, **kwargs), args[0] if is_view and name != "lift_fresh" else None
            )

        if in_place and id(args[0]) not in self.traced:
            self.traced[id(args[0])] = self.slot(self.own.pop(id(args[0]))), args[0]
        given = [*args, *(kwargs.get(key, default) for key, default in defaults[len(args) :])]
        if name == "div" and len(given) == 3:
            name = DIVISIONS[given.pop()]
        if name in ELEMENTWISE and len(given) == ELEMENTWISE[name].partition(":")[0].count(",") + 1:
            return self._elementwise(name, given, defaults, operation(*args, **kwargs), in_place)
        if name in FOLDING:
            return self._fold(name, given, operation(*args, **kwargs))
        if name in TABLES and (name not in MOVING or any(map(self.is_traced, _leaves(args[1:])))):
            if any(getattr(index, "dtype", None) == torch.bool for index in _leaves(args[1:])):
                raise self.refuse("indexing by a computed mask; use torch.where")
            return self._composed(
                name, functools.partial(TABLES[name], self), args, kwargs, in_place
            )
        if name in MOVING:
            return self._move(name, operation, args, kwargs)
        if name == "_local_scalar_dense":
            raise self.refuse("item(), float() or an `if` on a tensor; use torch.where")
        if _is_composite(
            operation
        ):  # Torch has taken these apart already, unless they come from `_composed`.
            with self:
                return operation.decompose(*args, **kwargs)
        return self._composed(
            name, COMPOSED.get(name) or decompositions().get(operation), args, kwargs, in_place
        )

    def _constant(self, result: Any, base: Tensor | None) -> Any:
        if base is not None:
            self.own.pop(id(base), None)
        elif isinstance(result, Tensor):
            self.own[id(result)] = result
        return result

    def _elementwise(
        self,
        name: str,
        given: list[Any],
        defaults: list[tuple[str, Any]],
        result: Tensor,
        in_place: bool,
    ) -> Tensor:
        working = torch.result_type(*given) if name in COMPARISONS else result.dtype
        if working not in _CASTS:
            raise self.refuse(f"a tensor of {working}")
        slots: list[Any] = []
        for position, (value, (_, default)) in enumerate(zip(given, defaults)):
            is_exponent = name == "pow" and position == 1
            if isinstance(value, int | float) and (
                value == default or (is_exponent and _is_simple(value))
            ):
                slots.append(float(value))  # It is part of the formula. Any other number is data.
            else:
                slots.append(self._single(value) if working == torch.float32 else self.slot(value))
        formula = self._clamps.get((name, isinstance(given[-1], Tensor)), name)
        return self._result(formula, slots, result, in_place)

    def _single(self, value: Any) -> Slot:
        """An operand as torch rounds it, before it computes in float32."""
        if not isinstance(value, Tensor):
            return self.slot(float(np.float32(value)))
        if value.dtype in (torch.float32, torch.bool):
            return self.slot(value)
        return (
            self._note("single", self.slot(value))
            if self.is_traced(value)
            else self.slot(value.float())
        )

    def _fold(self, name: str, given: list[Any], result: Tensor) -> Tensor:
        values = given[0]
        if values.is_floating_point() and not result.is_floating_point():
            raise self.refuse(f"{name}, with a cast to {result.dtype}")
        axes, keep = (*given[1:-1], None, False)[:2] if name in ("sum", "prod") else given[1:]
        axes = (axes,) if isinstance(axes, int) else tuple(axes or range(values.dim()))
        return self._result(name, [self.slot(values), axes, bool(keep)], result)

    def _result(
        self, name: str, slots: list[Any], result: Tensor, in_place: bool = False
    ) -> Tensor:
        if result.dtype not in _CASTS:
            raise self.refuse(f"a tensor of {result.dtype}")
        slot = self._note(name, *slots)
        if _CASTS[result.dtype] and name not in COMPARISONS:
            slot = self._note(_CASTS[result.dtype], slot)
        if in_place:
            self._note(torch.ops.aten.copy_.default, slots[0], slot)
            return result
        if not result.is_contiguous():  # Which views torch takes of it depends on its strides.
            slot = self._note("strided", slot, result.stride())
        self.traced[id(result)] = slot, result
        return result

    def _move(self, name: str, operation: Any, args: Any, kwargs: Any) -> Any:
        if name == "copy" and args[1].dtype != args[0].dtype:
            return self._composed(
                name, lambda to, values, *_: values.to(to.dtype), args, kwargs, True
            )
        result = operation(*args, **kwargs)
        if name == "_to_copy":
            return self._result("same", [self.slot(args[0])], result)
        data = 2 if name == "copy" else 1
        slots = [
            tuple(map(self.slot, a)) if isinstance(a, list) else self.slot(a) for a in args[:data]
        ]
        slot = self._note(
            operation, *slots, *map(_as_key, args[data:]), keywords=tuple(kwargs.items())
        )
        if isinstance(result, Tensor):
            self.traced.setdefault(id(result), (slot, result))
        else:
            self.traced.update(
                {id(part): (self._note("part", slot, i), part) for i, part in enumerate(result)}
            )
        return result

    def _composed(
        self, name: str, simpler: Callable[..., Any] | None, args: Any, kwargs: Any, in_place: bool
    ) -> Any:
        result = NotImplemented
        with self, contextlib.suppress(UntraceableError):
            result = NotImplemented if simpler is None else simpler(*args, **kwargs)
            if in_place and result is not NotImplemented:
                result = args[0].copy_(result)
            elif name in COMPOSED and isinstance(result, Tensor):
                result = result.contiguous()  # Torch's own callers count on that.
        if result is NotImplemented or self.refusal:
            raise self.refuse(name)
        return result


def _current_backward() -> int:
    return torch._C._current_graph_task_id()  # noqa: SLF001


def _leaves(values: Sequence[Any]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _leaves(value)
        else:
            yield value


def _is_simple(exponent: float) -> bool:
    """Whether the power is a few products and a root."""
    return abs(exponent) <= LARGEST_SIMPLE_EXPONENT and exponent % 0.5 == 0


def _as_key(value: Any) -> Any:
    """An argument that says where numbers go. An index keeps its dtype, since `True == 1` in a key."""
    if isinstance(value, list):
        return tuple(map(_as_key, value))
    if isinstance(value, Tensor):
        return Entry(value.dtype, tuple(value.flatten().tolist()), tuple(value.shape))
    return value


@functools.cache
def describe(operation: Any) -> tuple[str, bool, bool, bool, list[tuple[str, Any]]]:
    """Its name; whether it writes in place, is a view, or is random; and its arguments with their defaults."""
    name, schema = operation.overloadpacket.__name__, operation._schema  # noqa: SLF001
    name = name.rstrip("_") if operation.namespace == "aten" else f"{operation.namespace}.{name}"
    defaults = [(argument.name, argument.default_value) for argument in schema.arguments]
    return (
        name,
        schema.is_mutable,
        operation.is_view,
        torch.Tag.nondeterministic_seeded in operation.tags,
        defaults,
    )


@functools.cache
def _is_composite(operation: Any) -> bool:
    return operation.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)


class _Guard(TorchFunctionMode):
    """Catches the ways around the dispatcher: reading a tensor's memory, and replacing its derivative."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        recorder = self.recorder
        name = getattr(function, "__name__", "")
        if name in _CONSTRUCTORS:
            lists = [
                value
                for value in (*args, *(kwargs or {}).values())
                if isinstance(value, list | tuple)
            ]
            if any(map(recorder.is_traced, _leaves(lists))):
                raise recorder.refuse(f"{name}() of a list of tensors; use torch.stack")
        if any(map(recorder.is_traced, args)):
            if name in _ESCAPES:
                raise recorder.refuse(f"{name}()")
            if not torch.is_grad_enabled():
                raise recorder.refuse("torch.no_grad, or an autograd.Function")
        return function(*args, **(kwargs or {}))
