"""Graphs from and to networkx."""

import numbers
import sys
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import networkx as nx
import numpy as np
from torch import Tensor

from physnet.errors import InputError

Edge = tuple[Hashable, Hashable, dict[Hashable, Any]]  # Two nodes, and the edge's attributes.


def node_order(graph: nx.Graph) -> list[Hashable]:
    """Nodes `0 .. n - 1` keep their numbers, and any others the graph's order."""
    numbered = set(graph) == set(range(len(graph)))
    return list(range(len(graph)) if numbered else graph)


def arguments_of(graph: nx.Graph) -> dict[str, Any]:
    """The keyword arguments with which `Graph` builds the same graph."""
    labels = node_order(graph)
    numbered = labels == list(range(len(graph)))
    number = {label: i for i, label in enumerate(labels)}
    edges = list(graph.edges(data=True))
    shared = _shared_numbers(edges)
    if "index" in shared:  # `as_networkx` records what networkx forgets.
        edges.sort(key=lambda edge: edge[2]["index"])
    pairs = []
    for i, j, attributes in edges:
        if attributes.get("tail") == j:
            i, j = j, i
        pairs.append((number[i], number[j]))
    columns = [key for key in shared if key not in ("index", "tail")]
    return {
        "edges": pairs,
        "num_nodes": len(labels),
        "positions": _positions(graph, labels),
        "box": graph.graph.get("box"),
        "names": None if numbered else labels,
        "data": {str(key): [edge[2][key] for edge in edges] for key in columns},
    }


def _shared_numbers(edges: list[Edge]) -> list[Hashable]:
    """The keys under which every edge has a number."""
    numeric: dict[Hashable, None] = {}  # The keys with a number on any edge, in order.
    for *_, attributes in edges:
        for key, value in attributes.items():
            if isinstance(value, numbers.Real):
                numeric[key] = None
    shared = []
    for key in numeric:
        lacking = next(
            (edge for edge in edges if not isinstance(edge[2].get(key), numbers.Real)), None
        )
        if lacking:
            i, j, _ = lacking
            warnings.warn(
                f"Left out {key!r}, since the edge between {i!r} and {j!r} has no number for it.",
                stacklevel=4,
            )
        else:
            shared.append(key)
    return shared


def _positions(graph: nx.Graph, labels: list[Hashable]) -> list[Any] | None:
    nodes = [graph.nodes[label] for label in labels]
    positions = [node.get("pos", [node[axis] for axis in "xyz" if axis in node]) for node in nodes]
    placed = [np.size(position) > 1 for position in positions]
    if any(placed) and not all(placed):
        raise InputError(
            f"Node {labels[placed.index(False)]!r} has no position; "
            f"give one to all nodes or to none."
        )
    return positions if all(placed) else None


def as_networkx(
    edges: Tensor,
    labels: Sequence[Hashable],
    positions: Tensor | None,
    box: Tensor | None,
    data: Mapping[str, Tensor],
    node_data: Mapping[str, Tensor],
) -> nx.Graph:
    """`labels` has an entry for each node, and each of `data` one for each edge."""
    parallel = len(edges.sort(1).values.unique(dim=0)) < len(edges)
    result = nx.MultiGraph() if parallel else nx.Graph()
    result.graph = Writable()
    result.node_attr_dict_factory = Writable
    result.add_nodes_from(labels)
    del result.node_attr_dict_factory
    if positions is not None:
        for label, position in zip(labels, positions.tolist()):
            result.nodes[label].update(zip("xyz", position), pos=tuple(position))
    for key, values in node_data.items():
        nx.set_node_attributes(result, dict(zip(labels, values.tolist())), key)
    if box is not None:
        result.graph["box"] = tuple(box.tolist())
    columns = {key: values.tolist() for key, values in data.items()}
    rows = []
    for index, (i, j) in enumerate(edges.tolist()):
        attributes = {key: column[index] for key, column in columns.items()}
        rows.append((labels[i], labels[j], attributes | {"index": index, "tail": labels[i]}))
    result.add_edges_from(rows)
    return result


class Writable(dict[str, Any]):
    """Attributes whose sequences are text to networkx's writers, and sequences to everyone else.

    Those writers take only numbers and text, but programs rely on `pos`, `box` and terminals being
    sequences. The writers have no hook for a conversion, so `items` looks at who is calling it.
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

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)
