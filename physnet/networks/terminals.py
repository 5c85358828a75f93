"""Reading and checking sources, targets and held nodes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from physnet._checks import as_indices
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph

Terminal = int | tuple[int, int]


def as_terminals(given: Any, name: str, graph: Graph) -> tuple[Terminal, ...]:
    """Nodes and pairs of nodes, as numbers. A node may be given by its name."""
    if isinstance(given, Tensor | np.ndarray):
        given = given.tolist()
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputTypeError(f"{name} must be a list of nodes or of pairs, such as [{given!r}].")
    terminals: list[Terminal] = []
    for item in given:
        if isinstance(item, list | tuple):
            item = [_number(node, name, graph) for node in item]
        nodes = as_indices(_number(item, name, graph), name, graph.num_nodes)
        if nodes.shape not in ((), (2,)):
            raise InputError(f"{name} holds {item}, which is neither a node nor a pair of nodes.")
        if nodes.dim() and nodes[0] == nodes[1]:
            raise InputError(f"{name} holds {tuple(nodes.tolist())}, which pairs a node with itself.")
        terminals.append((int(nodes[0]), int(nodes[1])) if nodes.dim() else int(nodes))
    return tuple(terminals)


def as_nodes(given: Any, name: str, graph: Graph) -> tuple[int, ...]:
    terminals = as_terminals(given, name, graph)
    nodes = tuple(node for node in terminals if isinstance(node, int))
    if len(nodes) < len(terminals):
        raise InputError(f"{name} takes single nodes, not pairs.")
    return nodes


def require_distinct(**roles: tuple[Terminal, ...]) -> None:
    """Refuse a terminal that appears twice, and a network with no source or no target."""
    seen: dict[frozenset[int], str] = {}
    for role, terminals in roles.items():
        if role in ("sources", "targets") and not terminals:
            raise InputError(f"{role} is empty; give at least one.")
        for terminal in terminals:
            key = frozenset(ends(terminal))
            if key in seen:
                where = f"twice in {role}" if seen[key] == role else f"in both {seen[key]} and {role}"
                raise InputError(f"{describe(terminal).capitalize()} appears {where}; give it one role, once.")
            seen[key] = role


def ends(terminal: Terminal) -> tuple[int, ...]:
    return terminal if isinstance(terminal, tuple) else (terminal,)


def describe(terminal: Terminal) -> str:
    return f"pair {terminal}" if isinstance(terminal, tuple) else f"node {terminal}"


def _number(node: Any, name: str, graph: Graph) -> Any:
    if not isinstance(node, str):
        return node
    if graph.names is None or node not in graph.names:
        raise InputError(f"{name} holds {node!r}, but no node has that name; see graph.names, or give numbers.")
    return graph.names.index(node)
