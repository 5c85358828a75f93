"""A traced function's kernels, bound to the arrays that they read and write."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic

from physnet.kernels.cache import cache_for, digest
from physnet.kernels.jit import c_function
from physnet.kernels.lanes import WIDTH, Floats, aligned_zeros, by_lane, padded
from physnet.tracing.program import Program, UntraceableError, is_per_group
from physnet.tracing.recorder import Trace

Wanted = tuple[int, ...]  # A result's number, then the variables to differentiate it by.


class Derived:
    """Kernels that run over all of a trace's groups, for one network or in lanes.

    An array with a number for each group has shape `(padded(groups), *lanes)`, and a kernel leaves its padding at
    zero. One number for all groups is a strip: a copy for each lane.

    Args:
        variables: An array for each number that the trace declared, in order.
        lanes: `()`, or `(WIDTH,)`.
    """

    def __init__(self, traced: Trace, variables: Sequence[Floats], lanes: tuple[int, ...]) -> None:
        self.program, self.groups, self.lanes = traced.program, traced.groups, lanes
        self._captured = []
        for value in traced.captured:
            shape = getattr(value, "shape", ())
            if is_per_group(shape, self.groups):
                self._captured.append(aligned_zeros(math.prod(shape[1:]), padded(self.groups), *lanes))
            else:
                self._captured.append(aligned_zeros(math.prod(shape), WIDTH))
        self._inputs = [*variables, *(row for block in self._captured for row in block)]
        self._addresses = [array.ctypes.data for array in self._inputs]
        self._kept: list[Any] = []
        self._loaded: list[Trace | None] = [None] * WIDTH
        self.refresh(traced)

    def refresh(self, traced: Trace, lane: int | None = None) -> None:
        """Take the numbers of another trace of the same program, in one lane or in all."""
        chosen = slice(None) if lane is None or not self.lanes else slice(lane, lane + 1)
        if all(loaded is traced for loaded in self._loaded[chosen]):
            return
        self._loaded[chosen] = [traced] * len(self._loaded[chosen])
        for value, block in zip(traced.captured, self._captured, strict=True):
            if not isinstance(value, torch.Tensor):
                block[:, chosen] = value
            elif is_per_group(value.shape, self.groups):
                for column, row in zip(value.reshape(self.groups, -1).double().numpy().T, block):
                    by_lane(row)[: self.groups, chosen] = column[:, None]
            else:
                block[:, chosen] = value.reshape(-1, 1).double().numpy()

    def kernel(self, wanted: Sequence[Wanted], outputs: Sequence[Floats], *, strips: bool = False) -> int:
        """An address at which `launch` fills `outputs`, which may be `strips`. It lasts as long as this object."""
        count = WIDTH if strips else self.groups * math.prod(self.lanes)
        header = [_compiled(self.program, tuple(wanted)).address, count, bool(self.lanes)]
        table = np.array([*header, *self._addresses, *(array.ctypes.data for array in outputs)], np.int64)
        self._kept.append((table, outputs))
        return table.ctypes.data


@functools.cache
def _compiled(program: Program, wanted: tuple[Wanted, ...]) -> Any:
    @intrinsic
    def body(_: Any, table: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            from physnet.tracing.codegen import emit

            emit(builder, arguments[0], program, wanted)
            return context.get_dummy_value()

        return types.void(table), generate

    def derived(table: Any) -> None:
        body(table)  # type: ignore[call-arg]

    derived.__qualname__ = digest(program, wanted)  # This names its file in the cache, and its symbol.
    return c_function(derived, (types.CPointer(types.int64),), types.void, cache_for(derived))


def report_untraceable(what: str, cause: UntraceableError, said: set[str]) -> None:
    """Tell the user why `what` is slow, unless `said` shows that they know."""
    if what not in said:
        said.add(what)
        warnings.warn(f"{what} cannot be compiled, and takes the slower plain path. The cause: {cause}.", stacklevel=2)
