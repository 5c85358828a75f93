"""The constrained minimisation that Newton's method solves, and the operations that it needs.

With unknowns `u`, an energy `E(u)`, and a function `g_i(u)` for each terminal, the problem is

    minimise  E(u) + sum(load_i * g_i(u))   over the terminals that are not held,
    subject to  g_i(u) = value_i            for those that are.

Each operation acts on a whole batch, with one sample in each lane.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import aligned_zeros

# In units of the stiffness.
REGULARISATION = 1e-10  # Added to each curvature, so that rigid and floppy modes count as stable.
PENALTY = 1e4  # A spring along each constraint. It shapes the steps, and not the answer.

# Beside a power law's kink, this share of each diagonal entry is added too.
DIAGONAL_ROUNDING = 4e-15

MAX_PROJECTIONS = 50
PROJECTED = 4e-15  # A constraint is met to this share of the state's size.
DIVERGED = 1e3  # A projection that misses by this many times the state's size is given up.
RIDGE = 1e-14  # Keeps redundant constraints solvable.

MAX_STEP = 0.3  # The largest safe move of a position, in typical lengths.
INVERSE_ITERATIONS = 60  # To find the most unstable mode.
FLOPPY_SHARE = 0.5  # A target is floppy if the regularisation bears this share of a load on it.


class Loading(NamedTuple):
    """A batch to minimise. Each terminal is held at its value, or else carries it as a load."""

    u: Tensor  # (batch, unknowns): where to begin.
    start: Tensor  # (batch, terminals): the values at which `u` is at rest.
    end: Tensor  # The values to ramp to.
    held: Tensor  # (terminals,): 1 or 0.
    force: Tensor | None = None  # (batch, terminals): asks for the linear response to this too.


class Minima(NamedTuple):
    """A batch of minima, with a row for each sample."""

    u: Tensor
    readings: Tensor  # Each terminal's `g(u)`.
    multipliers: Tensor  # The Lagrange multiplier of each held terminal, or the load on any other.
    move: Tensor  # The linear response of `u` to the force.
    reactions: Tensor  # In that response, what holds each held terminal, or how far another moves.


class NewtonIteration(JitStruct):
    """The numbers that pass between Newton's method and a problem: one of each for each lane.

    They stay on the host, so that the method never waits for a device to make a decision.
    """

    def __init__(self, width: int) -> None:
        # Newton's method writes these.
        self.selected = aligned_zeros(width)  # 1 in the lanes that the next operation is for.
        self.load_factor = aligned_zeros(width)  # 0 at the start of the ramp, and 1 at its end.
        self.step_size = aligned_zeros(width)  # The multiple of the step to try.
        self.damping = aligned_zeros(width)  # Added to the Hessian's diagonal.
        self.energy = aligned_zeros(width)
        self.residual = aligned_zeros(width)  # The largest force that is out of balance.
        self.size = aligned_zeros(width)  # The largest unknown, or more if that cannot be resolved.

        # The problem writes the rest. These are of the trial state.
        self.trial_energy = aligned_zeros(width)  # NaN if there is no such state.
        self.trial_residual = aligned_zeros(width)
        self.trial_size = aligned_zeros(width)
        self.trial_slope = aligned_zeros(width)  # Its gradient times the step, if there are kinks.
        self.violation = aligned_zeros(width)  # How far it is from meeting the constraints, or 0.

        # These are of the Hessian and the step.
        self.peak = aligned_zeros(width)  # The Hessian's largest entry.
        self.stiffness = aligned_zeros(width)  # The same, but measured away from any kink.
        self.definite = aligned_zeros(width)  # Positive if the factorisation succeeded.
        self.step_norm = aligned_zeros(width)  # The step's largest component.
        self.predicted_fall = aligned_zeros(width)  # The gradient times the step.

        self.ramp_strain = aligned_zeros(width)  # The largest strain from the start to the end.
        self.floppy = aligned_zeros(width)  # One more than the number of a floppy target, or 0.
        self.work = aligned_zeros(width)  # What the force does in the linear response.
        self.work_change = aligned_zeros(width)  # How much the last refinement changed that.
        self.compile()


class EnergyProblem(ABC):
    """For each lane: a current state, a trial state, a factor of the Hessian, and a step.

    The names in backquotes are those of `iteration`.
    """

    iteration: NewtonIteration

    @abstractmethod
    def load(self, loading: Loading) -> None:
        """Take a sample for each lane."""

    @abstractmethod
    def unload(self) -> Minima:
        """The current states."""

    @abstractmethod
    def measure_ramp(self) -> None:
        """Write `ramp_strain`."""

    @abstractmethod
    def reset(self) -> None:
        """Put the `selected` lanes back at the origin."""

    @abstractmethod
    def set_load_factor(self) -> None:
        """Set the terminals' values to `start + load_factor * (end - start)`."""

    @abstractmethod
    def try_step(self) -> None:
        """Make the trial `u - step_size * step`, projected onto the constraints, and measure it."""

    @abstractmethod
    def correct_trial(self) -> None:
        """In the `selected` lanes, move the trial across the step, and measure it again.

        This is a second-order correction: it brings a straight step back into a curved valley.
        """

    @abstractmethod
    def accept_trial(self) -> None:
        """Make the trial current in the `selected` lanes."""

    @abstractmethod
    def assemble_hessian(self) -> None:
        """Find the Lagrangian's Hessian, with the `PENALTY`.

        It writes `peak` and `stiffness`, which are NaN if an entry is not finite.
        """

    @abstractmethod
    def factor(self) -> None:
        """Factor the Hessian plus `REGULARISATION` and `damping`, and write `definite`.

        Lanes that are not `selected` may keep their old factor.
        """

    @abstractmethod
    def solve_step(self) -> None:
        """Solve for the step with the last factor. Write `step_norm` and `predicted_fall`."""

    @abstractmethod
    def find_unstable_mode(self) -> None:
        """Make the step the most unstable mode, by inverse iteration from a fixed start."""

    @abstractmethod
    def find_floppy_target(self) -> None:
        """Write `floppy`."""

    @abstractmethod
    def refine_response(self, first: bool) -> None:
        """Improve the linear response, and write `work` and `work_change`.

        `PENALTY` and `REGULARISATION` bias it. Each call is one step of the method of multipliers,
        which removes that bias.
        """
