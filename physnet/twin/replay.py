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
from physnet.training.compiled import CompiledLoop, loops_for, share_lanes
from physnet.training.plain import PlainLoop
from physnet.training.run import Run
from physnet.twin.fitting import readings, rms


class Recording(NamedTuple):
    """One training run of a machine, in plain arrays.

    Attributes:
        x, y, repeat: As for `train`.
        steps: The number of steps before each snapshot, rising.
        parameters: For each that learns, `(snapshots, edges)`. The first snapshot is where the run
            starts. After it, NaN means not measured.
        outputs: Optionally, the free state's at each snapshot, `(snapshots, samples, targets)`.
    """

    x: Any
    y: Any
    steps: Any
    parameters: Mapping[str, Any]
    repeat: int | None = None
    outputs: Any = None


class Machine(NamedTuple):
    """How a model of a machine learns."""

    hardware: Hardware | None
    lr: float
    eta: float


def checked(net: Network, recording: object, number: int = 0) -> Recording:
    """`recording` in tensors, once it is known to suit `net`. Errors give its `number`."""
    if not isinstance(recording, Recording):
        raise InputTypeError(
            f"recordings holds a {type(recording).__name__}; use physnet.Recording."
        )
    try:
        x, y = net.checked_rows(recording.x, recording.y)
        steps = as_indices(recording.steps, "steps", what="step").numpy()
        weights = net.named_weights()
        if steps.ndim != 1 or len(steps) < 2 or (np.diff(steps) <= 0).any():
            raise InputError("steps must list two snapshots or more, in rising order.")
        learning = {name for name, weight in weights.items() if weight.learns}
        if set(recording.parameters) != learning:
            raise InputError(
                f"parameters has {sorted(recording.parameters)}, "
                f"but those that learn are {sorted(learning)}."
            )
        parameters = {}
        outputs = recording.outputs
        for name, values in recording.parameters.items():
            own = weights[name].values.detach().cpu()
            parameters[name] = readings(values, name, (len(steps), *own.shape), rms(own))
            require_finite(
                parameters[name][0], f"The first snapshot of {name}", "A run starts from it."
            )
        if outputs is not None:
            outputs = readings(outputs, "outputs", (len(steps), *y.shape), rms(y.cpu()))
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
    segment: float = 1.0,
) -> dict[str, Tensor]:
    """Train a copy of `net` on each machine, from a checked recording's start.

    Args:
        stride: The most steps of the machine that one step of a copy stands for, at a higher rate.
        segment: A share of the run. After each, the copies are set to the recorded parameters.

    Returns:
        Each parameter's values, `(machines, snapshots, edges)`.
    """
    repeat, pace = _pace(recording.repeat, stride)
    # Counted from the run's true start, so that each snapshot falls in the right sample.
    snapshot_steps = np.rint(recording.steps / pace).astype(int)
    runs = []
    for hardware, lr, eta in machines:
        copy = working_copy(net)
        _restart(copy, _snapshot(recording, 0))
        if hardware is not None:
            bias = {name: pace * values for name, values in hardware.bias.items()}
            hardware = dataclasses.replace(hardware, bias=bias)
        run = Run(
            copy,
            recording.x,
            recording.y,
            steps=int(snapshot_steps[-1]),
            lr=pace * lr,
            eta=eta,
            rule=rule,
            repeat=repeat,
            hardware=hardware,
        )
        skipped = np.zeros(snapshot_steps[0])
        run.record(skipped, skipped, np.stack([skipped, skipped]))
        runs.append(run)
    loops = []
    for job in itertools.chain(*share_lanes(runs)):
        loops += loops_for([runs[i] for i in job])

    elapsed = snapshot_steps - snapshot_steps[0]
    segments = (elapsed / max(segment * elapsed[-1], 1)).astype(int)
    begins_segment = np.diff(segments, prepend=0) > 0
    restarts = [_snapshot(recording, at) if new else {} for at, new in enumerate(begins_segment)]
    trajectories: dict[Run, list[dict[str, Tensor]]] = {run: [] for run in runs}
    side_by_side(
        [functools.partial(_follow, loop, snapshot_steps, restarts, trajectories) for loop in loops]
    )
    stacked = {}
    for name in recording.parameters:
        rows = [torch.stack([snapshot[name] for snapshot in trajectories[run]]) for run in runs]
        stacked[name] = torch.stack(rows)
    return stacked


def _pace(repeat: int | None, stride: int) -> tuple[int | None, float]:
    """The model's own `repeat`, and how many of the machine's steps each of its own stands for."""
    if repeat is None or repeat < stride:  # Samples that change within a stride act as one batch.
        return None, stride
    own = math.ceil(repeat / stride)
    return own, repeat / own


def _snapshot(recording: Recording, at: int) -> dict[str, Tensor]:
    return {name: values[at] for name, values in recording.parameters.items()}


def _follow(
    loop: CompiledLoop | PlainLoop,
    snapshot_steps: Ints,
    restarts: list[dict[str, Tensor]],
    trajectories: dict[Run, list[dict[str, Tensor]]],
) -> None:
    """Train a loop's runs, and add their parameters at each snapshot to `trajectories`."""
    for step, recorded in zip(snapshot_steps.tolist(), restarts):
        while loop.runs[0].done < step:
            loop.advance(step - loop.runs[0].done)
            for run in loop.runs:
                if run.failure:
                    raise run.failure
        for run in loop.runs:
            weights = run.net.weight_values()
            snapshot = {name: v.to("cpu", torch.float64, copy=True) for name, v in weights.items()}
            trajectories[run].append(snapshot)
            if recorded:
                _restart(run.net, recorded)
                loop.reread()


@torch.no_grad()
def _restart(net: Network, recorded: Mapping[str, Tensor]) -> None:
    for name, values in recorded.items():
        weight = net.named_weights()[name]
        measured = ~values.isnan().to(weight.values.device)
        weight.assign(values.to(weight.values).where(measured, weight.values))
    net.clip_()


def outputs_along(net: Network, x: Tensor, trajectories: Mapping[str, Tensor]) -> Tensor:
    """The free outputs for each of `x`, at each snapshot of `replay`.

    Their shape is `(machines, snapshots, samples, targets)`.
    """
    shape = next(iter(trajectories.values())).shape[:2]
    rows = {name: v.flatten(0, 1) for name, v in trajectories.items()}
    found = []
    with solving(x.device):
        if net.TAKES_BATCHES:
            per_sample = {
                name: values.repeat_interleave(len(x), 0) for name, values in rows.items()
            }
            with net.assuming(per_sample):
                outputs = net.settle(x.repeat(shape.numel(), 1)).outputs
            return outputs.cpu().reshape(*shape, len(x), -1)
        for row in range(shape.numel()):
            with net.assuming({name: values[row] for name, values in rows.items()}):
                found.append(net.settle(x).outputs.cpu())
    return torch.stack(found).unflatten(0, shape)
