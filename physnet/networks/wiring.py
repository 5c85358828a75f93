"""Coordinates in which every terminal of a network of pressures or voltages is an unknown of its own.

Terminals form a forest on the nodes and a ground (a node terminal is a pair with the ground). So each
pressure is its tree's root plus the terminals on the way there. In terms of roots and terminals, holding
a terminal just removes an unknown, and the matrix stays positive definite.
"""

import collections
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from physnet.errors import InputError
from physnet.graphs.graph import components
from physnet.kernels.lanes import Ints
from physnet.networks.terminals import Terminal, describe, ends, ports
from physnet.terminals import Current


class Wiring:
    """Pressures in terms of the coordinates: hidden unknowns, then targets, then sources.

    Attributes:
        pressures: Nodes by coordinates.
        feeds: Unknowns by sources: where each current source's current goes. Its own coordinate moves no node.
        size: The number of unknowns in the free state.
        references: A node held at zero in each island that nothing ties to the ground.
    """

    def __init__(
        self,
        nodes: int,
        edges: Ints,
        sources: Sequence[Terminal],
        targets: Sequence[Terminal],
        ground: Sequence[int],
    ) -> None:
        """`edges` are those that conduct."""
        earth, targets = nodes, ports(targets)
        terminals = [*targets, *sources, *ground]
        every = np.array([(*ends(terminal), earth)[:2] for terminal in terminals])
        fed = np.array([isinstance(terminal, Current) for terminal in terminals])
        numbers, pairs = np.flatnonzero(~fed), every[~fed]
        _require_no_loop([terminals[t] for t in numbers], pairs)
        links = np.r_[edges, pairs[len(targets) :]]
        island = components(earth + 1, links)
        piece = components(earth + 1, links[links[:, 1] != earth])
        _require_return([terminals[t] for t in np.flatnonzero(fed)], every[fed], island)
        _require_driven(targets, every, len(sources), island, piece)
        self.island = island[:-1]

        root, paths = _walk(pairs, earth)
        hidden = root == np.arange(earth + 1)
        roots = np.flatnonzero(hidden)[
            ::-1
        ]  # The ground comes first, so it is its island's reference.
        hidden[roots[np.unique(island[roots], return_index=True)[1]]] = False
        self.references = [int(node) for node in roots[~hidden[roots]][:0:-1]]
        count = int(hidden.sum())
        self.size, self.tail = count + len(targets), len(targets)

        rooted = np.flatnonzero(hidden[root])
        steps = [
            (node, count + numbers[t], sign)
            for node, path in paths.items()
            for t, sign in path
            if numbers[t] < len(terminals) - len(ground)
        ]
        rows, cols, signs = np.array(steps).T
        entries = (
            np.r_[np.ones(len(rooted)), signs],
            (np.r_[rooted, rows], np.r_[(np.cumsum(hidden) - 1)[root[rooted]], cols]),
        )
        with_earth = sp.csr_array(entries, shape=(earth + 1, self.size + len(sources)))
        self.pressures, own = with_earth[:-1], slice(len(targets), len(targets) + len(sources))
        across = (with_earth[every[own, 0]] - with_earth[every[own, 1]])[:, : self.size]
        self.feeds = (sp.diags_array(fed[own].astype(float)) @ across).T.tocsr()
        self.feeds.eliminate_zeros()
        idle = np.setdiff1d(np.flatnonzero(fed[own]), self.feeds.indices)
        if len(idle):
            source = describe(sources[idle[0]])
            raise InputError(f"{source} feeds a node that is held, so it does nothing. Move it.")


def _require_return(currents: Sequence[Terminal], pairs: Ints, island: Ints) -> None:
    for current, (i, j) in zip(currents, pairs):
        if island[i] != island[j]:
            raise InputError(
                f"The current of {describe(current)} has nowhere to go from node {i}. Add ground=[node] on its side."
            )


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


def _require_driven(
    targets: Sequence[Terminal], pairs: Ints, num_sources: int, island: Ints, piece: Ints
) -> None:
    """`island` joins nodes through the ground too; `piece` does not."""
    driven = set(piece[pairs[len(targets) : len(targets) + num_sources]].ravel().tolist()) - {
        piece[-1]
    }
    for target, (i, j) in zip(targets, pairs):
        if piece[i] not in driven and piece[j] not in driven:
            raise InputError(
                f"Target {describe(target)} is cut off from every source. Connect it, or choose another."
            )
        if island[i] != island[j]:
            remedy = (
                "Connect its two nodes"
                if isinstance(target, tuple)
                else "Add ground=[node], or make it a pair"
            )
            raise InputError(
                f"Nothing fixes the pressure at target {describe(target)}: it floats. {remedy}."
            )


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
