"""A batch of steady states to first order, as dense matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from physnet._checks import require_memory


class Linearised(NamedTuple):
    """The slopes of the imbalances of `n` unknowns.

    An imbalance is the energy's gradient, or the current that leaves a node.

    Attributes:
        hessian: `(batch, n, n)`: its slope by the unknowns.
        held: `(batch or 1, rows, n)`: the directions in which they cannot move.
        forces: By parameter, `(batch, n, edges)`: its slope by that.
        to_nodes: From the unknowns to what `solve` reports as `nodes`, flattened, if they differ.
    """

    hessian: Tensor
    held: Tensor
    forces: dict[str, Tensor]
    to_nodes: Tensor | None = None

    def sensitivity(self) -> Tensor:
        """`(batch, nodes, parameters)`: how each node moves with each edge of `forces`.

        With `Q` the projector onto the directions that are not held, that is
        `-pinv(Q @ hessian @ Q) @ Q @ forces`. So floppy modes do not move.
        """
        held = torch.nn.functional.normalize(self.held, dim=2, eps=1e-300)
        free = torch.eye(held.shape[2], dtype=held.dtype, device=held.device)
        free = free - torch.linalg.pinv(held, rtol=1e-10) @ held
        forces = torch.cat(list(self.forces.values()), 2)
        moves = -torch.linalg.pinv(free @ self.hessian @ free, rtol=1e-13) @ (free @ forces)
        return moves if self.to_nodes is None else self.to_nodes @ moves


def require_room(batch: int, size: int, edges: int, device: torch.device) -> None:
    what = f"A dense Hessian of {size:,} unknowns"
    if batch > 1:
        what += f" for each of {batch:,} samples"
    remedy = "Use a smaller network, or fewer samples."
    require_memory(48 * batch * size * (size + edges), what, remedy, device)


def outflows(pairs: Tensor, currents: Tensor, nodes: int) -> Tensor:
    """`(batch, nodes, edges)`: what `currents`, `(batch, edges)`, take out of each node."""
    ends = torch.nn.functional.one_hot(pairs.to(currents.device), nodes)
    return (ends[:, 0] - ends[:, 1]).T * currents[:, None]


def conductance_matrix(pairs: Tensor, by_first: Tensor, by_second: Tensor, nodes: int) -> Tensor:
    """`(batch, nodes, nodes)`, from the slopes of each edge's current by its ends' voltages."""
    i, j = pairs.to(by_first.device).T
    places = torch.cat([i * nodes + i, i * nodes + j, j * nodes + i, j * nodes + j])
    slopes = torch.cat([by_first, by_second, -by_first, -by_second], 1)
    matrices = slopes.new_zeros(len(slopes), nodes * nodes)
    return matrices.index_add_(1, places, slopes).view(-1, nodes, nodes)
