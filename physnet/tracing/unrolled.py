"""Derived formulas as plain torch operations, for any device. It takes fewer than autograd does.

Only algebraic functions are covered, which is all that physnet's own terms need.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet.tracing.program import Program, is_per_group
from physnet.tracing.recorder import Trace


def unrolled(traced: Trace, wanted: Sequence[tuple[int, ...]]) -> Callable[[Sequence[Tensor]], Tensor]:
    """A function of the trace's variables, each `(..., groups)`, that stacks what is `wanted` along a last axis."""
    captured: list[Any] = []
    for value in traced.captured:
        if not isinstance(value, Tensor):
            captured.append(value)
        else:
            captured += (
                value.reshape(traced.groups, -1).T if is_per_group(value.shape, traced.groups) else value.flatten()
            )
    steps, outputs = _steps(traced.program, tuple(wanted))

    def run(variables: Sequence[Tensor]) -> Tensor:
        values = [*variables, *captured]
        for operation, operands in steps:
            values.append(operation(*(values[i] for i in operands)))
        shape = variables[0]
        found = (
            values[i] if isinstance(values[i], Tensor) else torch.full_like(shape, float(values[i])) for i in outputs
        )
        return torch.stack([each.expand_as(shape) for each in found], -1)

    return run


@functools.cache
def _steps(program: Program, wanted: tuple[tuple[int, ...], ...]) -> tuple[list[Any], list[int]]:
    from physnet.tracing.calculus import Formulas

    formulas, steps = Formulas(program), list[Any]()
    places: dict[Any, int] = {symbol: i for i, symbol in enumerate(formulas.ordered_inputs())}
    first = len(places)

    def place(expression: Any) -> int:
        if expression in formulas.definitions:
            return place(formulas.definitions[expression])
        if expression not in places:
            operands = [] if expression.is_number else [place(part) for part in expression.args]
            steps.append((_operation(expression), operands))
            places[expression] = first + len(steps) - 1
        return places[expression]

    return steps, [place(output) for output in formulas.outputs(wanted)]


def _operation(expression: Any) -> Callable[..., Any]:
    if expression.is_number:
        return functools.partial(float, float(expression))
    if expression.is_Add or expression.is_Mul:
        return lambda *parts: functools.reduce(operator.add if expression.is_Add else operator.mul, parts)
    others: dict[str, Callable[..., Any]] = {"Pow": operator.pow, "div": operator.truediv, "detach": lambda same: same}
    return others[expression.func.__name__]
