"""What Newton's method needs from an energy. Each operation acts on a whole batch, one sample a lane."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from physnet.kernels.bundle import Bundle
from physnet.kernels.lanes import aligned_zeros

# Both in units of the stiffness.
FLAT = 1e-10  # Added to every curvature: rigid motions and floppy modes then count as stable.
STIFF = 1e4  # The constraint springs. They shape the steps, not the answer.

DIAGONAL_ROUNDING = 4e-15  # Beside a power law's kink, this share of each diagonal entry is added too.

MAX_PROJECTIONS = 50
PROJECTED = 4e-15  # Of the state's size.
RIDGE = 1e-14  # Keeps redundant constraints solvable.
BUCKLING_ITERATIONS = 60


class Task(NamedTuple):
    """A batch to relax. A gauge is held at its value, or else carries it as a load, which adds `load * reading`."""

    u: Tensor  # (batch, unknowns): where to begin.
    start: Tensor  # (batch, gauges): the values at which `u` is at rest.
    end: Tensor  # Those to ramp to.
    held: Tensor  # (gauges,): 1 or 0.
    force: Tensor | None = None  # (batch, gauges): if given, the linear response to it is wanted too.


class Minima(NamedTuple):
    u: Tensor
    readings: Tensor
    multipliers: Tensor  # Of the held gauges; the others have their loads.
    move: Tensor  # The linear response,
    reactions: Tensor  # and at each gauge, what holds it against that or else how far it goes.


class Ledger(Bundle):
    """The numbers, one a lane, that pass between Newton's method and a landscape. They stay on the host."""

    def __init__(self, width: int) -> None:
        # Newton's method writes these.
        self.chosen, self.share, self.stride, self.damping = aligned_zeros(4, width)
        self.energy, self.residual, self.size = aligned_zeros(3, width)
        # The landscape writes the rest.
        self.trial_energy, self.trial_residual, self.trial_size, self.miss = aligned_zeros(4, width)
        self.ramp, self.stiffness, self.definite, self.longest, self.promised = aligned_zeros(5, width)
        self.floppy, self.work, self.change = aligned_zeros(3, width)
        self.peak, self.trial_slope = aligned_zeros(2, width)
        self.seal()


class Landscape(ABC):
    """An energy with gauges, and for each lane a current state, a trial state, a factor and a step.

    The names in backquotes are the ledger's.
    """

    ledger: Ledger

    @abstractmethod
    def load(self, task: Task) -> None:
        """Take a task with a sample for each lane."""

    @abstractmethod
    def unload(self) -> Minima: ...

    @abstractmethod
    def begin(self) -> None:
        """Write `ramp`: the largest strain between the start and the end."""

    @abstractmethod
    def rest(self) -> None:
        """Put the `chosen` lanes back at the origin."""

    @abstractmethod
    def aim(self) -> None:
        """Set the gauges' values a `share` of the way from the start to the end."""

    @abstractmethod
    def attempt(self) -> None:
        """Try the current state less `stride` steps, projected onto the constraints.

        Writes `trial_energy`, `trial_residual` and `trial_size`. Where there is no such state, the energy is NaN
        and `miss` is not zero. If the energy may have kinks, `trial_slope` is the gradient there times the step.
        """

    @abstractmethod
    def correct(self) -> None:
        """In the `chosen` lanes, move the trial across the step, back into a curved valley, and try it again."""

    @abstractmethod
    def accept(self) -> None:
        """Make the trial current in the `chosen` lanes."""

    @abstractmethod
    def curve(self) -> None:
        """Find the Lagrangian's Hessian. Writes `peak`, its largest entry, which is NaN if one is not finite.

        `stiffness` is the same, unless the state is beside a power law's kink. Then it is that further away.
        """

    @abstractmethod
    def factor(self) -> None:
        """Factor the Hessian, with `STIFF`, `FLAT` and `damping`, in at least the `chosen` lanes. Writes `definite`."""

    @abstractmethod
    def steer(self) -> None:
        """Solve for the step. Writes its `longest` component, and the fall in energy that it has `promised`."""

    @abstractmethod
    def buckle(self) -> None:
        """Make the step the most unstable mode, found by inverse iteration from a fixed start."""

    @abstractmethod
    def test_targets(self) -> None:
        """Write `floppy`: one more than the number of a target whose compliance comes from `FLAT` alone, or zero."""

    @abstractmethod
    def refine_response(self, first: bool) -> None:
        """Improve the linear response, which `STIFF` and `FLAT` bias. Writes the force's `work`, and its `change`."""
