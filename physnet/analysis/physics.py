"""Measurements in the space of pressures and positions.

The physical Hessian `H` is the second derivative of the energy in the nodes' values `u`. Under
overdamped motion at unit drag, a small disturbance obeys `du/dt = -H u`, within the directions
that the sources leave free. Each mode there decays at the rate of its eigenvalue.
"""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import Values, as_count
from physnet.errors import InputError, SolveError, UnsupportedError
from physnet.networks.autograd import solving
from physnet.networks.base import Network
from physnet.networks.state import Equilibrium
from physnet.networks.warm import WarmStarts

ZERO_MODE = 1e-11  # Of the stiffest mode.


def response_matrix(net: Network) -> Tensor:
    """`A`, `(targets, sources)`, such that `net(x)` is `A @ x`.

    Raises:
        UnsupportedError: If the network is not linear.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> physnet.analysis.response_matrix(net).round(decimals=4).tolist()
        [[0.75, 0.25]]
    """
    if not net.is_linear:
        raise UnsupportedError(
            f"Only a linear network, such as a FlowNetwork, has a response matrix; "
            f"this {type(net).__name__} is not."
        )
    return net.solve(torch.eye(net.num_sources, device=net.first_weight.device)).outputs.T


def power(net: Network, x: Values) -> Tensor:
    """What the network minimises, for each sample: `0.5 * sum(k * drop**2)` in pipes, the energy in
    springs.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> round(physnet.analysis.power(net, [1.0, 0.0]).item(), 4)
        0.375
    """
    return net.solve(x).energy


def sweep(net: Network, path: Values) -> Equilibrium:
    """What `net.solve(path)` gives for `(steps, sources)`, but with each state carried over from
    the one before.

    So a network with several minima shows its hysteresis. The first state starts cold.

    Raises:
        SolveError: If a step has no equilibrium. The message names the step.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> states = physnet.analysis.sweep(net, [[1.0, 0.0], [2.0, 0.0]])
        >>> states.outputs.round(decimals=4).tolist()
        [[0.75], [1.5]]
    """
    path = net.checked_inputs(path).detach()
    states = []
    last = None
    if path.dim() != 2 or not len(path):
        raise InputError(
            f"path has shape {tuple(path.shape)}, but it must be (steps, sources), "
            f"with a step or more."
        )
    warm = copy.copy(net)
    vars(warm)["warm_start"] = True
    with solving(path.device):
        for step, x in enumerate(path.double().split(1)):
            starts = WarmStarts()
            if last is not None:
                starts.remember(x, last)
            try:
                free = warm.settle(x, starts)
            except SolveError as error:
                raise SolveError(f"At step {step} of the path: {error}") from None
            last = free.unknowns
            report = free.equilibrium()
            states.append(vars(report))
    whole = type(report)(**{name: _joined([state[name] for state in states]) for name in states[0]})
    return net.shaped_report(whole, path.shape[:1])


def _joined(parts: Sequence[Any]) -> Any:
    """One field of several states as one batch. It is a tensor, a tuple of them, or `None`."""
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts))
    if not parts[0]:
        return parts[0]
    return tuple(_joined(each) for each in zip(*parts))


def out_of_range(net: Network, x: Values, y: Values) -> Tensor:
    """Which desired values, `(..., targets)`, no conductances could give.

    No pressure can leave the range that the sources span. A task inside that range may still be
    infeasible.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> physnet.analysis.out_of_range(net, [1.0, 0.0], [1.5]).tolist()
        [True]
    """
    return net.out_of_range(*net.checked_examples(x, y))


def _curvature(net: Network, x: Values | None) -> tuple[Tensor, Tensor]:
    if not hasattr(net, "graph"):
        raise UnsupportedError(
            f"A {type(net).__name__} has no smooth energy on a graph, "
            f"so it has no physical Hessian."
        )
    x = net.checked_sample([0.0] * net.num_sources if x is None else x, "a Hessian")
    with solving(x.device):
        found = net.linearised(x[None], ())
    return found.hessian[0], found.held[0]


def physical_hessian(net: Network, x: Values | None = None) -> Tensor:
    """The energy's dense Hessian at the free state for one sample `x` (by default, zero).

    For pipes it is the Laplacian. For springs, rows run node by node, then axis by axis; it
    includes the tension in the sources, and pinned nodes' rows are zero.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> physnet.analysis.physical_hessian(net).tolist()
        [[3.0, -3.0, 0.0], [-3.0, 4.0, -1.0], [0.0, -1.0, 1.0]]
    """
    return _curvature(net, x)[0]


def soft_modes(
    net: Network, x: Values | None = None, *, count: int | None = None
) -> tuple[Tensor, Tensor]:
    """The `count` smallest eigenvalues of the physical Hessian with the sources held, and their
    modes as rows.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> values, modes = physnet.analysis.soft_modes(net)
        >>> values.round(decimals=4).tolist(), modes.abs().round(decimals=4).tolist()
        ([4.0], [[0.0, 1.0, 0.0]])
    """
    hessian, held = _curvature(net, x)
    _, singular, basis = torch.linalg.svd(held)
    rank = int((singular > 1e-10 * singular[:1]).sum())
    allowed = basis[rank:]  # The directions that no source holds.
    reduced = allowed @ hessian @ allowed.T
    if _is_symmetric(hessian):
        values, vectors = torch.linalg.eigh(reduced)
    else:  # A circuit of transistors. The real parts are its rates of decay.
        values, vectors = (part.real for part in torch.linalg.eig(reduced))
        values, order = values.sort()
        vectors = vectors[:, order]
    count = None if count is None else as_count(count, "count")
    return values[:count], vectors[:, :count].T @ allowed


def relaxation_time(net: Network, x: Values | None = None) -> float:
    """The slowest time of overdamped relaxation at unit drag. Modes of no stiffness never relax,
    and are left out.

    Raises:
        SolveError: If every mode is held or floppy.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, [0, 2], [1], conductance=[3.0, 1.0])
        >>> round(physnet.analysis.relaxation_time(net), 4)
        0.25
    """
    hessian, held = _curvature(net, x)
    symmetric = _is_symmetric(hessian)
    scale = hessian.abs().max()
    # Project the held directions out, on both sides.
    undo = torch.linalg.pinv(held, rtol=1e-10)
    hessian = hessian - hessian @ undo @ held
    hessian -= undo @ (held @ hessian)
    if symmetric:
        values = torch.linalg.eigvalsh(hessian)
    else:
        values = torch.linalg.eigvals(hessian).real.sort().values
    if not len(values) or values[-1] <= ZERO_MODE * scale:
        raise SolveError("Nothing in this network relaxes: every mode is held or floppy.")
    return 1 / values[values > ZERO_MODE * values[-1]][0].item()


def _is_symmetric(matrix: Tensor) -> bool:
    return torch.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-14 * matrix.abs().max().item())
