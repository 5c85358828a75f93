"""Measurements in the space of parameters.

With outputs `o`, desired values `y` and parameters `w`, the cost is the mean over the samples of
`0.5 * |o - y|**2`. The susceptibility is the Jacobian `J = do/dw`, and the Gauss-Newton matrix is
the mean of `J' J`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values, require_memory
from physnet.errors import InputError, UnsupportedError
from physnet.networks.autograd import solving
from physnet.networks.base import Network, working_copy
from physnet.networks.weights import Weight
from physnet.rules.base import Rule
from physnet.rules.local import as_rule
from physnet.rules.supervisor import Supervisor


def _learning(net: Network) -> dict[str, Weight]:
    weights = {name: weight for name, weight in net.named_weights().items() if weight.learns}
    if not weights:
        raise InputError("No parameter of this network learns; name one in learn=.")
    return weights


def _update(net: Network, x: Values, y: Values, rule: str | Rule, eta: float = 1e-3) -> Tensor:
    """What `optimizer.backward` would put in `.grad`, as one vector."""
    _learning(net)
    supervisor = Supervisor(net, as_rule(rule), eta, 0.0, 0.0, np.random.SeedSequence(0))
    return torch.cat([update.flatten() for update in supervisor.plain_update(x, y)[1].values()])


def alignment(
    net: Network, x: Values, y: Values, *, rule: str | Rule = "coupled", eta: float = 1e-3
) -> float:
    """The cosine between `rule`'s update and gradient descent on the squared error. NaN if either
    is zero.

    Raises:
        InputError: If no parameter of `net` learns.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> round(physnet.analysis.alignment(net, [1.0, 0.0], [0.5]), 3)
        1.0
    """
    local, exact = (_update(net, x, y, which, eta) for which in (rule, "gradient"))
    return ((local / local.norm()) @ (exact / exact.norm())).item()


def share_at_floor(net: Network) -> float:
    """The share of the learning parameters that sit at their floor, among those that have one."""
    bounded = [weight for weight in _learning(net).values() if weight.limits[0] > -math.inf]
    floored = [weight.values <= weight.limits[0] for weight in bounded]
    return sum(int(mask.sum()) for mask in floored) / max(1, sum(mask.numel() for mask in floored))


def susceptibility(net: Network, x: Values) -> dict[str, Tensor]:
    """How much each output depends on each edge: for each parameter that learns, `(..., targets,
    edges)`.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> slopes = physnet.analysis.susceptibility(net, [1.0, 0.0])["conductance"]
        >>> slopes.round(decimals=4).tolist()
        [[0.0625, -0.1875]]
    """
    x = net.checked_inputs(x).detach()
    weights = _learning(net)
    count = x.numel() // net.num_sources * net.num_outputs
    require_memory(
        16 * count * sum(weight.size for weight in weights.values()),
        "This table",
        "Pass fewer samples.",
    )
    rows: dict[str, list[Tensor]] = {name: [] for name in weights}
    with solving(x.device):
        for sample in x.reshape(-1, 1, net.num_sources):
            free = net.settle(sample)
            for unit in torch.eye(net.num_outputs, device=x.device).to(free.outputs).split(1):
                for name, values in free.gradients(unit, list(weights)).items():
                    rows[name].append(values)
    tables = {}
    for name, weight in weights.items():
        table = torch.stack(rows[name]) if rows[name] else x.new_zeros(0)
        tables[name] = table.view(*x.shape[:-1], net.num_outputs, *weight.frozen.shape)
    return tables


def cost_hessian(net: Network, x: Values, y: Values | None = None) -> Tensor:
    """The Hessian of the batch's squared error with respect to the learning parameters, in their
    order.

    Without `y`, it is the Gauss-Newton matrix, which is exact once the task is learned. With `y`,
    it is the whole Hessian, from central differences of the exact gradient: good to about 1e-7.

    Raises:
        TooLargeError: If the matrix would not fit in memory.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> (256 * physnet.analysis.cost_hessian(net, [1.0, 0.0])).round().tolist()
        [[1.0, -3.0], [-3.0, 9.0]]
    """
    size = sum(weight.frozen.numel() for weight in _learning(net).values())
    require_memory(
        16 * size**2, f"The cost Hessian of {size:,} parameters", "Use a smaller network."
    )
    if y is None:
        return _gauss_newton(net, x)
    return _hessian_by_differences(net, x, y)


def _gauss_newton(net: Network, x: Values) -> Tensor:
    x = net.checked_inputs(x).reshape(-1, net.num_sources)
    parts = []
    for name, slopes in susceptibility(net, x).items():
        parts.append((slopes * ~net.frozen(name)).flatten(2))
    jacobian = torch.cat(parts, 2).flatten(0, 1)
    return jacobian.T @ jacobian / len(x)


def _hessian_by_differences(net: Network, x: Values, y: Values) -> Tensor:
    copy = working_copy(net).double()
    columns = []
    for name, weight in _learning(copy).items():
        if weight.plain is None:
            raise UnsupportedError(
                f"The whole Hessian needs a plain {name}; leave out y, or remove what computes it."
            )
        flat = weight.plain.detach().view(-1)
        bounded = weight.limits[0] >= 0
        typical = flat.abs().mean().item() or 1.0
        for i, value in enumerate(flat.tolist()):
            h = 1e-5 * max(abs(value), 1e-2 * typical)
            # A parameter that cannot be negative gets a one-sided difference near zero.
            low = value if bounded and value < 2 * h else value - h
            high = value + h
            flat[i] = low
            below = _update(copy, x, y, "gradient")
            flat[i] = high
            above = _update(copy, x, y, "gradient")
            flat[i] = value
            column = (above - below) / (high - low)
            frozen = copy.frozen(name).view(-1)[i]
            columns.append(torch.zeros_like(column) if frozen else column)
    hessian = torch.stack(columns)
    return (hessian + hessian.T) / 2
