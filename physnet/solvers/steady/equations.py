"""Kirchhoff's law as sparse matrices around the elements' currents, and what a method needs from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from physnet.kernels.bundle import Bundle
from physnet.kernels.lanes import aligned_zeros
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.symbolic import analyse
from physnet.solvers.nonlinear.layout import Terms

LEAK = 1e-14  # Of the largest conductance. It is added to the matrix alone, so a floating node stays where it is.
FLOATING = 1e-3  # A node floats if the leak would carry this share of a current fed into it.


class Equations:
    """The coordinates are the hidden unknowns, in the order of their elimination, then the targets, then the sources.

    Args:
        terms: Each gives the currents of one kind of element, from the voltages of its pairs of nodes.
        voltages: Nodes by coordinates.
        feeds: Unknowns by sources: the currents that are fed in.
        tail: The number of targets.
        passive: Whether every current is known to rise with its drop, so that every steady state is stable.

    Attributes:
        drops: Edges by unknowns. Its transpose sums the currents into each unknown's imbalance.
        slopes: Each edge's slope by its first node, and then each by its second, give the Jacobian's entries through
            this. They are the pattern's lower triangle, and then its upper one without the diagonal.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        voltages: sp.csr_matrix,
        feeds: sp.csr_matrix,
        tail: int,
        passive: bool,
        sparse: bool,
        device: torch.device,
    ) -> None:
        self.terms, self.passive, self.device = terms, passive, device
        self.size = feeds.shape[0]
        self.tail = tail
        self.pairs = np.concatenate([term.nodes.numpy() for term in terms])
        self.coordinates = voltages.shape[1]
        self._number(voltages, feeds)
        analysis = analyse(self.pattern) if sparse else None
        self.plan = analysis and analysis[0]
        if analysis:  # Renumbered, so that kernels need not permute.
            order, old = np.r_[analysis[0].order, self.size : self.coordinates], self.pattern
            self._number(voltages[:, order], feeds[order[: self.size]])
            rank = np.argsort(order)
            a, b = rank[old.rows], rank[old.cols]
            self.places = analysis[1][np.argsort(np.maximum(a, b) * self.size + np.minimum(a, b))]

    def _number(self, voltages: sp.csr_matrix, feeds: sp.csr_matrix) -> None:
        self.voltages, self.feeds = voltages, feeds
        self.ends = sp.vstack([voltages[self.pairs[:, 0]], voltages[self.pairs[:, 1]]]).tocsr()
        self.drops = (self.ends[: len(self.pairs)] - self.ends[len(self.pairs) :])[:, : self.size]
        self.drops.eliminate_zeros()
        # Each entry in an edge's row of `drops` meets each entry in one of its ends.
        left, right = sp.vstack([self.drops, self.drops]).tocoo(), self.ends[:, : self.size].tocoo()
        one, other = (
            sp.csr_matrix((np.ones(m.nnz), (np.arange(m.nnz), m.row)), (m.nnz, m.shape[0])) for m in (left, right)
        )
        a, b = (one @ other.T).nonzero()
        self.pattern, slots = Pattern.collect(self.size, left.col[a], right.col[b], self.tail)
        entries = len(self.pattern.rows)
        places = slots + entries * (left.col[a] < right.col[b]), left.row[a]
        self.slopes = sp.csr_matrix((left.data[a] * right.data[b], places), (2 * entries, 2 * len(self.pairs)))


class Task(NamedTuple):
    """A batch to settle. Of the coordinates, the first `moving` are unknown. The others ramp from `z` to `end`."""

    z: Tensor  # (batch, coordinates)
    end: Tensor  # Likewise. Only what is held is read.
    loads: Tensor  # (batch, targets): currents fed into the targets.
    moving: int


class Ledger(Bundle):
    """The numbers, one a lane, that pass between the method and the system."""

    def __init__(self, width: int) -> None:
        # The method writes the first five, and the system the rest.
        self.chosen, self.share, self.stride, self.damping, self.recent = aligned_zeros(5, width)
        self.imbalance, self.surprise, self.size, self.conductance, self.pivot, self.longest = aligned_zeros(6, width)
        self.seal()


class System(ABC):
    """Equations with, for each lane, a state, a factor and a step. The names in backquotes are the ledger's."""

    ledger: Ledger

    @abstractmethod
    def load(self, task: Task) -> None: ...

    @abstractmethod
    def unload(self) -> Tensor:
        """The coordinates."""

    @abstractmethod
    def linear_response(self, rhs: Tensor, transposed: bool) -> Tensor:
        """Solve with the last factor, for `(lanes, unknowns)`."""

    @abstractmethod
    def aim(self, moving: int) -> None:
        """Ramp what is held a `share` of the way to its end. The `chosen` lanes first go back to where all is zero."""

    @abstractmethod
    def move(self, moving: int) -> None:
        """Take the step where `stride` is positive, and take the last one back where it is negative."""

    @abstractmethod
    def evaluate(self, moving: int) -> None:
        """Writes the sum of the `imbalance`s, that of their `surprise`s over what the step promised, and `size`."""

    @abstractmethod
    def factor(self, moving: int) -> None:
        """Factor the Jacobian with `LEAK` and `damping`. Writes its least `pivot`, and its largest `conductance`.

        The first is not positive if the state is unstable. The second is at least the `recent` one, so that a circuit
        that is switching off altogether keeps its scale.
        """

    @abstractmethod
    def steer(self, moving: int) -> None:
        """Solve for the step, and write its `longest` component."""
