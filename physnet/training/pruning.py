"""Tuning by pruning (Rocks and others, PNAS 2017): the global baseline that coupled learning is compared with."""

from typing import Any, NamedTuple

import torch
from scipy.linalg import null_space
from torch import Tensor

from physnet._checks import as_count, as_number, require_memory
from physnet.networks.autograd import solving
from physnet.networks.base import Network
from physnet.networks.readout import readout_of

REDUNDANT = (
    1e-6  # The least share of a load across an edge that the others must bear, for it to be cut.
)


class Pruning(NamedTuple):
    """The `edges` that were cut, in order, and the `loss` before the first cut and after each."""

    edges: Tensor
    loss: Tensor


def prune(
    net: Network, x: Any, y: Any, *, cuts: int | None = None, tolerance: float = 0.0
) -> Pruning:
    """Cut the edge that lowers the squared error most, again and again, but never one that leaves the network floppy.

    It stops when no cut helps. A cut edge gets a conductance or stiffness of zero, and is frozen. Edges that are
    frozen already are never cut. `net` must be a `FlowNetwork`, or a `SpringNetwork` with `linear=True`.

    Args:
        cuts: The most edges to cut.
        tolerance: Stop once the loss is this small.
    """
    x, y = net.checked_rows(x, y)
    weight, tolerance = next(iter(net.named_weights().values())), as_number(tolerance, "tolerance")
    most = weight.size if cuts is None else as_count(cuts, "cuts", 0)
    with solving(x.device):
        state, readout = net.linear_state(x), readout_of(net.targets)  # type: ignore[arg-type]
        system, k, drops = state.system, state.k[:, 0].clone(), state.drops.clone()
        require_memory(
            24 * (system.size + len(k)) ** 2, "Pruning this network", "Use a smaller one.", x.device
        )
        # Each edge's drop under a unit load on each unknown. The last rows of that are each target's under each edge's.
        reach = system.change(state.factor.solve(torch.eye(system.size, device="cpu").to(x)))
        reads = x.new_zeros(system.tail, y.shape[1])
        reads[range(system.tail), readout.owner] = torch.from_numpy(readout.sign).to(x)
        rows, cols, slopes = (torch.from_numpy(v).to(x.device) for v in _entries(system))
        miss, open_to_cuts, edges = state.outputs @ reads - y, (k > 0) & ~weight.frozen, list[int]()
        losses, stresses = [0.5 * miss.square().sum(1).mean()], _self_stresses(system, k > 0)
        while len(edges) < most and losses[-1] > tolerance:
            spare = 1 - k * torch.zeros_like(k).index_add_(0, rows, slopes * reach[rows, cols])
            loads, effects = k[:, None] * drops / spare[:, None], reach[:, -system.tail :] @ reads
            gains = (loads * (effects @ miss.T + 0.5 * loads * effects.square().sum(1, True))).mean(
                1
            )
            redundant = torch.minimum(spare, stresses.square().sum(1)) > REDUNDANT
            gains = gains.where(open_to_cuts & redundant, torch.inf)
            if not gains[edge := int(gains.argmin())] < -1e-12 * losses[-1]:
                break
            # Without the edge, the rest bears its load. That changes the inverse by a matrix of rank one.
            echo = system.change(reach[edge, :, None])
            miss, drops = miss + loads[edge, :, None] * effects[edge], drops + echo * loads[edge]
            reach += k[edge] / spare[edge] * echo * reach[edge]
            stresses -= torch.outer(
                stresses @ stresses[edge], stresses[edge] / stresses[edge].square().sum()
            )
            k[edge], open_to_cuts[edge] = 0.0, False
            edges.append(edge)
            losses.append(0.5 * miss.square().sum(1).mean())
        cut = torch.tensor(edges, dtype=torch.int64, device="cpu")
        weight.assign(weight.values.index_fill(0, cut.to(x.device), 0.0))
    net.freeze(cut, weight.name)
    return Pruning(cut, torch.stack(losses).cpu())


def _self_stresses(system: Any, live: Tensor) -> Tensor:
    """Columns of tensions that balance with no help from the sources. An edge that is in none cannot be spared."""
    found = torch.from_numpy(null_space(system.drops[live.cpu().numpy()].T.toarray(), 1e-10)).to(
        live.device
    )
    return found.new_zeros(len(live), found.shape[1]).index_put_((live,), found)


def _entries(system: Any) -> tuple[Any, ...]:
    entries = system.drops[:, : system.size].tocoo()
    return entries.row.astype("int64"), entries.col.astype("int64"), entries.data
