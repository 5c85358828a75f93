"""Formats whose nodes and edges carry attributes: GraphML, GML, and networkx's edge lists and JSON."""

import ast
import csv
import io
import math
import numbers
import re
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from physnet.graphs.graph import Graph
from physnet.io.readers.table import SKIPPED, Block, is_number
from physnet.io.source import Source

_TYPES: dict[str, Any] = {"int": int, "integer": int, "long": int, "float": float, "double": float}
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
    if not (graphs := root.findall("{*}graph")):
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
        if (name := node.get("id")) is None or name in graph:
            raise source.error(
                f"a node's id, {name!r}, is missing or repeated. Give each node its own."
            )
        graph.add_nodes_from([(name, _attributes(source, node, keys, "node"))])
        groups += [name] * (node.find("{*}graph") is not None)
    declared = len(graph)
    for edge in graphs[0].iterfind(".//{*}edge"):
        if None in (ends := (edge.get("source"), edge.get("target"))):
            raise source.error(f"the edge {edge.attrib} lacks a source or a target.")
        graph.add_edges_from([(*ends, _attributes(source, edge, keys, "edge"))])
    if undeclared := list(graph)[declared:]:
        source.tell(
            f"edges name {len(undeclared):,} nodes that are not declared, such as {undeclared[0]!r}; they were added."
        )
    source.leave_out(
        "nodes that only group others",
        groups := [name for name in groups if not graph.degree(name)],
    )
    graph.remove_nodes_from(groups)
    return from_attributes(source, graph)


def _attributes(
    source: Source, element: ElementTree.Element, keys: dict[Any, Any], scope: str
) -> dict[str, Any]:
    defaults = {
        name: key.find("{*}default")
        for name, key in keys.items()
        if key.get("for", "all") in (scope, "all")
    }
    found: dict[str, Any] = {}
    for name, data in [
        *defaults.items(),
        *((data.get("key"), data) for data in element.iterfind("{*}data")),
    ]:
        if name not in keys:
            raise source.error(f"the key {name!r} is used, but not declared. Add a <key> for it.")
        if (
            data is not None
            and scope == "node"
            and (shape := data.find(".//{*}Geometry")) is not None
        ):  # yEd's.
            found |= {axis: shape.get(axis) for axis in "xy"}
        elif (
            data is not None and scope == "node" and (shape := data.find("{*}RectD")) is not None
        ):  # yEd Live's.
            found |= {axis: shape.get(axis.upper()) for axis in "xy"}
        elif data is not None and (text := (data.text or "").strip()):
            title, kind = keys[name].get("attr.name", name), keys[name].get("attr.type")
            try:
                found[title] = (
                    _TRUTHS[text.lower()] if kind == "boolean" else _TYPES.get(kind, str)(text)
                )
            except (ValueError, KeyError):
                raise source.error(
                    f"{title!r} is {text!r}, which is no {kind}. Correct it, or its key's type."
                ) from None
    return found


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
        node.update(
            {axis: drawn[axis] for axis in "xyz" if isinstance(drawn, dict) and axis in drawn}
            | node
        )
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
    keys, text = list({key: None for row in rows if row for key in row[2]}), io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(["source", "target", *keys])
    for row in rows:
        cells = [row[2].get(key, "") for key in keys] if row else []
        writer.writerow(
            [
                *row[:2],
                *(
                    int(cell) if isinstance(cell, bool) else str(cell).replace("\n", " ")
                    for cell in cells
                ),
            ]
        )
    return Block(0, text.getvalue().encode(errors="surrogateescape"))


def from_attributes(source: Source, graph: nx.Graph) -> Graph:
    """Text that spells numbers becomes numbers, and all else that holds any is told."""
    if set(graph) == set(map(str, range(len(graph)))):
        for _, _, edge in graph.edges(data=True):
            edge.update({"tail": int(edge["tail"])} if edge.get("tail") in graph else {})
        graph = nx.relabel_nodes(graph, int)
    unread: dict[str, None] = {}
    for name, node in graph.nodes(data=True):
        for key in list(node):
            if key not in ("pos", "x", "y", "z"):
                unread[key] = None
            elif (value := _numbers(node[key]) if key == "pos" else _number(node[key])) is None:
                raise source.error(
                    f"{key} of the node {name!r} is {node[key]!r}. Write it as plain numbers."
                )
            else:
                node[key] = value
    source.leave_out("attributes of nodes", list(unread))
    if "box" in graph.graph:
        graph.graph["box"] = _number(graph.graph["box"]) or _numbers(graph.graph["box"])
    source.leave_out(
        "numbers of the whole graph",
        [k for k, v in graph.graph.items() if k != "box" and _number(v) is not None],
    )
    _complete_edges(source, list(graph.edges(data=True)))
    return Graph.from_networkx(graph)


def _complete_edges(source: Source, edges: list[tuple[Any, Any, dict[str, Any]]]) -> None:
    texts = []
    for key in {key: None for *_, edge in edges for key in edge if key != "tail"}:
        values = [_number(edge.get(key, math.nan)) for *_, edge in edges]
        if None in values:
            odd = edges[values.index(None)]
            if any(value == value and value is not None for value in values):
                source.tell(
                    f"left out {key!r}, which is {odd[2][key]!r:.60} between {odd[0]!r} and {odd[1]!r}, not a number."
                )
            else:
                texts.append(key)
        elif lacking := [
            edge[:2] for edge, value in zip(edges, values) if not math.isfinite(value)
        ]:
            i, j = lacking[0]
            source.tell(
                f"the edge between {i!r} and {j!r} has no {key!r}. It is not finite on {len(lacking):,} edge(s)."
            )
        for (*_, edge), value in zip(edges, [None] * len(edges) if None in values else values):
            edge[key] = value
    source.leave_out("edges' attributes of text", texts)


def _number(value: Any) -> Any:
    if isinstance(value, str):
        return (
            float(value)
            if is_number(value.strip()) and not re.search("[,dD\u2212]", value)
            else None
        )
    return value if isinstance(value, numbers.Real) else None


def _numbers(value: Any) -> list[Any] | None:
    """From a list, or from text such as `(0.5, 1.0)`."""
    parts = re.split(r"[\s,]+", value.strip("()[]! ")) if isinstance(value, str) else value
    found = list(map(_number, parts)) if isinstance(parts, list | tuple) else [None]
    return None if None in found else found
