"""A `KirchhoffSystem` in torch, with a dense factor, for any device and any element.

`system.py` says what each public method does.
"""

import functools
import math
from collections.abc import Mapping

import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from torch import Tensor

from physnet.kernels.lanes import TINY, Floats
from physnet.solvers.batch.driver import largest_in_rows, report
from physnet.solvers.batch.kinks import uneven
from physnet.solvers.batch.plain_kinks import KinkedTerm, batched_for
from physnet.solvers.linear.base import Operator, product
from physnet.solvers.steady.equations import Equations
from physnet.solvers.steady.system import (
    BALANCED,
    CURRENT_ROUNDING,
    FLOATING,
    LEAST_LEAK,
    MAX_REFINEMENTS,
    POWER_ITERATIONS,
    REFINED,
    SYMMETRIC,
    UNRESOLVED,
    VOLTAGE_ROUNDING,
    ContinuationIteration,
    Drive,
    KirchhoffSystem,
)

EIGENVALUE_ROUNDING = 1e-14  # Of the largest conductance.


def as_operator(matrix: sp.sparray, device: torch.device) -> Operator:
    """`matrix`, as a function of `(batch, columns)`."""
    entries = matrix.tocoo()
    rows, cols, values = (
        torch.from_numpy(each).to(device) for each in (entries.row, entries.col, entries.data)
    )
    multiply = product(matrix.shape[0], rows.long(), cols.long(), values.double())
    return lambda x: multiply(x.T).T


class TorchEquations:
    """The matrices as functions of `(batch, columns)`, on their device."""

    def __init__(self, equations: Equations) -> None:
        size = equations.size
        device = equations.device

        def tensor(values: NDArray) -> Tensor:
            return torch.from_numpy(values).to(device)

        operator = functools.partial(as_operator, device=device)
        self.equations = equations
        self.currents = [
            batched_for(term, term.function, term.nodes.to(device)) for term in equations.terms
        ]
        self.voltages = operator(equations.voltages)
        self.slopes = operator(equations.slopes)
        self.drops = operator(equations.drops)
        self.outflow = operator(equations.drops.T)
        self.feed = operator(equations.feeds)
        self.fed = operator(equations.feeds.T)
        self.source_ends = operator(equations.ends[:, size:].T)
        self.sum_at_ends = operator(abs(equations.drops).T)
        self.sum_at_nodes = operator(abs(equations.voltages))
        self.end_edges = tensor(equations.end_edges)
        self.leak_shares = tensor(equations.leak_shares)
        self.offsets = tensor(2 + uneven(size))

        rows = torch.from_numpy(equations.pattern.rows).to(device)
        cols = torch.from_numpy(equations.pattern.cols).to(device)
        self.places = torch.cat([rows * size + cols, cols * size + rows])  # In the dense matrix.

    @functools.cached_property
    def capacitance(self) -> Tensor:
        """That of the unknowns, if each node has a unit capacitance to the ground."""
        nodes = self.equations.matrices.charged
        matrix = torch.from_numpy((nodes.T @ nodes).toarray()).to(self.equations.device)
        matrix.diagonal().clamp_(min=1.0)  # A spare port has no node.
        return matrix

    def parameters(self, weights: Mapping[str, Tensor]) -> list[list[Tensor]]:
        return [[weights[name] for name in term.parameters] for term in self.equations.terms]

    def flow(self, voltages: Tensor, weights: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each edge's current; and the slopes, in the order of the equations' `ends`."""
        found = []
        for term, own in zip(self.currents, self.parameters(weights)):
            current, slope = term.gradient(voltages, *own)
            if isinstance(term, KinkedTerm):
                slope = term.median_gradient(voltages, *own)
            found.append((current, slope))
        currents, slopes = zip(*found)
        by_own_ends = torch.cat([each[:, :, :2] for each in slopes], 1)
        by_sensed = [each[:, :, 2:] for each in slopes]
        in_order = [each.mT.flatten(1) for each in (by_own_ends, *by_sensed)]
        return torch.cat(currents, 1), torch.cat(in_order, 1)

    def imbalance(self, z: Tensor, currents: Tensor) -> Tensor:
        return self.outflow(currents) - self.feed(z[:, self.equations.size :])

    def jacobian(self, slopes: Tensor) -> Tensor:
        size = self.equations.size
        matrix = slopes.new_zeros(len(slopes), size * size)
        return matrix.index_add_(1, self.places, self.slopes(slopes)).view(-1, size, size)


class TorchSystem(KirchhoffSystem):
    def __init__(self, matrices: TorchEquations, weights: Mapping[str, Tensor], width: int) -> None:
        self.matrices = matrices
        self.equations = matrices.equations
        self.weights = weights
        self.iteration = ContinuationIteration(width)

    def _column(self, numbers: Floats) -> Tensor:
        return torch.from_numpy(numbers.copy()).to(self.equations.device)[:, None]

    def _solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        return torch.linalg.lu_solve(*self.lu, rhs[:, :, None], adjoint=transposed)[:, :, 0]

    def _beyond_rounding(self, currents: Tensor) -> Tensor:
        return (currents.abs() - self.rounding).clamp(min=0).sum(1)

    def load(self, drive: Drive) -> None:
        self.drive = drive
        self.z = self.start = self.origin = drive.z
        self.step = self.rounding = torch.zeros_like(drive.z[:, : drive.moving])
        self.marks = torch.zeros_like(drive.z[:, : self.equations.size])

    def unload(self) -> tuple[Tensor, Tensor]:
        return self.z, self.marks

    def adjoint(self, force: Tensor) -> Tensor:
        response = self._solve(force, transposed=True)
        for _ in range(MAX_REFINEMENTS):
            last = response
            response = self._solve(force + self.leak * last, transposed=True)
            if not (largest_in_rows(response - last) > REFINED * largest_in_rows(response)).any():
                break
        return response

    def set_load_factor(self, moving: int) -> None:
        kept = self._column(self.iteration.restart) == 0
        load_factor = self._column(self.iteration.load_factor)
        self.start = self.start.where(kept, 0.0)
        held = self.start.lerp(self.drive.end, load_factor)[:, moving:]
        self.z = torch.cat([self.z[:, :moving].where(kept, 0.0), held], 1)
        hidden = self.equations.size - self.equations.tail
        self.loads = torch.nn.functional.pad(load_factor * self.drive.loads, (hidden, 0))

    def evaluate(self, moving: int) -> None:
        self.voltages = self.matrices.voltages(self.z)
        self.currents, self.slopes = self.matrices.flow(self.voltages, self.weights)
        self.imbalance = (self.matrices.imbalance(self.z, self.currents) - self.loads)[:, :moving]
        self.size = self.voltages.abs().amax(1)
        finite = self.currents.isfinite().all(1)
        predicted = self._column(self.iteration.damping) * self.step
        report(
            self.iteration,
            imbalance=self._beyond_rounding(self.imbalance).where(finite, math.nan),
            model_error=self._beyond_rounding(self.imbalance - predicted),
            size=self.size,
            end_slope=(self.step * self.imbalance).sum(1),
        )

    def factor(self, moving: int) -> None:
        matrix = self.matrices.jacobian(self.slopes)[:, :moving, :moving]
        diagonal = matrix.diagonal(0, 1, 2)
        size = self.size.where(self.size > 0, 1.0)[:, None]
        through = self.matrices.sum_at_ends(self.currents.abs())[:, :moving]
        self.flow = through + self.imbalance.abs()
        voltage_rounding = VOLTAGE_ROUNDING * diagonal.abs() * self.size[:, None]
        self.rounding = voltage_rounding + CURRENT_ROUNDING * self.flow
        scale = diagonal.abs() + self.flow / size
        conductance = largest_in_rows(scale)
        conductance = conductance.where(conductance != 0, 1.0)
        conductance = conductance.where(conductance.isfinite(), math.nan)
        self.leak = self.matrices.leak_shares[:moving] * scale + LEAST_LEAK * conductance[:, None]
        diagonal.add_(self.leak + self._column(self.iteration.damping))

        self.lu = torch.linalg.lu_factor_ex(matrix)[:2]
        pivots = self.lu[0].diagonal(0, 1, 2).abs()
        pivots = torch.nn.functional.pad(pivots, (0, 1), value=math.inf)  # There may be none.
        stable = torch.ones_like(conductance)
        convex = torch.zeros_like(conductance)
        if moving and not self.equations.passive:
            by_first, by_second = self.slopes[:, : 2 * self.currents.shape[1]].chunk(2, 1)
            falling = ((by_first < 0) | (by_second > 0)).any(1) | self.equations.coupled
            monotone = ~falling | conductance.isnan()
            symmetric = ((by_first + by_second).abs() <= SYMMETRIC * by_first.abs()).all(1)
            stable = self._stable(matrix, conductance, monotone).double()
            convex = (monotone & symmetric).double()
        report(
            self.iteration,
            conductance=conductance,
            pivot=pivots.amin(1),
            stable=stable,
            convex=convex,
        )

    def _stable(self, matrix: Tensor, conductance: Tensor, monotone: Tensor) -> Tensor:
        """Whether every mode of `C dz/dt = -matrix @ z` decays, for unit capacitances."""
        if monotone.all():
            return monotone
        moving = matrix.shape[1]
        capacitance = self.matrices.capacitance[:moving, :moving]
        rates = torch.linalg.solve(capacitance, matrix.nan_to_num(0.0, 0.0, 0.0))
        slowest = torch.linalg.eigvals(rates).real.amin(1)
        return monotone | (slowest > -EIGENVALUE_ROUNDING * conductance)

    def solve_step(self, moving: int) -> None:
        self.origin = self.z
        sizes = self.imbalance.abs()
        # Rounding alone must not move a node whose currents have all saturated.
        is_rounding = sizes <= CURRENT_ROUNDING * self.flow
        self.step = self._solve(torch.where(is_rounding, 0.0, self.imbalance))
        report(
            self.iteration,
            step_norm=largest_in_rows(self.step),
            predicted_fall=(self.step * self.imbalance).sum(1),
            last_imbalance=self._beyond_rounding(self.imbalance),
            excess=largest_in_rows(sizes / (self.rounding + BALANCED * self.flow + TINY)),
        )

    def move(self, moving: int) -> None:
        step_size = self._column(self.iteration.step_size)
        unknowns = self.origin[:, :moving] - step_size * self.step
        stepped = torch.cat([unknowns, self.origin[:, moving:]], 1)
        self.z = stepped.where(step_size > 0, self.origin)

    def mark_floating(self, offset: float) -> None:
        settled = self.z
        size = self.equations.size
        shift = offset * self.size[:, None] * self.matrices.offsets
        self.z = torch.cat([settled[:, :size] + shift, settled[:, size:]], 1)
        self.evaluate(size)
        self.factor(size)
        self.z = settled

        held_by_leak = torch.ones_like(self.leak)
        for _ in range(POWER_ITERATIONS):
            held_by_leak = self._solve(self.leak * held_by_leak)
        largest = self.size.where(self.size > 0, 1.0)[:, None]
        error = self._solve(CURRENT_ROUNDING * self.flow) / largest
        self.marks = self.marks.fmax(held_by_leak.abs()).fmax(FLOATING / UNRESOLVED * error.abs())
        report(self.iteration, floating=self.marks[:, size - self.equations.tail :].amax(1))
