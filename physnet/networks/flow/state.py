"""A flow network at rest."""

import dataclasses

from torch import Tensor

from physnet.networks.linear.state import LinearState
from physnet.networks.linear.system import Precision
from physnet.networks.state import Equilibrium

PRECISION = Precision(
    1e-3,
    4e-15,
    1e-13,
    "the conductances span too wide a range for float64. Raise the floor, or lower the learning rate.",
)


@dataclasses.dataclass(frozen=True)
class FlowEquilibrium(Equilibrium):
    """Adds, for each edge `(i, j)`: `drop = p[i] - p[j]`, `current = k * drop` and `power = k * drop**2 / 2`."""

    drop: Tensor
    current: Tensor
    power: Tensor


class FlowState(LinearState):
    def equilibrium(self) -> FlowEquilibrium:
        current = self.k * self.drops
        edges = self.drops.T, current.T, (0.5 * current * self.drops).T
        return FlowEquilibrium(self.unknowns_at(None), self.outputs, *self.totals(), *edges)
