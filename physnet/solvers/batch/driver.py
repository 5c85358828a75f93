"""Solving a batch of any size: in lanes and threads if its terms compile, and else in torch."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from physnet._effort import count
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import WIDTH, Floats, Ints, aligned_zeros, by_lane, padded
from physnet.kernels.notice import Job, compiling
from physnet.kernels.threads import side_by_side
from physnet.solvers.batch.assembly import trace_terms
from physnet.solvers.batch.host import moved, on_host
from physnet.solvers.batch.terms import TermFunction, Terms
from physnet.tracing.audit import Audit
from physnet.tracing.check import Checks
from physnet.tracing.derived import report_untraceable
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import Trace

SMALLEST_BATCH_IN_LANES = 4  # Eight samples in lanes cost about as much as this many alone.

# Sizes of a factor, in bytes.
LARGEST_FACTOR_IN_LANES = 2**24  # Beyond this, eight at once crowd the cache and the memory.
SMALLEST_FACTOR_IN_THREADS = 24_000  # A smaller one is solved before a thread wakes.
MOST_FACTORS_IN_TORCH = 2**29  # For all of those that are solved at once.


class _Counting(Protocol):
    effort: Floats  # Each lane's iterations and factorisations.


Method = TypeVar("Method", bound=_Counting)  # An iteration, such as Newton's.
Problem = TypeVar("Problem")  # What it works on.
Given = TypeVar("Given")  # A tuple of the tensors that describe a batch.
Work = Callable[[Method, Problem, Given, list[int]], Sequence[Tensor]]


class Variant(NamedTuple):
    """A function to trace in place of a term's own, such as its drop."""

    function: TermFunction
    unknowns: Ints
    parameters: int


MakeVariant = Callable[[Terms, Ints], Variant]


def unchanged(term: Terms, unknowns: Ints) -> Variant:
    return Variant(term.function, unknowns, len(term.parameters))


class _Reloadable(Protocol):
    """What a compiled problem has, so that it can serve one batch after another."""

    weights: Mapping[str, Floats]

    def refresh(self, traces: Sequence[Trace], lane: int | None = None) -> None: ...


class BatchSolver(ABC, Generic[Method, Problem]):
    """Makes and keeps the objects that solve groups of samples.

    No result depends on what one of those held before.

    Args:
        unknowns: Those of each term's groups.
        factor_bytes: The size of one sample's factor.
        compiles: Whether the linear solver has kernels.
        device: That of the tensors. Kernels run on the CPU all the same, on copies of the vectors.

    Attributes:
        placed: Each term, with its unknowns.
        lanes_from: The smallest batch that is solved in lanes.
        threads: Whether a sample is enough work to spread a batch over threads.
    """

    JOB: ClassVar[Job]

    def __init__(
        self,
        terms: Sequence[Terms],
        unknowns: Sequence[Ints],
        *,
        dim: int,
        factor_bytes: int,
        compiles: bool,
        device: torch.device,
    ) -> None:
        self.placed = list(zip(terms, unknowns))
        self.factor_bytes = factor_bytes
        self.compiles = compiles
        self.device = device
        fits_lanes = factor_bytes < LARGEST_FACTOR_IN_LANES
        self.lanes_from = SMALLEST_BATCH_IN_LANES if fits_lanes else math.inf
        self.threads = factor_bytes > SMALLEST_FACTOR_IN_THREADS
        self._dim = dim
        self._traces: dict[tuple[int, MakeVariant], Trace] = {}
        self._idle: dict[Hashable, list[tuple[Method, Problem, Checks]]] = {}
        self._warned: set[str] = set()
        self._audits = [Audit(term.label) if term.label else None for term in terms]

    @abstractmethod
    def compiled(
        self, traces: list[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> tuple[Method, Problem]:
        """A method and its problem, in kernels."""

    @abstractmethod
    def in_torch(self, weights: Mapping[str, Tensor], width: int) -> tuple[Method, Problem]:
        """The same in torch, for `width` samples."""

    def traces(self, variant: MakeVariant = unchanged) -> list[Trace] | None:
        """The terms as they are now, or a `variant` of each. `None` if they cannot be compiled."""
        if not self.compiles:
            return None
        for i, (term, unknowns) in enumerate(self.placed):
            if not term.label and (i, variant) in self._traces:
                continue  # Our own functions never change.
            function, own, parameters = variant(term, unknowns)
            function = on_host(function, self.device)
            try:
                traced = trace_terms(function, own, self._dim, parameters, audit=self._audits[i])
            except UntraceableError as cause:
                report_untraceable(term.label or "A term", cause, self._warned)
                return None
            self._traces[i, variant] = traced
        return [self._traces[i, variant] for i in range(len(self.placed))]

    def solve_all(
        self,
        weights: Mapping[str, Tensor],
        given: Given,
        batch: int,
        work: Work[Method, Problem, Given],
    ) -> list[Tensor]:
        """Call `work(method, problem, given, samples)` on each group, and join the rows it returns.

        A weight is `(groups,)`, or `(batch, groups)` if it differs between samples. The results are
        on the CPU if kernels found them.
        """
        traces = self.traces()
        if traces is not None:
            on_cpu = (
                (weights, given) if self.device.type == "cpu" else moved((weights, given), "cpu")
            )
            groups = self._solve_compiled(traces, *on_cpu, batch, work)
        if traces is None or any(audit.failed for audit in self._audits if audit):
            groups = self._solve_in_torch(weights, given, batch, work)
        return groups[0] if len(groups) == 1 else [torch.cat(rows) for rows in zip(*groups)]

    def _solve_in_torch(
        self,
        weights: Mapping[str, Tensor],
        given: Given,
        batch: int,
        work: Work[Method, Problem, Given],
    ) -> list[list[Tensor]]:
        width = max(1, MOST_FACTORS_IN_TORCH // max(1, self.factor_bytes))
        groups = []
        for first in range(0, batch, width):
            samples = list(range(first, min(first + width, batch)))
            method, problem = self.in_torch(weights_of(weights, samples), len(samples))
            with np.errstate(all="ignore"):
                groups.append(list(work(method, problem, given, samples)))
            count(*method.effort.sum(1))
        return groups

    def _solve_compiled(
        self,
        traces: list[Trace],
        weights: Mapping[str, Tensor],
        given: Given,
        batch: int,
        work: Work[Method, Problem, Given],
    ) -> list[list[Tensor]]:
        width = WIDTH if batch >= self.lanes_from else 1
        idle = self._idle.setdefault((width, *(traced.program for traced in traces)), [])
        firsts = range(0, batch, width)
        groups: dict[int, list[Tensor]] = {}
        efforts = []

        def solve(first: int) -> None:
            # Spare lanes repeat the last sample.
            samples = [min(first + lane, batch - 1) for lane in range(width)]
            try:
                method, problem, checks = idle.pop()
            except IndexError:  # Another thread could empty the list after a test.
                method, problem, checks = self._new(traces, weights, width)
            _reload(cast(_Reloadable, problem), traces, weights_of(weights, samples))
            method.effort[:] = 0.0
            found = work(method, problem, given, samples)
            groups[first] = [rows[: batch - first] for rows in found]
            efforts.append(method.effort[:, : batch - first].sum(1))
            checks.run()
            idle.append((method, problem, checks))

        side_by_side([functools.partial(solve, first) for first in firsts], threads=self.threads)
        count(*np.sum(efforts, 0))
        return [groups[first] for first in firsts]

    def _new(
        self, traces: list[Trace], weights: Mapping[str, Tensor], width: int
    ) -> tuple[Method, Problem, Checks]:
        lanes = (WIDTH,) if width > 1 else ()
        arrays = {
            name: aligned_zeros(padded(values.shape[-1]), *lanes)
            for name, values in weights.items()
        }
        with compiling(self.JOB.for_width(lanes)):
            method, problem = self.compiled(traces, arrays, lanes)
        return method, problem, Checks(problem)


def _reload(problem: _Reloadable, traces: list[Trace], weights: Mapping[str, Tensor]) -> None:
    problem.refresh(traces)
    for name, values in weights.items():
        by_lane(problem.weights[name])[: values.shape[-1]] = by_lane(values.numpy().T)


def weights_of(weights: Mapping[str, Tensor], samples: list[int]) -> dict[str, Tensor]:
    """The rows for `samples`, of any weight that has a row for each sample."""
    return {
        name: values[samples] if values.dim() == 2 else values for name, values in weights.items()
    }


def rows_of(array: Floats) -> Tensor:
    """A copy of a kernel's array, with a row for each lane."""
    return torch.from_numpy(by_lane(array).T.copy())


def report(iteration: JitStruct, **columns: Tensor) -> None:
    """Write a number for each lane into some of `iteration`'s arrays, in one transfer."""
    for name, values in zip(columns, torch.stack(list(columns.values())).tolist()):
        getattr(iteration, name)[:] = values


def largest_in_rows(values: Tensor) -> Tensor:
    """The largest magnitude in each sample, or 0 if it has no values."""
    return torch.nn.functional.pad(values.flatten(1), (0, 1)).abs().amax(1)
