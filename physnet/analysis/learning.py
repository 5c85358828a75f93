"""Measurements in the space of parameters."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import require_memory
from physnet.errors import InputError
from physnet.networks.base import Network, solving
from physnet.rules.base import Rule
from physnet.rules.local import as_rule
from physnet.rules.supervisor import Supervisor


def _learning(net: Network) -> dict[str, Tensor]:
    weights = {name: values for name, values in net._weights().items() if values.requires_grad}
    if not weights:
        raise InputError("No parameter of this network learns; name one in learn=.")
    return weights


def _update(net: Network, x: Any, y: Any, rule: str | Rule, eta: float = 1e-3) -> Tensor:
    """What `optimizer.backward` would put in `.grad`, as one vector."""
    _learning(net)
    supervisor = Supervisor(net, as_rule(rule), eta, 0.0, 0.0, np.random.SeedSequence(0))
    return torch.cat([update.flatten() for _, update in supervisor.lesson(x, y)[1]])


def alignment(net: Network, x: Any, y: Any, *, rule: str | Rule = "coupled", eta: float = 1e-3) -> float:
    """The cosine between `rule`'s update and gradient descent on the squared error. NaN if either is zero."""
    local, exact = (_update(net, x, y, which, eta) for which in (rule, "gradient"))
    return ((local / local.norm()) @ (exact / exact.norm())).item()


def share_at_floor(net: Network) -> float:
    """The share of the learning parameters that sit at their floor, among those that have one."""
    floored = [v <= net._limits(name)[0] for name, v in _learning(net).items() if net._limits(name)[0] > -math.inf]
    return sum(int(mask.sum()) for mask in floored) / max(1, sum(mask.numel() for mask in floored))


def cost_hessian(net: Network, x: Any, y: Any = None) -> Tensor:
    """The Hessian of the batch's squared error with respect to the learning parameters, in their order.

    Without `y`, it is the Gauss-Newton matrix, which is exact once the task is learned. With `y`, it
    is the whole Hessian, from central differences of the exact gradient: good to about 1e-7.
    """
    size = sum(values.numel() for values in _learning(net).values())
    require_memory(16 * size**2, f"The cost Hessian of {size:,} parameters", "Use a smaller network.")
    if y is None:
        x = net._checked(x, "x", net.num_sources, "source").detach().reshape(-1, net.num_sources)
        rows = []
        with solving(x.device):
            for sample in x.split(1):
                free = net._settle(sample)
                for unit in torch.eye(net.num_targets, device=x.device).split(1):
                    found = net._gradients(None, free, unit, list(_learning(net)))
                    rows.append(torch.cat([values.flatten() for values in found.values()]))
        jacobian = torch.stack(rows)
        return jacobian.T @ jacobian / len(x)

    twin, columns = copy.deepcopy(net, {id(net.rule): None}).double(), []
    for name, values in _learning(twin).items():
        flat, bounded = values.detach().view(-1), twin._limits(name)[0] >= 0
        typical = flat.abs().mean().item() or 1.0
        for i, value in enumerate(flat.tolist()):
            h = 1e-5 * max(abs(value), 1e-2 * typical)
            low, high = value if bounded and value < 2 * h else value - h, value + h
            gradients = []
            for flat[i] in (low, high):
                gradients.append(_update(twin, x, y, "gradient"))
            flat[i] = value
            columns.append((gradients[1] - gradients[0]) / (high - low) * ~twin.frozen(name).view(-1)[i])
    hessian = torch.stack(columns)
    return (hessian + hessian.T) / 2
