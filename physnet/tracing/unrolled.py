"""Derived formulas as plain torch operations, for any device. It takes fewer than autograd does.

Only algebraic functions are covered, which is all that physnet's own terms need.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from physnet.tracing.program import PER_GROUP, Program, Wanted
from physnet.tracing.recorder import Trace

if TYPE_CHECKING:  # It is slow to import.
    from sympy import Expr

Operation = Callable[..., Tensor]


class _Unrolled(NamedTuple):
    """A place counts through the inputs, then the `numbers`, and then the `calls`."""

    numbers: list[float]
    calls: list[tuple[Operation, list[int]]]  # With the places of their operands.
    outputs: list[int]


def unrolled(traced: Trace, wanted: Sequence[Wanted]) -> Callable[[Sequence[Tensor]], Tensor]:
    """A function of the trace's variables, each `(..., groups)`, that stacks what is `wanted`."""
    numbers, calls, outputs = _unroll(traced.program, tuple(wanted))
    constants: list[Tensor] = []
    for value, layout in zip(traced.captured, traced.program.layouts):
        constants += _columns(value, layout)
    constants += map(_as_tensor, numbers)

    def run(variables: Sequence[Tensor]) -> Tensor:
        values = [*variables, *constants]
        for operation, operands in calls:
            values.append(operation(*[values[i] for i in operands]))
        return torch.stack([_shaped_like(values[i], variables[0]) for i in outputs], -1)

    return run


def _as_tensor(number: float) -> Tensor:
    """Torch is twice as quick with a tensor as with a Python number."""
    return torch.tensor(float(number), dtype=torch.float64, device="cpu")


def _shaped_like(values: Tensor, like: Tensor) -> Tensor:
    return values if values.shape == like.shape else torch.zeros_like(like) + values


def _columns(value: Tensor | float, layout: str) -> Iterable[Tensor]:
    """A captured value, as the numbers of one group."""
    if not isinstance(value, Tensor):
        return [_as_tensor(value)]
    return value.reshape(len(value), -1).T.contiguous() if layout == PER_GROUP else value.flatten()


@functools.cache
def _unroll(program: Program, wanted: tuple[Wanted, ...]) -> _Unrolled:
    from sympy import Number

    from physnet.tracing.calculus import Formulas

    formulas = Formulas(program)
    outputs = formulas.outputs(wanted)
    expressions = [*outputs, *(formulas.definitions[each] for each in formulas.needed(outputs))]
    numbers = sorted({number for expression in expressions for number in expression.atoms(Number)})
    places = {known: i for i, known in enumerate([*formulas.ordered_inputs(), *numbers])}
    first_call = len(places)
    calls: list[tuple[Operation, list[int]]] = []

    def place(expression: "Expr") -> int:
        if expression in formulas.definitions:
            return place(formulas.definitions[expression])
        if expression not in places:
            operation, operands = _operation(expression)
            operand_places = [place(operand) for operand in operands]
            places[expression] = first_call + len(calls)
            calls.append((operation, operand_places))
        return places[expression]

    output_places = [place(output) for output in outputs]
    return _Unrolled([float(number) for number in numbers], calls, output_places)


def _operation(expression: "Expr") -> tuple[Operation, Sequence["Expr"]]:
    """One torch call, and what it takes."""
    if expression.is_Add:
        *rest, last = sorted(expression.args, key=lambda part: part.could_extract_minus_sign())
        if (-last).is_Symbol:
            return torch.sub, [expression.func(*rest), -last]
        return torch.add, [expression.func(*rest), last]
    if expression.is_Mul:
        if (-expression).is_Symbol:
            return torch.neg, [-expression]
        return torch.mul, expression.as_two_terms()
    if expression.is_Pow or expression.func.__name__ == "pow":
        base, exponent = expression.args
        return functools.partial(torch.pow, exponent=float(exponent)), [base]
    others: dict[str, Operation] = {"div": torch.div, "detach": Tensor.detach}
    return others[expression.func.__name__], expression.args
