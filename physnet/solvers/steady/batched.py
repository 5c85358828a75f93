"""Kirchhoff's law in pure torch, with a dense factor, for any device and any element."""

import math
from collections.abc import Mapping

import scipy.sparse as sp
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.solvers.linear.base import Operator, product
from physnet.solvers.nonlinear.autodiff import Batched
from physnet.solvers.steady.equations import LEAK, Equations, Ledger, System, Task


class TorchEquations:
    """The matrices as functions of `(batch, columns)`, on their device."""

    def __init__(self, equations: Equations) -> None:
        self.equations, size, device = equations, equations.size, equations.device

        def operator(matrix: sp.spmatrix) -> Operator:
            entries = matrix.tocoo()
            rows, cols, values = (torch.from_numpy(a).to(device) for a in (entries.row, entries.col, entries.data))
            multiply = product(matrix.shape[0], rows.long(), cols.long(), values)
            return lambda x: multiply(x.T).T

        self.voltages, self.slopes, self.drops = map(operator, (equations.voltages, equations.slopes, equations.drops))
        self.outflow, self.feed, self.fed = map(operator, (equations.drops.T, equations.feeds, equations.feeds.T))
        self.source_ends = operator(equations.ends[:, size:].T)
        self.currents = [Batched(term.function, term.nodes.to(device), 1) for term in equations.terms]
        rows, cols = (torch.from_numpy(index).to(device) for index in (equations.pattern.rows, equations.pattern.cols))
        self.places = torch.cat([rows * size + cols, cols * size + rows])

    def parameters(self, weights: Mapping[str, Tensor]) -> list[list[Tensor]]:
        return [[weights[name] for name in term.parameters] for term in self.equations.terms]

    def flow(self, voltages: Tensor, weights: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each edge's current; and its slope by its first node, then each by its second."""
        found = [term.gradient(voltages, *own) for term, own in zip(self.currents, self.parameters(weights))]
        currents, slopes = (torch.cat(parts, 1) for parts in zip(*found))
        return currents, slopes.mT.flatten(1)

    def imbalance(self, z: Tensor, currents: Tensor) -> Tensor:
        return self.outflow(currents) - self.feed(z[:, self.equations.size :])

    def jacobian(self, slopes: Tensor) -> Tensor:
        size = self.equations.size
        return (
            slopes.new_zeros(len(slopes), size * size)
            .index_add_(1, self.places, self.slopes(slopes))
            .view(-1, size, size)
        )


class TorchSystem(System):
    def __init__(self, matrices: TorchEquations, weights: Mapping[str, Tensor], width: int) -> None:
        self.matrices, self.equations, self.weights = matrices, matrices.equations, weights
        self.ledger = Ledger(width)

    def _given(self, numbers: Floats) -> Tensor:
        return torch.from_numpy(numbers.copy()).to(self.equations.device)[:, None]

    def load(self, task: Task) -> None:
        self.task, self.z, self.start, self.previous = task, task.z, task.z, task.z
        self.step = torch.zeros_like(task.z[:, : task.moving])

    def unload(self) -> Tensor:
        return self.z

    def linear_response(self, rhs: Tensor, transposed: bool) -> Tensor:
        return torch.linalg.lu_solve(*self.lu, rhs[:, :, None], adjoint=transposed)[:, :, 0]

    def aim(self, moving: int) -> None:
        kept, share = self._given(self.ledger.chosen) == 0, self._given(self.ledger.share)
        self.start, self.z = self.start.where(kept, 0.0), self.z.where(kept, 0.0)
        self.z = torch.cat([self.z[:, :moving], self.start.lerp(self.task.end, share)[:, moving:]], 1)
        self.loads = torch.nn.functional.pad(share * self.task.loads, (self.equations.size - self.equations.tail, 0))

    def move(self, moving: int) -> None:
        stride = self._given(self.ledger.stride)
        stepped = torch.cat([self.z[:, :moving] - self.step, self.z[:, moving:]], 1)
        self.previous, self.z = self.z, stepped.where(stride > 0, self.previous.where(stride < 0, self.z))

    def evaluate(self, moving: int) -> None:
        voltages = self.matrices.voltages(self.z)
        currents, self.slopes = self.matrices.flow(voltages, self.weights)
        self.imbalance = (self.matrices.imbalance(self.z, currents) - self.loads)[:, :moving]
        surprise = self.imbalance - self._given(self.ledger.damping) * self.step
        sums = self.imbalance.abs().sum(1) + 0 * currents.sum(1), surprise.abs().sum(1), voltages.abs().amax(1)
        self.ledger.imbalance[:], self.ledger.surprise[:], self.ledger.size[:] = torch.stack(sums).tolist()

    def factor(self, moving: int) -> None:
        whole = self.matrices.jacobian(self.slopes)
        conductance, matrix = whole.abs().flatten(1).amax(1), whole[:, :moving, :moving]
        conductance = conductance.maximum(self._given(self.ledger.recent)[:, 0])
        conductance = conductance.where(conductance != 0, 1.0)
        matrix.diagonal(0, 1, 2).add_(LEAK * conductance[:, None] + self._given(self.ledger.damping))
        self.lu, pivot = torch.linalg.lu_factor_ex(matrix)[:2], torch.ones_like(conductance)
        if moving and not self.equations.passive:
            pivot = torch.linalg.eigvals(matrix.nan_to_num(0.0, 0.0, 0.0)).real.amin(1)
            pivot = pivot.where(conductance.isfinite(), math.nan)
        self.ledger.conductance[:], self.ledger.pivot[:] = torch.stack([conductance, pivot]).tolist()

    def steer(self, moving: int) -> None:
        self.step = self.linear_response(self.imbalance, False)
        self.ledger.longest[:] = torch.nn.functional.pad(self.step, (0, 1)).abs().amax(1).tolist()
