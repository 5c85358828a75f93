"""A periodic spring network as a material."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from physnet._checks import require_choice
from physnet.errors import InputError, SolveError, UnsupportedError
from physnet.networks.base import Network
from physnet.networks.spring import SpringNetwork
from physnet.solvers.linear.base import with_int32_indices
from physnet.terminals import BoxStrain

FLAT = 1e-11  # Of the stiffest spring. It lets floppy modes and slides be solved for.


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
    """The stiffness of the box against small strains, with the nodes relaxed. Terminals play no part.

    Springs that are not at their rest lengths first relax in the graph's own box, and their tension counts.
    """
    if not isinstance(net, SpringNetwork):
        raise UnsupportedError(
            f"Elastic moduli are those of a SpringNetwork, not of a {type(net).__name__}."
        )
    if net.graph.box is None:
        raise InputError("Elastic moduli need a periodic graph, but this one has no box.")
    (spans, k, tension), graph = _at_rest(net), net.graph
    dim, length = spans.shape[1], np.linalg.norm(spans, axis=1)
    along = np.einsum("ea,eb->eab", spans, spans) / length[:, None, None] ** 2
    blocks = k[:, None, None] * along + (tension / length)[:, None, None] * (np.eye(dim) - along)
    springs = sp.bsr_array((blocks, np.arange(len(k)), np.arange(len(k) + 1)))
    nodes = sp.eye_array(graph.num_nodes, format="csr")[
        :, np.setdiff1d(range(graph.num_nodes), net.pinned)
    ]
    across = sp.kron(
        nodes[graph.edges[:, 1].numpy()] - nodes[graph.edges[:, 0].numpy()], sp.eye_array(dim)
    )

    axes, shears = np.eye(dim), list(itertools.combinations(range(dim), 2))[::-1]
    strains = [
        (np.outer(axes[a], axes[b]) + np.outer(axes[b], axes[a])) / 2
        for a, b in [*zip(range(dim), range(dim)), *shears]
    ]
    change = np.stack([(spans @ strain).ravel() for strain in strains], 1)
    hessian = across.T @ springs @ across + FLAT * k.max() * sp.eye_array(across.shape[1])
    factor = splu(with_int32_indices(hessian.tocsc()), "MMD_AT_PLUS_A")
    for _ in range(3):  # The later passes undo `FLAT`.
        change -= across @ factor.solve(across.T @ (springs @ change))
    tensor = change.T @ (springs @ change) / graph.box.prod().item()  # type: ignore[union-attr]
    bulk = tensor[:dim, :dim].mean()
    deviatoric = np.trace(tensor[:dim, :dim]) + 2 * np.trace(tensor[dim:, dim:]) - dim * bulk
    return Moduli(torch.from_numpy(tensor), float(bulk), float(deviatoric / (dim * (dim + 1) - 2)))


def poisson_ratio(net: Network, axis: int = 0) -> float:
    """How far the box's other sides shrink, on average, for each unit by which the side `axis` is stretched.

    The box stays rectangular, as under `terminals.BoxStrain`.
    """
    tensor, dim = elastic_moduli(net).tensor, net.graph.vectors().shape[1]
    require_choice(axis, "axis", range(dim))
    others = [other for other in range(dim) if other != axis]
    affine = (
        net.first_weight.detach().cpu() * net.graph.vectors().square().sum(1)
    ).sum() / net.graph.box.prod()  # type: ignore[union-attr]
    if torch.linalg.eigvalsh(tensor[others][:, others])[0] <= 1e-12 * affine:
        raise SolveError(
            "The network is floppy, so nothing fixes how its other sides move. Brace it."
        )
    return torch.linalg.solve(tensor[others][:, others], tensor[others, axis]).mean().item()


def _at_rest(net: SpringNetwork) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each spring's vector, stiffness and tension."""
    weights = {name: v.cpu().double() for name, v in net.weight_values().items()}
    spans = net.graph.vectors()
    slack = spans.norm(dim=1) - weights["rest_length"]
    if (
        net.linear
        or (slack.abs() <= torch.finfo(net.first_weight.dtype).eps * weights["rest_length"]).all()
    ):
        return spans.numpy(), weights["stiffness"].numpy(), np.zeros(len(spans))
    # A network needs a target. This one reads a spring, which changes nothing.
    k, rest = weights["stiffness"], weights["rest_length"]
    task = [BoxStrain(0)], net.graph.edges[k.argmax()][None]
    state = SpringNetwork(net.graph, *task, pinned=net.pinned, stiffness=k, rest_length=rest).solve(
        [0.0]
    )
    moves = state.displacement[net.graph.edges]
    return (
        (spans + moves[:, 1] - moves[:, 0]).numpy(),
        weights["stiffness"].numpy(),
        state.tension.numpy(),
    )
