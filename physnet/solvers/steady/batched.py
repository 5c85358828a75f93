"""Kirchhoff's law in pure torch, with a dense factor, for any device and any element."""

import functools
import math
from collections.abc import Mapping

import scipy.sparse as sp
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.solvers.linear.base import Operator, product
from physnet.solvers.nonlinear.kinks import BatchedWithKinks, batched_for, uneven
from physnet.solvers.steady.equations import (
    BALANCED,
    CURRENT_ROUNDING,
    FLOATING,
    LEAST_LEAK,
    MAX_UNBIASINGS,
    POWER_ITERATIONS,
    SYMMETRIC,
    UNBIASED,
    UNRESOLVED,
    VOLTAGE_ROUNDING,
    Equations,
    Ledger,
    System,
    Task,
)

EIGENVALUE_ROUNDING = 1e-14  # Of the largest conductance.


class TorchEquations:
    """The matrices as functions of `(batch, columns)`, on their device."""

    def __init__(self, equations: Equations) -> None:
        self.equations, size, device = equations, equations.size, equations.device

        def operator(matrix: sp.sparray) -> Operator:
            entries = matrix.tocoo()
            rows, cols, values = (torch.from_numpy(a).to(device) for a in (entries.row, entries.col, entries.data))
            multiply = product(matrix.shape[0], rows.long(), cols.long(), values)
            return lambda x: multiply(x.T).T

        self.voltages, self.slopes, self.drops = map(operator, (equations.voltages, equations.slopes, equations.drops))
        self.outflow, self.feed, self.fed = map(operator, (equations.drops.T, equations.feeds, equations.feeds.T))
        self.source_ends = operator(equations.ends[:, size:].T)
        self.currents = [batched_for(term, term.function, device) for term in equations.terms]
        self.sum_at_ends = operator(abs(equations.drops).T)
        self.sum_at_nodes = operator(abs(equations.voltages))
        self.leak_shares = torch.from_numpy(equations.leak_shares).to(device)
        self.probe = torch.from_numpy(2 + uneven(size)).to(device)
        rows, cols = (torch.from_numpy(index).to(device) for index in (equations.pattern.rows, equations.pattern.cols))
        self.places = torch.cat([rows * size + cols, cols * size + rows])

    @functools.cached_property
    def capacitance(self) -> Tensor:
        """That of the unknowns, if each node has a unit capacitance to the ground."""
        nodes = self.equations.voltages[:, : self.equations.size]
        return torch.from_numpy((nodes.T @ nodes).toarray()).to(self.equations.device)

    def parameters(self, weights: Mapping[str, Tensor]) -> list[list[Tensor]]:
        return [[weights[name] for name in term.parameters] for term in self.equations.terms]

    def flow(self, voltages: Tensor, weights: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each edge's current; and its slope by its first node, then each by its second."""
        found = []
        for term, own in zip(self.currents, self.parameters(weights)):
            current, slope = term.gradient(voltages, *own)
            if isinstance(term, BatchedWithKinks):
                slope = term.median_gradient(voltages, *own)
            found.append((current, slope))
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
        self.matrices = matrices
        self.equations = matrices.equations
        self.weights = weights
        self.ledger = Ledger(width)

    def _given(self, numbers: Floats) -> Tensor:
        return torch.from_numpy(numbers.copy()).to(self.equations.device)[:, None]

    def _report(self, **columns: Tensor) -> None:
        for name, values in zip(columns, torch.stack(list(columns.values())).tolist()):
            getattr(self.ledger, name)[:] = values

    def _solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        return torch.linalg.lu_solve(*self.lu, rhs[:, :, None], adjoint=transposed)[:, :, 0]

    def _beyond_rounding(self, currents: Tensor) -> Tensor:
        return (currents.abs() - self.rounding).clamp(min=0).sum(1)

    def load(self, task: Task) -> None:
        self.task = task
        self.z = self.start = self.origin = task.z
        self.step = self.rounding = torch.zeros_like(task.z[:, : task.moving])
        self.marks = torch.zeros_like(task.z[:, : self.equations.size])

    def unload(self) -> tuple[Tensor, Tensor]:
        return self.z, self.marks

    def adjoint(self, force: Tensor) -> Tensor:
        response = self._solve(force, transposed=True)
        for _ in range(MAX_UNBIASINGS):
            last, response = response, self._solve(force + self.leak * response, transposed=True)
            if not (_largest(response - last) > UNBIASED * _largest(response)).any():
                break
        return response

    def aim(self, moving: int) -> None:
        kept = self._given(self.ledger.chosen) == 0
        share = self._given(self.ledger.share)
        self.start = self.start.where(kept, 0.0)
        held = self.start.lerp(self.task.end, share)[:, moving:]
        self.z = torch.cat([self.z[:, :moving].where(kept, 0.0), held], 1)
        self.loads = torch.nn.functional.pad(share * self.task.loads, (self.equations.size - self.equations.tail, 0))

    def evaluate(self, moving: int) -> None:
        self.voltages = self.matrices.voltages(self.z)
        self.currents, self.slopes = self.matrices.flow(self.voltages, self.weights)
        self.imbalance = (self.matrices.imbalance(self.z, self.currents) - self.loads)[:, :moving]
        self.size = self.voltages.abs().amax(1)
        imbalance = self._beyond_rounding(self.imbalance).where(self.currents.isfinite().all(1), math.nan)
        surprise = self._beyond_rounding(self.imbalance - self._given(self.ledger.damping) * self.step)
        end_slope = (self.step * self.imbalance).sum(1)
        self._report(imbalance=imbalance, surprise=surprise, size=self.size, end_slope=end_slope)

    def factor(self, moving: int) -> None:
        matrix = self.matrices.jacobian(self.slopes)[:, :moving, :moving]
        diagonal = matrix.diagonal(0, 1, 2)
        size = self.size.where(self.size > 0, 1.0)[:, None]
        self.flow = self.matrices.sum_at_ends(self.currents.abs())[:, :moving] + self.imbalance.abs()
        self.rounding = VOLTAGE_ROUNDING * diagonal.abs() * self.size[:, None] + CURRENT_ROUNDING * self.flow
        scale = diagonal.abs() + self.flow / size
        conductance = _largest(scale)
        conductance = conductance.where(conductance != 0, 1.0).where(conductance.isfinite(), math.nan)
        self.leak = self.matrices.leak_shares[:moving] * scale + LEAST_LEAK * conductance[:, None]
        diagonal.add_(self.leak + self._given(self.ledger.damping))

        self.lu = torch.linalg.lu_factor_ex(matrix)[:2]
        pivots = torch.nn.functional.pad(self.lu[0].diagonal(0, 1, 2).abs(), (0, 1), value=math.inf)
        stable, convex = torch.ones_like(conductance), torch.zeros_like(conductance)
        if moving and not self.equations.passive:
            by_first, by_second = self.slopes.chunk(2, 1)
            monotone = ~((by_first < 0) | (by_second > 0)).any(1) | conductance.isnan()
            symmetric = ((by_first + by_second).abs() <= SYMMETRIC * by_first.abs()).all(1)
            stable = self._stable(matrix, conductance, monotone).double()
            convex = (monotone & symmetric).double()
        self._report(conductance=conductance, pivot=pivots.amin(1), stable=stable, convex=convex)

    def _stable(self, matrix: Tensor, conductance: Tensor, monotone: Tensor) -> Tensor:
        """Whether every mode of `C dz/dt = -matrix @ z` decays, where each node has a unit capacitance."""
        if monotone.all():
            return monotone
        moving = matrix.shape[1]
        rates = torch.linalg.solve(self.matrices.capacitance[:moving, :moving], matrix.nan_to_num(0.0, 0.0, 0.0))
        return monotone | (torch.linalg.eigvals(rates).real.amin(1) > -EIGENVALUE_ROUNDING * conductance)

    def steer(self, moving: int) -> None:
        self.origin = self.z
        sizes = self.imbalance.abs()
        self.step = self._solve(self.imbalance.where(~(sizes <= CURRENT_ROUNDING * self.flow), 0.0))
        self._report(
            longest=_largest(self.step),
            promised=(self.step * self.imbalance).sum(1),
            last_imbalance=self._beyond_rounding(self.imbalance),
            excess=_largest(sizes / (self.rounding + BALANCED * self.flow + 1e-300)),
        )

    def move(self, moving: int) -> None:
        stride = self._given(self.ledger.stride)
        stepped = torch.cat([self.origin[:, :moving] - stride * self.step, self.origin[:, moving:]], 1)
        self.z = stepped.where(stride > 0, self.origin)

    def mark_floating(self, offset: float) -> None:
        settled, size = self.z, self.equations.size
        shift = offset * self.size[:, None] * self.matrices.probe
        self.z = torch.cat([settled[:, :size] + shift, settled[:, size:]], 1)
        self.evaluate(size)
        self.factor(size)
        self.z = settled

        held_by_leak = torch.ones_like(self.leak)
        for _ in range(POWER_ITERATIONS):
            held_by_leak = self._solve(self.leak * held_by_leak)
        error = self._solve(CURRENT_ROUNDING * self.flow) / self.size.where(self.size > 0, 1.0)[:, None]
        self.marks = self.marks.fmax(held_by_leak.abs()).fmax(FLOATING / UNRESOLVED * error.abs())
        self._report(floating=self.marks[:, size - self.equations.tail :].amax(1))


def _largest(values: Tensor) -> Tensor:
    """The largest magnitude in each row, which may be empty."""
    return torch.nn.functional.pad(values, (0, 1)).abs().amax(1)
