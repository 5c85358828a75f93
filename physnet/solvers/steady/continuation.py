"""Newton's method on Kirchhoff's law, safeguarded by damping.

A damped step is one of implicit Euler, as if each node had a capacitance. So where plain Newton would fail, the state
moves as the circuit would, and it ends in a stable steady state or says why not. A step stands if the linear model
foretold the imbalance after it. The same methods run compiled, or as plain Python on a system in torch.
"""

import math

import numpy as np

from physnet.kernels.bundle import Bundle, method
from physnet.solvers.steady.equations import LEAK, System

# In units of the largest voltage.
TOLERANCE = 1e-13
NOISY = 1e-9  # A step this short that does not shrink is rounding.
NEARBY = 2e-3  # After a step this short, the factor is still good, and no damping is needed.

FORETOLD = 0.7  # The largest surprise, as a share of the imbalance before the step.
FAST = 0.01  # An old factor is reused while steps shrink this much.
MAX_ITERATIONS = 1000

SETTLED, NOT_FINITE, UNCONVERGED, UNBOUNDED, UNSTABLE = range(5)
CAUSES = {
    NOT_FINITE: "a current at {} or its slope is not finite. Check the element's function and its parameters",
    UNCONVERGED: "Newton's method did not converge at {}. Check that the currents are continuous, and can balance",
    UNBOUNDED: "there is no steady state: the voltage at {} grows without bound, as its current has nowhere to go. "
    "Add a resistor there, or feed it less",
    UNSTABLE: "the steady state at {} is unstable. Change the inputs a little",
}


class Continuation(Bundle):
    """Settles a system that has been loaded.

    Attributes:
        warm: Set it for lanes that begin near their end. One that fails from there begins again at zero.
        outcome: `SETTLED`, or a key of `CAUSES`.
    """

    def __init__(self, system: System) -> None:
        self.system, self.ledger, width = system, system.ledger, len(system.ledger.chosen)
        self.width, self.iterations, self.outcome = width, MAX_ITERATIONS, np.zeros(width, np.int64)
        self.warm, self.ramping, self.active, self.unstable = np.zeros((4, width), bool)
        self.done, self.pace, self.before, self.imbalance, self.bound = np.zeros((5, width))
        if isinstance(system, Bundle):
            self.seal()

    @method
    def follow(self, moving: int, guess: bool) -> None:
        """Go to the end at once, or in shorter stages where that fails. `guess` trusts the last factor at first."""
        ledger, going = self.ledger, True
        for m in range(self.width):
            self.done[m], self.pace[m], self.ramping[m], ledger.chosen[m], ledger.share[m] = 0.0, 1.0, True, 0.0, 1.0
        while going:
            self.system.aim(moving)
            self._converge(moving, guess)
            going = guess = False
            for m in range(self.width):
                ledger.chosen[m] = self.ramping[m] and self.warm[m] and self.outcome[m] != SETTLED
                if ledger.chosen[m]:
                    self.warm[m] = False
                elif self.outcome[m] == SETTLED:
                    self.done[m], self.ramping[m] = ledger.share[m], ledger.share[m] < 1
                    self.pace[m] *= 1.25
                elif self.outcome[m] <= UNCONVERGED and self.pace[m] > 1e-3:
                    self.pace[m] /= 4
                else:
                    self.ramping[m] = False
                if self.ramping[m]:
                    ledger.share[m], going = min(1.0, self.done[m] + self.pace[m]), True

    @method
    def _converge(self, moving: int, guess: bool) -> None:
        ledger, stale = self.ledger, not guess
        self.system.evaluate(moving)
        for m in range(self.width):
            self.active[m], self.before[m], ledger.damping[m] = self.ramping[m], 0.0, 0.0
            ledger.recent[m] *= not self.active[m]
            self.bound[m] = 1e12 * max(ledger.size[m], 1.0)
        for _ in range(self.iterations):
            fresh = stale
            if fresh:
                self._factor(moving)
            self.system.steer(moving)
            going = self._choose_strides(fresh)
            self.system.move(moving)
            if not going:
                return
            self.system.evaluate(moving)
            stale = self._review(moving, fresh)
        for m in range(self.width):
            if self.active[m]:
                self.outcome[m] = UNCONVERGED

    @method
    def _factor(self, moving: int) -> None:
        """Damp any lane whose state is unstable, until it would move away from there."""
        ledger = self.ledger
        for attempt in range(60):
            self.system.factor(moving)
            again = False
            for m in range(self.width):
                weak = self.active[m] and ledger.pivot[m] <= 0
                self.unstable[m], again = weak or (attempt > 0 and self.unstable[m]), again or weak
                if weak:
                    ledger.damping[m] = max(2 * ledger.damping[m], 1e-4 * ledger.conductance[m])
            if not again:
                return

    @method
    def _choose_strides(self, fresh: bool) -> bool:
        """Step in every active lane but those that would leap, and stop those that are done. True if any go on."""
        ledger, going = self.ledger, False
        for m in range(self.width):
            longest, before, size = ledger.longest[m], self.before[m], ledger.size[m]
            ledger.stride[m] = self.active[m] and longest <= max(size, 1.0)
            self.imbalance[m] = ledger.imbalance[m]
            if not self.active[m]:
                continue
            # What is left after this step is about its length times the rate at which steps shrink.
            left = longest * longest / before if longest < FAST * before else longest
            # Steps merely halve as a transistor switches off. Going on to the last digit shows that its node floats.
            tolerance = 2e-16 if 0 < 0.25 * before < longest else TOLERANCE
            short = left <= tolerance * size or (fresh and 0 < 0.9 * before <= longest <= NOISY * size)
            if not math.isfinite(longest + ledger.imbalance[m]) and (fresh or not math.isfinite(ledger.imbalance[m])):
                self.active[m], self.outcome[m] = False, NOT_FINITE
            elif size > self.bound[m]:
                self.active[m], self.outcome[m] = False, UNBOUNDED
            elif short and (ledger.damping[m] == 0 or (self.unstable[m] and longest <= before)):
                self.active[m], self.outcome[m] = False, UNSTABLE if ledger.damping[m] else SETTLED
            going |= self.active[m]
        return going

    @method
    def _review(self, moving: int, fresh: bool) -> bool:
        """Take back the steps that went wrong, and adapt the damping. True if the factor must be made again."""
        ledger, stale, undo = self.ledger, False, False
        for m in range(self.width):
            took = ledger.stride[m] > 0
            longest = ledger.longest[m]
            size = ledger.size[m]
            damping = ledger.damping[m]
            ledger.stride[m] = 0.0
            if not self.active[m]:
                continue
            rounding = 1e-15 * moving * ledger.conductance[m] * size
            if took and ledger.surprise[m] <= FORETOLD * self.imbalance[m] + rounding:
                near = longest <= NEARBY * size
                stale |= damping > 0 or not near or (self.before[m] > 0 and longest > FAST * self.before[m])
                ledger.damping[m] = 0.0 if near or damping < LEAK * ledger.conductance[m] else damping / 4
                halving = near and 0.3 * self.before[m] < longest < 0.7 * self.before[m]
                self.before[m], ledger.recent[m] = 0.0 if damping else longest, halving * ledger.conductance[m]
            else:
                ledger.stride[m], self.before[m], stale, undo = -1.0 * took, 0.0, True, undo or took
                if fresh:
                    ledger.damping[m] = max(4 * damping, self.imbalance[m] / (moving * max(size, 1.0)))
        if undo:
            self.system.move(moving)
            self.system.evaluate(moving)
        return stale
