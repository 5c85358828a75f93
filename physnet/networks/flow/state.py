"""A flow network at rest."""

import dataclasses

from torch import Tensor

from physnet.networks.linear.state import LinearState
from physnet.networks.linear.system import Precision
from physnet.networks.state import Equilibrium

PRECISION = Precision(
    refine_below=1e-3,
    singular_below=4e-15,
    refined=1e-13,
    cause=(
        "the conductances span too wide a range for float64. "
        "Raise the floor, or lower the learning rate."
    ),
)


@dataclasses.dataclass(frozen=True)
class FlowEquilibrium(Equilibrium):
    """Adds three values for each edge `(i, j)`.

    They are `drop = p[i] - p[j]`, `current = k * drop` and `power = k * drop**2 / 2`.
    """

    drop: Tensor
    current: Tensor
    power: Tensor


class FlowState(LinearState):
    def equilibrium(self) -> FlowEquilibrium:
        current = self.k * self.drops
        energy, residual = self.totals()
        return FlowEquilibrium(
            nodes=self.unknowns_at(None),
            outputs=self.outputs,
            energy=energy,
            residual=residual,
            drop=self.drops.T,
            current=current.T,
            power=(0.5 * current * self.drops).T,
        )
