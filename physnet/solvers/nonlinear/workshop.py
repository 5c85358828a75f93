"""Solving a batch of any size: in lanes and threads where the terms compile, and otherwise in torch."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import WIDTH, Floats, Ints, aligned_zeros, by_lane, padded
from physnet.kernels.threads import side_by_side
from physnet.solvers.nonlinear.assembly import trace_terms
from physnet.solvers.nonlinear.layout import Terms
from physnet.tracing.audit import Audit
from physnet.tracing.check import Checks
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace

SMALLEST_BATCH_IN_LANES = 4  # Eight samples in lanes cost about as much as this many alone.
LARGEST_FACTOR_IN_LANES = 2**24  # Bytes. Beyond this, eight factors at once crowd the cache and the memory.
SMALLEST_FACTOR_IN_THREADS = 24_000  # Bytes. A smaller one is solved before a thread wakes.
TORCH_BYTES = 2**29  # For the factors of one batch.

Variant = tuple[Callable[..., Tensor], Ints, int]  # A function to trace, its unknowns, and its number of parameters.


class Workshop(ABC):
    """Makes and keeps the methods that solve groups of samples. No result depends on what one held before.

    Args:
        compiles: Whether the solver has kernels.
    """

    def __init__(
        self, terms: Sequence[Terms], unknowns: Sequence[Ints], dim: int, factor_bytes: int, compiles: bool
    ) -> None:
        self.placed = list(zip(terms, unknowns))
        self._dim, self.factor_bytes, self.compiles = dim, factor_bytes, compiles
        self.lanes_from = SMALLEST_BATCH_IN_LANES if factor_bytes < LARGEST_FACTOR_IN_LANES else np.inf
        self.threads = factor_bytes > SMALLEST_FACTOR_IN_THREADS
        self._fixed: dict[Any, Trace] = {}
        self._idle: dict[Any, list[Any]] = {}
        self._said: set[str] = set()
        self._audits = [Audit(term.label) if term.label else None for term in terms]

    @abstractmethod
    def compiled(self, traces: list[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]) -> tuple[Any, Any]:
        """A method, and the system that it works on."""

    @abstractmethod
    def in_torch(self, weights: Mapping[str, Tensor], width: int) -> tuple[Any, Any]: ...

    def traces(self, variant: Callable[[Terms, Ints], Variant] | None = None) -> list[Trace] | None:
        """The terms as they are now, or a `variant` of each. `None` says that they cannot be compiled."""
        if not self.compiles:
            return None
        for i, (term, unknowns) in enumerate(self.placed):
            if term.label or (i, variant) not in self._fixed:
                function, own, count = (
                    variant(term, unknowns) if variant else (term.function, unknowns, len(term.parameters))
                )
                try:
                    self._fixed[i, variant] = trace_terms(function, own, self._dim, count, audit=self._audits[i])
                except UntraceableError as cause:
                    report_untraceable(term.label or "A term", cause, self._said)
                    return None
        return [self._fixed[i, variant] for i in range(len(self.placed))]

    def solve_all(
        self, weights: Mapping[str, Tensor], batch: int, work: Callable[[Any, Any, list[int]], Sequence[Tensor]]
    ) -> list[Tensor]:
        """Call `work(method, system, samples)` on each group, and join the rows that it returns.

        A weight is `(groups,)`, or `(batch, groups)` if it differs between samples.
        """
        if (traces := self.traces()) is None:
            width = max(1, min(batch, TORCH_BYTES // max(1, self.factor_bytes)))
        else:
            width = WIDTH if batch >= self.lanes_from else 1
        results: dict[int, list[Tensor]] = {}

        def solve(first: int) -> None:
            count = min(width, batch - first)
            samples = [min(first + lane, batch - 1) for lane in range(count if traces is None else width)]
            own = {name: values[samples] if values.dim() == 2 else values for name, values in weights.items()}
            idle = [] if traces is None else self._idle.setdefault((width, *(each.program for each in traces)), [])
            if traces is None:
                method, system = self.in_torch(own, count)
                checks = Checks()
            else:
                method, system, checks = self._ready(idle, traces, own, width)
            with np.errstate(all="ignore"):
                results[first] = [rows[:count] for rows in work(method, system, samples)]
            checks.run()
            idle.append((method, system, checks))

        side_by_side(
            [functools.partial(solve, first) for first in range(0, batch, width)],
            threads=traces is not None and self.threads,
        )
        if traces is not None and any(audit.failed for audit in self._audits if audit):
            return self.solve_all(weights, batch, work)  # This time in torch.
        return results[0] if len(results) == 1 else list(map(torch.cat, zip(*map(results.get, sorted(results)))))

    def _ready(
        self, idle: list[Any], traces: list[Trace], weights: Mapping[str, Tensor], width: int
    ) -> tuple[Any, Any, Checks]:
        try:
            method, system, checks = idle.pop()
        except IndexError:
            lanes = (WIDTH,) * (width > 1)
            arrays = {name: aligned_zeros(padded(values.shape[-1]), *lanes) for name, values in weights.items()}
            method, system = self.compiled(traces, arrays, lanes)
            checks = Checks(system)
        system.refresh(traces)
        for name, values in weights.items():
            by_lane(system.weights[name])[: values.shape[-1]] = by_lane(values.numpy().T)
        return method, system, checks


def rows_of(array: Floats) -> Tensor:
    """A copy of a kernel's array, with a row for each lane."""
    return torch.from_numpy(by_lane(array).T.copy())
