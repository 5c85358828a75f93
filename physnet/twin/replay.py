"""A recorded run of a machine, and the same run on a model of it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_indices, require_finite
from physnet.errors import InputError, InputTypeError
from physnet.kernels.lanes import Ints
from physnet.kernels.threads import side_by_side
from physnet.networks.autograd import solving
from physnet.networks.base import Network, working_copy
from physnet.rules.base import Rule
from physnet.rules.hardware import Hardware
from physnet.training.compiled import loops_for, share_lanes
from physnet.training.run import Run
from physnet.twin.fitting import readings, rms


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


def checked(net: Network, recording: Any, number: int = 0) -> Recording:
    if not isinstance(recording, Recording):
        raise InputTypeError(
            f"recordings holds a {type(recording).__name__}; use physnet.Recording."
        )
    try:
        x, y = net.checked_rows(recording.x, recording.y)
        steps, weights = (
            as_indices(recording.steps, "steps", what="step").numpy(),
            net.named_weights(),
        )
        if steps.ndim != 1 or len(steps) < 2 or (np.diff(steps) <= 0).any():
            raise InputError("steps must list two snapshots or more, in rising order.")
        if set(recording.parameters) != (
            learning := {name for name, weight in weights.items() if weight.learns}
        ):
            raise InputError(
                f"parameters has {sorted(recording.parameters)}, but those that learn are {sorted(learning)}."
            )
        parameters, outputs = {}, recording.outputs
        for name, values in recording.parameters.items():
            own = weights[name].values.detach().cpu()
            parameters[name] = readings(values, name, (len(steps), *own.shape), rms(own))
            require_finite(
                parameters[name][0], f"The first snapshot of {name}", "A run starts from it."
            )
        outputs = (
            None
            if outputs is None
            else readings(outputs, "outputs", (len(steps), *y.shape), rms(y.cpu()))
        )
        repeat = None if recording.repeat is None else as_count(recording.repeat, "repeat")
    except InputError as error:
        raise type(error)(f"Recording {number}: {error}") from None
    return Recording(x, y, steps, parameters, repeat, outputs)


def replay(
    net: Network,
    recording: Recording,
    machines: Sequence[Machine],
    rule: str | Rule,
    stride: int = 1,
    leg: float = 1.0,
) -> dict[str, Tensor]:
    """Train a copy of `net` on each machine, from a checked recording's start. Gives `(machines, snapshots, edges)`.

    After each `leg`, a share of the run, the copies are put back on the recorded course.
    """
    repeat, pace = _pace(recording.repeat, stride)
    # Counted from the run's true start, so that each snapshot falls in the right sample.
    marks, runs = np.rint(recording.steps / pace).astype(int), []
    schedule: Any = {"steps": int(marks[-1]), "rule": rule, "repeat": repeat}
    for hardware, lr, eta in machines:
        _restart(twin := working_copy(net), _snapshot(recording, 0))
        quick = hardware and dataclasses.replace(
            hardware, bias={name: pace * v for name, v in hardware.bias.items()}
        )
        runs.append(
            run := Run(
                twin, recording.x, recording.y, lr=pace * lr, eta=eta, hardware=quick, **schedule
            )
        )
        run.record(*np.zeros((2, marks[0])))
    loops = [
        loop
        for job in itertools.chain(*share_lanes(runs))
        for loop in loops_for([runs[i] for i in job])
    ]

    legs = ((marks - marks[0]) / max(leg * (marks[-1] - marks[0]), 1)).astype(int)
    restarts = [
        _snapshot(recording, at) if ends else {} for at, ends in enumerate(np.diff(legs, prepend=0))
    ]
    courses: dict[Run, list[dict[str, Tensor]]] = {run: [] for run in runs}
    side_by_side([functools.partial(_follow, loop, marks, restarts, courses) for loop in loops])
    return {
        name: torch.stack([torch.stack([each[name] for each in courses[run]]) for run in runs])
        for name in recording.parameters
    }


def _pace(repeat: int | None, stride: int) -> tuple[int | None, float]:
    """The model's own `repeat`, and how many of the machine's steps each of its own stands for."""
    if repeat is None or repeat < stride:  # Samples that change within a stride act as one batch.
        return None, stride
    return (own := math.ceil(repeat / stride)), repeat / own


def _snapshot(recording: Recording, at: int) -> dict[str, Tensor]:
    return {name: values[at] for name, values in recording.parameters.items()}


def _follow(
    loop: Any,
    marks: Ints,
    restarts: list[dict[str, Tensor]],
    courses: dict[Run, list[dict[str, Tensor]]],
) -> None:
    for mark, recorded in zip(marks.tolist(), restarts):
        while (done := loop.runs[0].done) < mark:
            loop.advance(mark - done)
            for run in (run for run in loop.runs if run.failure):
                raise run.failure
        for run in loop.runs:
            courses[run].append(
                {
                    name: v.to("cpu", torch.float64, copy=True)
                    for name, v in run.net.weight_values().items()
                }
            )
            if recorded:
                _restart(run.net, recorded)


@torch.no_grad()
def _restart(net: Network, recorded: Mapping[str, Tensor]) -> None:
    for name, values in recorded.items():
        weight = net.named_weights()[name]
        weight.assign(
            values.to(weight.values).where(~values.isnan().to(weight.values.device), weight.values)
        )
    net.clip_()


def outputs_along(net: Network, x: Tensor, courses: Mapping[str, Tensor]) -> Tensor:
    """The free outputs for each of `x` at each snapshot of `replay`: `(machines, snapshots, samples, targets)`."""
    shape = next(iter(courses.values())).shape[:2]
    rows = {name: v.flatten(0, 1) for name, v in courses.items()}
    found = []
    with solving(x.device):
        if net.TAKES_BATCHES:
            with net.assuming(
                {name: values.repeat_interleave(len(x), 0) for name, values in rows.items()}
            ):
                return (
                    net.settle(x.repeat(shape.numel(), 1)).outputs.cpu().reshape(*shape, len(x), -1)
                )
        for row in range(shape.numel()):
            with net.assuming({name: values[row] for name, values in rows.items()}):
                found.append(net.settle(x).outputs.cpu())
    return torch.stack(found).unflatten(0, shape)
