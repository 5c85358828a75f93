"""Notes on a tape what a torch function does to its inputs.

This uses the dispatch hook that `make_fx` is built on. `make_fx` itself takes seconds to import and
15 ms a trace. This is quick enough to trace again at every call, so nothing that a function closes
over can go stale.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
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
    arity,
    clamp_formulas,
)
from physnet.tracing.program import (
    ConstantIndex,
    Entry,
    Program,
    Slot,
    UntraceableError,
    reduce_to_one_group,
)
from physnet.tracing.tables import TABLES

Arguments = Sequence[Any]  # Those of a torch operation.
Keywords = dict[str, Any]

LARGEST_SIMPLE_EXPONENT = 16
# Autograd's zeros have no memory, and crash torch under a dispatch mode.
LAZY_ZEROS = "_efficientzerotensor"

# The step that makes a double what a tensor of each dtype would hold.
_CASTS = {
    torch.float64: None,
    torch.float32: "single",
    torch.int64: "long",
    torch.int32: "int",
    torch.bool: "truth",
}
# These read a tensor's memory without the dispatcher.
_ESCAPES = {
    "numpy", "tolist", "data_ptr", "__array__", "__dlpack__", "__repr__", "__format__",
    "__deepcopy__", "__reduce_ex__", "untyped_storage", "storage", "__set__",
}  # fmt: skip
# These read the tensors in a list as numbers.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class Inputs(Protocol):
    """Where a function that is traced, or checked, gets its variables."""

    groups: int

    def variable(self, *shape: int, uniform: bool = False) -> Tensor:
        """A new input: `shape` numbers for each group, or one number for all."""


Traceable = Callable[[Inputs], Sequence[Tensor]]


class Trace(NamedTuple):
    """A function's steps, and the numbers that it used.

    Those numbers are the kernel's data, so they can change without a compilation. A user's function
    also has an `audit`, and keeps its `source` for the checks.
    """

    program: Program
    groups: int
    captured: list[Tensor | float]
    audit: Audit | None = None
    source: Traceable | None = None

    def fingerprint(self) -> Hashable:
        """It differs between traces whose steps or numbers do."""
        numbers = [
            torch.as_tensor(value, dtype=torch.float64, device="cpu").numpy(force=True).tobytes()
            for value in self.captured
        ]
        return self.program, *numbers


def trace(
    function: Traceable, groups: int, device: torch.device | str = "cpu", audit: Audit | None = None
) -> Trace:
    """Run `function`, which declares its inputs.

    Each result has a number a group, or one in all.
    """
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
    except Exception as error:
        # If it is the function's own fault, the plain path will raise it again.
        raise recorder.refusal or UntraceableError(f"{type(error).__name__}: {error}") from error
    return Trace(program, groups, recorder.captured, audit, None if audit is None else function)


class Schema(NamedTuple):
    """What matters here of an ATen operation."""

    name: str
    in_place: bool
    is_view: bool
    is_random: bool
    defaults: dict[str, object]  # Of all its arguments, in order.


@functools.cache
def describe(operation: OpOverload) -> Schema:
    name = operation.overloadpacket.__name__
    schema = operation._schema  # noqa: SLF001
    return Schema(
        name=name.rstrip("_") if operation.namespace == "aten" else f"{operation.namespace}.{name}",
        in_place=schema.is_mutable,
        is_view=operation.is_view,
        is_random=torch.Tag.nondeterministic_seeded in operation.tags,
        defaults={argument.name: argument.default_value for argument in schema.arguments},
    )


class Interceptor(TorchDispatchMode):
    """A dispatch mode that does not make torch import its compiler, to hide the mode from it."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class Recorder(Interceptor):
    """While it is active, each operation on a traced tensor is also noted on the `tape`."""

    def __init__(self, groups: int, device: torch.device | str) -> None:
        super().__init__()
        self.device = device
        self.groups = groups
        self.tape: list[Entry] = []
        self.captured: list[Tensor | float] = []
        self.refusal: UntraceableError | None = None
        # These go by identity, and keep their tensors alive so that no identity is reused.
        self._traced: dict[int, tuple[Slot, Tensor]] = {}
        self._own: dict[int, Tensor] = {}  # Constants that the function made, and nothing views.
        self._clamps = clamp_formulas()
        self._outer_backward = _current_backward()

    def variable(self, *shape: int, uniform: bool = False) -> Tensor:
        size = () if uniform else (self.groups, *shape)
        values = torch.ones(size, dtype=torch.float64, device=self.device)
        self._traced[id(values)] = self._note("variable", size), values
        return values

    def is_traced(self, value: object) -> bool:
        """Whether `value` rests on a variable."""
        return id(value) in self._traced

    def slot(self, value: Tensor | float, kind: str = "captured") -> Slot:
        """Where `value` is on the tape. A number or a tensor from outside is captured."""
        if id(value) in self._traced:
            return self._traced[id(value)][0]
        self.captured.append(value.detach().clone() if isinstance(value, Tensor) else value)
        return self._note(kind, getattr(value, "shape", ()))

    def lookup(self, table: Tensor, flat: Tensor) -> Tensor:
        """`table.take(flat)`, for a constant table."""
        with _disable_current_modes():
            slots = [self.slot(table, "table"), self.slot(flat)]
            return self._result("lookup", slots, table.new_ones(flat.shape))

    def search(self, table: Tensor, values: Tensor, right: bool) -> Tensor:
        """`searchsorted`, in a constant table."""
        with _disable_current_modes():
            slots = [self.slot(table, "table"), self.slot(values)]
            places = values.new_zeros(values.shape, dtype=torch.int64)
            return self._result("search_right" if right else "search_left", slots, places)

    def refuse(self, cause: str) -> UntraceableError:
        """An error to raise. It is kept, in case the function catches it."""
        self.refusal = UntraceableError(cause)
        return self.refusal

    def __torch_dispatch__(
        self,
        operation: OpOverload,
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> object:
        kwargs = kwargs or {}
        schema = describe(operation)
        self._require_recordable(schema, args, kwargs)
        if schema.name in SHAPED or not self._any_traced((*args, *kwargs.values())):
            return self._constant(schema, args, operation(*args, **kwargs))
        if schema.in_place and not self.is_traced(args[0]):
            self._traced[id(args[0])] = self.slot(self._own.pop(id(args[0]))), args[0]
        return self._record(operation, schema, args, kwargs)

    def _require_recordable(self, schema: Schema, args: Arguments, kwargs: Keywords) -> None:
        if schema.is_random:
            raise self.refuse(f"{schema.name}, which is random")
        # What autograd has saved would seem constant.
        if _current_backward() != self._outer_backward or schema.name == LAZY_ZEROS:
            raise self.refuse("torch.autograd.grad, or another use of autograd")
        foreign = schema.in_place and id(args[0]) not in self._own and not self.is_traced(args[0])
        if foreign or "out" in kwargs:
            raise self.refuse(f"{schema.name}, which writes to a tensor from outside")

    def _record(
        self, operation: OpOverload, schema: Schema, args: Arguments, kwargs: Keywords
    ) -> object:
        name = schema.name
        omitted = list(schema.defaults.items())[len(args) :]
        given = [*args, *(kwargs.get(key, default) for key, default in omitted)]
        if name == "div" and len(given) == 3:
            name = DIVISIONS[given.pop()]

        if name in ELEMENTWISE and len(given) == arity(name):
            return self._elementwise(name, given, schema, operation(*args, **kwargs))
        if name in FOLDING:
            return self._fold(name, given, operation(*args, **kwargs))
        if name in TABLES and (name not in MOVING or self._any_traced(args[1:])):
            if any(getattr(index, "dtype", None) == torch.bool for index in _leaves(args[1:])):
                raise self.refuse("indexing by a computed mask; use torch.where")
            return self._composed(schema, functools.partial(TABLES[name], self), args, kwargs)
        if name in MOVING:
            return self._move(operation, schema, args, kwargs)
        if name == "_local_scalar_dense":
            raise self.refuse("item(), float() or an `if` on a tensor; use torch.where")
        if _is_composite(operation):  # Only `_composed` gets here. Torch takes the others apart.
            with self:
                return operation.decompose(*args, **kwargs)
        simpler = COMPOSED.get(name) or decompositions().get(operation)
        return self._composed(schema, simpler, args, kwargs)

    def _any_traced(self, values: Iterable[object]) -> bool:
        return any(id(value) in self._traced for value in _leaves(values))

    def _note(self, kind: str | OpOverload, *arguments: Hashable, **keywords: Hashable) -> Slot:
        self.tape.append(Entry(kind, arguments, tuple(keywords.items())))
        return Slot(len(self.tape) - 1)

    def _constant(self, schema: Schema, args: Arguments, result: object) -> object:
        """The function may write to a constant that it has made, until it takes a view of it."""
        if schema.is_view and schema.name != "lift_fresh":
            self._own.pop(id(args[0]), None)
        elif isinstance(result, Tensor):
            self._own[id(result)] = result
        return result

    def _elementwise(self, name: str, given: Arguments, schema: Schema, result: Tensor) -> Tensor:
        working = torch.result_type(*given) if name in COMPARISONS else result.dtype
        if working not in _CASTS:
            raise self.refuse(f"a tensor of {working}")
        slots: list[Slot | float] = []
        for position, (value, default) in enumerate(zip(given, schema.defaults.values())):
            is_number = isinstance(value, int | float)
            is_exponent = name == "pow" and position == 1
            if is_number and (value == default or (is_exponent and _is_simple(value))):
                slots.append(float(value))  # It is part of the formula. Any other number is data.
            elif working == torch.float32:
                slots.append(self._single(value))
            else:
                slots.append(self.slot(value))
        formula = self._clamps.get((name, isinstance(given[-1], Tensor)), name)
        return self._result(formula, slots, result, schema.in_place)

    def _single(self, value: Tensor | float) -> Slot:
        """An operand as torch rounds it, before it computes in float32."""
        if not isinstance(value, Tensor):
            return self.slot(float(np.float32(value)))
        if value.dtype in (torch.float32, torch.bool):
            return self.slot(value)
        if self.is_traced(value):
            return self._note("single", self.slot(value))
        return self.slot(value.float())

    def _fold(self, name: str, given: Arguments, result: Tensor) -> Tensor:
        values, *options = given
        if values.is_floating_point() and not result.is_floating_point():
            raise self.refuse(f"{name}, with a cast to {result.dtype}")
        if name in ("sum", "prod"):
            options.pop()  # The dtype.
        axes, keep = options or (None, False)
        axes = (axes,) if isinstance(axes, int) else tuple(axes or range(values.dim()))
        return self._result(name, [self.slot(values), axes, bool(keep)], result)

    def _result(
        self, name: str, slots: Sequence[Hashable], result: Tensor, in_place: bool = False
    ) -> Tensor:
        """Note an operation, with the cast to its result's dtype."""
        if result.dtype not in _CASTS:
            raise self.refuse(f"a tensor of {result.dtype}")
        slot = self._note(name, *slots)
        cast = _CASTS[result.dtype]
        if cast and name not in COMPARISONS:
            slot = self._note(cast, slot)
        if in_place:
            self._note(torch.ops.aten.copy_.default, slots[0], slot)
            return result
        if not result.is_contiguous():  # Which views torch takes of it depends on its strides.
            slot = self._note("strided", slot, result.stride())
        self._traced[id(result)] = slot, result
        return result

    def _move(
        self, operation: OpOverload, schema: Schema, args: Arguments, kwargs: Keywords
    ) -> object:
        if schema.name == "copy" and args[1].dtype != args[0].dtype:
            return self._composed(schema, lambda to, values, *_: values.to(to.dtype), args, kwargs)
        result = operation(*args, **kwargs)
        if schema.name == "_to_copy":
            return self._result("same", [self.slot(args[0])], result)

        data = 2 if schema.name == "copy" else 1  # The other arguments say where the numbers go.
        slots = [
            tuple(map(self.slot, each)) if isinstance(each, list) else self.slot(each)
            for each in args[:data]
        ]
        slot = self._note(operation, *slots, *map(_as_key, args[data:]), **kwargs)
        if isinstance(result, Tensor):
            self._traced.setdefault(id(result), (slot, result))
        else:
            for i, part in enumerate(result):
                self._traced[id(part)] = self._note("part", slot, i), part
        return result

    def _composed(
        self,
        schema: Schema,
        simpler: Callable[..., object] | None,
        args: Arguments,
        kwargs: Keywords,
    ) -> object:
        """Trace `simpler` in place of an operation."""
        result: object = NotImplemented
        with self, contextlib.suppress(UntraceableError):
            if simpler is not None:
                result = simpler(*args, **kwargs)
            if schema.in_place and result is not NotImplemented:
                result = args[0].copy_(result)
            elif schema.name in COMPOSED and isinstance(result, Tensor):
                result = result.contiguous()  # Torch's own callers count on that.
        if result is NotImplemented or self.refusal:
            raise self.refuse(schema.name)
        return result


def _current_backward() -> int:
    return torch._C._current_graph_task_id()  # noqa: SLF001


def _leaves(values: Iterable[object]) -> Iterator[object]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _leaves(value)
        else:
            yield value


def _is_simple(exponent: float) -> bool:
    """Whether the power is a few products and a root."""
    return abs(exponent) <= LARGEST_SIMPLE_EXPONENT and exponent % 0.5 == 0


def _as_key(value: Any) -> Hashable:
    """An argument that says where numbers go."""
    if isinstance(value, list):
        return tuple(map(_as_key, value))
    if isinstance(value, Tensor):
        return ConstantIndex(value.dtype, tuple(value.flatten().tolist()), tuple(value.shape))
    return value


@functools.cache
def _is_composite(operation: OpOverload) -> bool:
    return operation.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)


class _Guard(TorchFunctionMode):
    """Catches the ways around the dispatcher: reading memory, and replacing a derivative."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> object:
        recorder = self.recorder
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name in _CONSTRUCTORS:
            lists = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
            if any(map(recorder.is_traced, _leaves(lists))):
                raise recorder.refuse(f"{name}() of a list of tensors; use torch.stack")
        if any(map(recorder.is_traced, args)):
            if name in _ESCAPES:
                raise recorder.refuse(f"{name}()")
            if not torch.is_grad_enabled():
                raise recorder.refuse("torch.no_grad, or an autograd.Function")
        return function(*args, **kwargs)
