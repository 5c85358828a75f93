"""A machine's flaws from recordings of its training."""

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
from physnet.twin.fitting import Calibration, Problem, Unknown, rms, typical, warn_if_poor
from physnet.twin.nodes import named
from physnet.twin.replay import Machine, Recording, checked, outputs_along, replay

DIFFERENCE = 1e-4  # Of each number's scale.
# The fit first follows short legs of each run, each from a snapshot. That leads it into the right valley.
LEGS = (0.02, 0.15, 1.0)  # As shares of a run.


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
    """The flaws under which `net`, trained by plain steps, follows the recordings best. `net` is not changed.

    Args:
        fit: Any of `"bias.NAME"`, `"mismatch.NAME"`, `"clamp_offset"`, `"lr"` and `"eta"`.
        stride: Let one step of the model stand for up to this many, at that many times the rate and the bias.
        output_weight: What a miss of 1 in the recorded outputs counts for, beside one in a parameter.
        outlier: A miss beyond this counts by its size, not its square. Then a few edges that the model cannot follow
            do not spoil the rest.
        evaluations: The most trial fits, at each of three stages.
    """
    require_network(net, "calibrate_hardware")
    if isinstance(recordings, Recording) or not len(recordings):
        raise InputError("recordings must be a list of one physnet.Recording or more.")
    recordings = [checked(net, each, i) for i, each in enumerate(recordings)]
    stride = as_count(stride, "stride")
    nominal = Machine(None, as_number(lr, "lr"), as_number(eta, "eta", high=1.0, above=True))
    problem = Problem(_unknowns(net, recordings, fit, nominal))
    weight = as_number(output_weight, "output_weight")

    def machine(moves: Floats) -> Machine:
        values = problem.values(moves)
        flaws: Any = {
            flaw: {key.partition(".")[2]: v for key, v in values.items() if key.startswith(flaw)}
            for flaw in ("bias", "mismatch")
        }
        hardware = Hardware(**flaws, clamp_offset=values.get("clamp_offset", 0.0))
        return Machine(
            hardware, float(values.get("lr", lr)), min(1.0, float(values.get("eta", eta)))
        )

    def misfits(leg: float, trials: Floats) -> Floats:
        found, machines = [], list(map(machine, trials))
        for recording in recordings:
            courses = replay(net, recording, machines, rule, stride, leg)
            found += [
                (courses[name] - values).flatten(1) for name, values in recording.parameters.items()
            ]
            if recording.outputs is not None:
                found.append(
                    weight
                    * (outputs_along(net, recording.x, courses) - recording.outputs).flatten(1)
                )
        whole = torch.cat(found, 1)
        return whole[:, ~whole[0].isnan()].numpy()

    def misfit(leg: float, moves: Floats) -> Floats:
        return misfits(leg, moves[None])[0]

    def jacobian(leg: float, moves: Floats) -> Floats:
        steps = np.where(moves + DIFFERENCE > problem.bounds[1], -DIFFERENCE, DIFFERENCE)
        found = misfits(leg, np.r_[moves[None], moves + np.diag(steps)])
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
    if outlier is not None:
        options |= {
            "loss": "soft_l1",
            "f_scale": as_number(outlier, "outlier", above=True) / (rms(measured) or 1.0),
        }
    initial = rms(misfit(1.0, moves))
    for leg in LEGS:
        functions = functools.partial(misfit, leg), functools.partial(jacobian, leg)
        moves, report = problem.fit(
            *functions, rms(measured) or 1.0, progress, moves, gtol=1e-12, **options
        )
    warn_if_poor(
        report := dataclasses.replace(report, initial_residual=initial),
        rms(measured - measured.nanmean()),
    )
    return HardwareCalibration(**vars(report), **machine(moves)._asdict())


def _unknowns(
    net: Network, recordings: list[Recording], fit: Sequence[str], nominal: Machine
) -> dict[str, Unknown]:
    """A flaw's scale is a size at which it would show plainly."""
    found = {}
    weights = net.named_weights()
    span = np.median([each.steps[-1] - each.steps[0] for each in recordings])
    for key in [fit] if isinstance(fit, str) else fit:
        flaw, _, parameter = key.partition(".")
        if flaw not in ("bias", "mismatch") or not parameter:
            require_choice(
                key, "A name in fit", ("bias.NAME", "mismatch.NAME", "clamp_offset", "lr", "eta")
            )
        for name in named(net, parameter, "fit") if parameter else ():
            values = weights[name].values.detach()
            scale = typical(values) * (3 / span if flaw == "bias" else 0.03)
            found[f"{flaw}.{name}"] = Unknown(
                torch.zeros_like(values),
                scale,
                movable=~weights[name].frozen if flaw == "bias" else None,
            )
        if key == "clamp_offset":
            found[key] = Unknown(
                torch.zeros(net.num_targets, device="cpu"),
                0.1 * nominal.eta * typical(recordings[0].y),
            )
        elif not parameter:
            value = getattr(nominal, key)
            found[key] = Unknown(
                torch.tensor(value, dtype=torch.float64, device="cpu"),
                value or 1.0,
                (0.01 * value, 1.0 if key == "eta" else np.inf),
            )
    return found
