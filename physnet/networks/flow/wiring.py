"""Coordinates in which every terminal of a flow network is an unknown of its own.

Terminals form a forest on the nodes and a ground (a node terminal is a pair with the ground). So each
pressure is its tree's root plus the terminals on the way there. In terms of roots and terminals, holding
a terminal just removes an unknown, and the matrix stays positive definite.
"""

import collections
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray

from physnet.errors import InputError
from physnet.graphs.graph import Graph, components
from physnet.kernels.lanes import Ints
from physnet.networks.terminals import Terminal, describe, ends
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.choose import make_solver


class Wiring:
    """Pressures in terms of the coordinates: hidden unknowns, then targets, then sources.

    Attributes:
        pressures: Nodes by coordinates.
        size: The number of unknowns in the free state.
        references: A node held at zero in each island that nothing ties to the ground.
    """

    def __init__(
        self,
        graph: Graph,
        sources: Sequence[Terminal],
        targets: Sequence[Terminal],
        ground: Sequence[int],
        live: NDArray[np.bool_] | None = None,
    ) -> None:
        """`live` marks the edges that conduct."""
        earth = graph.num_nodes
        terminals = [*targets, *sources, *ground]
        pairs = np.array([(*ends(terminal), earth)[:2] for terminal in terminals])
        edges = graph.edges.numpy() if live is None else graph.edges.numpy()[live]
        _require_no_loop(terminals, pairs)
        links = np.r_[edges, pairs[len(targets) :]]
        island, piece = components(earth + 1, links), components(earth + 1, links[links[:, 1] != earth])
        _require_driven(targets, pairs, len(sources), island, piece)

        root, paths = _walk(pairs, earth)
        hidden = root == np.arange(earth + 1)
        roots = np.flatnonzero(hidden)[::-1]  # The ground comes first, so it is its island's reference.
        hidden[roots[np.unique(island[roots], return_index=True)[1]]] = False
        self.references = [int(node) for node in roots[~hidden[roots]][:0:-1]]
        count = int(hidden.sum())
        self.size, self.tail = count + len(targets), len(targets)

        nodes = np.flatnonzero(hidden[root])
        steps = [
            (node, count + t, sign)
            for node, path in paths.items()
            for t, sign in path
            if t < len(terminals) - len(ground)
        ]
        rows, cols, signs = np.array(steps).T
        entries = (
            np.r_[np.ones(len(nodes)), signs],
            (np.r_[nodes, rows], np.r_[(np.cumsum(hidden) - 1)[root[nodes]], cols]),
        )
        self.pressures = sp.csr_matrix(entries, shape=(earth, self.size + len(sources)))


class Circuit:
    """A wiring with its solver: the matrices that turn conductances and sources into drops."""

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


def _require_no_loop(terminals: Sequence[Terminal], pairs: Ints) -> None:
    nodes, local = np.unique(pairs, return_inverse=True)
    tree = np.arange(len(nodes))
    for terminal, (i, j) in reversed(list(zip(terminals, local.reshape(-1, 2)))):
        if tree[i] == tree[j]:
            raise InputError(
                f"The value of {describe(terminal)} is already fixed by other sources, targets and grounds, "
                "which it could contradict. Remove one terminal from that loop."
            )
        tree[tree == tree[i]] = tree[j]


def _require_driven(targets: Sequence[Terminal], pairs: Ints, num_sources: int, island: Ints, piece: Ints) -> None:
    """`island` joins nodes through the ground too; `piece` does not."""
    driven = set(piece[pairs[len(targets) : len(targets) + num_sources, 0]].tolist())
    for target, (i, j) in zip(targets, pairs):
        if piece[i] not in driven and piece[j] not in driven:
            raise InputError(f"Target {describe(target)} is cut off from every source. Connect it, or choose another.")
        if island[i] != island[j]:
            remedy = "Connect its two nodes" if isinstance(target, tuple) else "Add ground=[node], or make it a pair"
            raise InputError(f"Nothing fixes the pressure at target {describe(target)}: it floats. {remedy}.")


def _walk(pairs: Ints, earth: int) -> tuple[Ints, dict[int, list[tuple[int, int]]]]:
    """Each node's root, and for nodes in a terminal the `(terminal, sign)` steps from that root."""
    links = collections.defaultdict(list)
    for terminal, (i, j) in enumerate(pairs.tolist()):
        links[j].append((i, terminal, 1))
        links[i].append((j, terminal, -1))
    root, paths = np.arange(earth + 1), dict[int, list[tuple[int, int]]]()
    for top in sorted(links, reverse=True):
        if top in paths:
            continue
        paths[top], pending = [], [top]
        while pending:
            node = pending.pop()
            for other, terminal, sign in links[node]:
                if other not in paths:
                    root[other], paths[other] = top, [*paths[node], (terminal, sign)]
                    pending.append(other)
    return root, paths
