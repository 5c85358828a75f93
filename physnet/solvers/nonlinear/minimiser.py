"""The minima of a batch of any size."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.kernels.notice import MINIMISER
from physnet.solvers.batch.driver import BatchSolver
from physnet.solvers.linear.sparse import SparseSolver
from physnet.solvers.nonlinear.compiled import CompiledProblem
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.maps import EnergyMaps
from physnet.solvers.nonlinear.newton import Newton
from physnet.solvers.nonlinear.outcomes import SETTLED
from physnet.solvers.nonlinear.plain import TorchProblem, TorchTerms
from physnet.solvers.nonlinear.problem import EnergyProblem, Loading, Minima
from physnet.tracing.recorder import Trace


class Minimised(NamedTuple):
    """The minima, and for each sample some numbers on the host."""

    minima: Minima
    energy: Tensor
    residual: Tensor
    outcome: Tensor  # That of `Newton`.
    floppy: Tensor  # One more than the number of a floppy target.


class Minimiser(BatchSolver[Newton, EnergyProblem]):
    JOB = MINIMISER

    def __init__(self, layout: Layout) -> None:
        super().__init__(
            layout.terms,
            layout.unknowns,
            dim=layout.dim,
            factor_bytes=layout.solver.factor_bytes,
            compiles=isinstance(layout.solver, SparseSolver),
            device=layout.solver.device,
        )
        self.layout = layout
        self.terms = TorchTerms(layout)

    @functools.cached_property
    def maps(self) -> EnergyMaps:
        return EnergyMaps(self.layout)

    def compiled(
        self, traces: list[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> tuple[Newton, CompiledProblem]:
        problem = CompiledProblem(self.maps, traces, weights, lanes)
        return Newton(problem, self.layout.length), problem

    def in_torch(self, weights: Mapping[str, Tensor], width: int) -> tuple[Newton, TorchProblem]:
        problem = TorchProblem(self.terms, weights, width)
        return Newton(problem, self.layout.length), problem

    def minimise(
        self,
        weights: Mapping[str, Tensor],
        loading: Loading,
        *,
        warm: list[bool] | None = None,
        firm: bool = False,
    ) -> Minimised:
        """`warm` marks the samples that begin near their end. `firm` fails a floppy target."""

        def solve(
            newton: Newton, problem: EnergyProblem, loading: Loading, samples: list[int]
        ) -> list[Tensor]:
            u, start, end, held, force = loading
            own_force = None if force is None else force[samples]
            problem.load(Loading(u[samples], start[samples], end[samples], held, own_force))
            newton.warm[:] = False if warm is None else [warm[sample] for sample in samples]
            newton.solve()
            if firm and (newton.outcome == SETTLED).any():
                newton.require_firm_targets()
            if force is not None and (newton.outcome == SETTLED).any():
                newton.respond()
            iteration = newton.iteration
            numbers = (iteration.energy, iteration.residual, newton.outcome, iteration.floppy)
            return [*problem.unload(), *(torch.from_numpy(each.copy()) for each in numbers)]

        u = loading.u
        end = loading.end
        if not len(u):
            nothing = end[:, 0].cpu()
            return Minimised(Minima(u, end, end, u, end), nothing, nothing, nothing, nothing)
        *minima, energy, residual, outcome, floppy = self.solve_all(weights, loading, len(u), solve)
        minima = [each.to(self.device) for each in minima]
        return Minimised(Minima(*minima), energy, residual, outcome, floppy)
