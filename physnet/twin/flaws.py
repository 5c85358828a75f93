"""A machine's flaws from recordings of its training, by multiple shooting.

The model is trained as the machine was, and least squares fits the flaws so that its parameters
follow the recorded ones. The Jacobian comes from forward differences, with all the perturbed
models trained side by side. A whole run is sensitive to the flaws, and its misfit has many minima.
So the fit first follows short segments, each from a recorded snapshot, and then longer ones.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from physnet._checks import as_count, as_number, require_choice
from physnet.errors import InputError
from physnet.kernels.lanes import Floats
from physnet.networks.base import Network, require_network
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware
from physnet.twin.fitting import Calibration, LeastSquares, Unknown, rms, typical, warn_if_poor
from physnet.twin.nodes import named
from physnet.twin.replay import Machine, Recording, checked, outputs_along, replay

DIFFERENCE = 1e-4  # Of each number's scale.
SEGMENTS = (0.02, 0.15, 1.0)  # As shares of a run.


@dataclasses.dataclass(frozen=True)
class HardwareCalibration(Calibration):
    """Adds what to give `train`. The `residual` is in the parameters' units."""

    hardware: Hardware
    lr: float
    eta: float


def calibrate_hardware(
    net: Network,
    recordings: Sequence[Recording],
    *,
    fit: Sequence[str],
    lr: float,
    eta: float = 1e-3,
    rule: str | Rule = "coupled",
    stride: int = 1,
    output_weight: float = 1.0,
    outlier: float | None = None,
    evaluations: int = 30,
    progress: bool = True,
) -> HardwareCalibration:
    """The flaws under which `net`, trained by plain steps, follows the recordings best. `net` is
    not changed.

    Args:
        fit: Any of `"bias.NAME"`, `"mismatch.NAME"`, `"clamp_offset"`, `"lr"` and `"eta"`.
        stride: Let one step of the model stand for up to this many, at that many times the rate and
            the bias.
        output_weight: What an error of 1 in the recorded outputs counts for, beside one in a
            parameter.
        outlier: An error beyond this counts by its size, not its square. Then a few edges that the
            model cannot follow do not spoil the rest.
        evaluations: The most evaluations of the misfit, at each of three stages.

    Returns:
        The fit's report, with the `hardware`, `lr` and `eta` to give `train`.

    Raises:
        InputError: If a recording does not suit `net`, or `fit` names something unknown.

    Example:
        A machine that learns at a rate of 0.3 was thought to learn at 0.2.

        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> machine = physnet.FlowNetwork(graph, [0, 2], [1])
        >>> x, y = [[1.0, 0.0]], [[0.8]]
        >>> snapshots = [machine.conductance.tolist()]
        >>> for _ in range(3):
        ...     _ = physnet.train(machine, x, y, steps=5, lr=0.3)
        ...     snapshots.append(machine.conductance.tolist())
        >>> run = physnet.Recording(x, y, [0, 5, 10, 15], {"conductance": snapshots})
        >>> model = physnet.FlowNetwork(graph, [0, 2], [1])
        >>> fit = physnet.calibrate_hardware(model, [run], fit=["lr"], lr=0.2, progress=False)
        >>> round(fit.lr, 3)
        0.3
    """
    require_network(net, "calibrate_hardware")
    if isinstance(recordings, Recording) or not len(recordings):
        raise InputError("recordings must be a list of one physnet.Recording or more.")
    recordings = [checked(net, each, i) for i, each in enumerate(recordings)]
    stride = as_count(stride, "stride")
    nominal = Machine(None, as_number(lr, "lr"), as_number(eta, "eta", high=1.0, above=True))
    problem = LeastSquares(_unknowns(net, recordings, fit, nominal))
    weight = as_number(output_weight, "output_weight")

    def machine(moves: Floats) -> Machine:
        values = problem.values(moves)
        flaws: dict[str, dict[str, torch.Tensor]] = {"bias": {}, "mismatch": {}}
        for key, value in values.items():
            flaw, _, parameter = key.partition(".")
            if flaw in flaws:
                flaws[flaw][parameter] = value
        hardware = Hardware(
            bias=flaws["bias"],
            mismatch=flaws["mismatch"],
            clamp_offset=values.get("clamp_offset", 0.0),
        )
        fitted_eta = min(1.0, float(values.get("eta", eta)))
        return Machine(hardware, float(values.get("lr", lr)), fitted_eta)

    def misfits(segment: float, candidates: Floats) -> Floats:
        found = []
        machines = list(map(machine, candidates))
        for recording in recordings:
            trajectories = replay(net, recording, machines, rule, stride, segment)
            for name, values in recording.parameters.items():
                found.append((trajectories[name] - values).flatten(1))
            if recording.outputs is not None:
                outputs = outputs_along(net, recording.x, trajectories)
                found.append(weight * (outputs - recording.outputs).flatten(1))
        whole = torch.cat(found, 1)
        return whole[:, ~whole[0].isnan()].numpy()

    def misfit(segment: float, moves: Floats) -> Floats:
        return misfits(segment, moves[None])[0]

    def jacobian(segment: float, moves: Floats) -> Floats:
        steps = np.where(moves + DIFFERENCE > problem.bounds[1], -DIFFERENCE, DIFFERENCE)
        found = misfits(segment, np.r_[moves[None], moves + np.diag(steps)])
        return (found[1:] - found[0]).T / steps

    moves = np.zeros(len(problem.scale))
    options: dict[str, Any] = {
        "max_nfev": as_count(evaluations, "evaluations"),
        "ftol": 1e-3,
        "x_scale": 0.1,
    }
    measured = torch.cat(
        [values.flatten() for each in recordings for values in each.parameters.values()]
    )
    size = rms(measured) or 1.0
    if outlier is not None:
        options["loss"] = "soft_l1"
        options["f_scale"] = as_number(outlier, "outlier", above=True) / size
    initial = rms(misfit(1.0, moves))
    for segment in SEGMENTS:
        moves, report = problem.fit(
            functools.partial(misfit, segment),
            functools.partial(jacobian, segment),
            size,
            progress,
            moves,
            gtol=1e-12,
            **options,
        )
    report = dataclasses.replace(report, initial_residual=initial)
    warn_if_poor(report, rms(measured - measured.nanmean()))
    return HardwareCalibration(**vars(report), **machine(moves)._asdict())


def _unknowns(
    net: Network, recordings: list[Recording], fit: Sequence[str], nominal: Machine
) -> dict[str, Unknown]:
    """A flaw's scale is a size at which it would show plainly."""
    found = {}
    weights = net.named_weights()
    span = np.median([each.steps[-1] - each.steps[0] for each in recordings])
    keys = [fit] if isinstance(fit, str) else fit
    for key in keys:
        flaw, _, parameter = key.partition(".")
        if flaw in ("bias", "mismatch") and parameter:
            for name in named(net, parameter, "fit"):
                values = weights[name].values.detach()
                start = torch.zeros_like(values)
                if flaw == "bias":
                    unknown = Unknown(
                        start, typical(values) * (3 / span), movable=~weights[name].frozen
                    )
                else:
                    unknown = Unknown(start, typical(values) * 0.03)
                found[f"{flaw}.{name}"] = unknown
            continue
        require_choice(
            key, "A name in fit", ("bias.NAME", "mismatch.NAME", "clamp_offset", "lr", "eta")
        )
        if key == "clamp_offset":
            start = torch.zeros(net.num_targets, device="cpu")
            found[key] = Unknown(start, 0.1 * nominal.eta * typical(recordings[0].y))
        else:
            value = nominal.eta if key == "eta" else nominal.lr
            ceiling = 1.0 if key == "eta" else np.inf
            start = torch.tensor(value, dtype=torch.float64, device="cpu")
            found[key] = Unknown(start, value or 1.0, (0.01 * value, ceiling))
    return found
