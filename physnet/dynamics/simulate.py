"""A run of learning in continuous time, and its record."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_number, as_seed, require_memory
from physnet._progress import progress_bar
from physnet.dynamics.equations import Equations
from physnet.dynamics.integrators import adaptive, thermal
from physnet.errors import InputError, SolveError, UnsupportedError
from physnet.kernels.lanes import Floats
from physnet.networks.autograd import solving
from physnet.networks.base import Network, require_network, squared_error, working_copy
from physnet.rules.supervisor import as_eta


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
    require_network(net, "simulate")
    x, y = (values.cpu() for values in net.checked_rows(x, y))
    times = np.linspace(
        0, as_number(duration, "duration", above=True), as_count(records, "records", 2)
    )
    goal = -1.0 if tolerance is None else as_number(tolerance, "tolerance")
    accuracy = as_number(accuracy, "accuracy", 1e-13, 0.1)
    twin = working_copy(net).to("cpu", torch.float64)
    equations, state = _at_equilibrium(twin, x, y, as_number(rate, "rate"), as_eta(eta))
    require_memory(
        16 * records * len(state), f"A trajectory of {records:,} records", "Ask for fewer."
    )
    if as_number(temperature, "temperature"):
        if any(term.content is not None for term in twin.motion().terms):
            raise UnsupportedError(
                "A circuit has no energy, so it has no temperature here. Use temperature=0."
            )
        step = (
            0.5 / equations.firmness
            if time_step is None
            else as_number(time_step, "time_step", above=True)
        )
        states = thermal(
            equations, state, times, step, temperature, np.random.default_rng(as_seed(seed))
        )
    else:
        states = adaptive(equations, state, times, accuracy)

    losses, kept, frees = [], list[dict[str, Tensor]](), []
    with progress_bar(records, "record", progress) as bar, np.errstate(all="ignore"):
        for time, state in zip(times, states):
            values = torch.from_numpy(
                equations.parameters(state).clip(equations.floor, equations.ceiling)
            )
            kept.append({name: values[span] for name, span in equations.spans.items()})
            frees.append(
                torch.from_numpy(state[: -len(values)].reshape(len(x), 2, -1)[:, 0].copy())
            )
            try:
                with solving(x.device), twin.assuming(kept[-1]):
                    losses.append(squared_error(twin.settle(x).outputs, y))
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
    return Trajectory(
        torch.from_numpy(times[: len(losses)]), torch.stack(losses), parameters, torch.stack(frees)
    )


def _at_equilibrium(
    net: Network, x: Tensor, y: Tensor, rate: float, eta: float
) -> tuple[Equations, Floats]:
    """The equations, and the state in which both copies are at rest."""
    if not any(weight.learns for weight in net.named_weights().values()):
        raise InputError("No parameter learns; name at least one in learn=.")
    with solving(x.device):
        motion, free = net.motion(), net.settle(x)
        u, nudged = free.unknowns_at(None), free.unknowns_at(eta * (y - free.outputs))
        goals = motion.terminals.goal(
            torch.cat([x, x.new_tensor(motion.constants).expand(len(x), -1)], 1)
        ).numpy()
        equations = Equations(motion, net.named_weights(), goals, y.numpy(), rate, eta)
    equations.firmness = equations.fastest(u[0].numpy())
    return equations, np.r_[
        torch.stack([u, (nudged - u) / eta], 1).flatten().numpy(), equations.start
    ]
