"""A flow network at rest, in torch."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from physnet.errors import SolveError
from physnet.networks.flow.matrices import Circuit
from physnet.networks.state import Equilibrium, FreeState
from physnet.solvers.linear.base import Factor

REFINE_BELOW = 1e-3  # A factor with a weaker pivot has lost digits that refinement must win back.
SINGULAR_BELOW = 4e-15  # A weaker pivot is all rounding, and refinement would only seem to converge.
REFINED = 1e-13
MAX_REFINEMENTS = 30
TOO_WIDE = "the conductances span too wide a range for float64. Raise the floor, or lower the learning rate."


@dataclasses.dataclass(frozen=True)
class FlowEquilibrium(Equilibrium):
    """Adds, for each edge `(i, j)`: `drop = p[i] - p[j]`, `current = k * drop` and `power = k * drop**2 / 2`."""

    drop: Tensor
    current: Tensor
    power: Tensor


def weakest_pivot(factor: Factor, k: Tensor) -> float:
    """Without pivots, the conductances' span stands in. The matrix may have rounded the weak ones away."""
    if factor.weakest is not None:
        return factor.weakest
    return (k.where(k > 0, math.inf).min() / k.max()).item() if len(k) else 1.0


class FlowState(FreeState[Tensor]):
    """Samples run along the last dimension. A response is the change of each edge's drop."""

    def __init__(self, circuit: Circuit, k: Tensor, factor: Factor, weakest: float, inputs: Tensor) -> None:
        self.circuit, self.k, self.factor, self.weakest = circuit, k, factor, weakest
        inflow = circuit.source_inflow(k.index_select(0, circuit.driven) * circuit.source_drop(inputs))
        self.fed = None if circuit.feed is None else circuit.feed(inputs)
        inflow = inflow if self.fed is None else inflow + self.fed
        self.coordinates = self._refined(torch.cat([factor.solve(inflow), inputs]), self.fed)
        self.outputs = self.coordinates[circuit.size - circuit.tail : circuit.size].T

    @functools.cached_property
    def drops(self) -> Tensor:
        return self.circuit.drop(self.coordinates)

    def _refined(self, z: Tensor, force: Tensor | None = None, clamped: bool = False) -> Tensor:
        """Polish a solution in place. Currents summed edge by edge keep digits that the matrix has lost."""
        circuit = self.circuit
        if not math.isfinite(z.sum().item()):
            raise SolveError("The pressures overflowed. Scale the inputs down, or lower the learning rate.")
        if self.weakest >= REFINE_BELOW or not z.numel():
            return z
        drop = circuit.change if len(z) == circuit.size else circuit.drop
        for _ in range(MAX_REFINEMENTS):
            imbalance = self._imbalance(self.k * drop(z), force)
            if clamped:
                correction = self.factor.solve_held(z.new_zeros(circuit.tail, z.shape[1]), imbalance)
            else:
                correction = self.factor.solve(imbalance)
            z[: circuit.size] += correction
            settled = correction.abs().amax(0) <= REFINED * z.abs().amax(0)
            if settled.all():
                return z
        sample = int((~settled).nonzero()[0])
        residual = imbalance[:, sample].abs().max().item()
        raise SolveError(f"Sample {sample} did not converge (residual {residual:.1e}): {TOO_WIDE}")

    def _imbalance(self, currents: Tensor, force: Tensor | None) -> Tensor:
        """Rounding in a node's sum would act as a leak, which weak links amplify. Leading bits alone sum exactly."""
        shift = 2.0**24 * currents.abs().amax(0)
        leading = (currents + shift) - shift
        balance = -self.circuit.outflow(leading)
        return (balance if force is None else balance + force) - self.circuit.outflow(currents - leading)

    def clamp(self, shift: Tensor) -> Tensor:
        return self.circuit.change(self._refined(self.factor.solve_held(shift.T), clamped=True))

    def push(self, force: Tensor) -> Tensor:
        return self.circuit.change(self._pushed(force))

    def _pushed(self, force: Tensor) -> Tensor:
        inflow = torch.cat([force.new_zeros(self.circuit.size - self.circuit.tail, len(force)), force.T])
        return self._refined(self.factor.solve(inflow), inflow)

    def _drops(self, at: Tensor | None, samples: slice) -> Tensor:
        return self.drops[:, samples] if at is None else self.drops[:, samples] + at[:, samples]

    def drop(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return self._drops(at, samples).sum(1)

    def slope(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return 0.5 * self._drops(at, samples).square().sum(1)

    def contrast(self, name: str, first: Tensor | None, second: Tensor | None, samples: slice) -> Tensor:
        # (a**2 - b**2) / 2 is (a - b) times the midpoint, and a - b is known to full precision.
        change = self._between(second, first)[:, samples]
        return torch.add(self._drops(first, samples), change, alpha=0.5).mul_(change).sum(1).neg_()

    def _between(self, first: Tensor | None, second: Tensor | None) -> Tensor:
        if first is None:
            return torch.zeros_like(self.drops) if second is None else -second
        return first if second is None else first - second

    def respond(self, force: Tensor) -> Tensor:
        """Below the change of each drop, it has that of each coordinate."""
        moves = self._pushed(force)
        return torch.cat([self.circuit.change(moves), moves])

    def slope_change(self, name: str, response: Tensor) -> Tensor:
        return (self.drops * response[: len(self.k)]).sum(1)

    def reaction(self, response: Tensor) -> Tensor:
        supplied = self.circuit.source_outflow(self.k * response[: len(self.k)])
        return (supplied if self.circuit.fed is None else supplied - self.circuit.fed(response[len(self.k) :])).T

    def equilibrium(self) -> FlowEquilibrium:
        current = self.k * self.drops
        power = 0.5 * current * self.drops
        energy, imbalance = power.sum(0), self.circuit.outflow(current)
        if self.fed is not None:
            energy, imbalance = energy - (self.fed * self.coordinates[: len(self.fed)]).sum(0), imbalance - self.fed
        nodes, residual = self.circuit.pressures(self.coordinates).T, imbalance.abs().amax(0)
        return FlowEquilibrium(nodes, self.outputs, energy, residual, self.drops.T, current.T, power.T)
