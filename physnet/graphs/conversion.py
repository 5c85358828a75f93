"""Graphs from and to networkx."""

import numbers
import sys
import warnings
from typing import Any, Self

import networkx as nx
import numpy as np

from physnet.errors import InputError
from physnet.graphs.graph import Graph


def arguments_of(graph: nx.Graph) -> dict[str, Any]:
    """For `Graph`."""
    numbered = set(graph) == set(range(len(graph)))
    labels = list(range(len(graph)) if numbered else graph)
    number, edges = {label: i for i, label in enumerate(labels)}, list(graph.edges(data=True))
    shared = _shared_numbers(edges)
    if "index" in shared:  # `as_networkx` records what networkx forgets.
        edges.sort(key=lambda edge: edge[2]["index"])
    return {
        "edges": [
            (number[j], number[i]) if d.get("tail") == j else (number[i], number[j])
            for i, j, d in edges
        ],
        "num_nodes": len(labels),
        "positions": _positions(graph, labels),
        "box": graph.graph.get("box"),
        "names": None if numbered else labels,
        "data": {
            str(key): [edge[2][key] for edge in edges]
            for key in shared
            if key not in ("index", "tail")
        },
    }


def _shared_numbers(edges: list[tuple[Any, Any, dict[Any, Any]]]) -> list[Any]:
    """The keys under which every edge has a number."""
    shared = []
    for key in {
        key: None
        for *_, edge in edges
        for key, value in edge.items()
        if isinstance(value, numbers.Real)
    }:
        if lacking := next(
            (edge for edge in edges if not isinstance(edge[2].get(key), numbers.Real)), None
        ):
            i, j, _ = lacking
            warnings.warn(
                f"Left out {key!r}, since the edge between {i!r} and {j!r} has no number for it.",
                stacklevel=4,
            )
        else:
            shared.append(key)
    return shared


def _positions(graph: nx.Graph, labels: list[Any]) -> list[Any] | None:
    nodes = [graph.nodes[label] for label in labels]
    positions = [node.get("pos", [node[axis] for axis in "xyz" if axis in node]) for node in nodes]
    placed = [np.size(position) > 1 for position in positions]
    if any(placed) and not all(placed):
        raise InputError(
            f"Node {labels[placed.index(False)]!r} has no position; give one to all nodes or to none."
        )
    return positions if all(placed) else None


def as_networkx(graph: Graph) -> nx.Graph:
    parallel = len(graph.edges.sort(1).values.unique(dim=0)) < graph.num_edges
    result = nx.MultiGraph() if parallel else nx.Graph()
    labels = graph.names or range(graph.num_nodes)
    result.graph, result.node_attr_dict_factory = Writable(), Writable
    result.add_nodes_from(labels)
    del result.node_attr_dict_factory
    if graph.positions is not None:
        for label, position in zip(labels, graph.positions.tolist()):
            result.nodes[label].update(zip("xyz", position), pos=tuple(position))
    if graph.box is not None:
        result.graph["box"] = tuple(graph.box.tolist())
    columns = {key: values.tolist() for key, values in graph.edge_data().items()}
    result.add_edges_from(
        (
            labels[i],
            labels[j],
            {key: column[e] for key, column in columns.items()} | {"index": e, "tail": labels[i]},
        )
        for e, (i, j) in enumerate(graph.edges.tolist())
    )
    return result


class Writable(dict[str, Any]):
    """networkx's writers take only numbers and text, but programs rely on `pos`, `box` and terminals being sequences.

    So this shows its sequences as text to those writers, and is a plain dict to everyone else.
    """

    def items(self) -> Any:
        asker = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
        if not asker.startswith("networkx.readwrite"):
            return super().items()
        return {
            key: str(value) if isinstance(value, tuple | list) else value
            for key, value in super().items()
        }.items()

    def copy(self) -> Self:
        return type(self)(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
