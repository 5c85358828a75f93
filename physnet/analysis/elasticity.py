"""A periodic spring network as a material: its elastic moduli, in linear response.

A spring along the unit vector `n`, with stiffness `k`, tension `t` and length `l`, resists a small
change of its vector with the matrix

    K = k * n n' + (t / l) * (I - n n').

A strain of the box changes the springs' vectors affinely, by `a`. The nodes then move by the `u`
that minimises the energy, and `D` takes those moves to changes of the vectors:

    (D' K D) u = -D' K a,        C = (a + D u)' K (a + D u) / volume.

With a column of `a` for each independent strain, `C` is the stiffness tensor.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from physnet._checks import require_choice
from physnet.errors import InputError, SolveError, UnsupportedError
from physnet.graphs.names import NodeNumber
from physnet.networks.base import Network
from physnet.networks.spring import SpringNetwork
from physnet.solvers.linear.base import with_int32_indices
from physnet.terminals import BoxStrain

REGULARISATION = 1e-11  # Of the stiffest spring. It lets floppy modes and slides be solved for.


class Moduli(NamedTuple):
    """Energies per area, or per volume.

    Attributes:
        tensor: In Voigt's notation, with engineering shears: xx, yy, xy; or xx, yy, zz, yz, xz, xy.
        bulk, shear: Their averages over all directions of strain.
    """

    tensor: Tensor
    bulk: float
    shear: float


def elastic_moduli(net: Network) -> Moduli:
    """The stiffness of the box against small strains, with the nodes relaxed. Terminals play no
    part.

    Springs that are not at their rest lengths first relax in the graph's own box, and their tension
    counts.

    Raises:
        UnsupportedError: If `net` is not a `SpringNetwork`.
        InputError: If its graph has no box.

    Example:
        >>> from physnet.terminals import BoxStrain
        >>> graph = physnet.graphs.lattice(4, kind="triangular", periodic=True)
        >>> net = physnet.SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)])
        >>> moduli = physnet.analysis.elastic_moduli(net)
        >>> round(moduli.bulk, 3), round(moduli.shear, 3)  # sqrt(3) / 2 and sqrt(3) / 4.
        (0.866, 0.433)
    """
    net, volume = _periodic_springs(net)
    (spans, k, tension) = _at_rest(net)
    graph = net.graph
    dim = spans.shape[1]
    length = np.linalg.norm(spans, axis=1)
    along = np.einsum("ea,eb->eab", spans, spans) / length[:, None, None] ** 2
    blocks = k[:, None, None] * along + (tension / length)[:, None, None] * (np.eye(dim) - along)
    springs = sp.bsr_array((blocks, np.arange(len(k)), np.arange(len(k) + 1)))
    movable = np.setdiff1d(range(graph.num_nodes), net.pinned)
    nodes = sp.eye_array(graph.num_nodes, format="csr")[:, movable]
    first, second = graph.edges.numpy().T
    across = sp.kron(nodes[second] - nodes[first], sp.eye_array(dim))

    change = np.stack([(spans @ strain).ravel() for strain in _unit_strains(dim)], 1)
    hessian = across.T @ springs @ across + REGULARISATION * k.max() * sp.eye_array(across.shape[1])
    factor = splu(with_int32_indices(hessian.tocsc()), "MMD_AT_PLUS_A")
    for _ in range(3):  # Iterative refinement undoes `REGULARISATION`.
        change -= across @ factor.solve(across.T @ (springs @ change))
    tensor = change.T @ (springs @ change) / volume
    bulk = tensor[:dim, :dim].mean()
    deviatoric = np.trace(tensor[:dim, :dim]) + 2 * np.trace(tensor[dim:, dim:]) - dim * bulk
    return Moduli(torch.from_numpy(tensor), float(bulk), float(deviatoric / (dim * (dim + 1) - 2)))


def poisson_ratio(net: Network, axis: int = 0) -> float:
    """How far the box's other sides shrink, on average, for each unit by which the side `axis` is
    stretched.

    The box stays rectangular, as under `terminals.BoxStrain`.

    Raises:
        SolveError: If the network is floppy.

    Example:
        >>> from physnet.terminals import BoxStrain
        >>> graph = physnet.graphs.lattice(4, kind="triangular", periodic=True)
        >>> net = physnet.SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)])
        >>> round(physnet.analysis.poisson_ratio(net), 3)
        0.333
    """
    tensor = elastic_moduli(net).tensor
    dim = net.graph.vectors().shape[1]
    require_choice(axis, "axis", range(dim))
    others = [other for other in range(dim) if other != axis]
    _, volume = _periodic_springs(net)
    # This is the scale of the moduli if the nodes could not relax.
    affine = (net.first_weight.detach().cpu() * net.graph.vectors().square().sum(1)).sum() / volume
    if torch.linalg.eigvalsh(tensor[others][:, others])[0] <= 1e-12 * affine:
        raise SolveError(
            "The network is floppy, so nothing fixes how its other sides move. Brace it."
        )
    return torch.linalg.solve(tensor[others][:, others], tensor[others, axis]).mean().item()


def _at_rest(net: SpringNetwork) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each spring's vector, stiffness and tension, once the nodes have relaxed in the box."""
    weights = net.weight_values()
    k = weights["stiffness"].cpu().double()
    rest = weights["rest_length"].cpu().double()
    spans = net.graph.vectors()
    rounding = torch.finfo(net.first_weight.dtype).eps * rest
    unstressed = ((spans.norm(dim=1) - rest).abs() <= rounding).all()
    if net.linear or unstressed:
        return spans.numpy(), k.numpy(), np.zeros(len(spans))
    # A network needs a target. This one reads a spring, which changes nothing.
    targets = [tuple(map(NodeNumber, net.graph.edges[k.argmax()]))]
    pinned = list(map(NodeNumber, net.pinned))
    relaxing = SpringNetwork(
        net.graph, [BoxStrain(0)], targets, pinned=pinned, stiffness=k, rest_length=rest
    )
    state = relaxing.solve([0.0])
    moves = state.displacement[net.graph.edges]
    relaxed = spans + moves[:, 1] - moves[:, 0]
    return relaxed.numpy(), k.numpy(), state.tension.numpy()


def _periodic_springs(net: Network) -> tuple[SpringNetwork, float]:
    """`net`, once it is known to be springs in a box, and the volume of that box."""
    if not isinstance(net, SpringNetwork):
        raise UnsupportedError(
            f"Elastic moduli are those of a SpringNetwork, not of a {type(net).__name__}."
        )
    if net.graph.box is None:
        raise InputError("Elastic moduli need a periodic graph, but this one has no box.")
    return net, net.graph.box.prod().item()


def _unit_strains(dim: int) -> list[np.ndarray]:
    """The strain tensors of Voigt's notation, in its order."""
    axes = np.eye(dim)
    stretches = [(a, a) for a in range(dim)]
    shears = list(itertools.combinations(range(dim), 2))[::-1]
    return [
        (np.outer(axes[a], axes[b]) + np.outer(axes[b], axes[a])) / 2 for a, b in stretches + shears
    ]
