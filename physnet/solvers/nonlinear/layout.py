"""Which unknowns each term of an energy touches, and where its derivatives go."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from physnet.kernels.lanes import Ints
from physnet.kernels.notice import MINIMISER, compiling
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.choose import make_solver


class Layout:
    """The sparsity of an energy's Hessian, with a linear solver for it.

    Vectors have one more unknown, the spare, which stays at zero. Pinned unknowns all stand for it.
    Likewise, the entries of a Hessian that are not kept all go to one spare entry.

    Args:
        terms: The energies.
        terminals: What the terminals read: the sources, then the targets.
        pinned: `(nodes, dim)`: the unknowns that stay at zero.
        sources: The number of sources.
        strain: For each terminal, the strain in a unit of its reading, or 0 if it needs no ramp.
        length: A typical distance between positions, or 0 for scalars.

    Attributes:
        size: The number of unknowns, and so the index of the spare.
        entries: The number of entries in the Hessian's lower triangle, and the index of the spare.
        unknowns: For each of the terms and then the terminals, `(groups, nodes * dim)`.
        slots: Likewise, `(groups, nodes * dim, nodes * dim)`: each second derivative's entry.
        diagonal: The entry of each unknown's own curvature.
        disturbance: A fixed random vector, from which inverse iteration starts.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        terminals: Terms,
        *,
        pinned: NDArray[np.bool_],
        sources: int,
        strain: Tensor,
        length: float,
        solver: str,
        device: torch.device,
    ) -> None:
        self.terms = terms
        self.terminals = terminals
        self.sources = sources
        self.strain = strain
        self.length = length
        self.dim = pinned.shape[1]
        self.size = pinned.size
        self.free = ~pinned.ravel()
        self.unknowns = [self.unknowns_of(each) for each in (*terms, terminals)]

        pattern, self.slots = self._collect_pattern()
        self.entries = len(pattern.rows)
        self.diagonal = np.flatnonzero(pattern.rows == pattern.cols)
        with compiling(MINIMISER):
            self.solver = make_solver(solver, pattern, device, direct=True)
        self.disturbance = np.random.default_rng(0).standard_normal(self.size) * self.free

    def unknowns_of(self, terms: Terms) -> Ints:
        unknowns = terms.unknowns(self.dim)
        return np.where(self.free[unknowns], unknowns, self.size)

    def _collect_pattern(self) -> tuple[Pattern, list[Ints]]:
        blocks = [np.broadcast_arrays(each[:, :, None], each[:, None, :]) for each in self.unknowns]
        rows = np.concatenate([row.ravel() for row, _ in blocks])
        cols = np.concatenate([col.ravel() for _, col in blocks])
        kept = (rows >= cols) & (rows < self.size)
        pattern, kept_slots = Pattern.collect(self.size, rows[kept], cols[kept])

        slots = np.full(len(rows), len(pattern.rows), np.int64)
        slots[kept] = kept_slots
        ends = np.cumsum([row.size for row, _ in blocks])
        parts = np.split(slots, ends[:-1])
        return pattern, [part.reshape(row.shape) for part, (row, _) in zip(parts, blocks)]

    def constraint_energy(self, local: Tensor, load: Tensor, penalty: Tensor) -> Tensor:
        """Each terminal's part of the augmented Lagrangian, with a spring that holds it."""
        reading = self.terminals.function(local)
        return load * reading + 0.5 * penalty * (reading - reading.detach()) ** 2
