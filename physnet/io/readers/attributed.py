"""Formats with attributes on nodes and edges: GraphML, GML, and networkx's edge lists and JSON."""

import ast
import csv
import io
import math
import numbers
import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from physnet.graphs import conversion
from physnet.graphs.graph import NODE_PREFIX, Graph
from physnet.io.readers.table import SKIPPED, Block, is_number
from physnet.io.source import Source

_TYPES: dict[str | None, Callable[[str], object]] = {
    "int": int,
    "integer": int,
    "long": int,
    "float": float,
    "double": float,
}
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_NODE = r"(\(.*?\)|\S+)"
_EDGE = re.compile(rf"\s*{_NODE}\s+{_NODE}\s+(\{{.*\}})\s*")


def read_graphml(source: Source) -> Graph:
    """From the XML itself, since networkx drops nested graphs, and edges that share an id."""
    text = source.text(strict=True)
    if "<!ENTITY" in text:
        raise source.error("it defines XML entities, which can expand without limit. Remove them.")
    try:
        # The text is already decoded, so its declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except SyntaxError as error:
        raise source.error(f"it is truncated, or is not GraphML ({error}).") from None
    graphs = root.findall("{*}graph")
    if not graphs:
        raise source.error("it is XML, but not GraphML: it has no <graph>. Export GraphML or CSV.")
    if graphs[0].find(".//{*}hyperedge") is not None:
        raise source.error(
            "it has hyperedges, but an edge joins two nodes. Replace each with edges."
        )
    source.leave_out(
        "all graphs but the first", [each.get("id", at) for at, each in enumerate(graphs[1:], 2)]
    )
    keys = {key.get("id"): key for key in root.findall("{*}key")}
    graph = nx.MultiDiGraph() if graphs[0].get("edgedefault") == "directed" else nx.MultiGraph()
    graph.graph.update(_attributes(source, graphs[0], keys, "graph"))
    groups = []
    for node in graphs[0].iterfind(".//{*}node"):
        name = node.get("id")
        if name is None or name in graph:
            raise source.error(
                f"a node's id, {name!r}, is missing or repeated. Give each node its own."
            )
        graph.add_nodes_from([(name, _attributes(source, node, keys, "node"))])
        if node.find("{*}graph") is not None:
            groups.append(name)
    declared = len(graph)
    for edge in graphs[0].iterfind(".//{*}edge"):
        ends = (edge.get("source"), edge.get("target"))
        if None in ends:
            raise source.error(f"the edge {edge.attrib} lacks a source or a target.")
        graph.add_edges_from([(*ends, _attributes(source, edge, keys, "edge"))])
    if undeclared := list(graph)[declared:]:
        source.tell(
            f"edges name {len(undeclared):,} nodes that are not declared, "
            f"such as {undeclared[0]!r}; they were added."
        )
    groups = [name for name in groups if not graph.degree(name)]
    source.leave_out("nodes that only group others", groups)
    graph.remove_nodes_from(groups)
    return from_attributes(source, graph)


def _attributes(
    source: Source,
    element: ElementTree.Element,
    keys: dict[str | None, ElementTree.Element],
    scope: str,
) -> dict[str, Any]:
    """The attributes of a node, an edge or a graph, which `scope` names, over their defaults."""
    entries = []
    for name, key in keys.items():
        if key.get("for", "all") in (scope, "all"):
            entries.append((name, key.find("{*}default")))
    entries += [(data.get("key"), data) for data in element.iterfind("{*}data")]

    found: dict[Any, object] = {}
    for name, data in entries:
        if name not in keys:
            raise source.error(f"the key {name!r} is used, but not declared. Add a <key> for it.")
        if data is None:
            continue
        if scope == "node" and (position := _drawn_position(data)):
            found |= position
        elif text := (data.text or "").strip():
            title = keys[name].get("attr.name", name)
            found[title] = _typed(source, title, text, keys[name].get("attr.type"))
    return found


def _drawn_position(data: ElementTree.Element) -> dict[str, str | None]:
    """The corner of a node's shape, as yEd or yEd Live writes it."""
    shape = data.find(".//{*}Geometry")
    if shape is not None:
        return {"x": shape.get("x"), "y": shape.get("y")}
    shape = data.find("{*}RectD")
    if shape is not None:
        return {"x": shape.get("X"), "y": shape.get("Y")}
    return {}


def _typed(source: Source, title: str | None, text: str, kind: str | None) -> object:
    try:
        if kind == "boolean":
            return _TRUTHS[text.lower()]
        return _TYPES.get(kind, str)(text)
    except (ValueError, KeyError):
        raise source.error(
            f"{title!r} is {text!r}, which is no {kind}. Correct it, or its key's type."
        ) from None


def read_gml(source: Source) -> Graph:
    # Without this mark, networkx refuses parallel edges.
    text = re.sub(r"(?m)^\s*multigraph\s+\d\s*$", "", source.text(strict=True))
    text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    try:
        graph = nx.parse_gml(text, label=None)
    except (
        nx.NetworkXError,
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        RecursionError,
    ) as error:
        raise source.error(f"it is truncated, or is not GML ({error}).") from None
    for _, node in graph.nodes(data=True):
        drawn = node.pop("graphics", None)
        for axis in "xyz":
            if isinstance(drawn, dict) and axis in drawn:
                node.setdefault(axis, drawn[axis])
    labels = {name: str(label) for name, label in graph.nodes(data="label") if label is not None}
    if len(set(labels.values())) == len(graph):
        for _, node in graph.nodes(data=True):
            del node["label"]
        graph = nx.relabel_nodes(graph, labels)
    return from_attributes(source, graph)


def read_node_link(source: Source, record: dict[str, Any]) -> Graph:
    try:
        edges = [
            {k: v for k, v in edge.items() if k != "key"}
            for edge in record.get("edges", record.get("links", ()))
        ]
        graph = nx.node_link_graph({**record, "multigraph": True, "edges": edges}, edges="edges")
    except (nx.NetworkXError, KeyError, TypeError, AttributeError) as error:
        raise source.error(
            f"it is not networkx's node-link JSON ({type(error).__name__}: {error})."
        ) from None
    if len(graph) != len(record["nodes"]):
        raise source.error(
            "a node's id is repeated, or an edge names a node that is not listed. List each once."
        )
    return from_attributes(source, graph)


def networkx_rows(source: Source) -> Block:
    """Lines such as `1 2 {'weight': 2.0}` as CSV, with a header on line 0."""
    rows: list[list[Any]] = []
    for number, line in enumerate(source.text().split("\n"), 1):
        match = _EDGE.fullmatch(line)
        try:
            values = match and ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", match[3]))
        except (ValueError, SyntaxError, TypeError, RecursionError):
            values = None
        if not (isinstance(values, dict) or SKIPPED.match(line)):
            raise source.error(
                f"{line[:80]!r} is not two nodes and a dict. Names can hold no spaces here.", number
            )
        if match and line.lstrip().startswith("#"):
            source.tell(
                f"left out as a comment: {line[:80]!r}. If that is an edge, rename its node.",
                number,
            )
            match = None
        rows.append([match[1], match[2], values] if match else [])
    keys = list({key: None for row in rows if row for key in row[2]})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(["source", "target", *keys])
    for row in rows:
        cells = [row[2].get(key, "") for key in keys] if row else []
        writer.writerow([*row[:2], *map(_as_cell, cells)])
    return Block(0, text.getvalue().encode(errors="surrogateescape"))


def _as_cell(value: object) -> int | str:
    return int(value) if isinstance(value, bool) else str(value).replace("\n", " ")


def from_attributes(source: Source, graph: nx.Graph) -> Graph:
    """Turn text that spells numbers into numbers, and warn of any attribute that is left out."""
    if set(graph) == set(map(str, range(len(graph)))):
        for _, _, edge in graph.edges(data=True):
            if edge.get("tail") in graph:
                edge["tail"] = int(edge["tail"])
        graph = nx.relabel_nodes(graph, int)
    unread: dict[str, None] = {}
    for name, node in graph.nodes(data=True):
        for key in list(node):
            if key not in ("pos", "x", "y", "z"):
                unread[key] = None
                continue
            value = _numbers(node[key]) if key == "pos" else _number(node[key])
            if value is None:
                raise source.error(
                    f"{key} of the node {name!r} is {node[key]!r}. Write it as plain numbers."
                )
            node[key] = value
    node_data = _node_columns(graph, unread)
    source.leave_out(
        "attributes of nodes", [k for k in unread if f"{NODE_PREFIX}{k}" not in node_data]
    )
    if "box" in graph.graph:
        graph.graph["box"] = _number(graph.graph["box"]) or _numbers(graph.graph["box"])
    source.leave_out(
        "numbers of the whole graph",
        [k for k, v in graph.graph.items() if k != "box" and _number(v) is not None],
    )
    _complete_edges(source, list(graph.edges(data=True)))
    arguments = conversion.arguments_of(graph)
    return Graph(**arguments | {"data": arguments["data"] | node_data})


def _node_columns(graph: nx.Graph, keys: Iterable[str]) -> dict[str, list[float]]:
    """The attributes for which every node has a number."""
    nodes = [graph.nodes[label] for label in conversion.node_order(graph)]
    columns = {f"{NODE_PREFIX}{key}": [_number(node.get(key)) for node in nodes] for key in keys}
    return {key: values for key, values in columns.items() if None not in values}


def _complete_edges(source: Source, edges: list[tuple[Hashable, Hashable, dict[str, Any]]]) -> None:
    """Give every edge a number for each attribute, or `None` if the attribute is not numeric."""
    texts = []
    for key in {key: None for *_, edge in edges for key in edge if key != "tail"}:
        values = [_number(edge.get(key, math.nan)) for *_, edge in edges]
        if None in values:
            odd = edges[values.index(None)]
            if any(value is not None and value == value for value in values):  # NaN is a gap.
                source.tell(
                    f"left out {key!r}, which is {odd[2][key]!r:.60} between {odd[0]!r} and "
                    f"{odd[1]!r}, not a number."
                )
            else:
                texts.append(key)
            values = [None] * len(edges)
        else:
            lacking = [edge[:2] for edge, value in zip(edges, values) if not math.isfinite(value)]
            if lacking:
                i, j = lacking[0]
                source.tell(
                    f"the edge between {i!r} and {j!r} has no {key!r}. "
                    f"It is not finite on {len(lacking):,} edge(s)."
                )
        for (*_, edge), value in zip(edges, values):
            edge[key] = value
    source.leave_out("edges' attributes of text", texts)


def _number(value: object) -> Any:
    """`value` as a number, or `None` if it is neither one nor the plain text of one."""
    if isinstance(value, str):
        plain = is_number(value.strip()) and not re.search("[,dD\u2212]", value)
        return float(value) if plain else None
    return value if isinstance(value, numbers.Real) else None


def _numbers(value: object) -> list[Any] | None:
    """From a list, or from text such as `(0.5, 1.0)`."""
    parts = re.split(r"[\s,]+", value.strip("()[]! ")) if isinstance(value, str) else value
    found = list(map(_number, parts)) if isinstance(parts, list | tuple) else [None]
    return None if None in found else found
