"""Tuning by pruning (Rocks and others, PNAS 2017), the global method that the paper compares with.

A linear network's matrix is `K = D.T @ diag(k) @ D`, where row `d_e` of `D` gives edge `e`'s drop.
Cutting that edge subtracts `k_e * outer(d_e, d_e)`. By the Sherman-Morrison formula, the state then
moves as if the uncut network bore a load across that edge:

    r_e     = 1 - k_e * d_e @ K^-1 @ d_e
    load_e  = k_e * drop_e / r_e
    change  = load_e * K^-1 @ d_e

So the effect of every possible cut is known without a solve. The redundancy `r_e` is the share of a
load across the edge that the other edges bear. If it is zero, the cut leaves the network floppy.
"""

from typing import NamedTuple

import torch
from scipy.linalg import null_space
from torch import Tensor

from physnet._checks import Values, as_count, as_number, require_memory
from physnet.networks.autograd import solving
from physnet.networks.base import Network
from physnet.networks.linear.state import LinearState
from physnet.networks.readout import readout_of

LEAST_REDUNDANCY = 1e-6
LEAST_GAIN = 1e-12  # Of the loss. A smaller one is rounding.
NULL_SPACE_TOLERANCE = 1e-10


class Pruning(NamedTuple):
    """The `edges` that were cut, in order, and the `loss` before the first cut and after each."""

    edges: Tensor
    loss: Tensor


def prune(
    net: Network, x: Values, y: Values, *, cuts: int | None = None, tolerance: float = 0.0
) -> Pruning:
    """Cut the edge that lowers the squared error most, again and again, until no cut helps.

    It never cuts an edge that is frozen, or whose loss would leave the network floppy. A cut edge
    gets a conductance or stiffness of zero, and is frozen.

    Args:
        net: A `FlowNetwork`, or a `SpringNetwork` with `linear=True`.
        cuts: The most edges to cut.
        tolerance: Stop once the loss is this small.

    Returns:
        The `edges` that were cut, and the `loss` before and after each cut.

    Raises:
        UnsupportedError: If the network is not linear.

    Example:
        Two resistors join the source to the target, and one joins that to the ground.

        >>> graph = physnet.Graph([[0, 1], [0, 1], [1, 2]])
        >>> net = physnet.FlowNetwork(graph, [0], [1], ground=[2], conductance=[1.0, 2.0, 1.0])
        >>> physnet.prune(net, [1.0], [0.5], tolerance=1e-12).edges
        tensor([1])
    """
    x, y = net.checked_rows(x, y)
    weight = next(iter(net.named_weights().values()))
    tolerance = as_number(tolerance, "tolerance")
    most = weight.size if cuts is None else as_count(cuts, "cuts", 0)
    with solving(x.device):
        cutter = _Cutter(net, net.linear_state(x), y, weight.frozen)
        edges: list[int] = []
        losses = [cutter.loss()]
        while len(edges) < most and losses[-1] > tolerance:
            edge = cutter.cut_best()
            if edge is None:
                break
            edges.append(edge)
            losses.append(cutter.loss())
        cut = torch.tensor(edges, dtype=torch.int64, device="cpu")
        weight.assign(weight.values.index_fill(0, cut.to(x.device), 0.0))
    net.freeze(cut, weight.name)
    return Pruning(cut, torch.stack(losses).cpu())


class _Cutter:
    """A linear network's state, which follows each cut by an update of rank one.

    Attributes:
        response: `D @ K^-1`: each edge's drop under a unit load on each unknown. By reciprocity,
            it is also each unknown's move under a unit load across each edge.
        to_targets: From the ports, which are the last unknowns, to the targets.
        self_stresses: Columns of tensions that balance with no help from the sources. An edge that
            is in none of them cannot be cut.
    """

    def __init__(self, net: Network, state: LinearState, y: Tensor, frozen: Tensor) -> None:
        system = state.system
        self.system = system
        self.k = state.k[:, 0].clone()
        self.drops = state.drops.clone()
        self.may_cut = (self.k > 0) & ~frozen
        size = 24 * (system.size + len(self.k)) ** 2
        require_memory(size, "Pruning this network", "Use a smaller one.", y.device)
        identity = torch.eye(system.size, device="cpu").to(y)
        self.response = system.change(state.factor.solve(identity))

        readout = readout_of(net.targets)  # type: ignore[arg-type]
        self.to_targets = y.new_zeros(system.tail, y.shape[1])
        self.to_targets[range(system.tail), readout.owner] = torch.from_numpy(readout.sign).to(y)
        self.error = state.outputs @ self.to_targets - y

        entries = system.drops[:, : system.size].tocoo()
        self.rows = torch.from_numpy(entries.row).to(y.device, torch.int64)
        self.columns = torch.from_numpy(entries.col).to(y.device, torch.int64)
        self.slopes = torch.from_numpy(entries.data).to(y.device)

        conducts = self.k > 0
        equilibrium = system.drops[conducts.cpu().numpy()].T.toarray()
        stresses = torch.from_numpy(null_space(equilibrium, NULL_SPACE_TOLERANCE)).to(y.device)
        self.self_stresses = stresses.new_zeros(len(self.k), stresses.shape[1])
        self.self_stresses[conducts] = stresses

    def loss(self) -> Tensor:
        return 0.5 * self.error.square().sum(1).mean()

    def cut_best(self) -> int | None:
        """Cut the edge that lowers the loss most, if any does."""
        products = self.slopes * self.response[self.rows, self.columns]
        compliance = torch.zeros_like(self.k).index_add_(0, self.rows, products)
        redundancy = 1 - self.k * compliance
        loads = self.k[:, None] * self.drops / redundancy[:, None]  # (edges, samples)
        effects = self.response[:, -self.system.tail :] @ self.to_targets  # (edges, targets)

        first_order = effects @ self.error.T
        second_order = 0.5 * loads * effects.square().sum(1, True)
        changes = (loads * (first_order + second_order)).mean(1)
        self_stress = self.self_stresses.square().sum(1)
        redundant = torch.minimum(redundancy, self_stress) > LEAST_REDUNDANCY
        changes = changes.where(self.may_cut & redundant, torch.inf)
        edge = int(changes.argmin())
        if not changes[edge] < -LEAST_GAIN * self.loss():
            return None
        self.error = self.error + loads[edge, :, None] * effects[edge]
        self._remove(edge, loads[edge], redundancy[edge])
        return edge

    def _remove(self, edge: int, load: Tensor, redundancy: Tensor) -> None:
        drops_under_load = self.system.change(self.response[edge, :, None])
        self.drops = self.drops + drops_under_load * load
        self.response += self.k[edge] / redundancy * drops_under_load * self.response[edge]
        # Keep the self-stresses in which this edge has no tension.
        own = self.self_stresses[edge]
        self.self_stresses -= torch.outer(self.self_stresses @ own, own / own.square().sum())
        self.k[edge] = 0.0
        self.may_cut[edge] = False
