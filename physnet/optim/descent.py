"""The usual step in two kernels: plain SGD, clipped. On a small network, torch's five operations would cost a solve."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from physnet.kernels.jit import kernel
from physnet.kernels.lanes import Floats
from physnet.rules.base import Rule
from physnet.rules.supervisor import Supervisor, suits_kernels


def descend(supervisor: Supervisor, groups: list[dict[str, Any]]) -> bool:
    """Step one network's parameters. `False` leaves them as they were: anything unusual is for `BoundsProjection`."""
    if (
        supervisor.drift
        or supervisor.flaws.bias
        or getattr(supervisor.rule.project, "__func__", 0) is not Rule.project
    ):
        return False
    weights = {id(weight.plain): weight for weight in supervisor.net.named_weights().values()}
    steps = []
    for group in groups:
        for values in group["params"]:
            if (grad := values.grad) is None:
                continue
            if (weight := weights.get(id(values))) is None or not _fits_kernels(
                values, grad, weight.size
            ):
                return False
            arguments = values.detach().numpy(), grad.numpy(), *weight.limits
            if not _is_routine(*arguments):
                return False
            steps.append((values, (*arguments, weight.frozen.numpy(), float(group["lr"]))))
    for values, checked in steps:
        torch.autograd.graph.increment_version(values)
        _step(*checked)
    return True


def _fits_kernels(values: torch.Tensor, grad: torch.Tensor, size: int) -> bool:
    if type(grad) is not torch.Tensor or grad.is_sparse or grad.requires_grad:
        return False
    return (
        suits_kernels(values)
        and values.dtype is grad.dtype
        and values.shape == grad.shape == (size,)
    )


@kernel
def _is_routine(values: Floats, grad: Floats, floor: float, ceiling: float) -> bool:
    routine = True
    for e in range(len(values)):
        routine &= (floor <= values[e]) & (values[e] <= ceiling) & (abs(grad[e]) < math.inf)
    return routine


@kernel
def _step(
    values: Floats, grad: Floats, floor: float, ceiling: float, frozen: NDArray[np.bool_], lr: float
) -> None:
    for e in range(len(values)):
        values[e] = values[e] if frozen[e] else min(max(values[e] - lr * grad[e], floor), ceiling)
