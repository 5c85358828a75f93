"""The states at given times: by SciPy's integrators, or with a temperature by small steps."""

import math
from collections.abc import Iterator

import numpy as np

from physnet.dynamics.equations import Equations
from physnet.errors import SolveError
from physnet.kernels.lanes import Floats

MOST_STEPS = 10**6
REVIEW = 20  # Steps between choices of the method.
STIFF = 2.5  # A step times the fastest rate. Beyond this, stability and not accuracy holds an explicit method back.
IMPLICIT_COST = 4  # Of a step, in explicit ones.


def adaptive(
    equations: Equations, state: Floats, times: Floats, accuracy: float
) -> Iterator[Floats]:
    """Slow learning is stiff, and takes long implicit steps. Fast learning is not, and explicit ones cost less."""
    from scipy.integrate import RK45, Radau

    sizes = np.full(len(state), np.abs(state[: -len(equations.start)]).max() or 1.0)
    for span in equations.spans.values():
        equations.parameters(sizes)[span] = np.abs(equations.start[span]).mean() or 1.0
    options = {"t_bound": times[-1], "rtol": accuracy, "atol": accuracy * sizes}
    solver, since = RK45(equations.velocity, 0.0, state, **options), (0, 0.0)
    steps, review, patience = 0, REVIEW, REVIEW
    yield state
    for time in times[1:]:
        while solver.t < time:
            if steps == review:
                step, since = (solver.t - since[1]) / (steps - since[0]), (steps, solver.t)
                reach = step * max(
                    equations.fastest(solver.y[: equations.size]), equations.firmness
                )
                review = steps + REVIEW
                if (
                    isinstance(solver, RK45)
                    and reach > STIFF
                    and times[-1] - solver.t > 5 * REVIEW * step
                ):
                    solver = Radau(
                        equations.velocity, solver.t, solver.y, jac=equations.jacobian, **options
                    )
                elif isinstance(solver, Radau) and reach < IMPLICIT_COST * STIFF:
                    solver, patience = (
                        RK45(equations.velocity, solver.t, solver.y, **options),
                        3 * patience,
                    )
                    review = steps + patience
            try:
                cause, steps = (
                    solver.step() if steps < MOST_STEPS else "It takes too many steps.",
                    steps + 1,
                )
            except RuntimeError as error:  # From a matrix that is not finite.
                cause = f"{error}."
            if cause:
                raise SolveError(
                    f"The integration failed at time {solver.t:g}. {cause} Lower the rate, or set bounds."
                )
        yield solver.dense_output()(time)


def thermal(
    equations: Equations,
    state: Floats,
    times: Floats,
    step: float,
    temperature: float,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Leimkuhler and Matthews' method: Euler's, with each kick the mean of two draws. Its averages are second-order."""
    count = math.ceil(times[1] / step)
    step, shape = times[1] / count, (len(equations.goals), 2, equations.size)
    equations.firmness, draw = 1 / step, rng.standard_normal(shape)
    yield state
    for time in times[1:]:
        for _ in range(count):
            last, draw = draw, rng.standard_normal(shape)
            state = state + step * equations.velocity(
                time, state, math.sqrt(temperature / (2 * step)) * (last + draw)
            )
            equations.parameters(state)[:] = equations.parameters(state).clip(
                equations.floor, equations.ceiling
            )
        if not np.isfinite(state).all() or step * equations.fastest(state[: equations.size]) > 4:
            raise SolveError(
                f"The integration became unstable by time {time:g}. Lower time_step, the rate or the temperature."
            )
        yield state
