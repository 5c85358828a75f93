"""The states at given times: by SciPy's integrators, or with a temperature by small steps."""

import math
from collections.abc import Iterator

import numpy as np

from physnet.dynamics.equations import Equations
from physnet.errors import SolveError
from physnet.kernels.lanes import Floats

MOST_STEPS = 10**6
REVIEW = 20  # Steps between choices of the method.
WORTH_SWITCHING = 5 * REVIEW  # The fewest explicit steps that an implicit method may replace.
IMPLICIT_COST = 4  # Of a step, in explicit ones.

# These are a step times the fastest rate of relaxation.
STIFF = 2.5  # Beyond this it is stability, and not accuracy, that holds an explicit method back.
UNSTABLE = 4  # Twice the limit of Euler's method, since the rate is only a bound.


def adaptive(
    equations: Equations, state: Floats, times: Floats, accuracy: float
) -> Iterator[Floats]:
    """Dormand and Prince's explicit method, or Radau IIA while the equations are stiff.

    Slow learning is stiff, and takes long implicit steps. For fast learning, explicit ones cost
    less.
    """
    from scipy.integrate import RK45, Radau

    scales = np.full(len(state), np.abs(equations.unknowns(state)).max() or 1.0)
    for span in equations.spans.values():
        equations.parameters(scales)[span] = np.abs(equations.start[span]).mean() or 1.0
    options = {"t_bound": times[-1], "rtol": accuracy, "atol": accuracy * scales}
    velocity = equations.velocity
    solver = RK45(velocity, 0.0, state, **options)
    steps = 0
    last_review = 0
    time_of_last_review = 0.0
    next_review = REVIEW
    patience = REVIEW  # It grows each time that the implicit method does not pay.
    yield state
    for time in times[1:]:
        while solver.t < time:
            if steps == next_review:
                step = (solver.t - time_of_last_review) / (steps - last_review)
                last_review = steps
                time_of_last_review = solver.t
                next_review = steps + REVIEW
                fastest = max(equations.fastest(solver.y[: equations.size]), equations.firmness)
                stiffness = step * fastest
                far_to_go = times[-1] - solver.t > WORTH_SWITCHING * step
                if isinstance(solver, RK45) and stiffness > STIFF and far_to_go:
                    solver = Radau(velocity, solver.t, solver.y, jac=equations.jacobian, **options)
                elif isinstance(solver, Radau) and stiffness < IMPLICIT_COST * STIFF:
                    solver = RK45(velocity, solver.t, solver.y, **options)
                    patience *= 3
                    next_review = steps + patience
            try:
                failure = solver.step() if steps < MOST_STEPS else "It takes too many steps."
            except RuntimeError as error:  # From a matrix that is not finite.
                failure = f"{error}."
            if failure:
                raise SolveError(
                    f"The integration failed at time {solver.t:g}. {failure} "
                    "Lower the rate, or set bounds."
                )
            steps += 1
        yield solver.dense_output()(time)


def thermal(
    equations: Equations,
    state: Floats,
    times: Floats,
    step: float,
    temperature: float,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Overdamped Langevin dynamics, by Leimkuhler and Matthews' method.

    It is Euler's method, but each random force is the mean of two successive normal draws `R`:

        u <- u + step * f + sqrt(2 * temperature * step) * (R[n] + R[n + 1]) / 2.

    That makes its averages accurate to second order in the step.
    """
    steps_per_record = math.ceil(times[1] / step)
    step = times[1] / steps_per_record
    equations.firmness = 1 / step
    amplitude = math.sqrt(temperature / (2 * step))
    shape = equations.unknowns(state).shape
    draw = rng.standard_normal(shape)
    yield state
    for time in times[1:]:
        for _ in range(steps_per_record):
            previous = draw
            draw = rng.standard_normal(shape)
            state = state + step * equations.velocity(time, state, amplitude * (previous + draw))
            parameters = equations.parameters(state)
            parameters[:] = parameters.clip(equations.floor, equations.ceiling)
        finite = np.isfinite(state).all()
        if not finite or step * equations.fastest(state[: equations.size]) > UNSTABLE:
            raise SolveError(
                f"The integration became unstable by time {time:g}. "
                "Lower time_step, the rate or the temperature."
            )
        yield state
