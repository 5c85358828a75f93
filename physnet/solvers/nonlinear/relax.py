"""The minima of a batch."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.solvers.linear.sparse import SparseSolver
from physnet.solvers.nonlinear.batched import TorchLandscape, TorchTerms
from physnet.solvers.nonlinear.compiled import Blueprint, CompiledLandscape
from physnet.solvers.nonlinear.landscape import Landscape, Minima, Task
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.newton import SETTLED, Newton
from physnet.solvers.nonlinear.workshop import Workshop
from physnet.tracing.recorder import Trace


class Relaxed(NamedTuple):
    """All but the minima are on the host."""

    minima: Minima
    energy: Tensor
    residual: Tensor
    outcome: Tensor  # Newton's.
    floppy: Tensor  # One more than the number of a floppy target.


class Relaxer(Workshop):
    def __init__(self, layout: Layout) -> None:
        compiles = isinstance(layout.solver, SparseSolver)
        super().__init__(layout.terms, layout.unknowns, layout.dim, layout.solver.factor_bytes, compiles)
        self.layout, self.terms = layout, TorchTerms(layout)

    @functools.cached_property
    def blueprint(self) -> Blueprint:
        return Blueprint(self.layout)

    def compiled(
        self, traces: list[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> tuple[Newton, CompiledLandscape]:
        landscape = CompiledLandscape(self.blueprint, traces, weights, lanes)
        return Newton(landscape, self.layout.length), landscape

    def in_torch(self, weights: Mapping[str, Tensor], width: int) -> tuple[Newton, TorchLandscape]:
        landscape = TorchLandscape(self.terms, weights, width)
        return Newton(landscape, self.layout.length), landscape

    def relax(
        self, weights: Mapping[str, Tensor], task: Task, *, warm: list[bool] | None = None, firm: bool = False
    ) -> Relaxed:
        """`firm` also fails a floppy target."""

        def work(newton: Newton, landscape: Landscape, samples: list[int]) -> list[Tensor]:
            force = None if task.force is None else task.force[samples]
            landscape.load(Task(task.u[samples], task.start[samples], task.end[samples], task.held, force))
            newton.warm[:] = warm is not None and [warm[sample] for sample in samples]
            newton.follow()
            if firm and (newton.outcome == SETTLED).any():
                newton.require_firm_targets()
            if force is not None and (newton.outcome == SETTLED).any():
                newton.respond()
            numbers = newton.ledger.energy, newton.ledger.residual, newton.outcome, newton.ledger.floppy
            return [*landscape.unload(), *(torch.from_numpy(values.copy()) for values in numbers)]

        if not len(task.u):
            return Relaxed(Minima(task.u, task.end, task.end, task.u, task.end), *[task.end[:, 0].cpu()] * 4)
        found = self.solve_all(weights, len(task.u), work)
        return Relaxed(Minima(*found[:-4]), *found[-4:])
