"""The matrices that turn a flow network's conductances and sources into drops."""

import numpy as np
import scipy.sparse as sp
import torch

from physnet.graphs.graph import Graph
from physnet.networks.wiring import Wiring
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.choose import make_solver


class Circuit:
    """A wiring with its solver."""

    def __init__(self, graph: Graph, wiring: Wiring, solver: str, device: torch.device) -> None:
        self.size, self.tail = wiring.size, wiring.tail
        edges = graph.edges.numpy()
        self.drops = wiring.pressures[edges[:, 0]] - wiring.pressures[edges[:, 1]]
        self.drops.eliminate_zeros()
        unknown, held = self.drops[:, : self.size], self.drops[:, self.size :]

        # The matrix is unknown.T @ diag(k) @ unknown: each pair of entries in an edge's row adds to one slot.
        edge = np.repeat(np.arange(len(edges)), np.diff(unknown.indptr))
        partners = np.arange(unknown.nnz) - unknown.indptr[edge] + 1
        a = np.repeat(np.arange(unknown.nnz), partners)
        b = a - (np.arange(len(a)) - np.repeat(np.cumsum(partners) - partners, partners))
        pattern, slots = Pattern.collect(self.size, unknown.indices[a], unknown.indices[b], self.tail)
        shares = unknown.data[a] * unknown.data[b]
        self.assembly = sp.csr_matrix((shares, (slots, edge[a])), shape=(len(pattern.rows), len(edges)))

        self.solver = make_solver(solver, pattern, device)
        operator = self.solver.operator
        self.assemble, self.pressures = operator(self.assembly), operator(wiring.pressures)
        self.drop, self.outflow, self.source_outflow = (operator(self.drops), operator(unknown.T), operator(held.T))
        self.change = operator(unknown)
        # Few edges touch a source, so the right-hand side is built from those alone.
        driven = np.flatnonzero(np.diff(held.indptr))
        self.driven = self.solver.tensor(driven)
        self.source_drop, self.source_inflow = operator(held[driven]), operator(-unknown[driven].T)
        self.feeds = wiring.feeds
        self.feed, self.fed = (operator(wiring.feeds), operator(wiring.feeds.T)) if wiring.feeds.nnz else (None, None)
