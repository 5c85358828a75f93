"""Where a network's nodes and edges go, in any picture.

A graph without positions is laid out so that distances on the page follow hops. Pivot MDS (Brandes
and Pich, 2006) gives the start: classical scaling of the hops to a few far-flung pivots. Stress
majorisation then lowers `sum((distance - hops)**2 / hops**2)` over the edges and the pivots.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from physnet.errors import InputError, UnsupportedError
from physnet.graphs.graph import Graph, components, links_of
from physnet.kernels.lanes import Floats, Ints
from physnet.networks.alternating import AlternatingNetwork
from physnet.networks.base import Network
from physnet.networks.circuit import CircuitNetwork
from physnet.networks.flow import FlowNetwork
from physnet.plot.charts import as_array

# Each kind of terminal's colour, and its marker in matplotlib and in Plotly.
ROLES = {
    "sources": ("#d62728", "o", "circle"),
    "targets": ("#1f77b4", "s", "square"),
    "supplies": ("#ff7f0e", "D", "diamond"),
    "ground": ("black", "v", "diamond"),
    "pinned": ("black", "^", "diamond"),
}
ELEMENT_COLOURS = ("#3b6e5a", "#b8479b", "#c98a1b", "#5a6fd1", "#7f7f7f")
MOST_LABELS = 30  # A network with more nodes has only its terminals labelled, if they are so few.
MOST_DOTS = 1000  # Beyond this, dots would hide the edges, so the edges take the nodes' colours.
WIDE_SPREAD = 20.0  # From the thinnest tenth of the edges to the widest.
PIVOTS = 40
ROUNDS = 30


def edge_columns(net: Network) -> tuple[Ints, dict[str, Floats]]:
    """Pairs of nodes, and each parameter that has a value for each."""
    try:
        pairs, columns = net.edge_table()
    except UnsupportedError:
        pairs = net.graph.edges
        columns = {
            name: values
            for name, values in net.weight_values().items()
            if values.shape == (len(pairs),)
        }
    return pairs.numpy(), {name: as_array(values) for name, values in columns.items()}


def edge_sizes(columns: dict[str, Floats], count: int) -> Floats:
    """The first column's, by which edges are drawn wider."""
    sizes = np.abs(next(iter(columns.values()), np.ones(count))).astype(float)
    return np.nan_to_num(sizes, nan=np.nanmean(sizes) if np.isfinite(sizes).any() else 1.0)


def element_rows(net: Network) -> dict[str, Ints]:
    """For a circuit: the rows of `edge_columns` that each kind of element has."""
    kinds = np.array(net.element_kinds())
    return {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds.tolist())}


def node_quantity(net: Network | Graph) -> str:
    """What the nodes' values are, for a colour bar."""
    if isinstance(net, AlternatingNetwork):
        return "amplitude"
    if isinstance(net, CircuitNetwork):
        return "voltage (V)"
    return "pressure or voltage" if isinstance(net, FlowNetwork) else "value at the node"


def node_amplitudes(net: AlternatingNetwork, state: Any) -> Floats:
    """How far each node swings, in one sample's `state`."""
    if isinstance(net.frequency, tuple):
        raise InputError("A picture shows one frequency. Draw net.at(hertz), or use plot.response.")
    return np.linalg.norm(as_array(state.nodes).reshape(net.graph.num_nodes, -1), axis=1)


def relative_widths(sizes: Floats, reference: Floats) -> Floats:
    """Edges are as wide as their `sizes`, over what is typical of the `reference`.

    If that spans decades, most would be too thin to see. They then get the fourth root, which for
    vessels is the radius.
    """
    positive = reference[reference > 0]
    if not len(positive):
        return np.ones(len(sizes))
    low, middle, high = np.quantile(positive, [0.1, 0.5, 0.9])
    if high <= WIDE_SPREAD * low and positive.mean() <= 3 * middle:
        return sizes / reference.mean()
    return (sizes / middle) ** 0.25


def deformed(graph: Graph, state: Any) -> tuple[Graph, Floats]:
    """The graph in the box of `state`, and how far each node is from its place there."""
    moves = as_array(state.nodes) - as_array(graph.positions)
    if getattr(state, "box_strain", None) is None:
        return graph, moves
    sides = 1 + as_array(state.box_strain)
    positions = as_array(graph.positions)
    strained = Graph(graph.edges, positions=positions * sides, box=as_array(graph.box) * sides)
    return strained, moves - positions * (sides - 1)


def places_of(graph: Graph) -> Floats:
    """Each node's, inside the periodic cell if there is one.

    A graph without positions is laid out in the plane.
    """
    if graph.positions is not None:
        return as_array(graph.positions if graph.box is None else graph.positions % graph.box)
    edges = graph.edges.numpy()
    size = graph.num_nodes
    links = links_of(size, np.r_[edges, edges[:, ::-1]])
    piece = components(size, edges)
    pieces = np.split(np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))[:-1])
    layouts = []
    for nodes in pieces:
        own = _lay_out(links[nodes][:, nodes]) if len(nodes) > 2 else np.eye(2)[: len(nodes)]
        layouts.append((nodes, own))
    return _in_rows(layouts, size)


def _in_rows(layouts: list[tuple[Ints, Floats]], size: int) -> Floats:
    """Set the connected pieces side by side in rows, the largest first."""
    places = np.zeros((size, 2))
    corner = np.zeros(2)
    height = 0.0
    width = 1.2 * np.sqrt(sum((np.ptp(own, axis=0) + 1).prod() for _, own in layouts))
    for nodes, own in sorted(layouts, key=lambda layout: -len(layout[0])):
        extent = np.ptp(own, axis=0) + 1
        if corner[0] and corner[0] + extent[0] > width:
            corner = np.array([0, corner[1] + height])
            height = 0.0
        places[nodes] = own - own.min(0) + corner
        height = max(height, extent[1])
        corner[0] += extent[0]
    return places


def _lay_out(links: sp.csr_array) -> Floats:
    """Places for the nodes of one connected piece."""
    size = links.shape[0]
    pivots = [0]
    hops = []
    for _ in range(min(PIVOTS, size)):
        hops.append(shortest_path(links, unweighted=True, indices=pivots[-1]))
        pivots.append(int(np.min(hops, 0).argmax()))
    far = np.array(hops).T
    centred = far**2 - (far**2).mean(0) - (far**2).mean(1, keepdims=True) + (far**2).mean()
    left, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    places = left[:, :2] * np.sqrt(strengths[:2])
    places *= far.mean() / np.linalg.norm(places[:, None] - places[pivots[:-1]], axis=2).mean()
    # This separates nodes that have the same neighbours.
    places += np.random.default_rng(0).normal(0, 0.1, places.shape)
    near = links.tocoo()
    i = np.r_[near.row, np.arange(size).repeat(far.shape[1])]
    j = np.r_[near.col, np.tile(pivots[:-1], size)]
    length = np.r_[np.ones(near.nnz), far.ravel()]
    pull = np.r_[np.ones(near.nnz), (far.ravel() > 0) / far.ravel().clip(min=1) ** 2]
    for _ in range(ROUNDS):
        spans = places[i] - places[j]
        stretch = length / np.linalg.norm(spans, axis=1).clip(min=1e-9)
        wanted = places[j] + spans * stretch[:, None]
        totals = np.stack([np.bincount(i, pull * axis) for axis in wanted.T], 1)
        places = (places + totals / np.bincount(i, pull)[:, None]) / 2
    return places


def extent(places: Floats) -> float:
    """The longest side of the box around them."""
    return float(np.ptp(places, axis=0).max()) or 1.0


def seen_from_above(places: Floats) -> list[int]:
    """The two axes of a flat picture. They are x and y, unless the network stands upright."""
    sides = np.ptp(places, axis=0)
    if len(sides) == 2 or sides[2] <= 2 * sides[:2].min():
        return [0, 1]
    return [int(sides[:2].argmax()), 2]


def segments(graph: Graph, places: Floats, moves: Floats, pairs: Ints) -> tuple[Floats, Ints]:
    """Lines for `pairs`, and the pair of each.

    One that crosses the cell's wall is drawn from both ends.
    """
    (i, j) = pairs.T
    index = np.arange(len(pairs))
    spans = places[j] - places[i] if graph.box is None else as_array(graph.vectors(pairs))
    wraps = index[np.abs(places[i] + spans - places[j]).max(1) > 1e-6 * extent(places)]
    places = places + moves
    spans = spans + moves[j] - moves[i]
    lines = np.r_[
        np.stack([places[i], places[i] + spans], 1),
        np.stack([places[j] - spans, places[j]], 1)[wraps],
    ]
    return lines, np.r_[index, wraps]
