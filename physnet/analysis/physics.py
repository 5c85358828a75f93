"""Measurements in the space of pressures and positions."""

from typing import Any

import torch
from torch import Tensor

from physnet._checks import as_count
from physnet.errors import SolveError, UnsupportedError
from physnet.networks.autograd import solving
from physnet.networks.base import Network

ZERO_MODE = 1e-11  # Of the stiffest mode.


def response_matrix(net: Network) -> Tensor:
    """`A`, `(targets, sources)`, such that `net(x)` is `A @ x`."""
    if not net.is_linear:
        raise UnsupportedError(
            f"Only a linear network, such as a FlowNetwork, has a response matrix; this {type(net).__name__} is not."
        )
    return net.solve(torch.eye(net.num_sources, device=net.first_weight.device)).outputs.T


def power(net: Network, x: Any) -> Tensor:
    """What the network minimises, for each sample: `0.5 * sum(k * drop**2)` in pipes, the energy in springs."""
    return net.solve(x).energy


def out_of_range(net: Network, x: Any, y: Any) -> Tensor:
    """Which desired values, `(..., targets)`, no conductances could give.

    No pressure can leave the range that the sources span. A task inside that range may still be infeasible.
    """
    return net.out_of_range(*net.checked_examples(x, y))


def _curvature(net: Network, x: Any) -> tuple[Tensor, Tensor]:
    x = net.checked_sample([0.0] * net.num_sources if x is None else x, "a Hessian")
    with solving(x.device):
        return net.energy_hessian(x)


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
    allowed = basis[int((singular > 1e-10 * singular[:1]).sum()) :]
    reduced = allowed @ hessian @ allowed.T
    if torch.allclose(hessian, hessian.T, rtol=1e-9, atol=1e-14 * hessian.abs().max().item()):
        values, vectors = torch.linalg.eigh(reduced)
    else:  # A circuit of transistors. The real parts are its rates of decay.
        values, vectors = (part.real for part in torch.linalg.eig(reduced))
        values, order = values.sort()
        vectors = vectors[:, order]
    count = None if count is None else as_count(count, "count")
    return values[:count], vectors[:, :count].T @ allowed


def relaxation_time(net: Network, x: Any = None) -> float:
    """The slowest time of overdamped relaxation at unit drag. Modes of no stiffness never relax, and are left out."""
    values = soft_modes(net, x)[0]
    if not len(values) or values[-1] <= 0:
        raise SolveError("Nothing in this network relaxes: every mode is held or floppy.")
    return 1 / values[values > ZERO_MODE * values[-1]][0].item()
