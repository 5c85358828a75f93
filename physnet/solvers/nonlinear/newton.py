"""Newton's method under equality constraints, with a line search and Levenberg's damping.

With `H` the Hessian of the Lagrangian, and `J` the Jacobian of the held terminals, a step is

    u <- project(u - t * (H + penalty * J.T @ J + damping)^-1 gradient).

Every iterate is projected onto the constraints, so the energy alone judges a step. Without damping,
the matrix is positive definite just when the constrained state is stable. So one Cholesky
factorisation both gives the step and shows that the end is a minimum.

- The terminals are ramped in stages, as in a slow experiment (incremental loading).
- A factor is reused while its steps work well (the chord method).
- Otherwise `t` is halved until Armijo's condition holds (a backtracking line search).
- A saddle is left along its most unstable mode.

A batch moves in lockstep, but each lane `m` takes the steps that it would take alone. The same
methods run compiled on a compiled problem, and as plain Python on one in torch.
"""

import math

import numpy as np

from physnet._effort import FACTORISATIONS, ITERATIONS
from physnet.kernels.jitstruct import JitStruct, method
from physnet.solvers.nonlinear.outcomes import (
    FLOPPY,
    NOT_FINITE,
    ROUGH,
    SETTLED,
    SINGULAR,
    STUCK,
    UNBOUNDED,
    UNCONVERGED,
    UNREACHABLE,
    UNSTABLE,
)
from physnet.solvers.nonlinear.problem import MAX_STEP, REGULARISATION, EnergyProblem

# Convergence, in units of the stiffness and of the state's size.
TOLERANCE = 3e-14
STAGE_TOLERANCE = 1e-5  # For every stage of the ramp but the last.
ENERGY_ROUNDING = 1e-14  # Energies closer than this cannot be told apart.
MAX_ITERATIONS = 5000
RUNAWAY = 1e7  # A state that grows this many times has no minimum to reach.

# Beside a power law's kink, rounding alone makes large forces. So there, steps must be short too.
STEP_TOLERANCE = 1e-13
NOISY_STEP = 1e-8  # Steps this short are rounding, if `NOISY_STEPS` in a row make no progress.
NOISY_STEPS = 20
PROGRESS = 0.7  # Of the shortest step so far.

# The line search.
ARMIJO = 1e-4  # The least share of the predicted fall in energy that a step must give.
WOLFE = 0.5  # The most that the energy may rise at a step's end, over its fall at the start.
MAX_HALVINGS = 80
CONTRACTION = 0.25  # The chord method goes on while each step shrinks the residual this much.

MAX_DAMPING_RISES = 60
FIRST_DAMPING = 0.01  # Of the residual over the state's size.

# The ramp.
STAGE_STRAIN = 0.05  # The most strain that one stage applies.
MAX_STAGES = 200.0
SHORTEST_STAGE = 1 / 32  # Of a planned one.
RAMP_ROUNDING = 1e-9

# Leaving a saddle.
FIRST_ESCAPE = 0.1  # Of a typical length.
MAX_ESCAPE_HALVINGS = 60

# The linear response, by the change in the force's work.
RESPONSE_TOLERANCE = 1e-14
RESPONSE_NOISE = 1e-8  # A change this small that has stopped shrinking is rounding.
MAX_REFINEMENTS = 200


class Newton(JitStruct):
    """Minimises a problem that has been loaded.

    Args:
        length: A typical distance between positions. For scalars it is 0, and each state sets its
            own scale.

    Attributes:
        warm: Set it for lanes that begin near their end. One that fails from there begins again at
            the origin.
        outcome: `SETTLED`, or a key of `outcomes.CAUSES`.
        effort: Each lane's iterations and factorisations, since the caller last cleared them.
    """

    def __init__(self, problem: EnergyProblem, length: float) -> None:
        width = len(problem.iteration.selected)
        self.problem = problem
        self.iteration = problem.iteration
        self.width = width
        self.length = length
        self.unit = length or 1.0
        self.max_step = MAX_STEP * length or math.inf
        self.iterations = MAX_ITERATIONS
        self.warm = np.zeros(width, bool)
        self.outcome = np.zeros(width, np.int64)
        self.effort = np.zeros((2, width))

        # The ramp.
        self.ramping = np.zeros(width, bool)  # Whether a lane has stages left.
        self.stages = np.zeros(width, np.int64)  # How many were planned.
        self.reached = np.zeros(width)  # The load factor that has been solved.
        self.increment = np.zeros(width)  # What the next stage adds to that.
        self.final = np.zeros(width, bool)  # Whether this stage is the last.

        # What a lane is doing in this stage.
        self.active = np.zeros(width, bool)  # It is still iterating.
        self.stepped = np.zeros(width, bool)  # It has taken a step.
        self.balanced = np.zeros(width, bool)  # Its residual is within the tolerance.
        self.at_saddle = np.zeros(width, bool)  # It is balanced, but not stable.
        self.escaping = np.zeros(width, bool)  # It has yet to leave that saddle.
        self.on_chord = np.zeros(width, bool)  # It is reusing a factor.
        self.searching = np.zeros(width, bool)  # It needs a line search.
        self.line_step = np.zeros(width)  # The `t` of that search.

        # Its scales.
        self.least_size = np.zeros(width)  # A state that is smaller than this cannot be resolved.
        self.runaway_size = np.zeros(width)
        self.tolerance = np.zeros(width)  # The residual that counts as balanced.
        self.energy_rounding = np.zeros(width)  # The rise in energy that counts as none.
        self.least_damping = np.zeros(width)  # If it needs any.

        self.short_steps = np.zeros(width, np.int64)  # In a row, with no progress.
        self.shortest_step = np.zeros(width)
        self.last_work_change = np.zeros(width)
        if isinstance(problem, JitStruct):
            self.compile()

    @method
    def solve(self) -> None:
        """Ramp from the start to the end, in shorter stages where one fails."""
        self.begin(False)
        self.finish()

    @method
    def begin(self, reuse_factor: bool) -> int:
        """The first half of `solve`. It may reuse the last factor, if that is of a nearby state.

        If that balances every lane, it returns the number of steps, and otherwise `MAX_ITERATIONS`.
        A caller who knows those states to be stable need not `finish`.
        """
        self.problem.measure_ramp()
        for m in range(self.width):
            self._plan_ramp(m)
        self._begin_stage()
        if not reuse_factor:
            return MAX_ITERATIONS

        for m in range(self.width):
            self._set_tolerances(m)
            self.on_chord[m] = self.active[m] and self.final[m]
        steps = self._take_chord_steps()
        for m in range(self.width):
            self._set_tolerances(m)
            arrived = self.active[m] and self.final[m] and self.balanced[m]
            if not (arrived and self.iteration.step_norm[m] <= self.max_step):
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

    # The ramp.

    @method
    def _plan_ramp(self, m: int) -> None:
        stages = min(MAX_STAGES, self.iteration.ramp_strain[m] / STAGE_STRAIN - RAMP_ROUNDING)
        self.stages[m] = max(1, math.ceil(stages))
        self.increment[m] = 1.0 if self.warm[m] else 1.0 / self.stages[m]
        self.reached[m] = 0.0
        self.ramping[m] = True
        self.least_size[m] = self.length
        self.outcome[m] = SETTLED

    @method
    def _begin_stage(self) -> None:
        """Raise the load factor, and move onto the new constraints."""
        iteration = self.iteration
        for m in range(self.width):
            self.active[m] = self.ramping[m]
            iteration.step_size[m] = 0.0
            if self.active[m]:
                load_factor = self.reached[m] + self.increment[m]
                self.final[m] = load_factor > 1 - RAMP_ROUNDING
                iteration.load_factor[m] = 1.0 if self.final[m] else load_factor
        self.problem.set_load_factor()
        self.problem.try_step()

        for m in range(self.width):
            iteration.selected[m] = self.active[m] and math.isfinite(iteration.trial_energy[m])
            if iteration.selected[m]:
                iteration.damping[m] = 0.0
                self.stepped[m] = False
                self.short_steps[m] = 0
                self.shortest_step[m] = math.inf
                self.runaway_size[m] = RUNAWAY * max(iteration.trial_size[m], self.unit)
            elif self.active[m] and iteration.violation[m]:
                iteration.residual[m] = iteration.violation[m]
                self._stop(m, UNREACHABLE)
            elif self.active[m]:
                iteration.residual[m] = iteration.trial_residual[m]
                self._stop(m, NOT_FINITE)
        self._accept_selected()

    @method
    def _end_stage(self) -> None:
        for m in range(self.width):
            settled = self.outcome[m] == SETTLED
            restarts = self.ramping[m] and self.warm[m] and not settled
            can_shorten = self.increment[m] * self.stages[m] >= SHORTEST_STAGE
            self.iteration.selected[m] = restarts
            if restarts:
                self.warm[m] = False
                self.increment[m] = 1.0 / self.stages[m]
            elif settled:
                self.reached[m] = self.iteration.load_factor[m]
                self.ramping[m] = not self.final[m]
            elif self.outcome[m] <= ROUGH and can_shorten:
                self.increment[m] /= 2
            else:
                self.ramping[m] = False
        if self.iteration.selected.any():
            self.problem.reset()

    # One stage.

    @method
    def _minimise(self) -> None:
        """Go downhill in the active lanes. Only the final stage is shown to end in a minimum."""
        for _ in range(self.iterations):
            if not self.active.any():
                return
            self._factor()
            for m in range(self.width):
                self._choose_move(m)
            if self.at_saddle.any():
                self._leave_saddles()
            self._take_chord_steps()
            if self.searching.any():
                self._search_lines()
            for m in range(self.width):
                if self.active[m] and not self.at_saddle[m]:
                    self.stepped[m] = True
                    self._adapt_damping(m)
        for m in range(self.width):
            if self.active[m]:
                self._stop(m, UNCONVERGED)

    @method
    def _stop(self, m: int, outcome: int) -> None:
        self.outcome[m] = outcome
        self.active[m] = False
        self.searching[m] = False

    @method
    def _accept_selected(self) -> None:
        iteration = self.iteration
        if iteration.selected.any():
            self.problem.accept_trial()
        for m in range(self.width):
            if iteration.selected[m]:
                iteration.energy[m] = iteration.trial_energy[m]
                iteration.residual[m] = iteration.trial_residual[m]
                iteration.size[m] = max(iteration.trial_size[m], self.least_size[m])

    @method
    def _set_tolerances(self, m: int) -> None:
        size = self.iteration.size[m]
        stiffness = self.iteration.stiffness[m]
        residual = self.iteration.residual[m]
        energy = self.iteration.energy[m]
        self.tolerance[m] = (TOLERANCE if self.final[m] else STAGE_TOLERANCE) * stiffness * size
        self.energy_rounding[m] = ENERGY_ROUNDING * (abs(energy) + stiffness * size * size)

        self.balanced[m] = residual <= self.tolerance[m]
        if self._is_beside_kink(m) and self.short_steps[m] >= NOISY_STEPS:
            self.balanced[m] = residual <= self.tolerance[m] * self.iteration.peak[m] / stiffness

        self.least_damping[m] = 10 * REGULARISATION * stiffness
        if not self.balanced[m]:
            damping = FIRST_DAMPING * residual / (size if size else self.unit)
            self.least_damping[m] = max(self.least_damping[m], damping)

    @method
    def _is_beside_kink(self, m: int) -> bool:
        return self.iteration.peak[m] > self.iteration.stiffness[m]

    @method
    def _factor(self) -> None:
        """Factor at the current states, and raise each damping until its matrix is definite."""
        iteration = self.iteration
        self.problem.assemble_hessian()
        for m in range(self.width):
            if self.active[m] and iteration.size[m] > self.runaway_size[m]:
                self._stop(m, UNBOUNDED)
            elif self.active[m] and math.isnan(iteration.stiffness[m]):
                self._stop(m, ROUGH)
            self._set_tolerances(m)
            iteration.selected[m] = self.active[m]
            if self.active[m] and self.balanced[m]:
                iteration.damping[m] = 0.0

        for _ in range(MAX_DAMPING_RISES):
            if not iteration.selected.any():
                return
            self.problem.factor()
            for m in range(self.width):
                self.effort[FACTORISATIONS, m] += iteration.selected[m]
                iteration.selected[m] = iteration.selected[m] > 0 and not iteration.definite[m] > 0
                if iteration.selected[m]:
                    iteration.damping[m] = max(4 * iteration.damping[m], self.least_damping[m])
        for m in range(self.width):
            if iteration.selected[m]:
                self._stop(m, ROUGH)

    @method
    def _choose_move(self, m: int) -> None:
        stable = self.iteration.damping[m] == 0
        # Even a balanced start takes one step, since a tiny nudge must spread through the network.
        verified = stable and self.stepped[m]
        if self.active[m] and self.balanced[m] and (verified or not self.final[m]):
            self._stop(m, SETTLED)
        self.at_saddle[m] = self.active[m] and self.balanced[m] and not stable
        self.on_chord[m] = self.active[m] and not self.at_saddle[m]
        self.searching[m] = self.on_chord[m] and not self.balanced[m]
        self.line_step[m] = 1.0

    @method
    def _adapt_damping(self, m: int) -> None:
        """Levenberg's rule: more after a step that was cut short, and less after a whole one."""
        iteration = self.iteration
        damping = iteration.damping[m]
        if self.line_step[m] < 1 and not self._is_beside_kink(m):
            iteration.damping[m] = max(2 * damping, self.least_damping[m])
        elif damping > REGULARISATION * iteration.stiffness[m]:
            iteration.damping[m] = damping / 5
        else:
            iteration.damping[m] = 0.0

    # The chord method.

    @method
    def _take_chord_steps(self) -> int:
        """Take whole steps with one factor for as long as they work well, and count them."""
        iteration = self.iteration
        steps = 0
        while self.on_chord.any():
            self.problem.solve_step()
            for m in range(self.width):
                self.effort[ITERATIONS, m] += self.on_chord[m]
                if self.on_chord[m] and not steps:
                    self._count_short_step(m)
                self.on_chord[m] = self.on_chord[m] and iteration.step_norm[m] <= self.max_step
                iteration.step_size[m] = self.on_chord[m]
            self.problem.try_step()
            for m in range(self.width):
                self._judge_chord_step(m)
            self._accept_selected()
            steps += 1
        return steps

    @method
    def _judge_chord_step(self, m: int) -> None:
        iteration = self.iteration
        before = iteration.residual[m]
        after = iteration.trial_residual[m]
        downhill = iteration.trial_energy[m] <= iteration.energy[m] + self.energy_rounding[m]
        better = self.on_chord[m] and downhill and not self._overshoots(m) and after < before
        iteration.selected[m] = better
        self.on_chord[m] = better and self.tolerance[m] < after <= CONTRACTION * before
        if better:
            self.stepped[m] = True
            self.searching[m] = False

    @method
    def _count_short_step(self, m: int) -> None:
        step_norm = self.iteration.step_norm[m]
        size = self.iteration.size[m]
        if self.iteration.damping[m] > 0 or not step_norm <= NOISY_STEP * size:
            self.short_steps[m] = 0
            self.shortest_step[m] = math.inf
        elif step_norm <= STEP_TOLERANCE * size:
            self.short_steps[m] = NOISY_STEPS
        elif step_norm < PROGRESS * self.shortest_step[m]:
            self.short_steps[m] = 0
            self.shortest_step[m] = step_norm
        else:
            self.short_steps[m] += 1

    # The line search.

    @method
    def _search_lines(self) -> None:
        iteration = self.iteration
        self.problem.solve_step()
        for m in range(self.width):
            if self.searching[m]:
                self.effort[ITERATIONS, m] += 1
                self.line_step[m] = min(1.0, self.max_step / iteration.step_norm[m])

        for _ in range(MAX_HALVINGS):
            for m in range(self.width):
                iteration.step_size[m] = self.line_step[m] if self.searching[m] else 0.0
            self.problem.try_step()
            self._accept_descents()
            if self.length > 0:
                self._try_corrections()
            if not self.searching.any():
                return
            for m in range(self.width):
                if self.searching[m]:
                    self.line_step[m] /= 2
        for m in range(self.width):
            if self.searching[m]:
                self._stop(m, STUCK)

    @method
    def _try_corrections(self) -> None:
        """A straight step leaves a curved valley. One step across it may come back in."""
        iteration = self.iteration
        for m in range(self.width):
            iteration.selected[m] = self.searching[m] and math.isfinite(iteration.trial_energy[m])
        if iteration.selected.any():
            self.problem.correct_trial()
            self._accept_descents()

    @method
    def _accept_descents(self) -> None:
        iteration = self.iteration
        for m in range(self.width):
            fall = iteration.energy[m] - iteration.trial_energy[m]
            rounding = self.energy_rounding[m]
            armijo = fall >= ARMIJO * self.line_step[m] * iteration.predicted_fall[m] - rounding
            iteration.selected[m] = self.searching[m] and armijo and not self._overshoots(m)
            if not iteration.selected[m]:
                continue
            self.searching[m] = False
            # An energy whose large parts cancel, such as cosh, cannot resolve tiny inputs fully.
            if fall <= rounding and not self._is_beside_kink(m):
                size = iteration.size[m]
                self.least_size[m] = min(self.unit, 10 * size if size else self.unit)
        self._accept_selected()

    @method
    def _overshoots(self, m: int) -> bool:
        """Wolfe's strong condition. Newton's step on `abs(d)**1.5` goes from `d` to `-d`."""
        return self.iteration.trial_slope[m] < -WOLFE * abs(self.iteration.predicted_fall[m])

    # Saddles.

    @method
    def _leave_saddles(self) -> None:
        """Move along the most unstable mode, in either direction, as far as lowers the energy."""
        self.problem.find_unstable_mode()
        for m in range(self.width):
            self.escaping[m] = self.at_saddle[m]
        for halvings in range(MAX_ESCAPE_HALVINGS):
            for side in (-1.0, 1.0):
                self._try_escape(side * 0.5**halvings)
                if not self.escaping.any():
                    return
        for m in range(self.width):
            if self.escaping[m]:
                self._stop(m, UNSTABLE)

    @method
    def _try_escape(self, share: float) -> None:
        iteration = self.iteration
        for m in range(self.width):
            scale = self.length if self.length else max(1.0, iteration.size[m])
            iteration.step_size[m] = FIRST_ESCAPE * scale * share if self.escaping[m] else 0.0
        self.problem.try_step()
        for m in range(self.width):
            lower = iteration.trial_energy[m] < iteration.energy[m]
            iteration.selected[m] = self.escaping[m] and lower
            if lower:
                self.escaping[m] = False
        self._accept_selected()

    # After a solve.

    @method
    def require_firm_targets(self) -> None:
        """Fail a lane in which a target moves at no cost, and so has no one value."""
        self.problem.find_floppy_target()
        for m in range(self.width):
            if self.outcome[m] == SETTLED and self.iteration.floppy[m]:
                self.outcome[m] = FLOPPY

    @method
    def respond(self) -> None:
        """Find the linear response of the settled states to the problem's force."""
        for m in range(self.width):
            self.active[m] = self.outcome[m] == SETTLED
            self.last_work_change[m] = math.inf
        for refinement in range(MAX_REFINEMENTS):
            self.problem.refine_response(refinement == 0)
            for m in range(self.width):
                self.effort[ITERATIONS, m] += self.active[m]
                # Measured along the force, because rounding makes the flat modes wander.
                change = self.iteration.work_change[m]
                work = self.iteration.work[m]
                converged = change <= RESPONSE_TOLERANCE * work
                stalled = self.last_work_change[m] <= change <= RESPONSE_NOISE * work
                self.active[m] = self.active[m] and not (converged or stalled)
                self.last_work_change[m] = change
            if not self.active.any():
                return
        for m in range(self.width):
            if self.active[m]:
                self.iteration.residual[m] = self.iteration.work_change[m]
                self._stop(m, SINGULAR)
