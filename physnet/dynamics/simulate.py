"""Integrating those equations: by SciPy's integrators, or with a temperature by small steps."""

import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_number, as_seed, require_memory
from physnet.dynamics.equations import Equations
from physnet.errors import InputError, InputTypeError, SolveError, UnsupportedError
from physnet.kernels.lanes import Floats
from physnet.networks.autograd import solving
from physnet.networks.base import Network
from physnet.rules.supervisor import as_eta
from physnet.training.single import progress_bar

MOST_STEPS = 10**6
REVIEW = 20  # Steps between choices of the method.
STIFF = 2.5  # A step times the fastest rate. Beyond this, stability and not accuracy holds an explicit method back.
IMPLICIT_COST = 4  # Of a step, in explicit ones.


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """One row for each record, as float64 tensors on the CPU.

    Attributes:
        loss: The batch mean of `0.5 * sum((output - y)**2)`, in the equilibrium for that instant's parameters.
        parameters: Those that learn, by name.
        free: `(records, samples, unknowns)`: the free copy's pressures, voltages or displacements. It lags behind.
    """

    time: Tensor
    loss: Tensor
    parameters: dict[str, Tensor]
    free: Tensor


def simulate(
    net: Network,
    x: Any,
    y: Any,
    *,
    duration: float,
    rate: float,
    eta: float = 1e-3,
    records: int = 101,
    tolerance: float | None = None,
    accuracy: float = 1e-7,
    temperature: float = 0.0,
    time_step: float | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> Trajectory:
    """Train `net` in place, by coupled learning in continuous time. If that fails, `net` stays as it was.

    Each sample has a free and a clamped copy, which start at equilibrium and relax at unit mobility. The clamp follows
    the free copy's targets at every instant. Parameters move at `rate` times the rule's mean rate.

    Args:
        records: How many, evenly spaced from 0 to `duration`.
        tolerance: Stop at the first record whose loss is this small.
        accuracy: The relative error allowed in each step.
        temperature: As an energy. Each copy then feels its own random forces, drawn by `seed`.
        time_step: With a temperature. By default, half of the shortest time of relaxation.
    """
    if not isinstance(net, Network):
        raise InputTypeError(f"simulate takes one physical network, not a {type(net).__name__}.")
    x, y = (values.cpu() for values in net.checked_rows(x, y))
    times, eta = (
        np.linspace(0, as_number(duration, "duration", above=True), as_count(records, "records", 2)),
        as_eta(eta),
    )
    goal, accuracy = (
        -1.0 if tolerance is None else as_number(tolerance, "tolerance"),
        as_number(accuracy, "accuracy", 1e-13, 0.1),
    )
    twin = copy.deepcopy(net, {id(net.rule): None}).to("cpu", torch.float64)
    if not any(weight.learns for weight in twin.named_weights().values()):
        raise InputError("No parameter learns; name at least one in learn=.")
    with solving(x.device):
        motion, free = twin.motion(), twin.settle(x)
        u, nudged = free.unknowns_at(None), free.unknowns_at(eta * (y - free.outputs))
        goals = motion.gauges.goal(torch.cat([x, x.new_tensor(motion.constants).expand(len(x), -1)], 1)).numpy()
        equations = Equations(motion, twin.named_weights(), goals, y.numpy(), as_number(rate, "rate"), eta)
    state = np.r_[torch.stack([u, (nudged - u) / eta], 1).flatten().numpy(), equations.start]
    require_memory(16 * records * len(state), f"A trajectory of {records:,} records", "Ask for fewer.")
    equations.firmness = equations.fastest(u[0].numpy())
    if as_number(temperature, "temperature"):
        if any(term.content is not None for term in motion.terms):
            raise UnsupportedError("A circuit has no energy, so it has no temperature here. Use temperature=0.")
        step = 0.5 / equations.firmness if time_step is None else as_number(time_step, "time_step", above=True)
        states = _thermal(equations, state, times, step, temperature, np.random.default_rng(as_seed(seed)))
    else:
        states = _adaptive(equations, state, times, accuracy)

    losses, kept, frees = [], list[dict[str, Tensor]](), []
    with progress_bar(records, "record", progress) as bar, np.errstate(all="ignore"):
        for time, state in zip(times, states):
            values = torch.from_numpy(equations.parameters(state).clip(equations.floor, equations.ceiling))
            kept.append({name: values[span] for name, span in equations.spans.items()})
            frees.append(torch.from_numpy(state[: -len(values)].reshape(len(x), 2, -1)[:, 0].copy()))
            try:
                with solving(x.device), twin.assuming(kept[-1]):
                    losses.append(0.5 * (twin.settle(x).outputs - y).square().sum(1).mean())
            except (SolveError, InputError) as error:
                raise SolveError(f"At time {time:g}: {error}") from None
            if progress:
                bar.update()
            if losses[-1] <= goal:
                break
    with torch.no_grad():
        for name, values in kept[-1].items():
            net.named_weights()[name].assign(values.to(net.first_weight))
    parameters = {name: torch.stack([each[name] for each in kept]) for name in kept[0]}
    return Trajectory(torch.from_numpy(times[: len(losses)]), torch.stack(losses), parameters, torch.stack(frees))


def _adaptive(equations: Equations, state: Floats, times: Floats, accuracy: float) -> Iterator[Floats]:
    """Slow learning is stiff, and takes long implicit steps. Fast learning is not, and explicit ones cost less."""
    from scipy.integrate import RK45, Radau

    sizes = np.full(len(state), np.abs(state[: -len(equations.start)]).max() or 1.0)
    for span in equations.spans.values():
        equations.parameters(sizes)[span] = np.abs(equations.start[span]).mean() or 1.0
    options = {"t_bound": times[-1], "rtol": accuracy, "atol": accuracy * sizes}
    solver, since, steps, review, patience = (
        RK45(equations.velocity, 0.0, state, **options),
        (0, 0.0),
        0,
        REVIEW,
        REVIEW,
    )
    yield state
    for time in times[1:]:
        while solver.t < time:
            if steps == review:
                step, since = (solver.t - since[1]) / (steps - since[0]), (steps, solver.t)
                reach, review = (
                    step * max(equations.fastest(solver.y[: equations.size]), equations.firmness),
                    steps + REVIEW,
                )
                if isinstance(solver, RK45) and reach > STIFF and times[-1] - solver.t > 5 * REVIEW * step:
                    solver = Radau(equations.velocity, solver.t, solver.y, jac=equations.jacobian, **options)
                elif isinstance(solver, Radau) and reach < IMPLICIT_COST * STIFF:
                    solver, patience = RK45(equations.velocity, solver.t, solver.y, **options), 3 * patience
                    review = steps + patience
            try:
                cause, steps = solver.step() if steps < MOST_STEPS else "It takes too many steps.", steps + 1
            except RuntimeError as error:  # From a matrix that is not finite.
                cause = f"{error}."
            if cause:
                raise SolveError(f"The integration failed at time {solver.t:g}. {cause} Lower the rate, or set bounds.")
        yield solver.dense_output()(time)


def _thermal(
    equations: Equations, state: Floats, times: Floats, step: float, temperature: float, rng: np.random.Generator
) -> Iterator[Floats]:
    """Leimkuhler and Matthews' method: Euler's, with each kick the mean of two draws. Its averages are second-order."""
    count = math.ceil(times[1] / step)
    step, shape = times[1] / count, (len(equations.goals), 2, equations.size)
    equations.firmness, draw = 1 / step, rng.standard_normal(shape)
    yield state
    for time in times[1:]:
        for _ in range(count):
            last, draw = draw, rng.standard_normal(shape)
            state = state + step * equations.velocity(time, state, math.sqrt(temperature / (2 * step)) * (last + draw))
            equations.parameters(state)[:] = equations.parameters(state).clip(equations.floor, equations.ceiling)
        if not np.isfinite(state).all() or step * equations.fastest(state[: equations.size]) > 4:
            raise SolveError(
                f"The integration became unstable by time {time:g}. Lower time_step, the rate or the temperature."
            )
        yield state
