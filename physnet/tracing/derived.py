"""A traced function's kernels, bound to the arrays that they read and write."""

import ctypes
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Signature
from numpy.typing import NDArray

from physnet.kernels.cache import cache_for
from physnet.kernels.jit import Emit, c_function, instruction
from physnet.kernels.lanes import WIDTH, Floats, Ints, aligned_zeros, by_lane, padded
from physnet.kernels.notice import FORMULA, compiling
from physnet.kernels.stamps import digest
from physnet.tracing.audit import MismatchError, warn_of_plain_path
from physnet.tracing.program import PER_GROUP, TABLE, UNIFORM, Program, UntraceableError, Wanted
from physnet.tracing.recorder import Trace

_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Derived:
    """Kernels that run over all of a trace's groups, for one network or in lanes.

    An array with a number for each group has shape `(padded(groups), *lanes)`, and a kernel leaves
    its padding at zero. One number for all groups is a strip: a copy for each lane.

    Args:
        variables: An array for each number that the trace declared, in order.
        lanes: `()`, or `(WIDTH,)`.

    Attributes:
        loaded: The trace whose numbers each lane has.
        wanted: The outputs of all its kernels so far.
    """

    def __init__(self, traced: Trace, variables: Sequence[Floats], lanes: tuple[int, ...]) -> None:
        self.program = traced.program
        self.groups = traced.groups
        self.lanes = lanes
        self.wanted: list[Wanted] = []
        self._variables = list(variables)
        self._captured = []
        self._addresses = [array.ctypes.data for array in variables]
        for value, layout in zip(traced.captured, self.program.layouts, strict=True):
            shape = getattr(value, "shape", ())
            if layout == PER_GROUP:
                block = aligned_zeros(math.prod(shape[1:]), padded(self.groups), *lanes)
            else:
                block = aligned_zeros(math.prod(shape), WIDTH)
            self._captured.append(block)
            self._addresses += [
                array.ctypes.data for array in ([block] if layout == TABLE else block)
            ]
        self._kernels: list[_BoundKernel] = []
        self.loaded = [traced] * math.prod(lanes)
        self._fill(traced, slice(None))

    def refresh(self, traced: Trace, lane: int | None = None) -> None:
        """Take the numbers of another trace of the same program, in one lane or in all."""
        chosen = slice(None) if lane is None or not self.lanes else slice(lane, lane + 1)
        if all(loaded is traced for loaded in self.loaded[chosen]):
            return
        if traced.program != self.program:
            raise UntraceableError("its formula has changed")
        self.loaded[chosen] = [traced] * len(self.loaded[chosen])
        self._fill(traced, chosen)

    def _fill(self, traced: Trace, chosen: slice) -> None:
        for value, block, layout in zip(
            traced.captured, self._captured, self.program.layouts, strict=True
        ):
            if not isinstance(value, torch.Tensor):
                block[:, chosen] = value
            elif layout == PER_GROUP:
                for column, row in zip(value.reshape(self.groups, -1).double().numpy().T, block):
                    by_lane(row)[: self.groups, chosen] = column[:, None]
            else:
                block[:, chosen] = value.reshape(-1, 1).double().numpy()

    def kernel(
        self, wanted: Sequence[Wanted], outputs: Sequence[Floats], *, strips: bool = False
    ) -> int:
        """An address at which `launch` fills `outputs`, which may be `strips`.

        It lasts as long as this object.
        """
        address = _compiled(self.program, tuple(wanted)).address
        assert address is not None
        words = self._words(address, outputs, WIDTH if strips else self.groups * len(self.loaded))
        self._kernels.append(_BoundKernel(words, outputs, strips))
        self.wanted += wanted
        return words.ctypes.data

    def _words(self, address: int, outputs: Iterable[Floats], count: int) -> Ints:
        header = [address, count, bool(self.lanes)]
        return np.array(
            [*header, *self._addresses, *(array.ctypes.data for array in outputs)], np.int64
        )

    # For the checks.

    @functools.cached_property
    def key(self) -> int:
        """The same for all that have these kernels."""
        return hash((self.program, *self.wanted))

    @functools.cached_property
    def _variable_views(self) -> list[Floats]:
        per_group = [step[2] for step in self.program.steps if step[0] == "variable"]
        return [self._view(array, own) for array, own in zip(self._variables, per_group)]

    def _view(self, array: Floats, per_group: bool) -> Floats:
        """`(lanes, groups)`."""
        width = len(self.loaded)
        if per_group:
            return by_lane(array)[: self.groups].T
        return np.broadcast_to(array[:width, None], (width, self.groups))

    def variables(self) -> Floats:
        """A copy, `(variables, lanes, groups)`."""
        return np.array(self._variable_views).reshape(-1, len(self.loaded), self.groups)

    def constants(self) -> Floats:
        """`(numbers, lanes)`: what is captured, and the same for all groups."""
        uniform = [
            block
            for block, layout in zip(self._captured, self.program.layouts)
            if layout == UNIFORM
        ]
        return np.concatenate([np.empty((0, WIDTH)), *uniform])[:, : len(self.loaded)]

    def finite_lanes(self) -> NDArray[np.bool_]:
        """Where all that the kernels last wrote is finite."""
        written = [
            array for kernel in self._kernels if not kernel.strips for array in kernel.outputs
        ]
        finite = np.isfinite(written).reshape(-1, len(self.loaded))
        return np.ones(len(self.loaded), bool) if finite.all() else np.asarray(finite.all(0))

    def evaluate(self) -> Floats:
        """`(wanted, lanes, groups)`, from running each kernel into new arrays."""
        found = []
        for kernel in self._kernels:
            address = int(kernel.words[0])
            outputs = aligned_zeros(len(kernel.outputs), padded(self.groups), *self.lanes)
            words = self._words(address, outputs, self.groups * len(self.loaded))
            _KERNEL(address)(words.ctypes.data)
            found += [self._view(array, True) for array in outputs]
        return np.array(found)


class _BoundKernel(NamedTuple):
    words: Ints
    outputs: Sequence[Floats]
    strips: bool


@functools.cache
def _compiled(program: Program, wanted: tuple[Wanted, ...]) -> CFunc:
    @instruction
    def body(_: object, words: types.Type) -> tuple[Signature, Emit]:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            from physnet.tracing.codegen import emit  # It imports SymPy, which is slow.

            emit(builder, args[0], program, wanted)
            return context.get_dummy_value()

        return types.void(words), generate

    def derived(words: object) -> None:
        body(words)

    # This names its file in the cache, and its symbol.
    derived.__qualname__ = digest(program, wanted)
    has_curvatures = any(len(output) > 2 for output in wanted)  # Other formulas are brief.
    with compiling(FORMULA if has_curvatures else None):
        return c_function(derived, (types.CPointer(types.int64),), types.void, cache_for(derived))


def report_untraceable(what: str, cause: UntraceableError, warned: set[str]) -> None:
    """Tell the user why `what` is slow, unless they have been `warned`."""
    if what not in warned and not isinstance(cause, MismatchError):
        warned.add(what)
        warn_of_plain_path(what, cause)
