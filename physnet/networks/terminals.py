"""Reading and checking sources, targets and held nodes."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet import terminals as public
from physnet._checks import as_count, as_indices
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.graphs.names import Names, NodeFinder, NodeNumber, node_numbers, quoted_label
from physnet.terminals import BoxStrain, Current, Differential, Displacement, Force

Terminal = int | tuple[int, int] | Current | Differential | Force | Displacement | BoxStrain
GivenTerminals = Iterable[object]  # As a user lists them. A node may be given by its name.

# What each physics takes, besides nodes and pairs.
SCALAR_SOURCES = (Current,)
SCALAR_TARGETS = (Differential,)
ELASTIC_SOURCES = (Force, Displacement, BoxStrain)
ELASTIC_TARGETS = (Displacement, BoxStrain)

_KINDS = {name: getattr(public, name) for name in public.__all__}


def as_terminals(
    given: object, name: str, graph: Graph, kinds: tuple[type, ...] = ()
) -> tuple[Terminal, ...]:
    """Nodes, pairs of nodes and terminals of `kinds`, with every node as a number."""
    if isinstance(given, Tensor | np.ndarray):
        given = given.tolist()
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputTypeError(f"{name} must be a list of nodes or of pairs, such as [{given!r}].")
    finder = NodeFinder(graph.names, graph.num_nodes, name)
    terminals = tuple(_as_terminal(item, finder, kinds) for item in given)
    finder.warn_of_ambiguity()
    return terminals


def _as_terminal(item: Any, finder: NodeFinder, kinds: tuple[type, ...]) -> Terminal:
    name = finder.argument
    if isinstance(item, dict) and item.get("terminal") in _KINDS:  # As `recorded` writes it.
        item = _KINDS[item["terminal"]](**item["fields"])
    if type(item) in _KINDS.values():
        if type(item) not in kinds:
            others = "".join(f", {kind.__name__}" for kind in kinds)
            raise InputError(
                f"{name} cannot hold {item} here; use nodes, pairs{others}, "
                "as this network takes them."
            )
        named = _node_fields(item)
        numbers = _nodes(list(named.values()), finder).tolist()
        fields: dict[str, int] = dict(zip(named, map(NodeNumber, numbers)))
        if hasattr(item, "axis"):
            fields["axis"] = as_count(item.axis, f"The axis of {item}", 0)
        return dataclasses.replace(item, **fields)
    nodes = _nodes(item, finder)
    if nodes.shape not in ((), (2,)):
        raise InputError(f"{name} holds {item}, which is neither a node nor a pair of nodes.")
    return (NodeNumber(nodes[0]), NodeNumber(nodes[1])) if nodes.dim() else NodeNumber(nodes)


def _node_fields(terminal: object) -> dict[str, int]:
    """The fields of one of `physnet.terminals` that name a node."""
    fields = vars(terminal).items()
    return {key: value for key, value in fields if key != "axis" and value is not None}


def _nodes(item: object, finder: NodeFinder) -> Tensor:
    if isinstance(item, Tensor | np.ndarray):
        item = item.tolist()
    if isinstance(item, list | tuple):
        item = [finder.number(node) for node in item]
    nodes = as_indices(finder.number(item), finder.argument, finder.count)
    if nodes.shape == (2,) and nodes[0] == nodes[1]:
        node = quoted_label(int(nodes[0]), finder.names)
        raise InputError(
            f"{finder.argument} holds ({node}, {node}), which pairs a node with itself."
        )
    return nodes


def as_nodes(given: object, name: str, graph: Graph) -> tuple[int, ...]:
    terminals = as_terminals(given, name, graph)
    nodes = tuple(node for node in terminals if isinstance(node, int))
    if len(nodes) < len(terminals):
        raise InputError(f"{name} takes single nodes, not pairs.")
    return nodes


def as_pairs(given: object, name: str, graph: Graph, most_extra: int = 0) -> Tensor:
    """Rows of two nodes, or of up to `most_extra` more, by number or by name."""
    rows = node_numbers(given, name, graph.names, graph.num_nodes)
    if not rows.numel():
        return rows.reshape(0, 2)
    if rows.dim() != 2 or not 2 <= rows.shape[1] <= 2 + most_extra:
        raise InputError(f"{name} have shape {tuple(rows.shape)}; give a pair of nodes for each.")
    return rows


def held_rows(terminals: Iterable[Terminal], nodes: int) -> Tensor:
    """A row of weights on the nodes, for each of `terminals` that holds a value."""
    held = [terminal for terminal in terminals if not isinstance(terminal, Current)]
    rows = torch.zeros(len(held), nodes, dtype=torch.float64, device="cpu")
    for row, terminal in zip(rows, held):
        for node, sign in zip(ends(terminal), (1, -1)):
            row[node] = sign
    return rows


def recorded(terminal: object) -> object:
    """`terminal` in the types that a file can hold."""
    if type(terminal) not in _KINDS.values():
        return terminal
    return {"terminal": type(terminal).__name__, "fields": dict(vars(terminal))}


def ports(targets: Iterable[Terminal]) -> tuple[Terminal, ...]:
    """What a physics holds when it clamps `targets`: a differential is two nodes."""
    found: list[Terminal] = []
    for target in targets:
        found += ends(target) if isinstance(target, Differential) else [target]
    return tuple(found)


def require_distinct(names: Names, /, **roles: tuple[Terminal, ...]) -> None:
    """Refuse a terminal that appears twice, and a network with no source or no target."""
    seen: dict[object, str] = {}
    for role, terminals in roles.items():
        if role in ("sources", "targets") and not terminals:
            raise InputError(f"{role} is empty; give at least one.")
        for terminal in ports(terminals):
            key = frozenset(ends(terminal)) if isinstance(terminal, int | tuple) else terminal
            if key in seen and not isinstance(terminal, Current | Force):
                where = f"in both {seen[key]} and {role}"
                if seen[key] == role:
                    where = f"twice in {role}"
                text = describe(terminal, names)
                raise InputError(
                    f"{text[0].upper()}{text[1:]} appears {where}; give it one role, once."
                )
            seen[key] = role


def ends(terminal: Terminal) -> tuple[int, ...]:
    """Its nodes. The second, if there is one, counts negatively."""
    if isinstance(terminal, int):
        return (terminal,)
    if isinstance(terminal, tuple):
        return terminal
    return tuple(_node_fields(terminal).values())


def describe(terminal: Terminal, names: Names) -> str:
    """What a message calls it. `names` are the graph's."""
    nodes = [quoted_label(node, names) for node in ends(terminal)]
    if isinstance(terminal, int):
        return f"node {nodes[0]}"
    if isinstance(terminal, tuple):
        return f"pair ({', '.join(nodes)})"
    axis = [str(terminal.axis)] if hasattr(terminal, "axis") else []
    return f"{type(terminal).__name__}({', '.join(nodes + axis)})"
