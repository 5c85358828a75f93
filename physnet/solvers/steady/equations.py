"""Kirchhoff's current law, as sparse matrices around the elements' currents (nodal analysis).

The coordinates `z` are the hidden unknowns, then the targets, and then the sources `x`. With `i(v)`
the currents on the edges, what is out of balance at each unknown is

    r(z) = drops.T @ i(voltages @ z) - feeds @ x.

Its Jacobian `J` is linear in the slopes of each current by the voltages at its two ends.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch

from physnet.kernels.lanes import Index, Ints
from physnet.kernels.notice import CIRCUITS, compiling
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.symbolic import analyse
from physnet.solvers.steady.system import LEAK

FEWEST_EDGES = 4.0  # That an unknown counts as having, for its leak.


class Equations:
    """With the sparse solver, the unknowns are renumbered in the order of their elimination.

    Args:
        terms: Each gives the currents of one kind of element, from its pairs of nodes' voltages.
        voltages: Nodes by coordinates.
        feeds: Unknowns by sources: the currents that are fed in.
        tail: The number of targets.
        passive: Whether every current is known to rise with its drop, so that all states are
            stable.

    Attributes:
        size: The number of unknowns.
        pairs: The two nodes of every edge.
        ends: The voltage at each edge's first node, and then at each one's second, by coordinates.
        drops: Edges by unknowns.
        leak_shares: `LEAK` times each unknown's edges, since each adds rounding to its diagonal.
        slopes: It turns the currents' slopes, in the order of `ends`, into the entries of `J`.
            Those are the lower triangle of `pattern`, and then its upper one without the diagonal.
        plan, places: The sparse factorisation's, and where each entry goes in it. `plan` is `None`
            for a dense one.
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
        self.terms = terms
        self.passive = passive
        self.device = device
        self.size = feeds.shape[0]
        self.tail = tail
        self.coordinates = voltages.shape[1]
        self.pairs = np.concatenate([term.nodes.numpy() for term in terms])
        self._set_matrices(sp.csr_array(voltages), sp.csr_array(feeds))

        with compiling(CIRCUITS):
            analysis = analyse(self.pattern) if sparse else None
        self.plan = None if analysis is None else analysis[0]
        if analysis is not None:
            self._renumber(analysis[0].order, analysis[1])

    def _renumber(self, elimination: Index, places: Ints) -> None:
        """So that kernels need not permute."""
        old = self.pattern
        order = np.r_[elimination, self.size : self.coordinates]
        self._set_matrices(self.voltages[:, order], self.feeds[order[: self.size]])
        rank = np.argsort(order)
        rows = np.maximum(rank[old.rows], rank[old.cols])
        cols = np.minimum(rank[old.rows], rank[old.cols])
        self.places = places[np.argsort(rows * self.size + cols)]

    def _set_matrices(self, voltages: sp.csr_array, feeds: sp.csr_array) -> None:
        edges = len(self.pairs)
        self.voltages = voltages
        self.feeds = feeds
        self.ends = sp.vstack([voltages[self.pairs[:, 0]], voltages[self.pairs[:, 1]]]).tocsr()
        self.drops = (self.ends[:edges] - self.ends[edges:])[:, : self.size]
        self.drops.eliminate_zeros()
        self.leak_shares = LEAK * np.maximum(abs(self.drops).sum(0), FEWEST_EDGES)

        # J = left.T @ diag(slopes) @ right, so each entry of `left` meets each in its row of
        # `right`.
        left = sp.vstack([self.drops, self.drops]).tocoo()
        right = self.ends[:, : self.size].tocoo()
        a, b = entries_in_one_row(left, right)
        rows = left.col[a]
        cols = right.col[b]
        self.pattern, slots = Pattern.collect(self.size, rows, cols, self.tail)
        entries = len(self.pattern.rows)
        slots = np.where(rows < cols, slots + entries, slots)
        self.slopes = sp.csr_array(
            (left.data[a] * right.data[b], (slots, left.row[a])), (2 * entries, 2 * edges)
        )


def entries_in_one_row(left: sp.coo_array, right: sp.coo_array) -> tuple[Ints, Ints]:
    """The numbers of each pair of entries, one of each matrix, that are in the same row."""
    return (_rows_of_entries(left) @ _rows_of_entries(right).T).nonzero()


def _rows_of_entries(matrix: sp.coo_array) -> sp.csr_array:
    """Entries by rows: 1 where an entry of `matrix` is in that row."""
    entries = np.arange(matrix.nnz)
    return sp.csr_array((np.ones(matrix.nnz), (entries, matrix.row)), (matrix.nnz, matrix.shape[0]))
