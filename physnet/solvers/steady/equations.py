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

# `System` has the formulas for these.
LEAK = 1e-15  # It is added to the matrix alone, so a floating node stays where it is.
LEAST_LEAK = 1e-40  # Of the largest conductance, for a node whose elements are all off.
VOLTAGE_ROUNDING = 4e-14
CURRENT_ROUNDING = 4e-16
BALANCED = 1e-7

FLOATING = 1e-3  # A node floats if its mark is over this.
UNRESOLVED = 1e-6  # A voltage floats if rounding could move it by this share of the largest.
POWER_ITERATIONS = 12
MAX_UNBIASINGS = 60  # Each shrinks the leak's bias on an adjoint by at least half.
UNBIASED = 1e-15
SYMMETRIC = 1e-12  # An edge's two slopes are opposite if their sum is within this share of them.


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
        leak_shares: For each unknown, `LEAK` times its edges, since each adds rounding to its diagonal entry.
        slopes: Each edge's slope by its first node, and then each by its second, give the Jacobian's entries through
            this. They are the pattern's lower triangle, and then its upper one without the diagonal.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        voltages: sp.csr_array,
        feeds: sp.csr_array,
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
        voltages, feeds = sp.csr_array(voltages), sp.csr_array(feeds)
        self._number(voltages, feeds)
        analysis = analyse(self.pattern) if sparse else None
        self.plan = analysis and analysis[0]
        if analysis:  # Renumbered, so that kernels need not permute.
            order, old = np.r_[analysis[0].order, self.size : self.coordinates], self.pattern
            self._number(voltages[:, order], feeds[order[: self.size]])
            rank = np.argsort(order)
            a, b = rank[old.rows], rank[old.cols]
            self.places = analysis[1][np.argsort(np.maximum(a, b) * self.size + np.minimum(a, b))]

    def _number(self, voltages: sp.csr_array, feeds: sp.csr_array) -> None:
        self.voltages, self.feeds = voltages, feeds
        self.ends = sp.vstack([voltages[self.pairs[:, 0]], voltages[self.pairs[:, 1]]]).tocsr()
        self.drops = (self.ends[: len(self.pairs)] - self.ends[len(self.pairs) :])[:, : self.size]
        self.drops.eliminate_zeros()
        self.leak_shares = LEAK * np.maximum(abs(self.drops).sum(0), 4.0)
        # Each entry in an edge's row of `drops` meets each entry in one of its ends.
        left, right = sp.vstack([self.drops, self.drops]).tocoo(), self.ends[:, : self.size].tocoo()
        one, other = (
            sp.csr_array((np.ones(m.nnz), (np.arange(m.nnz), m.row)), (m.nnz, m.shape[0])) for m in (left, right)
        )
        a, b = (one @ other.T).nonzero()
        self.pattern, slots = Pattern.collect(self.size, left.col[a], right.col[b], self.tail)
        entries = len(self.pattern.rows)
        places = slots + entries * (left.col[a] < right.col[b]), left.row[a]
        self.slopes = sp.csr_array((left.data[a] * right.data[b], places), (2 * entries, 2 * len(self.pairs)))


class Task(NamedTuple):
    """A batch to settle. Of the coordinates, the first `moving` are unknown. The others ramp from `z` to `end`."""

    z: Tensor  # (batch, coordinates)
    end: Tensor  # Likewise. Only what is held is read.
    loads: Tensor  # (batch, targets): currents fed into the targets.
    moving: int


class Ledger(Bundle):
    """The numbers, one a lane, that pass between the method and the system. `System` explains each."""

    def __init__(self, width: int) -> None:
        # The method writes these.
        self.chosen, self.share, self.stride, self.damping = aligned_zeros(4, width)
        # The system writes the rest.
        self.imbalance, self.surprise, self.size = aligned_zeros(3, width)
        self.conductance, self.pivot, self.stable = aligned_zeros(3, width)
        self.longest, self.last_imbalance, self.excess, self.floating = aligned_zeros(4, width)
        self.convex, self.promised, self.end_slope = aligned_zeros(3, width)
        self.seal()


class System(ABC):
    """Equations with, for each lane, a state, a factor and a step. The names in backquotes are the ledger's.

    Each unknown is judged on its own scale, so that conductances may span any number of decades. With `g`
    its entry on the Jacobian's diagonal, `I` the sum of the sizes of its currents, and `V` the largest voltage:

        leak     = LEAK * edges * (g + I / V)
        rounding = VOLTAGE_ROUNDING * g * V + CURRENT_ROUNDING * I
        allowed  = rounding + BALANCED * I

    They are found with each factor.
    """

    ledger: Ledger

    @abstractmethod
    def load(self, task: Task) -> None: ...

    @abstractmethod
    def unload(self) -> tuple[Tensor, Tensor]:
        """The coordinates, and for each unknown a mark that is over `FLOATING` if it floats."""

    @abstractmethod
    def adjoint(self, force: Tensor) -> Tensor:
        """Solve `J.T @ x = force` with the last factor, for `(lanes, unknowns)`, and remove the leak's bias."""

    @abstractmethod
    def aim(self, moving: int) -> None:
        """Ramp what is held a `share` of the way to its end. The `chosen` lanes first go back to where all is zero."""

    @abstractmethod
    def evaluate(self, moving: int) -> None:
        """Write `size`, the largest voltage, and two sums over the unknowns, each less its rounding.

        `imbalance` sums the currents that are out of balance. `surprise` sums how far they are from what
        the last step foretold. If the elements may have kinks, `end_slope` is those currents times that step.
        """

    @abstractmethod
    def factor(self, moving: int) -> None:
        """Factor the Jacobian with the leak and `damping`. Writes its least `pivot`, and its largest `conductance`.

        `stable` is 1 if the circuit, with a capacitance at each node, would stay at this state; 0 if it would
        leave; and NaN if this system cannot tell. `convex` is 1 if the elements may have kinks, and each current
        rises with its drop alone. The currents are then the gradient of a convex function, the co-content.
        """

    @abstractmethod
    def steer(self, moving: int) -> None:
        """Solve for the step, and write its `longest` component.

        `last_imbalance` is `imbalance` before the step, and `excess` the largest share of what is allowed.
        `promised` is `end_slope` before the step.
        """

    @abstractmethod
    def move(self, moving: int) -> None:
        """Go `stride` steps from where `steer` was called."""

    @abstractmethod
    def mark_floating(self, offset: float) -> None:
        """Mark the unknowns that nothing fixes, were they moved by `offset` times the largest voltage.

        One floats if only the leak holds it, or if the rounding of its currents could move it far. The leak's
        hold is found by power iteration on `(J + leak)^-1 leak`, which keeps just the null space of `J`.
        `floating` is the largest mark of a target.
        """
