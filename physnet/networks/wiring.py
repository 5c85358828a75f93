"""A change of variables that makes each terminal of a network of pressures an unknown of its own.

Think of each terminal that can be held as a link between its two nodes. A single node is linked to
the ground, which counts as one more node. No links may close a loop, so they form a forest, as in
the tree-branch analysis of circuits. Then every pressure is

    p[node] = p[the root of its tree] + the signed sum of the terminals on the path from there.

The new coordinates `z` are the roots' pressures, which are the hidden unknowns, then the targets,
and then the sources. One root in each island is its reference, and stays at zero. So do grounds.
With `p = P @ z`, and `L` the graph's Laplacian, Kirchhoff's law becomes

    (P.T @ L @ P @ z)[:size] = feeds @ sources.

Holding a terminal now just moves its column to the right-hand side. No Lagrange multiplier is
needed, so the matrix stays positive definite. The targets are the last unknowns, so the clamped
state's matrix is a leading block of the free state's, and one Cholesky factor serves both.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from physnet.errors import InputError
from physnet.graphs.graph import Graph, components
from physnet.graphs.names import Names, quoted_label
from physnet.kernels.lanes import Ints
from physnet.networks.terminals import Terminal, describe, ends, ports
from physnet.terminals import Current


class Wiring:
    """Pressures, or voltages, in terms of the coordinates.

    Args:
        edges: Those that conduct.
        inputs: How many of the sources are inputs, which must do something. By default, all.
        sensing: Pairs of nodes that no edge joins, of which one acts on the other.

    Attributes:
        pressures: `P`: nodes by coordinates.
        feeds: Unknowns by sources: where each current source's current goes. Such a source's own
            coordinate moves no node.
        size: The number of unknowns in the free state.
        tail: How many of those are the targets' ports.
        island: Each node's connected component. Sources and grounds connect nodes too.
        earth_island: The one that has the ground.
        references: A node held at zero in each island that nothing ties to the ground.
    """

    def __init__(
        self,
        graph: Graph,
        edges: Ints,
        sources: Sequence[Terminal],
        targets: Sequence[Terminal],
        ground: Sequence[int],
        inputs: int | None = None,
        sensing: Sequence[tuple[int, int]] = (),
    ) -> None:
        earth = graph.num_nodes  # The ground's own node.
        names = graph.names
        targets = ports(targets)
        terminals = [*targets, *sources, *ground]
        pairs = np.array([(*ends(terminal), earth)[:2] for terminal in terminals])
        is_current = np.array([isinstance(terminal, Current) for terminal in terminals])
        holdable = np.flatnonzero(~is_current)
        currents = np.flatnonzero(is_current)

        _require_no_loop([terminals[t] for t in holdable], pairs[holdable], names)
        links = np.r_[edges, pairs[holdable[len(targets) :]]]  # The free state holds no target.
        island = components(earth + 1, links)
        acting = np.r_[links, np.reshape(sensing, (-1, 2)) % (earth + 1)]
        piece = components(earth + 1, acting[(acting != earth).all(1)])
        _require_return([terminals[t] for t in currents], pairs[currents], island, names)
        _require_driven(targets, pairs, len(sources), island, piece, names)
        self.island = island[:-1]
        self.earth_island = island[-1]

        forest = _spanning_forest(pairs, holdable, earth)
        roots = np.unique(forest.root)
        # Each island's reference is its highest root. So the ground is that of its own island.
        descending = roots[::-1]
        references = np.sort(descending[np.unique(island[descending], return_index=True)[1]])
        self.references = references[:-1].tolist()
        hidden = np.setdiff1d(roots, references)
        self.tail = len(targets)
        self.size = len(hidden) + len(targets)

        with_earth = _pressures(forest, hidden, len(targets) + len(sources))
        self.pressures = with_earth[:-1]
        own = slice(len(targets), len(targets) + len(sources))
        across = (with_earth[pairs[own, 0]] - with_earth[pairs[own, 1]])[:, : self.size]
        self.feeds = (sp.diags_array(is_current[own].astype(float)) @ across).T.tocsr()
        self.feeds.eliminate_zeros()
        idle = np.setdiff1d(np.flatnonzero(is_current[own][:inputs]), self.feeds.indices)
        if len(idle):
            source = describe(sources[idle[0]], names)
            raise InputError(f"{source} feeds a node that is held, so it does nothing. Move it.")


class _Forest(NamedTuple):
    root: Ints  # Each node's. A node that is in no terminal is its own.
    paths: dict[int, list[tuple[int, int]]]  # The `(terminal, sign)` steps from there.


def _spanning_forest(pairs: Ints, terminals: Ints, earth: int) -> _Forest:
    """The trees of the `terminals`, by depth-first search. The highest node of each is its root."""
    neighbours = collections.defaultdict(list)
    for terminal, (i, j) in zip(terminals.tolist(), pairs[terminals].tolist()):
        neighbours[j].append((i, terminal, 1))
        neighbours[i].append((j, terminal, -1))
    root = np.arange(earth + 1)
    paths: dict[int, list[tuple[int, int]]] = {}
    for top in sorted(neighbours, reverse=True):
        if top in paths:
            continue
        paths[top] = []
        pending = [top]
        while pending:
            node = pending.pop()
            for other, terminal, sign in neighbours[node]:
                if other not in paths:
                    root[other] = top
                    paths[other] = [*paths[node], (terminal, sign)]
                    pending.append(other)
    return _Forest(root, paths)


def _pressures(forest: _Forest, hidden: Ints, terminals: int) -> sp.csr_array:
    """`P`, with a last row for the ground.

    Its columns are the `hidden` roots, and then the first `terminals`. The rest are grounds.
    """
    below_hidden = np.flatnonzero(np.isin(forest.root, hidden))
    root_columns = np.searchsorted(hidden, forest.root[below_hidden])
    steps = []
    for node, path in forest.paths.items():
        steps += [(node, len(hidden) + t, sign) for t, sign in path if t < terminals]
    step_rows, step_columns, signs = np.array(steps, dtype=int).reshape(-1, 3).T
    rows = np.r_[below_hidden, step_rows]
    columns = np.r_[root_columns, step_columns]
    entries = np.r_[np.ones(len(below_hidden)), signs]
    shape = len(forest.root), len(hidden) + terminals
    return sp.csr_array((entries, (rows, columns)), shape=shape)


def _require_return(currents: Sequence[Terminal], pairs: Ints, island: Ints, names: Names) -> None:
    for current, (i, j) in zip(currents, pairs):
        if island[i] != island[j]:
            raise InputError(
                f"The current of {describe(current, names)} has nowhere to go from node "
                f"{quoted_label(i, names)}. Add ground=[node] on its side."
            )


def _require_no_loop(terminals: Sequence[Terminal], pairs: Ints, names: Names) -> None:
    """Join trees link by link. Grounds and sources go first, so that a target gets the blame."""
    nodes, local = np.unique(pairs, return_inverse=True)
    tree = np.arange(len(nodes))
    for terminal, (i, j) in reversed(list(zip(terminals, local.reshape(-1, 2)))):
        if tree[i] == tree[j]:
            raise InputError(
                f"The value of {describe(terminal, names)} is already fixed by other sources, "
                "targets and grounds, which it could contradict. "
                "Remove one terminal from that loop."
            )
        tree[tree == tree[i]] = tree[j]


def _require_driven(
    targets: Sequence[Terminal],
    pairs: Ints,
    num_sources: int,
    island: Ints,
    piece: Ints,
    names: Names,
) -> None:
    """`island` joins nodes through the ground too, and `piece` does not."""
    source_nodes = pairs[len(targets) : len(targets) + num_sources].ravel()
    driven = set(piece[source_nodes].tolist()) - {piece[-1]}
    for target, (i, j) in zip(targets, pairs):
        if piece[i] not in driven and piece[j] not in driven:
            raise InputError(
                f"Target {describe(target, names)} is cut off from every source. "
                "Connect it, or choose another."
            )
        if island[i] != island[j]:
            remedy = "Add ground=[node], or make it a pair"
            if isinstance(target, tuple):
                remedy = "Connect its two nodes"
            raise InputError(
                f"Nothing fixes the pressure at target {describe(target, names)}: it floats. "
                f"{remedy}."
            )
