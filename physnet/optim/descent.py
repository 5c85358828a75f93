"""The usual step in two kernels: `values = clip(values - lr * grad)`.

On a small network, torch's five operations for that would cost as much as a solve.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from physnet.kernels.jit import kernel
from physnet.kernels.lanes import Floats
from physnet.networks.compiled_pass import suits_kernels
from physnet.optim.groups import Group
from physnet.rules.base import Rule
from physnet.rules.supervisor import Supervisor


def descend(supervisor: Supervisor, groups: Sequence[Group]) -> bool:
    """Step one network's parameters. `False` leaves them as they were, for the general path."""
    projects = getattr(supervisor.rule.project, "__func__", None) is not Rule.project
    if projects or supervisor.drift or supervisor.flaws.bias:
        return False
    weights = {id(weight.plain): weight for weight in supervisor.net.named_weights().values()}
    steps = []
    for group in groups:
        for values in group["params"]:
            grad = values.grad
            if grad is None:
                continue
            weight = weights.get(id(values))
            if weight is None or not _fits_kernels(values, grad, weight.size):
                return False
            arguments = values.detach().numpy(), grad.numpy(), *weight.limits
            if not _is_routine(*arguments):
                return False
            steps.append((values, (*arguments, weight.frozen.numpy(), float(group["lr"]))))
    for values, checked in steps:
        torch.autograd.graph.increment_version(values)
        _step(*checked)
    return True


def _fits_kernels(values: Tensor, grad: Tensor, size: int) -> bool:
    if type(grad) is not Tensor or grad.is_sparse or grad.requires_grad:
        return False
    alike = values.dtype is grad.dtype and values.shape == grad.shape == (size,)
    return alike and suits_kernels(values)


@kernel
def _is_routine(values: Floats, grad: Floats, floor: float, ceiling: float) -> bool:
    """Whether the values are within their bounds, and the gradient is finite."""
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
