"""A run of learning in continuous time, and its record."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, as_count, as_number, as_seed, require_memory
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
        loss: The batch mean of `0.5 * sum((output - y)**2)`, in the equilibrium for that
            instant's parameters.
        parameters: Those that learn, by name.
        free: `(records, samples, unknowns)`: the free copy's pressures, voltages or
            displacements. They lag behind that equilibrium.
    """

    time: Tensor
    loss: Tensor
    parameters: dict[str, Tensor]
    free: Tensor


def simulate(
    net: Network,
    x: Values,
    y: Values,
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
    """Train `net` in place, by coupled learning in continuous time.

    Each sample has a free and a clamped copy, which start at equilibrium and relax at unit
    mobility. The clamp follows the free copy's targets at every instant. Parameters move at `rate`
    times the rule's mean rate.

    Args:
        records: How many, evenly spaced from 0 to `duration`.
        tolerance: Stop at the first record whose loss is this small.
        accuracy: The relative error allowed in each step.
        temperature: As an energy. Each copy then feels its own random forces, drawn by `seed`.
        time_step: With a temperature. By default, half of the shortest time of relaxation.

    Returns:
        The `time`, `loss`, `parameters` and `free` state at each record.

    Raises:
        SolveError: If the integration fails. `net` then stays as it was.
        UnsupportedError: If the network has no equations of motion, or a circuit is given a
            temperature.

    Example:
        >>> net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)]), [0], [1], ground=[2])
        >>> path = physnet.simulate(net, [1.0], [0.7], duration=200.0, rate=0.5, records=3)
        >>> [round(loss, 4) for loss in path.loss.tolist()]
        [0.02, 0.0, 0.0]
        >>> round(net([1.0]).item(), 3)
        0.7
    """
    require_network(net, "simulate")
    x, y = (values.cpu() for values in net.checked_rows(x, y))
    duration = as_number(duration, "duration", above=True)
    times = np.linspace(0, duration, as_count(records, "records", 2))
    if tolerance is not None:
        tolerance = as_number(tolerance, "tolerance")
    accuracy = as_number(accuracy, "accuracy", 1e-13, 0.1)
    copy = working_copy(net).to("cpu", torch.float64)
    equations, state = _at_equilibrium(copy, x, y, as_number(rate, "rate"), as_eta(eta))
    what = f"A trajectory of {records:,} records"
    require_memory(16 * records * len(state), what, "Ask for fewer.")

    if as_number(temperature, "temperature"):
        if any(term.content is not None for term in copy.motion().terms):
            raise UnsupportedError(
                "A circuit has no energy, so it has no temperature here. Use temperature=0."
            )
        step = 0.5 / equations.firmness
        if time_step is not None:
            step = as_number(time_step, "time_step", above=True)
        rng = np.random.default_rng(as_seed(seed))
        states = thermal(equations, state, times, step, temperature, rng)
    else:
        states = adaptive(equations, state, times, accuracy)

    losses = []
    parameters: list[dict[str, Tensor]] = []
    free_states = []
    with progress_bar(records, "record", progress) as bar, np.errstate(all="ignore"):
        for time, state in zip(times, states):
            values = equations.parameters(state).clip(equations.floor, equations.ceiling)
            named = {name: torch.from_numpy(values[span]) for name, span in equations.spans.items()}
            parameters.append(named)
            free_states.append(torch.from_numpy(equations.unknowns(state)[:, 0].copy()))
            try:
                with solving(x.device), copy.assuming(named):
                    losses.append(squared_error(copy.settle(x).outputs, y))
            except (SolveError, InputError) as error:
                raise SolveError(f"At time {time:g}: {error}") from None
            if progress:
                bar.update()
            if tolerance is not None and losses[-1] <= tolerance:
                break

    with torch.no_grad():
        for name, last in parameters[-1].items():
            net.named_weights()[name].assign(last.to(net.first_weight))
    return Trajectory(
        time=torch.from_numpy(times[: len(losses)]),
        loss=torch.stack(losses),
        parameters={name: torch.stack([each[name] for each in parameters]) for name in named},
        free=torch.stack(free_states),
    )


def _at_equilibrium(
    net: Network, x: Tensor, y: Tensor, rate: float, eta: float
) -> tuple[Equations, Floats]:
    """The equations, and the state in which both copies are at rest."""
    if not any(weight.learns for weight in net.named_weights().values()):
        raise InputError("No parameter learns; name at least one in learn=.")
    with solving(x.device):
        motion = net.motion()
        free = net.settle(x)
        u = free.unknowns_at(None)
        nudged = free.unknowns_at(eta * (y - free.outputs))
        constants = x.new_tensor(motion.constants).expand(len(x), -1)
        goals = motion.terminals.goal(torch.cat([x, constants], 1))
        equations = Equations(motion, net.named_weights(), goals.numpy(), y.numpy(), rate, eta)
    equations.firmness = equations.fastest(u[0].numpy())
    unknowns = torch.stack([u, (nudged - u) / eta], 1)
    return equations, np.r_[unknowns.flatten().numpy(), equations.start]
