"""A machine's flaws from recordings of its training."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_indices, as_number, require_choice, require_finite
from physnet.errors import InputError, InputTypeError
from physnet.kernels.lanes import WIDTH, Floats, Ints
from physnet.kernels.threads import side_by_side
from physnet.networks.autograd import solving
from physnet.networks.base import Network
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware
from physnet.training.compiled import loops_for, plan_for
from physnet.training.run import Run
from physnet.twin.fitting import Calibration, Problem, Unknown, readings, rms, typical, warn_if_poor
from physnet.twin.nodes import named

DIFFERENCE = 1e-4  # Of each number's scale.
# The fit first follows short legs of each run, each from a snapshot. That leads it into the right valley.
LEGS = (0.02, 0.15, 1.0)  # As shares of a run.


class Recording(NamedTuple):
    """One training run of a machine, in plain arrays.

    Attributes:
        x, y, repeat: As for `train`.
        steps: The number of steps before each snapshot, rising.
        parameters: For each that learns, `(snapshots, edges)`. The first snapshot is where the run starts. After
            it, NaN means not measured.
        outputs: Optionally, the free state's at each snapshot, `(snapshots, samples, targets)`.
    """

    x: Any
    y: Any
    steps: Any
    parameters: Mapping[str, Any]
    repeat: int | None = None
    outputs: Any = None


class Machine(NamedTuple):
    hardware: Hardware | None
    lr: float
    eta: float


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
    if not isinstance(net, Network):
        raise InputTypeError(f"calibrate_hardware takes one physical network, not a {type(net).__name__}.")
    if isinstance(recordings, Recording) or not len(recordings):
        raise InputError("recordings must be a list of one physnet.Recording or more.")
    recordings, stride = [checked(net, each, i) for i, each in enumerate(recordings)], as_count(stride, "stride")
    nominal = Machine(None, as_number(lr, "lr"), as_number(eta, "eta", high=1.0, above=True))
    problem, weight = Problem(_unknowns(net, recordings, fit, nominal)), as_number(output_weight, "output_weight")

    def machine(moves: Floats) -> Machine:
        values = problem.values(moves)
        flaws: Any = {
            flaw: {key.partition(".")[2]: v for key, v in values.items() if key.startswith(flaw)}
            for flaw in ("bias", "mismatch")
        }
        hardware = Hardware(**flaws, clamp_offset=values.get("clamp_offset", 0.0))
        return Machine(hardware, float(values.get("lr", lr)), min(1.0, float(values.get("eta", eta))))

    def misfits(leg: float, trials: Floats) -> Floats:
        found, machines = [], list(map(machine, trials))
        for recording in recordings:
            courses = replay(net, recording, machines, rule, stride, leg)
            found += [(courses[name] - values).flatten(1) for name, values in recording.parameters.items()]
            if recording.outputs is not None:
                found.append(weight * (outputs_along(net, recording.x, courses) - recording.outputs).flatten(1))
        whole = torch.cat(found, 1)
        return whole[:, ~whole[0].isnan()].numpy()

    def jacobian(leg: float, moves: Floats) -> Floats:
        steps = np.where(moves + DIFFERENCE > problem.bounds[1], -DIFFERENCE, DIFFERENCE)
        found = misfits(leg, np.r_[moves[None], moves + np.diag(steps)])
        return (found[1:] - found[0]).T / steps

    moves = np.zeros(len(problem.scale))
    options: dict[str, Any] = {"max_nfev": as_count(evaluations, "evaluations"), "ftol": 1e-3, "x_scale": 0.1}
    measured = torch.cat([values.flatten() for each in recordings for values in each.parameters.values()])
    if outlier is not None:
        options |= {"loss": "soft_l1", "f_scale": as_number(outlier, "outlier", above=True) / (rms(measured) or 1.0)}
    initial = rms(misfits(1.0, moves[None]))
    for leg in LEGS:
        functions = (
            lambda trial, leg=leg: misfits(leg, trial[None])[0],
            functools.partial(jacobian, leg),
        )
        moves, report = problem.fit(*functions, rms(measured) or 1.0, progress, moves, gtol=1e-12, **options)
    warn_if_poor(report := dataclasses.replace(report, initial_residual=initial), rms(measured - measured.nanmean()))
    return HardwareCalibration(**vars(report), **machine(moves)._asdict())


def checked(net: Network, recording: Any, number: int = 0) -> Recording:
    if not isinstance(recording, Recording):
        raise InputTypeError(f"recordings holds a {type(recording).__name__}; use physnet.Recording.")
    try:
        x, y = net.checked_rows(recording.x, recording.y)
        steps, weights = as_indices(recording.steps, "steps", what="step").numpy(), net.named_weights()
        if steps.ndim != 1 or len(steps) < 2 or (np.diff(steps) <= 0).any():
            raise InputError("steps must list two snapshots or more, in rising order.")
        if set(recording.parameters) != (learning := {name for name, weight in weights.items() if weight.learns}):
            raise InputError(
                f"parameters has {sorted(recording.parameters)}, but those that learn are {sorted(learning)}."
            )
        parameters, outputs = {}, recording.outputs
        for name, values in recording.parameters.items():
            own = weights[name].values.detach().cpu()
            parameters[name] = readings(values, name, (len(steps), *own.shape), rms(own))
            require_finite(parameters[name][0], f"The first snapshot of {name}", "A run starts from it.")
        outputs = None if outputs is None else readings(outputs, "outputs", (len(steps), *y.shape), rms(y.cpu()))
        repeat = None if recording.repeat is None else as_count(recording.repeat, "repeat")
    except InputError as error:
        raise type(error)(f"Recording {number}: {error}") from None
    return Recording(x, y, steps, parameters, repeat, outputs)


def _unknowns(net: Network, recordings: list[Recording], fit: Sequence[str], nominal: Machine) -> dict[str, Unknown]:
    """A flaw's scale is a size at which it would show plainly."""
    found, weights, span = {}, net.named_weights(), np.median([each.steps[-1] - each.steps[0] for each in recordings])
    for key in [fit] if isinstance(fit, str) else fit:
        flaw, _, parameter = key.partition(".")
        require_choice(
            key if flaw not in ("bias", "mismatch") or not parameter else "lr",
            "A name in fit",
            ("bias.NAME", "mismatch.NAME", "clamp_offset", "lr", "eta"),
        )
        for name in named(net, parameter, "fit") if parameter else ():
            values = weights[name].values.detach()
            scale = typical(values) * (3 / span if flaw == "bias" else 0.03)
            found[f"{flaw}.{name}"] = Unknown(
                torch.zeros_like(values), scale, movable=~weights[name].frozen if flaw == "bias" else None
            )
        if key == "clamp_offset":
            found[key] = Unknown(torch.zeros(net.num_targets), 0.1 * nominal.eta * typical(recordings[0].y))
        elif not parameter:
            value = getattr(nominal, key)
            found[key] = Unknown(
                torch.tensor(value, dtype=torch.float64), value or 1.0, (0.01 * value, 1.0 if key == "eta" else np.inf)
            )
    return found


def replay(
    net: Network, recording: Recording, machines: Sequence[Machine], rule: str | Rule, stride: int = 1, leg: float = 1.0
) -> dict[str, Tensor]:
    """Train a copy of `net` on each machine, from a checked recording's start. Gives `(machines, snapshots, edges)`.

    After each `leg`, a share of the run, the copies are put back on the recorded course.
    """
    repeat, pace = recording.repeat, float(stride)
    if repeat is not None and repeat >= stride:
        repeat, pace = -(-repeat // stride), repeat / -(-repeat // stride)
    elif repeat is not None:  # Samples that change within a stride act as one batch.
        repeat = None
    # Counted from the run's true start, so that each snapshot falls in the right sample.
    marks, runs = np.rint(recording.steps / pace).astype(int), []
    for hardware, lr, eta in machines:
        twin = copy.deepcopy(net, {id(net.rule): None, id(graph := getattr(net, "graph", None)): graph})
        _restart(twin, {name: values[0] for name, values in recording.parameters.items()})
        quick = hardware and dataclasses.replace(hardware, bias={name: pace * v for name, v in hardware.bias.items()})
        run = Run(
            twin,
            recording.x,
            recording.y,
            steps=int(marks[-1]),
            lr=pace * lr,
            eta=eta,
            rule=rule,
            repeat=repeat,
            hardware=quick,
        )
        run.record(*np.zeros((2, marks[0])))
        runs.append(run)
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        plan = plan_for(run)
        groups.setdefault(plan.key if plan and plan.syllabus.recipe.ensemble_in_lanes < WIDTH else run, []).append(run)
    courses: dict[Run, list[dict[str, Tensor]]] = {run: [] for run in runs}
    loops = [
        loop for own in groups.values() for i in range(0, len(own), WIDTH) for loop in loops_for(own[i : i + WIDTH])
    ]
    legs = ((marks - marks[0]) / max(leg * (marks[-1] - marks[0]), 1)).astype(int)
    restarts = [
        {name: values[at] for name, values in recording.parameters.items()} if ends else {}
        for at, ends in enumerate(np.diff(legs, prepend=0))
    ]
    side_by_side([functools.partial(_follow, loop, marks, restarts, courses) for loop in loops])
    return {
        name: torch.stack([torch.stack([each[name] for each in courses[run]]) for run in runs])
        for name in recording.parameters
    }


def _follow(
    loop: Any, marks: Ints, restarts: list[dict[str, Tensor]], courses: dict[Run, list[dict[str, Tensor]]]
) -> None:
    for mark, recorded in zip(marks.tolist(), restarts):
        while (done := loop.runs[0].done) < mark:
            loop.advance(mark - done)
            for run in (run for run in loop.runs if run.failure):
                raise run.failure
        for run in loop.runs:
            courses[run].append(
                {name: v.to("cpu", torch.float64, copy=True) for name, v in run.net.weight_values().items()}
            )
            if recorded:
                _restart(run.net, recorded)


@torch.no_grad()
def _restart(net: Network, recorded: Mapping[str, Tensor]) -> None:
    for name, values in recorded.items():
        weight = net.named_weights()[name]
        weight.assign(values.to(weight.values).where(~values.isnan().to(weight.values.device), weight.values))
    net.clip_()


def outputs_along(net: Network, x: Tensor, courses: Mapping[str, Tensor]) -> Tensor:
    """The free outputs for each of `x` at each snapshot of `replay`: `(machines, snapshots, samples, targets)`."""
    shape, rows, found = (
        next(iter(courses.values())).shape[:2],
        {name: v.flatten(0, 1) for name, v in courses.items()},
        [],
    )
    with solving(x.device):
        if net.TAKES_BATCHES:
            with net.assuming({name: values.repeat_interleave(len(x), 0) for name, values in rows.items()}):
                return net.settle(x.repeat(shape.numel(), 1)).outputs.cpu().reshape(*shape, len(x), -1)
        for row in range(shape.numel()):
            with net.assuming({name: values[row] for name, values in rows.items()}):
                found.append(net.settle(x).outputs.cpu())
    return torch.stack(found).unflatten(0, shape)
