"""Relaxing a batch of any size: in lanes and threads where the energy compiles, and otherwise in torch."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import WIDTH, aligned_zeros, by_lane, padded
from physnet.kernels.threads import side_by_side
from physnet.solvers.linear.sparse import SparseSolver
from physnet.solvers.nonlinear.assembly import trace_terms
from physnet.solvers.nonlinear.batched import TorchLandscape, TorchTerms
from physnet.solvers.nonlinear.compiled import Blueprint, CompiledLandscape
from physnet.solvers.nonlinear.landscape import Minima, Task
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.newton import CAUSES, SETTLED, Newton
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace

SMALLEST_BATCH_IN_LANES = 4  # Eight samples in lanes cost about as much as this many alone.
LARGEST_FACTOR_IN_LANES = 2**21  # Entries. Beyond this, eight factors at once crowd the cache and the memory.
TORCH_BYTES = 2**29  # For the factors of one batch.


class Relaxed(NamedTuple):
    minima: Minima
    energy: Tensor
    residual: Tensor


class RelaxationError(Exception):
    def __init__(self, sample: int, cause: str, residual: float, target: int) -> None:
        self.sample, self.cause, self.residual, self.target = sample, cause, residual, target


class Relaxer:
    """Finds a layout's minima. It keeps workspaces, but no result depends on what they held before."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.terms = layout, TorchTerms(layout)
        self._fixed: dict[Any, Trace] = {}
        self._idle: dict[Any, list[Newton]] = {}
        self._said: set[str] = set()

    @functools.cached_property
    def blueprint(self) -> Blueprint:
        return Blueprint(self.layout)

    def traces(self, variant: Callable[..., Any] | None = None) -> list[Trace] | None:
        """The terms as they are now, or `None` if they cannot be compiled.

        `variant` takes a term and its unknowns, and returns the first three arguments of another trace.
        """
        if not isinstance(self.layout.solver, SparseSolver):
            return None
        found = []
        for i, (term, unknowns) in enumerate(zip(self.layout.terms, self.layout.unknowns)):
            if term.label or (i, variant) not in self._fixed:
                function, unknowns, count = (term.function, unknowns, len(term.parameters))
                if variant is not None:
                    function, unknowns, count = variant(term, unknowns)
                try:
                    self._fixed[i, variant] = trace_terms(function, unknowns, self.layout.dim, count)
                except UntraceableError as cause:
                    report_untraceable(term.label or "An energy", cause, self._said)
                    return None
            found.append(self._fixed[i, variant])
        return found

    def fits_lanes(self) -> bool:
        return isinstance(self.layout.solver, SparseSolver) and self.layout.solver.length < LARGEST_FACTOR_IN_LANES

    def relax(
        self, weights: Mapping[str, Tensor], task: Task, *, warm: list[bool] | None = None, firm: bool = False
    ) -> Relaxed:
        """Raises `RelaxationError` for the first sample that fails. `firm` also fails a floppy target."""
        batch, traces = len(task.u), self.traces()
        if not batch:
            return Relaxed(Minima(task.u, task.end, task.end, task.u, task.end), task.end[:, 0], task.end[:, 0])
        if traces is None:
            width = max(1, min(batch, TORCH_BYTES // self.layout.solver.factor_bytes))
        else:
            width = WIDTH if batch >= SMALLEST_BATCH_IN_LANES and self.fits_lanes() else 1
        results: dict[int, Any] = {}

        def solve(first: int) -> None:
            count = min(width, batch - first)
            lanes = [min(first + lane, batch - 1) for lane in range(count if traces is None else width)]
            rows = slice(first, first + count) if len(lanes) == count else lanes
            with self._newton(traces, weights, len(lanes)) as newton, np.errstate(all="ignore"):
                force = None if task.force is None else task.force[rows]
                newton.landscape.load(Task(task.u[rows], task.start[rows], task.end[rows], task.held, force))
                newton.warm[:] = warm is not None and [warm[lane] for lane in lanes]
                results[first] = _solved(newton, first, count, firm, force is not None)

        jobs = [functools.partial(solve, first) for first in range(0, batch, width)]
        side_by_side(jobs, threads=traces is not None)
        parts = [results[first] for first in sorted(results)]
        if failure := next((part for part in parts if isinstance(part, RelaxationError)), None):
            raise failure
        *fields, energy, residual = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts))
        return Relaxed(Minima(*fields), energy.to(task.u.device), residual.to(task.u.device))

    @contextlib.contextmanager
    def _newton(self, traces: list[Trace] | None, weights: Mapping[str, Tensor], width: int) -> Iterator[Newton]:
        if traces is None:
            yield Newton(TorchLandscape(self.terms, weights, width), self.layout.length)
            return
        idle = self._idle.setdefault((width, *(traced.program for traced in traces)), [])
        try:
            newton = idle.pop()
        except IndexError:
            lanes = (WIDTH,) * (width > 1)
            arrays = {name: aligned_zeros(padded(len(values)), *lanes) for name, values in weights.items()}
            newton = Newton(CompiledLandscape(self.blueprint, traces, arrays, lanes), self.layout.length)
        assert isinstance(newton.landscape, CompiledLandscape)
        newton.landscape.refresh(traces)
        for name, values in weights.items():
            by_lane(newton.landscape.weights[name])[: len(values)] = values.numpy()[:, None]
        yield newton
        idle.append(newton)


def _solved(newton: Newton, first: int, count: int, firm: bool, respond: bool) -> list[Tensor] | RelaxationError:
    ledger = newton.ledger
    newton.follow(False)
    if firm and (newton.outcome == SETTLED).any():
        newton.require_firm_targets()
    if respond and (newton.outcome == SETTLED).any():
        newton.respond()
    for lane in np.flatnonzero(newton.outcome[:count])[:1]:
        return RelaxationError(
            first + lane, CAUSES[newton.outcome[lane]], ledger.residual[lane], int(ledger.floppy[lane]) - 1
        )
    totals = (torch.from_numpy(values.copy()) for values in (ledger.energy, ledger.residual))
    return [values[:count] for values in (*newton.landscape.unload(), *totals)]
