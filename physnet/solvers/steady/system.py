"""The operations that the continuation needs from Kirchhoff's law, and the scales that judge it.

Each unknown is judged on its own scale, so that conductances may span any number of decades. With
`g` its entry on the Jacobian's diagonal, `I` the sum of the sizes of its currents, and `V` the
largest voltage:

    leak     = LEAK * edges * (g + I / V)
    rounding = VOLTAGE_ROUNDING * g * V + CURRENT_ROUNDING * I
    allowed  = rounding + BALANCED * I

These are found with each factor. The leak is added to the matrix alone, and not to the currents, so
it changes no answer. A floating node just stays where it is.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import aligned_zeros

LEAK = 1e-15
LEAST_LEAK = 1e-40  # Of the largest conductance, for a node whose elements are all off.
VOLTAGE_ROUNDING = 4e-14
CURRENT_ROUNDING = 4e-16
BALANCED = 1e-7

FLOATING = 1e-3  # A node floats if its mark is over this.
UNRESOLVED = 1e-6  # A voltage floats if rounding could move it by this share of the largest.
POWER_ITERATIONS = 12

MAX_REFINEMENTS = 60  # Of an adjoint. Each shrinks the leak's bias by at least half.
REFINED = 1e-15
SYMMETRIC = 1e-12  # An edge's two slopes are opposite if their sum is within this share of them.


class Drive(NamedTuple):
    """A batch to settle. The first `moving` coordinates are unknown, and the rest ramp to `end`."""

    z: Tensor  # (batch, coordinates): where to begin.
    end: Tensor  # Likewise. Only what is held is read.
    loads: Tensor  # (batch, targets): currents fed into the targets.
    moving: int


class ContinuationIteration(JitStruct):
    """The numbers that pass between the method and a system: one of each for each lane."""

    def __init__(self, width: int) -> None:
        # The method writes these.
        self.restart = aligned_zeros(width)  # 1 in the lanes that must go back to zero.
        self.load_factor = aligned_zeros(width)  # 0 at the start of the ramp, and 1 at its end.
        self.step_size = aligned_zeros(width)  # The multiple of the step to take.
        self.damping = aligned_zeros(width)  # Added to the Jacobian's diagonal.

        # `evaluate` writes these. Its sums are over the unknowns, each less its rounding.
        self.size = aligned_zeros(width)  # The largest voltage.
        self.imbalance = aligned_zeros(width)  # The sum of the currents that are out of balance.
        self.model_error = aligned_zeros(width)  # The sum of their misses from the linear model.
        self.end_slope = aligned_zeros(width)  # They times the step, if there may be kinks.

        # `factor` writes these.
        self.conductance = aligned_zeros(width)  # The largest.
        self.pivot = aligned_zeros(width)  # The least.
        self.stable = aligned_zeros(width)  # 1, 0, or NaN if the system cannot tell.
        self.convex = aligned_zeros(width)  # 1 if the co-content can judge a step.

        # `solve_step` writes these.
        self.step_norm = aligned_zeros(width)  # The step's largest component.
        self.last_imbalance = aligned_zeros(width)  # `imbalance`, before the step.
        self.predicted_fall = aligned_zeros(width)  # `end_slope`, before the step.
        self.excess = aligned_zeros(width)  # The largest imbalance, over what is allowed there.

        self.floating = aligned_zeros(width)  # The largest mark of a target.
        self.compile()


class KirchhoffSystem(ABC):
    """For each lane: a state, a factor and a step. Names in backquotes are those of `iteration`.

    `moving` is the number of coordinates that are unknown. It leaves out the targets under a clamp.
    """

    iteration: ContinuationIteration

    @abstractmethod
    def load(self, drive: Drive) -> None:
        """Take a sample for each lane."""

    @abstractmethod
    def unload(self) -> tuple[Tensor, Tensor]:
        """The coordinates, and for each unknown a mark that is over `FLOATING` if it floats."""

    @abstractmethod
    def adjoint(self, force: Tensor) -> Tensor:
        """Solve `J.T @ x = force` with the last factor. Refinement removes the leak's bias."""

    @abstractmethod
    def set_load_factor(self, moving: int) -> None:
        """Ramp what is held to its `load_factor`. Lanes that `restart` first go back to zero."""

    @abstractmethod
    def evaluate(self, moving: int) -> None:
        """Find the currents."""

    @abstractmethod
    def factor(self, moving: int) -> None:
        """Factor the Jacobian, with the leak and `damping`.

        A state is `stable` if the circuit, with a capacitance at each node, would stay there. It is
        `convex` if the elements may have kinks, and each current rises with its drop alone. The
        currents are then the gradient of a convex function, the co-content.
        """

    @abstractmethod
    def solve_step(self, moving: int) -> None:
        """Solve for the step with the last factor."""

    @abstractmethod
    def move(self, moving: int) -> None:
        """Go `step_size` steps from where `solve_step` was called."""

    @abstractmethod
    def mark_floating(self, offset: float) -> None:
        """Mark the unknowns that nothing fixes, were they moved by `offset` of the largest voltage.

        One floats if only the leak holds it, or if the rounding of its currents could move it far.
        The leak's hold is found by power iteration on `(J + leak)^-1 leak`, which keeps just the
        null space of `J`.
        """
