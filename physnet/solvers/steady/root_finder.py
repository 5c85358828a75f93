"""The steady states of a batch of any size."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.kernels.notice import CIRCUITS
from physnet.solvers.batch.driver import BatchSolver, weights_of
from physnet.solvers.linear.dense import require_dense_fits
from physnet.solvers.steady.compiled import CompiledSystem
from physnet.solvers.steady.continuation import UNDECIDED, Continuation
from physnet.solvers.steady.equations import Equations
from physnet.solvers.steady.maps import CircuitMaps
from physnet.solvers.steady.plain import TorchEquations, TorchSystem
from physnet.solvers.steady.system import Drive, KirchhoffSystem
from physnet.tracing.recorder import Trace

FEWEST_EDGES_IN_THREADS = 1000  # Then the currents are enough work, however small the factor is.


class Roots(NamedTuple):
    z: Tensor
    outcome: Tensor  # That of `Continuation`, on the host.
    response: Tensor  # The adjoint of a force. Without one, each unknown's mark of floating.


class RootFinder(BatchSolver[Continuation, KirchhoffSystem]):
    JOB = CIRCUITS

    def __init__(self, equations: Equations) -> None:
        plan = equations.plan
        # A sparse factor has two triangles. A dense one is kept beside two other matrices.
        numbers = 2 * plan.length if plan else 3 * equations.size**2
        super().__init__(
            equations.terms,
            [term.nodes.numpy() for term in equations.terms],
            dim=1,
            factor_bytes=8 * numbers,
            compiles=plan is not None,
            device=equations.device,
        )
        self.equations = equations
        self.matrices = TorchEquations(equations)
        self.threads |= len(equations.pairs) > FEWEST_EDGES_IN_THREADS

    @functools.cached_property
    def maps(self) -> CircuitMaps:
        return CircuitMaps(self.equations)

    def compiled(
        self, traces: list[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> tuple[Continuation, CompiledSystem]:
        system = CompiledSystem(self.maps, traces, weights, lanes)
        return Continuation(system), system

    def in_torch(
        self, weights: Mapping[str, Tensor], width: int
    ) -> tuple[Continuation, TorchSystem]:
        require_dense_fits(self.equations.size, self.equations.device)
        system = TorchSystem(self.matrices, weights, width)
        return Continuation(system), system

    def find(
        self,
        weights: Mapping[str, Tensor],
        drive: Drive,
        *,
        warm: list[bool] | None = None,
        force: Tensor | None = None,
    ) -> Roots:
        """`warm` marks the samples that begin near their end. `force` is on the unknowns."""

        def solve(
            method: Continuation,
            system: KirchhoffSystem,
            given: tuple[Drive, Tensor | None],
            samples: list[int],
        ) -> Roots:
            (z, end, loads, moving), force = given
            system.load(Drive(z[samples], end[samples], loads[samples], moving))
            method.warm[:] = False if warm is None else [warm[sample] for sample in samples]
            method.solve(moving, False)
            outcome = torch.from_numpy(method.outcome.copy())
            if moving == self.equations.size:
                system.evaluate(moving)
                system.factor(moving)
                if force is not None:
                    return Roots(system.unload()[0], outcome, system.adjoint(force[samples]))
                method.find_floating()
            roots, marks = system.unload()
            return Roots(roots, outcome, marks)

        z = drive.z
        if not len(z):
            return Roots(z, z[:, 0].cpu(), z[:, : self.equations.size])
        roots, outcome, response = self.solve_all(weights, (drive, force), len(z), solve)
        found = Roots(roots.to(self.device), outcome, response.to(self.device))

        # These need eigenvalues, and a factor with pivoting. Only the dense system has them.
        for sample in (found.outcome == UNDECIDED).nonzero()[:, 0].tolist():
            method, system = self.in_torch(weights_of(weights, [sample]), 1)
            with np.errstate(all="ignore"):
                alone = solve(method, system, (drive, force), [sample])
            for whole, rows in zip(found, alone):
                whole[sample] = rows[0]
        return found
