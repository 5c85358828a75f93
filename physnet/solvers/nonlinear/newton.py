"""Newton's method under exact constraints, safeguarded so that it ends in a minimum or says why not.

Every iterate is projected onto the constraints, so the energy alone judges a step. Steps come from the
Lagrangian's Hessian plus a stiff spring along each constraint. That matrix is positive definite just
when the constrained state is stable, so one Cholesky factorisation both steers and verifies.

A batch moves in lockstep, but each lane takes the steps that it would take alone. The same methods run
compiled on a compiled landscape, and as plain Python on one in torch.
"""

import math

import numpy as np

from physnet.kernels.bundle import Bundle, method
from physnet.solvers.nonlinear.landscape import FLAT, Landscape

# In units of the landscape's stiffness and the state's size.
TOLERANCE = 3e-14
RAMP_TOLERANCE = 1e-5
ROUNDING = 1e-14  # Energies closer than this cannot be told apart.

# Beside a power law's kink, rounding alone makes large forces. So there the steps must be short too.
STEP_TOLERANCE = 1e-13
NOISY_STEP = 1e-8  # After `NOISY_STEPS` in a row that are this short and make no progress, the rest is rounding.
NOISY_STEPS = 20
PROGRESS = 0.7  # Of the shortest step so far.

OVERSHOOT = 0.5  # Wolfe's strong condition: the most that the energy may rise at a step's end, over its first fall.
CONTRACTION = 0.25  # An old factor is reused while each step shrinks the residual this much.
RAMP = 0.05  # The most strain that one stage applies.
REACH = 0.3  # The largest safe move of a position, in typical lengths.
MAX_ITERATIONS = 5000

SETTLED, UNREACHABLE, NOT_FINITE, ROUGH, UNBOUNDED, UNCONVERGED, STUCK, UNSTABLE, SINGULAR, FLOPPY = range(10)
CAUSES = {
    UNREACHABLE: "no state meets the held terminals{}. "
    "They contradict each other or the pins; remove one, or ask for less",
    NOT_FINITE: "the energy is nan or infinite{}. It and its gradient must be finite",
    ROUGH: "the energy's curvature is not finite{}. Make the energy smooth",
    UNBOUNDED: "the energy falls without bound{}. Add a term or a pin that confines it, or that balances its forces",
    UNCONVERGED: "Newton's method did not converge{}. "
    "Use smaller inputs or a stiffer network, and check that the energy is smooth and has a minimum",
    STUCK: "no step lowers the energy{}. Make the energy smooth and finite",
    UNSTABLE: "the state is balanced{} but may be unstable. Change the inputs a little",
    SINGULAR: "the gradient is singular{}: a target lies on a floppy mode. Brace the network",
    FLOPPY: "nothing holds target {target} at one value{}. Connect, brace or pin it",
}


class Newton(Bundle):
    """Relaxes a landscape that has been loaded.

    Args:
        length: A typical distance between positions. For scalars it is 0, and each state sets its own scale.

    Attributes:
        warm: Set it for lanes that begin near their end. One that fails from there begins again at the origin.
        outcome: `SETTLED`, or a key of `CAUSES`.
    """

    def __init__(self, landscape: Landscape, length: float) -> None:
        self.landscape, self.ledger, width = landscape, landscape.ledger, len(landscape.ledger.chosen)
        self.width, self.length = width, length
        self.unit = length or 1.0
        self.iterations = MAX_ITERATIONS
        self.reach = REACH * length or math.inf
        self.outcome, self.stages = np.zeros((2, width), np.int64)
        self.warm, self.ramping, self.final, self.active, self.stepped = np.zeros((5, width), bool)
        self.balanced, self.buckling, self.coasting, self.searching = np.zeros((4, width), bool)
        self.done, self.pace, self.resolution, self.bound = np.zeros((4, width))
        self.tolerance, self.slack, self.least, self.taken = np.zeros((4, width))
        self.short_steps = np.zeros(width, np.int64)
        self.shortest = np.zeros(width)
        if isinstance(landscape, Bundle):
            self.seal()

    @method
    def follow(self) -> None:
        """Ramp from the start to the end, as a slow experiment would, in shorter stages where one fails."""
        self.set_out(False)
        self.finish()

    @method
    def set_out(self, guess: bool) -> int:
        """The first half of `follow`. With `guess`, it coasts on the landscape's factor, of a state near the end.

        If that balances every lane, it returns the steps that it took, and otherwise `MAX_ITERATIONS`. A caller who
        knows those states to be stable need not `finish`.
        """
        self.landscape.begin()
        for m in range(self.width):
            self.stages[m] = max(1, math.ceil(min(200.0, self.ledger.ramp[m] / RAMP - 1e-9)))
            self.done[m], self.pace[m] = 0.0, 1.0 if self.warm[m] else 1.0 / self.stages[m]
            self.ramping[m], self.resolution[m], self.outcome[m] = True, self.length, SETTLED
        self._begin_stage()
        if not guess:
            return MAX_ITERATIONS
        for m in range(self.width):
            self._set_tolerances(m)
            self.coasting[m] = self.active[m] and self.final[m]
        steps = self._coast()
        for m in range(self.width):
            self._set_tolerances(m)
            if not (self.active[m] and self.final[m] and self.balanced[m] and self.ledger.longest[m] <= self.reach):
                return MAX_ITERATIONS
        return steps

    @method
    def finish(self) -> None:
        while True:
            self._minimise()
            self._end_stage()
            if not self.ramping.any():
                return
            self._begin_stage()

    @method
    def _begin_stage(self) -> None:
        for m in range(self.width):
            self.active[m] = self.ramping[m]
            if self.active[m]:
                self.final[m] = self.done[m] + self.pace[m] > 1 - 1e-9
                self.ledger.share[m] = 1.0 if self.final[m] else self.done[m] + self.pace[m]
        self.landscape.aim()
        self._enter()

    @method
    def _end_stage(self) -> None:
        for m in range(self.width):
            self.ledger.chosen[m] = self.ramping[m] and self.warm[m] and self.outcome[m] != SETTLED
            if self.ledger.chosen[m]:
                self.warm[m], self.pace[m] = False, 1.0 / self.stages[m]
            elif self.outcome[m] == SETTLED:
                self.done[m], self.ramping[m] = self.ledger.share[m], not self.final[m]
            elif self.outcome[m] <= ROUGH and self.pace[m] * self.stages[m] >= 1 / 32:
                self.pace[m] /= 2
            else:
                self.ramping[m] = False
        if self.ledger.chosen.any():
            self.landscape.rest()

    @method
    def _minimise(self) -> None:
        """Go downhill in the active lanes. A stage that is not final is rough, and not verified."""
        for _ in range(self.iterations):
            if not self.active.any():
                return
            self._factor()
            self._judge()
            if self.buckling.any():
                self._leave_saddles()
            self._coast()
            if self.searching.any():
                self._search_lines()
            for m in range(self.width):
                if self.active[m] and not self.buckling[m]:
                    self._adapt_damping(m)
        for m in range(self.width):
            if self.active[m]:
                self._stop(m, UNCONVERGED)

    @method
    def _stop(self, m: int, outcome: int) -> None:
        self.outcome[m], self.active[m], self.searching[m] = outcome, False, False

    @method
    def _enter(self) -> None:
        """Move onto this stage's constraints."""
        ledger = self.ledger
        for m in range(self.width):
            ledger.stride[m] = 0.0
        self.landscape.attempt()
        for m in range(self.width):
            ledger.chosen[m] = self.active[m] and math.isfinite(ledger.trial_energy[m])
            if ledger.chosen[m]:
                self.stepped[m], ledger.damping[m] = False, 0.0
                self.short_steps[m] = 0
                self.shortest[m] = math.inf
                self.bound[m] = 1e7 * max(ledger.trial_size[m], self.unit)
            elif self.active[m]:
                ledger.residual[m] = ledger.miss[m] if ledger.miss[m] else ledger.trial_residual[m]
                self._stop(m, UNREACHABLE if ledger.miss[m] else NOT_FINITE)
        self._accept()

    @method
    def _accept(self) -> None:
        ledger = self.ledger
        if ledger.chosen.any():
            self.landscape.accept()
        for m in range(self.width):
            if ledger.chosen[m]:
                ledger.energy[m], ledger.residual[m] = ledger.trial_energy[m], ledger.trial_residual[m]
                ledger.size[m] = max(ledger.trial_size[m], self.resolution[m])

    @method
    def _set_tolerances(self, m: int) -> None:
        """The residual that counts as balanced, the rise in energy that counts as rounding, and the least damping."""
        size = self.ledger.size[m]
        stiffness = self.ledger.stiffness[m]
        residual = self.ledger.residual[m]
        self.tolerance[m] = (TOLERANCE if self.final[m] else RAMP_TOLERANCE) * stiffness * size
        self.slack[m] = ROUNDING * (abs(self.ledger.energy[m]) + stiffness * size * size)
        self.balanced[m] = residual <= self.tolerance[m]
        if self._beside_kink(m) and self.short_steps[m] >= NOISY_STEPS:
            self.balanced[m] = residual <= self.tolerance[m] * self.ledger.peak[m] / stiffness
        steady = 0.0 if self.balanced[m] else 0.01 * residual / (size if size else self.unit)
        self.least[m] = max(10 * FLAT * stiffness, steady)

    @method
    def _beside_kink(self, m: int) -> bool:
        return self.ledger.peak[m] > self.ledger.stiffness[m]

    @method
    def _overshoots(self, m: int) -> bool:
        """Newton's step on `abs(d)**1.5` goes from `d` to `-d`, where the energy's slope is reversed."""
        return self.ledger.trial_slope[m] < -OVERSHOOT * abs(self.ledger.promised[m])

    @method
    def _count_short_step(self, m: int) -> None:
        longest, size = self.ledger.longest[m], self.ledger.size[m]
        if self.ledger.damping[m] > 0 or not longest <= NOISY_STEP * size:
            self.short_steps[m] = 0
            self.shortest[m] = math.inf
        elif longest <= STEP_TOLERANCE * size:
            self.short_steps[m] = NOISY_STEPS
        elif longest < PROGRESS * self.shortest[m]:
            self.short_steps[m] = 0
            self.shortest[m] = longest
        else:
            self.short_steps[m] += 1

    @method
    def _factor(self) -> None:
        """Factor at the current states, raising each diagonal until its matrix is positive definite."""
        ledger = self.ledger
        self.landscape.curve()
        for m in range(self.width):
            if self.active[m] and (ledger.size[m] > self.bound[m] or math.isnan(ledger.stiffness[m])):
                self._stop(m, UNBOUNDED if ledger.size[m] > self.bound[m] else ROUGH)
            self._set_tolerances(m)
            ledger.chosen[m] = self.active[m]
            if self.active[m] and self.balanced[m]:
                ledger.damping[m] = 0.0
        for _ in range(60):
            if not ledger.chosen.any():
                return
            self.landscape.factor()
            for m in range(self.width):
                ledger.chosen[m] = ledger.chosen[m] > 0 and not ledger.definite[m] > 0
                if ledger.chosen[m]:
                    ledger.damping[m] = max(4 * ledger.damping[m], self.least[m])
        for m in range(self.width):
            if ledger.chosen[m]:
                self._stop(m, ROUGH)

    @method
    def _judge(self) -> None:
        for m in range(self.width):
            stable = self.ledger.damping[m] == 0
            # Even a balanced start takes one step: a tiny nudge must still spread through the network.
            if self.active[m] and self.balanced[m] and (not self.final[m] or (stable and self.stepped[m])):
                self._stop(m, SETTLED)
            self.buckling[m] = self.active[m] and self.balanced[m] and not stable
            self.coasting[m] = self.active[m] and not self.buckling[m]
            self.searching[m], self.taken[m] = self.coasting[m] and not self.balanced[m], 1.0

    @method
    def _adapt_damping(self, m: int) -> None:
        damping, self.stepped[m] = self.ledger.damping[m], True
        if self.taken[m] < 1 and not self._beside_kink(m):
            self.ledger.damping[m] = max(2 * damping, self.least[m])
        else:
            self.ledger.damping[m] = damping / 5 if damping > FLAT * self.ledger.stiffness[m] else 0.0

    @method
    def _coast(self) -> int:
        """Take whole steps with one factor for as long as they work well, and count them."""
        ledger, steps = self.ledger, 0
        while self.coasting.any():
            self.landscape.steer()
            for m in range(self.width):
                if self.coasting[m] and not steps:
                    self._count_short_step(m)
                self.coasting[m] = self.coasting[m] and ledger.longest[m] <= self.reach
                ledger.stride[m] = self.coasting[m]
            self.landscape.attempt()
            for m in range(self.width):
                before, after = ledger.residual[m], ledger.trial_residual[m]
                downhill = ledger.trial_energy[m] <= ledger.energy[m] + self.slack[m] and not self._overshoots(m)
                ledger.chosen[m] = better = self.coasting[m] and downhill and after < before
                self.coasting[m] = better and self.tolerance[m] < after <= CONTRACTION * before
                if better:
                    self.stepped[m], self.searching[m] = True, False
            self._accept()
            steps += 1
        return steps

    @method
    def _search_lines(self) -> None:
        ledger = self.ledger
        self.landscape.steer()
        for m in range(self.width):
            if self.searching[m]:
                self.taken[m] = min(1.0, self.reach / ledger.longest[m])
        for _ in range(80):
            for m in range(self.width):
                ledger.stride[m] = self.taken[m] if self.searching[m] else 0.0
            self.landscape.attempt()
            self._accept_descents()
            for m in range(self.width):
                ledger.chosen[m] = self.searching[m] and self.length > 0 and math.isfinite(ledger.trial_energy[m])
            if ledger.chosen.any():  # A straight step leaves a curved valley. One step across it may come back in.
                self.landscape.correct()
                self._accept_descents()
            if not self.searching.any():
                return
            for m in range(self.width):
                if self.searching[m]:
                    self.taken[m] /= 2
        for m in range(self.width):
            if self.searching[m]:
                self._stop(m, STUCK)

    @method
    def _accept_descents(self) -> None:
        ledger = self.ledger
        for m in range(self.width):
            fall = ledger.energy[m] - ledger.trial_energy[m]
            falls_enough = fall >= 1e-4 * self.taken[m] * ledger.promised[m] - self.slack[m]
            ledger.chosen[m] = self.searching[m] and falls_enough and not self._overshoots(m)
            if ledger.chosen[m]:
                self.searching[m] = False
                # An energy with large parts that cancel, such as cosh, cannot resolve tiny inputs to every digit.
                if fall <= self.slack[m] and not self._beside_kink(m):
                    self.resolution[m] = min(self.unit, 10 * ledger.size[m] if ledger.size[m] else self.unit)
        self._accept()

    @method
    def _leave_saddles(self) -> None:
        """Buckle along the most unstable mode, as far as lowers the energy."""
        ledger = self.ledger
        self.landscape.buckle()
        for turn in range(120):
            for m in range(self.width):
                size = 0.1 * (self.length if self.length else max(1.0, ledger.size[m])) * 0.5 ** (turn // 2)
                ledger.stride[m] = (size if turn % 2 else -size) if self.buckling[m] and self.taken[m] else 0.0
            if not ledger.stride.any():
                return
            self.landscape.attempt()
            for m in range(self.width):
                ledger.chosen[m] = ledger.stride[m] != 0 and ledger.trial_energy[m] < ledger.energy[m]
                if ledger.chosen[m]:
                    self.taken[m] = 0.0
            self._accept()
        for m in range(self.width):
            if self.buckling[m] and self.taken[m]:
                self._stop(m, UNSTABLE)

    @method
    def require_firm_targets(self) -> None:
        """A target that moves at no cost has no one value."""
        self.landscape.test_targets()
        for m in range(self.width):
            if self.outcome[m] == SETTLED and self.ledger.floppy[m]:
                self.outcome[m] = FLOPPY

    @method
    def respond(self) -> None:
        """Find the linear response of the settled states to the landscape's force."""
        ledger = self.ledger
        for m in range(self.width):
            self.active[m], self.taken[m] = self.outcome[m] == SETTLED, math.inf
        for iteration in range(200):
            self.landscape.refine_response(iteration == 0)
            for m in range(self.width):
                # Measured along the force, because rounding makes the flat modes wander.
                before, change, work = self.taken[m], ledger.change[m], ledger.work[m]
                self.active[m] = self.active[m] and not (change <= 1e-14 * work or before <= change <= 1e-8 * work)
                self.taken[m] = change
            if not self.active.any():
                return
        for m in range(self.width):
            if self.active[m]:
                ledger.residual[m] = ledger.change[m]
                self._stop(m, SINGULAR)
