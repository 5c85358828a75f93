"""Kirchhoff's current law, as sparse matrices around the elements' currents (nodal analysis).

The coordinates `z` are the hidden unknowns, then the targets, and then the sources `x`. With `i(v)`
the currents on the edges, what is out of balance at each unknown is

    r(z) = drops.T @ i(voltages @ z) - feeds @ x.

Its Jacobian `J` is linear in the slopes of each current: by the voltages at its two ends, and by
any others that it senses.
"""

from collections.abc import Sequence
from typing import NamedTuple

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


class NodalMatrices(NamedTuple):
    """Controlled sources make the first three differ.

    Attributes:
        voltages: Nodes by coordinates.
        balance: Nodes by unknowns: how the nodes' outflows add up to each unknown's imbalance.
        charged: Nodes by unknowns: the voltages across the capacitances that decide stability.
        feeds: Unknowns by sources: the currents that are fed in.
        tail: The number of targets.
    """

    voltages: sp.csr_array
    balance: sp.csr_array
    charged: sp.csr_array
    feeds: sp.csr_array
    tail: int

    def reordered(self, order: Ints) -> "NodalMatrices":
        """`order` lists the coordinates."""
        unknowns = order[: self.feeds.shape[0]]
        return NodalMatrices(
            self.voltages[:, order],
            self.balance[:, unknowns],
            self.charged[:, unknowns],
            self.feeds[unknowns],
            self.tail,
        )


class Equations:
    """With the sparse solver, the unknowns are renumbered in the order of their elimination.

    Args:
        terms: Each gives the currents of one kind of element, from the first node of each group to
            the second.
        passive: Whether every current is known to rise with its drop, so that all states are
            stable.

    Attributes:
        size: The number of unknowns.
        pairs: The two nodes of every edge.
        ends: By coordinates: the voltage at each edge's first node, then at each one's second, and
            then at the nodes that each term senses, column by column.
        end_edges: The edge of each row of `ends`.
        coupled: Whether an unknown moves a current that does not flow through it.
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
        matrices: NodalMatrices,
        passive: bool,
        sparse: bool,
        device: torch.device,
    ) -> None:
        self.terms = terms
        self.device = device
        self.size = matrices.feeds.shape[0]
        self.tail = matrices.tail
        self.coordinates = matrices.voltages.shape[1]
        self.pairs = np.concatenate([term.nodes[:, :2].numpy() for term in terms])
        self._list_ends()
        self._set_matrices(matrices)
        senses_unknowns = self.ends[2 * len(self.pairs) :, : self.size].count_nonzero()
        is_controlled = (matrices.voltages[:, : self.size] != matrices.balance).count_nonzero()
        self.coupled = bool(senses_unknowns or is_controlled)
        self.passive = passive and not self.coupled

        with compiling(CIRCUITS):
            analysis = analyse(self.pattern) if sparse else None
        self.plan = None if analysis is None else analysis[0]
        if analysis is not None:
            self._renumber(analysis[0].order, analysis[1])

    def _list_ends(self) -> None:
        edges = np.arange(len(self.pairs))
        nodes = [*self.pairs.T]
        end_edges = [edges, edges]
        first = 0
        for term in self.terms:
            for sensed in term.nodes[:, 2:].numpy().T:
                nodes.append(sensed)
                end_edges.append(edges[first : first + len(sensed)])
            first += len(term.nodes)
        self._end_nodes = np.concatenate(nodes)
        self.end_edges = np.concatenate(end_edges)

    def _renumber(self, elimination: Index, places: Ints) -> None:
        """So that kernels need not permute."""
        old = self.pattern
        order = np.r_[elimination, self.size : self.coordinates]
        self._set_matrices(self.matrices.reordered(order))
        rank = np.argsort(order)
        rows = np.maximum(rank[old.rows], rank[old.cols])
        cols = np.minimum(rank[old.rows], rank[old.cols])
        self.places = places[np.argsort(rows * self.size + cols)]

    def _set_matrices(self, matrices: NodalMatrices) -> None:
        self.matrices = matrices
        self.voltages = matrices.voltages
        self.feeds = matrices.feeds
        self.ends = matrices.voltages[self._end_nodes]
        self.drops = matrices.balance[self.pairs[:, 0]] - matrices.balance[self.pairs[:, 1]]
        self.drops.eliminate_zeros()
        self.leak_shares = LEAK * np.maximum((self.drops != 0).sum(0), FEWEST_EDGES)

        # J = left.T @ diag(slopes) @ right, so each entry of `left` meets each in its row of
        # `right`.
        left = self.drops[self.end_edges].tocoo()
        right = self.ends[:, : self.size].tocoo()
        a, b = entries_in_one_row(left, right)
        rows = left.col[a]
        cols = right.col[b]
        self.pattern, slots = Pattern.collect(self.size, rows, cols, self.tail)
        entries = len(self.pattern.rows)
        slots = np.where(rows < cols, slots + entries, slots)
        self.slopes = sp.csr_array(
            (left.data[a] * right.data[b], (slots, left.row[a])), (2 * entries, len(self.end_edges))
        )


def entries_in_one_row(left: sp.coo_array, right: sp.coo_array) -> tuple[Ints, Ints]:
    """The numbers of each pair of entries, one of each matrix, that are in the same row."""
    return (_rows_of_entries(left) @ _rows_of_entries(right).T).nonzero()


def _rows_of_entries(matrix: sp.coo_array) -> sp.csr_array:
    """Entries by rows: 1 where an entry of `matrix` is in that row."""
    entries = np.arange(matrix.nnz)
    return sp.csr_array((np.ones(matrix.nnz), (entries, matrix.row)), (matrix.nnz, matrix.shape[0]))
