"""Derived formulas as plain torch operations, for any device. It takes fewer than autograd does.

Only algebraic functions are covered, which is all that physnet's own terms need.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet.tracing.program import PER_GROUP, Program
from physnet.tracing.recorder import Trace


def unrolled(
    traced: Trace, wanted: Sequence[tuple[int, ...]]
) -> Callable[[Sequence[Tensor]], Tensor]:
    """A function of the trace's variables, each `(..., groups)`, that stacks what is `wanted` along a last axis."""
    captured = [
        row for pair in zip(traced.captured, traced.program.layouts) for row in _rows(*pair)
    ]
    numbers, steps, outputs = _steps(traced.program, tuple(wanted))
    # Torch is twice as quick with a tensor as with a Python number.
    constants = [
        value
        if isinstance(value, Tensor)
        else torch.tensor(float(value), dtype=torch.float64, device="cpu")
        for value in (*captured, *numbers)
    ]

    def run(variables: Sequence[Tensor]) -> Tensor:
        values, like = [*variables, *constants], variables[0]
        for operation, operands in steps:
            values.append(operation(*[values[i] for i in operands]))
        found = [
            values[i] if values[i].shape == like.shape else torch.zeros_like(like) + values[i]
            for i in outputs
        ]
        return torch.stack(found, -1)

    return run


def _rows(value: Any, layout: str) -> Iterable[Any]:
    """A captured value, as the numbers of one group."""
    if not isinstance(value, Tensor):
        return [value]
    return value.reshape(len(value), -1).T.contiguous() if layout == PER_GROUP else value.flatten()


@functools.cache
def _steps(
    program: Program, wanted: tuple[tuple[int, ...], ...]
) -> tuple[list[Any], list[Any], list[int]]:
    """The formulas' numbers, their operations and their outputs. Places count the inputs, those numbers, the steps."""
    from sympy import Number

    from physnet.tracing.calculus import Formulas

    formulas, steps = Formulas(program), list[Any]()
    outputs = formulas.outputs(wanted)
    expressions = [*outputs, *map(formulas.definitions.__getitem__, formulas.needed(outputs))]
    numbers = sorted({number for expression in expressions for number in expression.atoms(Number)})
    places: dict[Any, int] = {
        known: i for i, known in enumerate([*formulas.ordered_inputs(), *numbers])
    }
    first = len(places)

    def place(expression: Any) -> int:
        if expression in formulas.definitions:
            return place(formulas.definitions[expression])
        if expression not in places:
            operation, operands = _operation(expression)
            steps.append((operation, list(map(place, operands))))
            places[expression] = first + len(steps) - 1
        return places[expression]

    return numbers, steps, list(map(place, outputs))


def _operation(expression: Any) -> tuple[Callable[..., Any], Sequence[Any]]:
    """One torch call, and what it takes."""
    if expression.is_Add:
        *rest, last = sorted(expression.args, key=lambda part: part.could_extract_minus_sign())
        if (-last).is_Symbol:
            return torch.sub, [expression.func(*rest), -last]
        return torch.add, [expression.func(*rest), last]
    if expression.is_Mul:
        return (
            (torch.neg, [-expression])
            if (-expression).is_Symbol
            else (torch.mul, expression.as_two_terms())
        )
    if expression.is_Pow or expression.func.__name__ == "pow":
        base, exponent = expression.args
        return functools.partial(torch.pow, exponent=float(exponent)), [base]
    others: dict[str, Callable[..., Any]] = {"div": torch.div, "detach": Tensor.detach}
    return others[expression.func.__name__], expression.args
