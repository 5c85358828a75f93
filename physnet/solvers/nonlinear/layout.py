"""An energy as a sum of local terms, and where each term's numbers go."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from physnet.kernels.lanes import Ints
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.choose import make_solver


class Terms(NamedTuple):
    """Many copies of one function, each on its own group of nodes.

    Attributes:
        function: Takes the groups' unknowns, `(groups, nodes, dim)`, then the parameters in order, each `(groups,)`.
            Returns a number for each group.
        nodes: `(groups, nodes)`.
        label: What to call the function if it is a user's. Those are traced anew for every solve.
        drop: A function of the same arguments, for rules that read a drop or an extension.
        content: Likewise, what rules read the slopes of, if `function` is a current and not an energy.
    """

    function: Callable[..., Tensor]
    nodes: Tensor
    parameters: tuple[str, ...] = ()
    label: str | None = None
    drop: Callable[..., Tensor] | None = None
    content: Callable[..., Tensor] | None = None

    def unknowns(self, dim: int) -> Ints:
        """`(groups, nodes * dim)`, where they are numbered node by node, and then axis by axis."""
        return (self.nodes.numpy()[:, :, None] * dim + np.arange(dim)).reshape(len(self.nodes), -1)


class Layout:
    """Which unknowns each term touches, and where its Hessian goes.

    Args:
        terms: The energies.
        gauges: What the terminals read: the sources, then the targets.
        pinned: `(nodes, dim)`: the unknowns that stay at zero.
        strain: For each gauge, the strain in a unit of its reading, or zero if it need not be ramped.
        length: A typical distance between positions, or 0 for scalars.

    Attributes:
        unknowns: For each of the terms and then the gauges, `(groups, nodes * dim)`. A pinned unknown is `size`,
            a spare that stays at zero.
        slots: Likewise `(groups, nodes * dim, nodes * dim)`: each second derivative's entry in the lower triangle,
            or the spare, `entries`.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        gauges: Terms,
        *,
        pinned: NDArray[np.bool_],
        sources: int,
        strain: Tensor,
        length: float,
        solver: str,
        device: torch.device,
    ) -> None:
        self.terms, self.gauges, self.sources, self.strain, self.length = terms, gauges, sources, strain, length
        self.dim, self.size, self.free = pinned.shape[1], pinned.size, ~pinned.ravel()
        self.unknowns = [self.unknowns_of(each) for each in (*terms, gauges)]
        pattern, self.slots = self._collect()
        self.entries, self.diagonal = len(pattern.rows), np.flatnonzero(pattern.rows == pattern.cols)
        self.solver = make_solver(solver, pattern, device, direct=True)
        self.disturbance = np.random.default_rng(0).standard_normal(self.size) * self.free

    def unknowns_of(self, terms: Terms) -> Ints:
        unknowns = terms.unknowns(self.dim)
        return np.where(self.free[unknowns], unknowns, self.size)

    def _collect(self) -> tuple[Pattern, list[Ints]]:
        pairs = [np.broadcast_arrays(index[:, :, None], index[:, None, :]) for index in self.unknowns]
        rows, cols = (np.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1))
        kept = (rows >= cols) & (rows < self.size)
        pattern, found = Pattern.collect(self.size, rows[kept], cols[kept])
        slots = np.full(len(rows), len(pattern.rows), np.int64)
        slots[kept] = found
        parts = np.split(slots, np.cumsum([pair[0].size for pair in pairs])[:-1])
        return pattern, [part.reshape(pair[0].shape) for part, pair in zip(parts, pairs)]

    def restraint(self, local: Tensor, load: Tensor, spring: Tensor) -> Tensor:
        """The energy of each gauge's load, and of a spring that holds it where it is."""
        reading = self.gauges.function(local)
        return load * reading + 0.5 * spring * (reading - reading.detach()) ** 2
