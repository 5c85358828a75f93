"""The steady states of a batch."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.solvers.linear.dense import require_dense_fits
from physnet.solvers.nonlinear.workshop import Workshop
from physnet.solvers.steady.batched import TorchEquations, TorchSystem
from physnet.solvers.steady.compiled import Blueprint, CompiledSystem
from physnet.solvers.steady.continuation import UNDECIDED, Continuation
from physnet.solvers.steady.equations import Equations, System, Task
from physnet.tracing.recorder import Trace


class Settled(NamedTuple):
    z: Tensor
    outcome: Tensor  # The continuation's, on the host.
    response: Tensor  # The adjoint of a force. Without one, each unknown's mark, which is large if it floats.


class Settler(Workshop):
    def __init__(self, equations: Equations) -> None:
        pairs = [term.nodes.numpy() for term in equations.terms]
        factor_bytes = 16 * equations.plan.length if equations.plan else 24 * equations.size**2
        super().__init__(equations.terms, pairs, 1, factor_bytes, equations.plan is not None)
        self.equations, self.matrices = equations, TorchEquations(equations)
        self.threads |= len(equations.pairs) > 1000

    @functools.cached_property
    def blueprint(self) -> Blueprint:
        return Blueprint(self.equations)

    def compiled(
        self, traces: list[Trace], weights: Mapping[str, Floats], lanes: tuple[int, ...]
    ) -> tuple[Continuation, CompiledSystem]:
        system = CompiledSystem(self.blueprint, traces, weights, lanes)
        return Continuation(system), system

    def in_torch(self, weights: Mapping[str, Tensor], width: int) -> tuple[Continuation, TorchSystem]:
        require_dense_fits(self.equations.size, self.equations.device)
        system = TorchSystem(self.matrices, weights, width)
        return Continuation(system), system

    def settle(
        self, weights: Mapping[str, Tensor], task: Task, *, warm: list[bool] | None = None, force: Tensor | None = None
    ) -> Settled:
        """`force` is on the unknowns."""

        def work(method: Continuation, system: System, samples: list[int]) -> Settled:
            system.load(Task(task.z[samples], task.end[samples], task.loads[samples], task.moving))
            method.warm[:] = warm is not None and [warm[sample] for sample in samples]
            method.follow(task.moving, False)
            outcome = torch.from_numpy(method.outcome.copy())
            if task.moving == self.equations.size:
                system.evaluate(task.moving)
                system.factor(task.moving)
                if force is not None:
                    return Settled(system.unload()[0], outcome, system.adjoint(force[samples]))
                method.find_floating()
            z, marks = system.unload()
            return Settled(z, outcome, marks)

        if not len(task.z):
            return Settled(task.z, task.z[:, 0].cpu(), task.z[:, : self.equations.size])
        found = Settled(*self.solve_all(weights, len(task.z), work))

        # These need eigenvalues, and a factor with pivoting. Only the dense system has them.
        for sample in (found.outcome == UNDECIDED).nonzero()[:, 0].tolist():
            own = {name: values[[sample]] if values.dim() == 2 else values for name, values in weights.items()}
            with np.errstate(all="ignore"):
                rows = work(*self.in_torch(own, 1), [sample])
            for whole, row in zip(found, rows):
                whole[sample] = row[0]
        return found
