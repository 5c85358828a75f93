"""Kernels against autograd, on random expressions.

`PHYSNET_EXPRESSIONS=10000` tries more of them.
"""

import os

import numpy as np
import pytest
import torch

from physnet.kernels.lanes import WIDTH
from physnet.tracing.recorder import Interceptor, describe, trace
from physnet.tracing.reference import by_torch, differences
from tests.tracing.expressions import BINARY, UNARY, as_function, by_kernel, expression, states

COUNT = int(os.environ.get("PHYSNET_EXPRESSIONS", "60"))
IN_A_KERNEL = 20
DERIVATIVES = [(), (0,), (1,), (0, 0), (0, 1), (1, 1)]
OPERATIONS = [f"(lambda a, b: {text})(x, y)" for text in dict.fromkeys(UNARY + BINARY)]


def source_of(*texts):
    def source(inputs):
        x, y = inputs.variable(), inputs.variable()
        return [as_function(text)(x, y) for text in texts]

    return source


class Undetermined(Interceptor):
    """Marks the states in which torch's own answer depends on its order of work, so that no kernel
    can be held to it.

    A product of four numbers beyond 1e75, or below 1e-75, as in a curvature, may overflow or
    underflow. And the larger of 0 and -0 is either. The check at run time still compares these
    states.
    """

    def __init__(self, groups):
        super().__init__()
        self.states = np.zeros(groups, bool)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        found = operation(*args, **(kwargs or {}))
        if (
            isinstance(found, torch.Tensor)
            and found.shape[:1] == self.states.shape
            and found.is_floating_point()
        ):
            size = found.abs()
            marked = (size > 1e75) | ((size > 0) & (size < 1e-75))
            if describe(operation)[0] in ("maximum", "minimum", "clamp", "amax", "amin"):
                operands = torch.column_stack(
                    [each for each in args if isinstance(each, torch.Tensor)]
                )
                signs = [
                    ((operands == 0) & (operands.signbit() == sign)).any(1)
                    for sign in (True, False)
                ]
                marked |= signs[0] & signs[1]
            self.states |= marked.reshape(len(found), -1).any(1).numpy()
        return found


def faults(texts, variables, lanes):
    """A line for each expression whose value, slope or curvature is not torch's in some state."""
    traced = trace(source_of(*texts), variables.shape[1])
    found = by_kernel(
        traced, variables, [(i, *by) for i in range(len(texts)) for by in DERIVATIVES], lanes
    )
    wanted, lines = [(0, *by) for by in DERIVATIVES], []
    for text, rows in zip(texts, np.split(found, len(texts))):
        # The states are unrelated, so the size of one excuses nothing in another.
        differs = differences(rows, source_of(text), variables, wanted, of_largest=0.0)
        if differs.any():
            with Undetermined(variables.shape[1]) as undetermined:
                as_function(text)(*torch.from_numpy(variables))
            differs &= ~undetermined.states
        if differs.any():
            row, state = np.argwhere(differs)[0]
            expected = by_torch(source_of(text), variables, wanted)[row, state]
            lines.append(
                f"{text} by {DERIVATIVES[row]} at {variables[:, state]}: "
                f"{rows[row, state]}, not {expected}"
            )
    return lines


@pytest.mark.parametrize("first", range(0, len(OPERATIONS), IN_A_KERNEL))
def test_each_operation(first):
    lines = faults(
        OPERATIONS[first : first + IN_A_KERNEL], states(np.random.default_rng(first)), ()
    )
    assert not lines, "\n".join(lines)


@pytest.mark.parametrize("seed", range(COUNT // IN_A_KERNEL))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    texts = [expression(rng) for _ in range(IN_A_KERNEL)]
    lines = faults(texts, states(rng), (WIDTH,) * (seed % 2))
    assert not lines, "\n".join(lines)
