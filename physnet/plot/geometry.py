"""Where a network's nodes and edges go, in any picture."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from physnet.errors import UnsupportedError
from physnet.graphs.graph import Graph, components, links_of
from physnet.networks.base import Network
from physnet.plot.charts import as_array

# Each kind of terminal's colour, and its marker in matplotlib and in Plotly.
ROLES = {
    "sources": ("#d62728", "o", "circle"),
    "targets": ("#1f77b4", "s", "square"),
    "supplies": ("#ff7f0e", "D", "diamond"),
    "ground": ("black", "v", "diamond"),
    "pinned": ("black", "^", "diamond"),
}
PIVOTS, ROUNDS = 40, 30


def edge_columns(net: Network) -> tuple[Any, dict[str, Any]]:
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


def edge_sizes(columns: dict[str, Any], count: int) -> Any:
    """The first column's, by which edges are drawn wider."""
    sizes = np.abs(next(iter(columns.values()), np.ones(count))).astype(float)
    return np.nan_to_num(sizes, nan=np.nanmean(sizes) if np.isfinite(sizes).any() else 1.0)


def deformed(graph: Graph, state: Any) -> tuple[Graph, Any]:
    """The graph in the box of `state`, and how far each node is from its place there."""
    moves = as_array(state.nodes) - as_array(graph.positions)
    if getattr(state, "box_strain", None) is None:
        return graph, moves
    sides, positions = 1 + as_array(state.box_strain), as_array(graph.positions)
    strained = Graph(graph.edges, positions=positions * sides, box=as_array(graph.box) * sides)
    return strained, moves - positions * (sides - 1)


def places_of(graph: Graph) -> Any:
    """Each node's, inside the periodic cell if there is one. A graph without positions is laid out in the plane."""
    if graph.positions is not None:
        return as_array(graph.positions if graph.box is None else graph.positions % graph.box)
    edges, size = graph.edges.numpy(), graph.num_nodes
    links = links_of(size, np.r_[edges, edges[:, ::-1]])
    piece = components(size, edges)
    pieces = np.split(np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))[:-1])
    places, corner, height = np.zeros((size, 2)), np.zeros(2), 0.0
    layouts = [
        (nodes, _lay_out(links[nodes][:, nodes]) if len(nodes) > 2 else np.eye(2)[: len(nodes)])
        for nodes in pieces
    ]
    width = 1.2 * np.sqrt(sum((np.ptp(own, axis=0) + 1).prod() for _, own in layouts))
    for nodes, own in sorted(
        layouts, key=lambda layout: -len(layout[0])
    ):  # On shelves, the largest first.
        extent = np.ptp(own, axis=0) + 1
        if corner[0] and corner[0] + extent[0] > width:
            corner, height = np.array([0, corner[1] + height]), 0.0
        places[nodes], height = own - own.min(0) + corner, max(height, extent[1])
        corner[0] += extent[0]
    return places


def _lay_out(links: Any) -> Any:
    """Distances on the page follow hops: along each edge, and to a few far-flung pivots (Brandes and Pich, 2006)."""
    size, pivots, hops = links.shape[0], [0], []
    for _ in range(min(PIVOTS, size)):
        hops.append(shortest_path(links, unweighted=True, indices=pivots[-1]))
        pivots.append(int(np.min(hops, 0).argmax()))
    far = np.array(hops).T
    centred = far**2 - (far**2).mean(0) - (far**2).mean(1, keepdims=True) + (far**2).mean()
    left, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    places = left[:, :2] * np.sqrt(strengths[:2])
    places *= far.mean() / np.linalg.norm(places[:, None] - places[pivots[:-1]], axis=2).mean()
    places += np.random.default_rng(0).normal(
        0, 0.1, places.shape
    )  # Parts nodes that have the same neighbours.
    near = links.tocoo()
    i = np.r_[near.row, np.arange(size).repeat(far.shape[1])]
    j = np.r_[near.col, np.tile(pivots[:-1], size)]
    length = np.r_[np.ones(near.nnz), far.ravel()]
    pull = np.r_[np.ones(near.nnz), (far.ravel() > 0) / far.ravel().clip(min=1) ** 2]
    for _ in range(ROUNDS):
        spans = places[i] - places[j]
        wanted = (
            places[j] + spans * (length / np.linalg.norm(spans, axis=1).clip(min=1e-9))[:, None]
        )
        places = (
            places
            + np.stack([np.bincount(i, pull * axis) for axis in wanted.T], 1)
            / np.bincount(i, pull)[:, None]
        ) / 2
    return places


def segments(graph: Graph, places: Any, moves: Any, pairs: Any) -> tuple[Any, Any]:
    """Lines for `pairs`, and the pair of each. One that crosses the cell's wall is drawn from both ends."""
    (i, j), index = pairs.T, np.arange(len(pairs))
    spans = (
        places[j] - places[i]
        if graph.positions is None
        else as_array(graph.vectors(pairs))[:, : places.shape[1]]
    )
    wraps = index[np.abs(places[i] + spans - places[j]).max(1) > 1e-6 * np.ptp(places)]
    places, spans = places + moves, spans + moves[j] - moves[i]
    lines = np.r_[
        np.stack([places[i], places[i] + spans], 1),
        np.stack([places[j] - spans, places[j]], 1)[wraps],
    ]
    return lines, np.r_[index, wraps]
