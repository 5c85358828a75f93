"""Measurements in the space of pressures and positions."""

import copy
from typing import Any

import torch
from torch import Tensor

from physnet._checks import as_count
from physnet.errors import InputError, SolveError, UnsupportedError
from physnet.networks.autograd import solving
from physnet.networks.base import Network
from physnet.networks.state import Equilibrium
from physnet.networks.warm import WarmStarts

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


def sweep(net: Network, path: Any) -> Equilibrium:
    """What `net.solve(path)` gives for `(steps, sources)`, but with each state carried over from the one before.

    So a network with several minima shows its hysteresis. The first state starts cold.
    """
    path, states, last = net.checked_inputs(path).detach(), [], None
    if path.dim() != 2 or not len(path):
        raise InputError(
            f"path has shape {tuple(path.shape)}, but it must be (steps, sources), with a step or more."
        )
    twin = copy.copy(net)
    vars(twin)["warm_start"] = True
    with solving(path.device):
        for step, x in enumerate(path.double().split(1)):
            starts = WarmStarts()
            if last is not None:
                starts.remember(x, last)
            try:
                free = twin.settle(x, starts)
            except SolveError as error:
                raise SolveError(f"At step {step} of the path: {error}") from None
            last = free.unknowns
            states.append(vars(report := free.equilibrium()))

    def joined(parts: Any) -> Any:
        return (
            torch.cat(parts)
            if isinstance(parts[0], Tensor)
            else parts[0] and tuple(map(joined, zip(*parts)))
        )

    whole = type(report)(**{name: joined([state[name] for state in states]) for name in states[0]})
    return whole.reshaped(path.shape[:1], net.first_weight.dtype)


def out_of_range(net: Network, x: Any, y: Any) -> Tensor:
    """Which desired values, `(..., targets)`, no conductances could give.

    No pressure can leave the range that the sources span. A task inside that range may still be infeasible.
    """
    return net.out_of_range(*net.checked_examples(x, y))


def _curvature(net: Network, x: Any) -> tuple[Tensor, Tensor]:
    if not hasattr(net, "graph"):
        raise UnsupportedError(
            f"A {type(net).__name__} has no smooth energy on a graph, so it has no physical Hessian."
        )
    x = net.checked_sample([0.0] * net.num_sources if x is None else x, "a Hessian")
    with solving(x.device):
        found = net.linearised(x[None], ())
    return found.hessian[0], found.held[0]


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
    if _is_symmetric(hessian):
        values, vectors = torch.linalg.eigh(reduced)
    else:  # A circuit of transistors. The real parts are its rates of decay.
        values, vectors = (part.real for part in torch.linalg.eig(reduced))
        values, order = values.sort()
        vectors = vectors[:, order]
    count = None if count is None else as_count(count, "count")
    return values[:count], vectors[:, :count].T @ allowed


def relaxation_time(net: Network, x: Any = None) -> float:
    """The slowest time of overdamped relaxation at unit drag. Modes of no stiffness never relax, and are left out."""
    hessian, held = _curvature(net, x)
    symmetric = _is_symmetric(hessian)
    scale = hessian.abs().max()
    undo = torch.linalg.pinv(held, rtol=1e-10)
    hessian = hessian - hessian @ undo @ held
    hessian -= undo @ (held @ hessian)
    values = (
        torch.linalg.eigvalsh(hessian)
        if symmetric
        else torch.linalg.eigvals(hessian).real.sort().values
    )
    if not len(values) or values[-1] <= ZERO_MODE * scale:
        raise SolveError("Nothing in this network relaxes: every mode is held or floppy.")
    return 1 / values[values > ZERO_MODE * values[-1]][0].item()


def _is_symmetric(matrix: Tensor) -> bool:
    return torch.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-14 * matrix.abs().max().item())
