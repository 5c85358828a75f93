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

from physnet._effort import FACTORISATIONS, ITERATIONS
from physnet.kernels.jitstruct import JitStruct, method
from physnet.solvers.steady.system import FLOATING, KirchhoffSystem

# Lengths of steps, as shares of the largest voltage.
TOLERANCE = 1e-13
LAST_DIGIT = 2e-16
NOISY = 1e-9  # Steps this short that stall are rounding.
NEARBY = 2e-3  # After a step this short, the factor is still good, and no damping is needed.

MODEL_ERROR = 0.7  # The most that the linear model may miss by, over the imbalance before a step.
WOLFE = 0.5  # The most that the co-content may rise at a step's end, over its fall at the start.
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
STAGE_GROWTH = 1.25

WEAK_PIVOT = 1e-7  # Of the largest conductance. Above it, no node floats.
FLOATING_OFFSET = 1e-14  # Of the largest voltage: how far to either side floating nodes are sought.

# How a solve ends. A shorter stage may cure those up to `UNCONVERGED`.
SETTLED = 0
NOT_FINITE = 1
UNCONVERGED = 2
UNBOUNDED = 3
UNSTABLE = 4
RUNS_AWAY = 5
UNDECIDED = 6

CAUSES = {
    NOT_FINITE: (
        "a current at {} or its slope is not finite. "
        "Check the element's function and its parameters"
    ),
    UNCONVERGED: (
        "Newton's method did not converge at {}. "
        "Check that the currents are continuous, and can balance"
    ),
    UNBOUNDED: (
        "there is no steady state: the voltage at {} grows without bound, as its current has "
        "nowhere to go. Add a resistor there, or feed it less"
    ),
    UNSTABLE: (
        "the steady state at {} is unstable. Change the inputs a little, or load it with a resistor"
    ),
    RUNS_AWAY: (
        "the circuit is unstable: the voltage at {} runs away or oscillates, and reaches no stable "
        "steady state. Weaken its negative conductance or its feedback, or load it with a resistor"
    ),
}


class Continuation(JitStruct):
    """Settles a system that has been loaded.

    Attributes:
        warm: Set it for lanes that begin near their end. One that fails from there begins again at
            zero.
        outcome: `SETTLED`, a key of `CAUSES`, or `UNDECIDED` if stability could not be judged.
        effort: Each lane's iterations and factorisations, since the caller last cleared them.
    """

    def __init__(self, system: KirchhoffSystem) -> None:
        width = len(system.iteration.restart)
        self.system = system
        self.iteration = system.iteration
        self.width = width
        self.iterations = MAX_ITERATIONS
        self.outcome = np.zeros(width, np.int64)
        self.warm = np.zeros(width, bool)
        self.effort = np.zeros((2, width))

        self.ramping = np.zeros(width, bool)  # Whether a lane has stages left.
        self.reached = np.zeros(width)  # The load factor that has been solved.
        self.stage = np.zeros(width)  # What the next stage adds to that.

        # What a lane is doing in this stage.
        self.active = np.zeros(width, bool)  # It is still iterating.
        self.searching = np.zeros(width, bool)  # Its step is yet to be accepted or undone.
        self.unstable = np.zeros(width, bool)  # It has been unstable since it last had no damping.
        self.slow = np.zeros(width, bool)  # Its last steps shrank slowly.
        self.last_step = np.zeros(width)  # The length of its last undamped step, or 0.
        self.last_excess = np.zeros(width)
        self.stalls = np.zeros(width, np.int64)
        self.bound = np.zeros(width)  # The voltage at which it has run away.
        if isinstance(system, JitStruct):
            self.compile()

    @method
    def solve(self, moving: int, reuse_factor: bool) -> None:
        """Go to the end at once, or in shorter stages where that fails.

        With `reuse_factor`, the first step uses the last factor, which must be of a nearby state.
        """
        for m in range(self.width):
            self.reached[m] = 0.0
            self.stage[m] = 1.0
            self.ramping[m] = True
            self.iteration.restart[m] = False
            self.iteration.load_factor[m] = 1.0
        going = True
        while going:
            self.system.set_load_factor(moving)
            self._converge(moving, reuse_factor)
            reuse_factor = False
            going = False
            for m in range(self.width):
                self._plan_stage(m)
                going |= self.ramping[m]

    @method
    def _plan_stage(self, m: int) -> None:
        iteration = self.iteration
        iteration.restart[m] = False
        if not self.ramping[m]:
            return
        if self.outcome[m] == SETTLED:
            self.reached[m] = iteration.load_factor[m]
            self.ramping[m] = iteration.load_factor[m] < 1
            self.stage[m] *= STAGE_GROWTH
        elif self.warm[m] and self.outcome[m] != UNDECIDED:
            iteration.restart[m] = True
            self.warm[m] = False
        elif self.outcome[m] <= UNCONVERGED and self.stage[m] > SHORTEST_STAGE:
            self.stage[m] /= 4
        else:
            self.ramping[m] = False
        if self.ramping[m]:
            iteration.load_factor[m] = min(1.0, self.reached[m] + self.stage[m])

    @method
    def _converge(self, moving: int, reuse_factor: bool) -> None:
        iteration = self.iteration
        self.system.evaluate(moving)
        for m in range(self.width):
            self.active[m] = self.ramping[m]
            iteration.damping[m] = 0.0
            if self.active[m]:
                self.unstable[m] = False
                self.slow[m] = False
                self.last_step[m] = 0.0
                self.stalls[m] = 0
                self.bound[m] = RUNAWAY * max(iteration.size[m], 1.0)

        stale = not reuse_factor
        for _ in range(self.iterations):
            if stale:
                self._factor(moving)
            self.system.solve_step(moving)
            going = False
            for m in range(self.width):
                self.effort[ITERATIONS, m] += self.active[m]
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
        iteration = self.iteration
        for attempt in range(MAX_DOUBLINGS):
            self.system.factor(moving)
            again = False
            for m in range(self.width):
                self.effort[FACTORISATIONS, m] += self.active[m]
                if self.active[m] and math.isnan(iteration.stable[m]):
                    self._stop(m, UNDECIDED)
                if not self.active[m]:
                    continue
                if not attempt and (iteration.damping[m] == 0 or not iteration.stable[m]):
                    self.unstable[m] = not iteration.stable[m]
                if not iteration.stable[m]:
                    iteration.damping[m] = max(
                        2 * iteration.damping[m], FIRST_DAMPING * iteration.conductance[m]
                    )
                    again = True
            if not again:
                return

    @method
    def _judge(self, m: int, fresh: bool) -> None:
        """Take the step unless it is too long, and stop if it is the last.

        `fresh` says that the factor is that of the present state.
        """
        iteration = self.iteration
        step_norm = iteration.step_norm[m]
        size = iteration.size[m]
        iteration.step_size[m] = self.active[m] and step_norm <= max(size, 1.0)
        if not self.active[m]:
            return
        if not math.isfinite(iteration.imbalance[m]) or (fresh and not math.isfinite(step_norm)):
            self._stop(m, NOT_FINITE)
        elif size > self.bound[m]:
            self._stop(m, RUNS_AWAY if self.unstable[m] else UNBOUNDED)
        elif self._is_last_step(m, fresh):
            if iteration.damping[m] == 0:
                self._stop(m, SETTLED)
            elif self.unstable[m] and step_norm <= self.last_step[m]:
                self._stop(m, UNSTABLE)

    @method
    def _is_last_step(self, m: int, fresh: bool) -> bool:
        """Whether the voltages are found: the currents balance, and the steps have vanished.

        Short steps alone are not enough, since a diode's are short at kilovolts.
        """
        step_norm = self.iteration.step_norm[m]
        size = self.iteration.size[m]
        last = self.last_step[m]
        balanced = self.iteration.excess[m] <= 1
        shrinks_fast = step_norm < FAST * last
        shrinks_slowly = 0 < SLOW * last < step_norm
        noisy = step_norm <= NOISY * size

        # What is left after a step is about its length times the rate at which steps shrink.
        left = step_norm * step_norm / last if shrinks_fast else step_norm
        # Steps merely halve as a transistor switches off. The last digit shows that its node
        # floats.
        tolerance = LAST_DIGIT if shrinks_slowly else TOLERANCE
        self.slow[m] |= shrinks_slowly and noisy
        if balanced and left <= tolerance * size:
            return True
        return self._has_reached_rounding(m, fresh)

    @method
    def _has_reached_rounding(self, m: int, fresh: bool) -> bool:
        """Whether steps have stopped shrinking because float64 can do no better."""
        step_norm = self.iteration.step_norm[m]
        excess = self.iteration.excess[m]
        noisy = step_norm <= NOISY * self.iteration.size[m]
        stalled = fresh and step_norm >= STALLED * self.last_step[m] > 0
        if not noisy and self.iteration.last_imbalance[m] > 0:
            self.stalls[m] = 0
        elif stalled and noisy and excess <= 1:
            return True
        elif stalled and not excess < 0.5 * self.last_excess[m]:
            self.stalls[m] += 1
        self.last_excess[m] = excess
        return self.stalls[m] >= MAX_STALLS

    @method
    def _search(self, moving: int, fresh: bool) -> bool:
        """Accept, halve or undo each step, and adapt the damping. True if the factor is stale."""
        iteration = self.iteration
        stale = False
        for m in range(self.width):
            self.searching[m] = self.active[m]
        for halvings in range(MAX_HALVINGS + 2):
            self.system.evaluate(moving)
            moved = False
            for m in range(self.width):
                if not self.searching[m]:
                    continue
                took = iteration.step_size[m] > 0
                near = iteration.step_norm[m] <= NEARBY * iteration.size[m]
                may_halve = iteration.convex[m] > 0 or (near and iteration.damping[m] == 0)
                if took and self._went_well(m):
                    stale |= self._accept(m, near)
                elif took and fresh and may_halve and halvings < MAX_HALVINGS:
                    iteration.step_size[m] /= 2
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
        """A whole step must do what the linear model predicts, and a shorter one its share."""
        iteration = self.iteration
        step_size = iteration.step_size[m]
        if iteration.convex[m] and iteration.predicted_fall[m] > 0:
            # At a power law's kink, rounding alone makes large currents. The slope of the
            # co-content weighs them by the step.
            wolfe = iteration.end_slope[m] >= -WOLFE * iteration.predicted_fall[m]
            return wolfe and math.isfinite(iteration.imbalance[m])
        if step_size == 1:
            return iteration.model_error[m] <= MODEL_ERROR * iteration.last_imbalance[m]
        allowed = 1 - (1 - MODEL_ERROR) * step_size
        return iteration.imbalance[m] <= allowed * iteration.last_imbalance[m]

    @method
    def _accept(self, m: int, near: bool) -> bool:
        """True if the factor is no longer good enough."""
        iteration = self.iteration
        step_norm = iteration.step_norm[m]
        damping = iteration.damping[m]
        shrank_fast = self.last_step[m] == 0 or step_norm < FAST * self.last_step[m]
        self.searching[m] = False
        self.last_step[m] = 0.0 if damping else step_norm
        iteration.damping[m] = 0.0 if near else damping / 4
        return damping > 0 or not near or not shrank_fast or iteration.step_size[m] < 1

    @method
    def _reject(self, m: int, moving: int, fresh: bool) -> None:
        iteration = self.iteration
        self.searching[m] = False
        self.last_step[m] = 0.0
        iteration.step_size[m] = 0.0
        if fresh:  # An old factor is only made again.
            first = iteration.last_imbalance[m] / (moving * max(iteration.size[m], 1.0))
            iteration.damping[m] = max(4 * iteration.damping[m], first)

    @method
    def find_floating(self) -> bool:
        """After `solve` on all unknowns, mark those that nothing fixes. True if a target is one.

        A node at the edge of being off is fixed from one side only, so both sides are tested.
        """
        iteration = self.iteration
        suspect = False
        for m in range(self.width):
            weak = not iteration.pivot[m] > WEAK_PIVOT * iteration.conductance[m]
            suspect |= self.outcome[m] == SETTLED and (weak or self.slow[m])
        if not suspect:
            return False
        for side in (1.0, -1.0, 0.0):  # It ends with the factor of the state itself.
            self.system.mark_floating(side * FLOATING_OFFSET)
        found = False
        for m in range(self.width):
            found |= iteration.floating[m] > FLOATING
        return found
