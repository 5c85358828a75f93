"""`load_graph`: tell the format, hand the file to its reader, and say what was left out."""

import warnings
from collections.abc import Sequence

from physnet._checks import require_choice, require_memory
from physnet.errors import FileError, FileWarning, InputError
from physnet.graphs.graph import Graph
from physnet.io.files import PathLike
from physnet.io.readers import arrays, research, review
from physnet.io.readers.edgelist import read_edge_list
from physnet.io.readers.formats import foreign_table, tell_format
from physnet.io.readers.layout import Columns
from physnet.io.readers.nodes import NodeTable
from physnet.io.readers.table import Table
from physnet.io.source import Source

FORMATS = (
    "edges",
    "networkx",
    "graphml",
    "gml",
    "matrix_market",
    "numpy",
    "json",
    "packing",
    "springs",
)
_OBJECTS = 40  # Bytes of memory for each of the file, where every item becomes a Python object.


def load_graph(
    path: PathLike,
    *,
    format: str | None = None,
    nodes: PathLike | None = None,
    columns: Sequence[str | int] | None = None,
    merge: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    named: bool | None = None,
    first_node: int | None = None,
) -> Graph:
    """Read a graph, gzipped or not. Weights, stiffnesses, rest lengths and terminals go into
    `graph.data`.

    Each option is worked out from the file. Where that is ambiguous, the error names the one to
    set. Whatever is left out is named in a `FileWarning`.

    Args:
        format: `"edges"`, `"networkx"`, `"graphml"`, `"gml"`, `"matrix_market"`, `"numpy"`,
            `"json"`, `"packing"` or `"springs"`.
        nodes: A table with the columns `x`, `y` and perhaps `z`, and `id` unless the nodes are in
            order.
        columns: An edge list's two columns of nodes, by title or by position from 0. Any more
            choose the values.
        merge: Whether an edge that is listed in both directions is one edge.
        encoding: For text that is neither UTF-8 nor UTF-16.
        decimal: `"."` or `","`.
        header: Whether an edge list's first row names its columns.
        named: Whether an edge list's nodes are labels, even if they look like numbers.
        first_node: 0 or 1: where the file's node numbers start. The graph's always start at 0.

    Returns:
        The graph. If the file's nodes are not numbered from 0, `graph.names` has their labels.

    Raises:
        FileError: If the file is missing, damaged, ambiguous, or of a format that is not read.
        InputError: If an option has a value that it cannot take.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("pipes.csv").write_text("from,to,weight\\npump,tee,2.5\\ntee,drain,1\\n")
        >>> graph = physnet.load_graph("pipes.csv")
        >>> graph.names, graph.data["weight"].tolist()
        (('pump', 'tee', 'drain'), [2.5, 1.0])
    """
    require_choice(format, "format", (None, *FORMATS))
    require_choice(decimal, "decimal", (None, ".", ","))
    require_choice(first_node, "first_node", (None, 0, 1))
    if columns is not None and (
        isinstance(columns, str) or len(columns) < 2 or len(set(columns)) < len(columns)
    ):
        raise InputError(
            f"columns is {columns!r}; give two different ones for the nodes, such as ('from', "
            f"'to')."
        )
    source = Source(path, encoding)
    places = None if nodes is None else NodeTable(Table(Source(nodes, encoding), decimal))
    if named is None and places and places.labels:
        named = True
    try:
        graph = _read(
            source, format or tell_format(source), decimal, header, columns, named, first_node
        )
        if places:
            graph = places.place(graph, source, first_node)
    except InputError as error:
        raise source.error(f"it does not hold a valid graph: {error}") from error
    source.release()
    review.review_names(source, graph)
    if merge is None:
        review.review_directions(source, graph)
    elif merge:
        graph = review.merged(source, graph)
    for note in source.notes + (places.source.notes if places else []):
        warnings.warn(note, FileWarning, stacklevel=2)
    return graph


def _read(
    source: Source,
    format: str | None,
    decimal: str | None,
    header: bool | None,
    columns: Columns | None,
    named: bool | None,
    first_node: int | None,
) -> Graph:
    if columns and format not in (None, "edges", "networkx"):
        raise source.error(
            f"it is read as {format}, which has no columns to choose. Drop columns=."
        )
    if format == "numpy":
        return arrays.read_numpy(source)
    if format == "matrix_market":
        return arrays.read_matrix_market(source)
    if format in (None, "edges", "packing", "springs"):
        table = Table(source, decimal)
        if format is None and not columns:
            format = research.counted_format(table)
    if format in (None, "edges"):
        may_be_matrix = format is None and not columns and header is None
        try:
            matrix = arrays.read_adjacency_table(table) if may_be_matrix else None
            return matrix or read_edge_list(table, header, columns, named, first_node)
        except FileError as error:
            raise FileError(f"{error}{foreign_table(source)}") from None

    require_memory(
        _OBJECTS * len(source.utf8), f"Reading {source.path}", "Export its edges as CSV."
    )
    if format == "packing":
        return research.read_packing(table, first_node)
    if format == "springs":
        return research.read_springs(table, first_node)

    from physnet.io.readers import attributed  # It imports networkx, which is slow.

    if format == "networkx":
        table = Table(source, ".", attributed.networkx_rows(source))
        return read_edge_list(table, True, columns, named, first_node)
    if format == "graphml":
        return attributed.read_graphml(source)
    if format == "gml":
        return attributed.read_gml(source)
    record = research.parse_json(source)
    if isinstance(record, dict) and ("links" in record or "multigraph" in record):
        return attributed.read_node_link(source, record)
    return research.read_mesh(source, record)
