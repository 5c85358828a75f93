"""A linear network at rest, in torch. `system.py` has its equations.

The targets are the last unknowns, so the free state's Cholesky factor also solves the clamped one.
A solution is polished by iterative refinement if the factor's weakest pivot has lost digits.
"""

import functools
import math

import torch
from torch import Tensor

from physnet._checks import require_memory
from physnet._effort import count
from physnet.errors import SolveError
from physnet.networks.linear.system import Factored
from physnet.networks.state import FreeState

MAX_REFINEMENTS = 30
_SPLITTER = 2.0**24  # Adding this many times the largest current rounds away the last 24 bits.


class LinearState(FreeState[Tensor]):
    """Samples run along the last dimension. A response is the change of each edge's drop.

    Args:
        slack: `(edges, 1)`: the drops where all coordinates are zero.
    """

    def __init__(self, factored: Factored, inputs: Tensor, slack: Tensor | None = None) -> None:
        self.system, self.k, self.factor, self.weakest = factored
        self.slack = slack
        system = self.system
        inputs = inputs.T.to(torch.float64)
        size = 32 * inputs.shape[1] * sum(system.drops.shape)
        require_memory(size, "A batch this large", "Pass fewer samples at once.", inputs.device)

        self.fed = None if system.feed is None else system.feed(inputs)
        force = self.fed
        if slack is not None:
            force = (0.0 if force is None else force) - system.outflow(self.k * slack)
        driven_currents = self.k.index_select(0, system.driven) * system.source_drop(inputs)
        inflow = system.source_inflow(driven_currents)
        unknowns = self.factor.solve(inflow if force is None else inflow + force)
        self.coordinates = self._refined(torch.cat([unknowns, inputs]), force)
        self.outputs = self.coordinates[system.size - system.tail : system.size].T

    @functools.cached_property
    def drops(self) -> Tensor:
        drops = self.system.drop(self.coordinates)
        return drops if self.slack is None else drops + self.slack

    def _refined(self, z: Tensor, force: Tensor | None = None, clamped: bool = False) -> Tensor:
        """Refine `z` in place. Currents, summed by edge, keep digits that the matrix lost."""
        system = self.system
        count(iterations=z.shape[1])
        if not math.isfinite(z.sum().item()):
            raise SolveError(
                "The state overflowed. Scale the inputs down, or lower the learning rate."
            )
        if self.weakest >= system.precision.refine_below or not z.numel():
            return z
        drop = system.change if len(z) == system.size else system.drop
        for _ in range(MAX_REFINEMENTS):
            imbalance = self._imbalance(self.k * drop(z), force)
            if clamped:
                correction = self.factor.solve_held(z.new_zeros(system.tail, z.shape[1]), imbalance)
            else:
                correction = self.factor.solve(imbalance)
            z[: system.size] += correction
            count(iterations=z.shape[1])
            settled = correction.abs().amax(0) <= system.precision.refined * z.abs().amax(0)
            if settled.all():
                return z
        sample = int((~settled).nonzero()[0])
        residual = imbalance[:, sample].abs().max().item()
        raise SolveError(
            f"Sample {sample} did not converge (residual {residual:.1e}): {system.precision.cause}"
        )

    def _imbalance(self, currents: Tensor, force: Tensor | None) -> Tensor:
        """The net inflow at each unknown, by an error-free splitting of the currents.

        Rounding in a node's sum would act as a leak, which weak links amplify. So the currents'
        leading bits, which add up exactly, are summed apart from the rest.
        """
        shift = _SPLITTER * currents.abs().amax(0)
        leading = (currents + shift) - shift
        balance = -self.system.outflow(leading)
        if force is not None:
            balance = balance + force
        return balance - self.system.outflow(currents - leading)

    def clamp(self, shift: Tensor) -> Tensor:
        return self.system.change(self._refined(self.factor.solve_held(shift.T), clamped=True))

    def push(self, force: Tensor) -> Tensor:
        return self.system.change(self._pushed(force))

    def _pushed(self, force: Tensor) -> Tensor:
        on_hidden = force.new_zeros(self.system.size - self.system.tail, len(force))
        inflow = torch.cat([on_hidden, force.T])
        return self._refined(self.factor.solve(inflow), inflow)

    def _drops(self, at: Tensor | None, samples: slice) -> Tensor:
        return self.drops[:, samples] if at is None else self.drops[:, samples] + at[:, samples]

    def drop(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return self._drops(at, samples).sum(1)

    def slope(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return 0.5 * self._drops(at, samples).square().sum(1)

    def contrast(
        self, name: str, first: Tensor | None, second: Tensor | None, samples: slice
    ) -> Tensor:
        # (a**2 - b**2) / 2 is (a - b) times the midpoint, and a - b is known to full precision.
        change = self._between(second, first)[:, samples]
        return torch.add(self._drops(first, samples), change, alpha=0.5).mul_(change).sum(1).neg_()

    def _between(self, first: Tensor | None, second: Tensor | None) -> Tensor:
        if first is None:
            return torch.zeros_like(self.drops) if second is None else -second
        return first if second is None else first - second

    def respond(self, force: Tensor) -> Tensor:
        """The change of each drop, and below those the change of each unknown."""
        moves = self._pushed(force)
        return torch.cat([self.system.change(moves), moves])

    def slope_change(self, name: str, response: Tensor) -> Tensor:
        return (self.drops * response[: len(self.k)]).sum(1)

    def reaction(self, response: Tensor) -> Tensor:
        supplied = self.system.source_outflow(self.k * response[: len(self.k)])
        if self.system.fed is not None:
            supplied = supplied - self.system.fed(response[len(self.k) :])
        return supplied.T

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        z = self.coordinates.clone()
        if shift is not None:
            z[: self.system.size] += self._refined(self.factor.solve_held(shift.T), clamped=True)
        return self.system.nodes(z).T

    def totals(self) -> tuple[Tensor, Tensor]:
        """Each sample's energy, and its residual."""
        energy = 0.5 * (self.k * self.drops.square()).sum(0)
        imbalance = self.system.outflow(self.k * self.drops)
        if self.fed is not None:
            energy = energy - (self.fed * self.coordinates[: len(self.fed)]).sum(0)
            imbalance = imbalance - self.fed
        return energy, imbalance.abs().amax(0)
