"""Newton's method on Kirchhoff's law, safeguarded by pseudo-transient continuation.

With `r(z)` the current that is out of balance at each unknown, and `J` its Jacobian, a step is

    z <- z - t * (J + leak + damping)^-1 r.

A damped step is one of implicit Euler, as if each node had a capacitance. So where plain Newton
would fail, the state moves as the circuit would, and ends in a stable steady state or says why not.
If that fails too, the sources are ramped in stages (source stepping). Near the end, one factor
serves several steps (the chord method), and a step that overshoots is halved (`t < 1`).

The same methods run compiled, or as plain Python on a system in torch.
"""

import math

import numpy as np

from physnet.kernels.bundle import Bundle, method
from physnet.solvers.steady.equations import FLOATING, System

# Lengths of steps, as shares of the largest voltage.
TOLERANCE = 1e-13
LAST_DIGIT = 2e-16
NOISY = 1e-9  # Steps this short that stall are rounding.
NEARBY = 2e-3  # After a step this short, the factor is still good, and no damping is needed.

FORETOLD = 0.7  # The largest error of the linear model, as a share of the imbalance before a step.
OVERSHOOT = 0.5  # The most that the co-content may rise at a step's end, over its fall at the start.
FAST = 0.01  # An old factor is reused while steps shrink this much.
SLOW = 0.25  # Steps that shrink less than this approach a root at which `J` is singular.
STALLED = 0.9  # Those that shrink less than this gain nothing.
MAX_ITERATIONS = 1000
MAX_STALLS = 30
MAX_HALVINGS = 6
MAX_DOUBLINGS = 60  # Of the damping of an unstable state.
FIRST_DAMPING = 1e-4  # Of the largest conductance, for an unstable state.
RUNAWAY = 1e12  # Times the starting voltage, or 1 V.
SHORTEST_STAGE = 1e-3

WEAK_PIVOT = 1e-7  # Of the largest conductance. Above it, no node floats.
PROBE = 1e-14  # How far to either side a state is tested for floating nodes, over the largest voltage.

SETTLED, NOT_FINITE, UNCONVERGED, UNBOUNDED, UNSTABLE, RUNS_AWAY, UNDECIDED = range(7)
CAUSES = {
    NOT_FINITE: "a current at {} or its slope is not finite. Check the element's function and its parameters",
    UNCONVERGED: "Newton's method did not converge at {}. Check that the currents are continuous, and can balance",
    UNBOUNDED: "there is no steady state: the voltage at {} grows without bound, as its current has nowhere to go. "
    "Add a resistor there, or feed it less",
    UNSTABLE: "the steady state at {} is unstable. Change the inputs a little, or load it with a resistor",
    RUNS_AWAY: "the circuit is unstable: the voltage at {} runs away or oscillates, and reaches no stable steady "
    "state. Weaken its negative conductance or its feedback, or load it with a resistor",
}


class Continuation(Bundle):
    """Settles a system that has been loaded.

    Attributes:
        warm: Set it for lanes that begin near their end. One that fails from there begins again at zero.
        outcome: `SETTLED`, a key of `CAUSES`, or `UNDECIDED` if the system cannot judge its stability.
    """

    def __init__(self, system: System) -> None:
        width = len(system.ledger.chosen)
        self.system = system
        self.ledger = system.ledger
        self.width = width
        self.iterations = MAX_ITERATIONS
        self.outcome = np.zeros(width, np.int64)
        self.warm = np.zeros(width, bool)

        self.ramping = np.zeros(width, bool)  # Whether a lane has stages left.
        self.reached = np.zeros(width)  # The share of the ramp that has been solved.
        self.stage = np.zeros(width)  # The share that the next stage adds.

        self.active = np.zeros(width, bool)  # Whether a lane is still iterating in this stage.
        self.searching = np.zeros(width, bool)  # Whether its step is yet to be accepted or undone.
        self.unstable = np.zeros(width, bool)  # Whether it has needed damping to be stable, ever since it had none.
        self.slow = np.zeros(width, bool)  # Whether its last steps shrank slowly.
        self.last_step = np.zeros(width)  # The length of its last undamped step, or 0.
        self.last_excess = np.zeros(width)
        self.stalls = np.zeros(width, np.int64)
        self.bound = np.zeros(width)  # The voltage at which it has run away.
        if isinstance(system, Bundle):
            self.seal()

    @method
    def follow(self, moving: int, guess: bool) -> None:
        """Go to the end at once, or in shorter stages where that fails. `guess` trusts the last factor at first."""
        for m in range(self.width):
            self.reached[m] = 0.0
            self.stage[m] = 1.0
            self.ramping[m] = True
            self.ledger.chosen[m] = False
            self.ledger.share[m] = 1.0
        going = True
        while going:
            self.system.aim(moving)
            self._converge(moving, guess)
            guess = False
            going = False
            for m in range(self.width):
                self._plan_stage(m)
                going |= self.ramping[m]

    @method
    def _plan_stage(self, m: int) -> None:
        ledger = self.ledger
        ledger.chosen[m] = False
        if not self.ramping[m]:
            return
        if self.outcome[m] == SETTLED:
            self.reached[m] = ledger.share[m]
            self.ramping[m] = ledger.share[m] < 1
            self.stage[m] *= 1.25
        elif self.warm[m] and self.outcome[m] != UNDECIDED:
            ledger.chosen[m] = True
            self.warm[m] = False
        elif self.outcome[m] <= UNCONVERGED and self.stage[m] > SHORTEST_STAGE:
            self.stage[m] /= 4
        else:
            self.ramping[m] = False
        if self.ramping[m]:
            ledger.share[m] = min(1.0, self.reached[m] + self.stage[m])

    @method
    def _converge(self, moving: int, guess: bool) -> None:
        ledger = self.ledger
        self.system.evaluate(moving)
        for m in range(self.width):
            self.active[m] = self.ramping[m]
            ledger.damping[m] = 0.0
            if self.active[m]:
                self.unstable[m] = self.slow[m] = False
                self.last_step[m] = 0.0
                self.stalls[m] = 0
                self.bound[m] = RUNAWAY * max(ledger.size[m], 1.0)

        stale = not guess
        for _ in range(self.iterations):
            if stale:
                self._factor(moving)
            self.system.steer(moving)
            going = False
            for m in range(self.width):
                self._judge(m, stale)
                going |= self.active[m]
            self.system.move(moving)
            if not going:
                return
            stale = self._search(moving, stale)
        for m in range(self.width):
            if self.active[m]:
                self._stop(m, RUNS_AWAY if self.unstable[m] else UNCONVERGED)

    @method
    def _stop(self, m: int, outcome: int) -> None:
        self.active[m] = False
        self.outcome[m] = outcome

    @method
    def _factor(self, moving: int) -> None:
        """Damp any lane whose state is unstable, until it would move away from there."""
        ledger = self.ledger
        for attempt in range(MAX_DOUBLINGS):
            self.system.factor(moving)
            again = False
            for m in range(self.width):
                if self.active[m] and math.isnan(ledger.stable[m]):
                    self._stop(m, UNDECIDED)
                if not self.active[m]:
                    continue
                if not attempt and (ledger.damping[m] == 0 or not ledger.stable[m]):
                    self.unstable[m] = not ledger.stable[m]
                if not ledger.stable[m]:
                    ledger.damping[m] = max(2 * ledger.damping[m], FIRST_DAMPING * ledger.conductance[m])
                    again = True
            if not again:
                return

    @method
    def _judge(self, m: int, fresh: bool) -> None:
        """Take the step unless it would leap, and stop if it is the last. `fresh` says that the factor is new."""
        ledger = self.ledger
        longest, size = ledger.longest[m], ledger.size[m]
        ledger.stride[m] = self.active[m] and longest <= max(size, 1.0)
        if not self.active[m]:
            return
        if not math.isfinite(ledger.imbalance[m]) or (fresh and not math.isfinite(longest)):
            self._stop(m, NOT_FINITE)
        elif size > self.bound[m]:
            self._stop(m, RUNS_AWAY if self.unstable[m] else UNBOUNDED)
        elif self._is_last_step(m, fresh):
            if ledger.damping[m] == 0:
                self._stop(m, SETTLED)
            elif self.unstable[m] and longest <= self.last_step[m]:
                self._stop(m, UNSTABLE)

    @method
    def _is_last_step(self, m: int, fresh: bool) -> bool:
        """Whether the voltages are found. Short steps are not enough, since a diode's are short at kilovolts."""
        longest, last = self.ledger.longest[m], self.last_step[m]
        size, excess = self.ledger.size[m], self.ledger.excess[m]
        balanced = excess <= 1

        # What is left after a step is about its length times the rate at which steps shrink.
        left = longest * longest / last if longest < FAST * last else longest
        # Steps merely halve as a transistor switches off. The last digit shows that its node floats.
        self.slow[m] |= 0 < SLOW * last < longest <= NOISY * size
        tolerance = LAST_DIGIT if 0 < SLOW * last < longest else TOLERANCE
        if balanced and left <= tolerance * size:
            return True

        noisy = longest <= NOISY * size
        if not noisy and self.ledger.last_imbalance[m] > 0:
            self.stalls[m] = 0
        elif fresh and longest >= STALLED * last > 0:
            if noisy and balanced:
                return True
            self.stalls[m] += not excess < 0.5 * self.last_excess[m]
        self.last_excess[m] = excess
        return self.stalls[m] >= MAX_STALLS

    @method
    def _search(self, moving: int, fresh: bool) -> bool:
        """Accept, halve or undo each step, and adapt the damping. True if the factor must be made again."""
        ledger = self.ledger
        stale = False
        for m in range(self.width):
            self.searching[m] = self.active[m]
        for halvings in range(MAX_HALVINGS + 2):
            self.system.evaluate(moving)
            moved = False
            for m in range(self.width):
                if not self.searching[m]:
                    continue
                took = ledger.stride[m] > 0
                near = ledger.longest[m] <= NEARBY * ledger.size[m]
                may_halve = ledger.convex[m] > 0 or (near and ledger.damping[m] == 0)
                if took and self._went_well(m):
                    stale |= self._accept(m, near)
                elif took and fresh and may_halve and halvings < MAX_HALVINGS:
                    ledger.stride[m] /= 2
                    moved = True
                else:
                    self._reject(m, moving, fresh)
                    stale = True
                    moved |= took
            if not moved:
                break
            self.system.move(moving)
        return stale

    @method
    def _went_well(self, m: int) -> bool:
        """A whole step must do what the linear model foretold, and a shorter one its share of that."""
        ledger = self.ledger
        stride = ledger.stride[m]
        if ledger.convex[m] and ledger.promised[m] > 0:
            # At a power law's kink, rounding alone makes large currents. The co-content weighs them by the step.
            return ledger.end_slope[m] >= -OVERSHOOT * ledger.promised[m] and math.isfinite(ledger.imbalance[m])
        if stride == 1:
            return ledger.surprise[m] <= FORETOLD * ledger.last_imbalance[m]
        return ledger.imbalance[m] <= (1 - (1 - FORETOLD) * stride) * ledger.last_imbalance[m]

    @method
    def _accept(self, m: int, near: bool) -> bool:
        """True if the factor is no longer good enough."""
        ledger = self.ledger
        longest, damping = ledger.longest[m], ledger.damping[m]
        shrank_fast = self.last_step[m] == 0 or longest < FAST * self.last_step[m]
        self.searching[m] = False
        self.last_step[m] = 0.0 if damping else longest
        ledger.damping[m] = 0.0 if near else damping / 4
        return damping > 0 or not near or not shrank_fast or ledger.stride[m] < 1

    @method
    def _reject(self, m: int, moving: int, fresh: bool) -> None:
        ledger = self.ledger
        self.searching[m] = False
        self.last_step[m] = 0.0
        ledger.stride[m] = 0.0
        if fresh:  # An old factor is only made again.
            first = ledger.last_imbalance[m] / (moving * max(ledger.size[m], 1.0))
            ledger.damping[m] = max(4 * ledger.damping[m], first)

    @method
    def find_floating(self) -> bool:
        """After `follow` on all unknowns, mark those that nothing fixes. True if a target is one.

        A node at the edge of being off is fixed from one side only, so both sides are tested.
        """
        ledger = self.ledger
        suspect = False
        for m in range(self.width):
            weak = not ledger.pivot[m] > WEAK_PIVOT * ledger.conductance[m]
            suspect |= self.outcome[m] == SETTLED and (weak or self.slow[m])
        if not suspect:
            return False
        for side in (1.0, -1.0, 0.0):  # It ends with the factor of the state itself.
            self.system.mark_floating(side * PROBE)
        found = False
        for m in range(self.width):
            found |= ledger.floating[m] > FLOATING
        return found
