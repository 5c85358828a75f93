"""Measurements in the space of pressures and positions."""

from typing import Any

import torch
from torch import Tensor

from physnet._checks import as_count, require_memory
from physnet.errors import InputError, SolveError, UnsupportedError
from physnet.networks.base import Network, solving
from physnet.networks.flow import FlowNetwork
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState
from physnet.networks.terminals import ends
from physnet.solvers.newton import FLAT, Goal

ZERO_MODE = 1e-11  # Of the stiffest mode.


def _require_flow(net: Network, what: str) -> None:
    if not isinstance(net, FlowNetwork):
        raise UnsupportedError(f"{what} is defined for a FlowNetwork, which is linear, not for a {type(net).__name__}.")


def response_matrix(net: FlowNetwork) -> Tensor:
    """`A`, `(targets, sources)`, such that `net(x)` is `A @ x`."""
    _require_flow(net, "The response matrix")
    return net.solve(torch.eye(net.num_sources, device=net._first.device)).outputs.T


def power(net: Network, x: Any) -> Tensor:
    """What the network minimises, for each sample: `0.5 * sum(k * drop**2)` in pipes, the energy in springs."""
    return net.solve(x).energy


def out_of_range(net: FlowNetwork, x: Any, y: Any) -> Tensor:
    """Which desired values, `(..., targets)`, no conductances could give.

    No pressure can leave the range that the sources span. A task inside that range may still be infeasible.
    """
    _require_flow(net, "The range of the sources")
    x, y = net._examples(x, y)
    paired, across = (
        torch.tensor([isinstance(t, tuple) for t in role], device=x.device) for role in (net.sources, net.targets)
    )
    held = x[..., ~paired]
    if net.ground or not held.shape[-1]:
        held = torch.nn.functional.pad(held, (0, 1))
    lift = x[..., paired].abs().sum(-1, keepdim=True)
    low, high = held.aminmax(dim=-1, keepdim=True)
    return torch.where(across, y.abs() > high - low + lift, (y < low - lift) | (y > high + lift))


def _curvature(net: Network, x: Any) -> tuple[Tensor, Tensor]:
    """The Hessian, and a row for each direction in which sources, grounds and pins forbid motion."""
    if not isinstance(net, FlowNetwork | NonlinearNetwork):
        raise UnsupportedError(
            f"A {type(net).__name__} has no smooth energy on a graph, so it has no physical Hessian."
        )
    device = net._first.device
    size = net.graph.num_nodes if isinstance(net, FlowNetwork) else net._layout().size
    require_memory(48 * size**2, f"A dense Hessian of {size:,} unknowns", "Use a smaller network.", device)
    hessian = torch.zeros(size, size, dtype=torch.float64, device=device)
    if isinstance(net, FlowNetwork):
        (i, j), k = net.graph.edges.to(device).T, net.conductance.detach().double()
        hessian.index_put_(
            (torch.cat([i, j, i, j]), torch.cat([i, j, j, i])), torch.cat([k, k, -k, -k]), accumulate=True
        )
        held = hessian.new_zeros(len(net.sources) + len(net.ground), size)
        for row, terminal in zip(held, (*net.sources, *net.ground)):
            for node, sign in zip(ends(terminal), (1, -1)):
                row[node] = sign
        return hessian, held

    x = net._checked([0.0] * net.num_sources if x is None else x, "x", net.num_sources, "source")
    if x.numel() != net.num_sources:
        raise InputError(f"x has shape {tuple(x.shape)}, but a Hessian belongs to one sample; pass x[0].")
    with solving(device):
        state = net._settle(x.detach().reshape(1, -1))
        assert isinstance(state, NonlinearState)
        landscape, point = state.landscape, state.points[0]
        # With nothing marked as held, the matrix has no constraint springs, but keeps the constraints' tension.
        values, stiffness = landscape.hessian(point, Goal(point.readings[:0], point.multipliers))
        rows, cols, slots = map(landscape.solver.tensor, landscape.solver.pattern.mirrored())
        hessian[rows, cols] = values[slots]
        hessian.diagonal().sub_(FLAT * stiffness)
        pins = torch.nn.functional.one_hot((landscape.layout.free[:, 0] == 0).nonzero()[:, 0], size)
        return hessian, torch.cat([landscape.jacobian(point)[: net.num_sources], pins])


def physical_hessian(net: Network, x: Any = None) -> Tensor:
    """The energy's dense Hessian at the free state for one sample `x` (by default, zero).

    For pipes it is the Laplacian. For springs, rows run node by node, then axis by axis; it includes
    the tension in the sources, and pinned nodes' rows are zero.
    """
    return _curvature(net, x)[0]


def soft_modes(net: Network, x: Any = None, *, count: int | None = None) -> tuple[Tensor, Tensor]:
    """The `count` smallest eigenvalues of the physical Hessian with the sources held, and their modes as rows."""
    hessian, held = _curvature(net, x)
    _, singular, basis = torch.linalg.svd(held)
    allowed = basis[int((singular > 1e-10 * singular[0]).sum()) :]
    values, vectors = torch.linalg.eigh(allowed @ hessian @ allowed.T)
    count = None if count is None else as_count(count, "count")
    return values[:count], vectors[:, :count].T @ allowed


def relaxation_time(net: Network, x: Any = None) -> float:
    """The slowest time of overdamped relaxation at unit drag. Modes of no stiffness never relax, and are left out."""
    values = soft_modes(net, x)[0]
    if not len(values) or values[-1] <= 0:
        raise SolveError("Nothing in this network relaxes: every mode is held or floppy.")
    return 1 / values[values > ZERO_MODE * values[-1]][0].item()
