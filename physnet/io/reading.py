"""`load_graph`: tell the format from the contents, and read it."""

import io
import re
from pathlib import Path

from physnet._checks import require_choice
from physnet.errors import FileError, InputError
from physnet.graphs.graph import Graph
from physnet.io.edgelist import read_edge_list
from physnet.io.files import PathLike, existing_file
from physnet.io.research import counted_format, read_json, read_packing, read_springs
from physnet.io.table import SKIPPED, UNDECODED, Table, read_text


def load_graph(
    path: PathLike,
    *,
    format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    named: bool | None = None,
    first_node: int | None = None,
) -> Graph:
    """Read a graph. Weights, stiffnesses, rest lengths and terminals go into `graph.data`.

    Each option is worked out from the file. Where that is ambiguous, the error names the one to set.

    Args:
        format: `"edges"`, `"graphml"`, `"json"`, `"packing"` or `"springs"`.
        encoding: For text that is neither UTF-8 nor UTF-16.
        decimal: `"."` or `","`.
        header: Whether an edge list's first row names its columns.
        named: Whether an edge list's nodes are labels, even if they look like numbers.
        first_node: 0 or 1: where the file's node numbers start. The graph's always start at 0.
    """
    require_choice(format, "format", (None, "edges", "graphml", "json", "packing", "springs"))
    require_choice(decimal, "decimal", (None, ".", ","))
    require_choice(first_node, "first_node", (None, 0, 1))
    path = existing_file(path)
    text = read_text(path, encoding)
    opening = next((line.lstrip() for line in io.StringIO(text[:10_000]) if not SKIPPED.match(line)), "")
    format = format or {"{": "json", "<": "graphml"}.get(opening[:1])
    try:
        if format in ("json", "graphml"):
            if stray := UNDECODED.search(text):
                line = text.count("\n", 0, stray.start()) + 1
                raise FileError(
                    f"{path}, line {line}: this is not UTF-8. Pass its code page, such as encoding='cp1252'."
                )
            return read_json(path, text) if format == "json" else _read_graphml(path, text)
        table = Table(path, text, decimal)
        format = format or counted_format(table)
        if format in ("packing", "springs"):
            return (read_packing if format == "packing" else read_springs)(table, first_node)
        return read_edge_list(table, header, first_node, named)
    except InputError as error:
        raise FileError(f"{path} does not hold a valid graph: {error}") from error


def _read_graphml(path: Path, text: str) -> Graph:
    import networkx as nx

    if "<!ENTITY" in text:
        raise FileError(f"{path} defines XML entities, which can expand without limit. Remove them.")
    try:
        # The text is already decoded, so its declared encoding no longer applies.
        graph = nx.parse_graphml(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except (SyntaxError, nx.NetworkXError, ValueError, KeyError) as error:
        raise FileError(f"{path} is truncated, or is not GraphML ({error}).") from None
    for _, _, attributes in graph.edges(data=True):
        for key, value in graph.graph.get("edge_default", {}).items():
            attributes.setdefault(key, value)
    if set(graph) == set(map(str, range(len(graph)))):
        graph = nx.relabel_nodes(graph, int)
    return Graph.from_networkx(graph)
