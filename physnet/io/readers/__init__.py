"""`load_graph`, which reads a graph in any format, and says what was left out."""

import warnings
from collections.abc import Sequence

from physnet.errors import FileWarning
from physnet.graphs.graph import Graph
from physnet.io.files import PathLike
from physnet.io.readers.graph_file import FORMATS as FORMATS
from physnet.io.readers.graph_file import GraphFile


def load_graph(
    path: PathLike,
    *,
    format: str | None = None,
    nodes: PathLike | None = None,
    node_column: str | int | None = None,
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
        nodes: A table with the columns `x`, `y` and perhaps `z`. Another column holds the nodes,
            unless they are in order. A further column of numbers becomes `data["node.title"]`.
        node_column: The column of that table that holds the nodes.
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
    file = GraphFile(
        path,
        format=format,
        nodes=nodes,
        node_column=node_column,
        columns=columns,
        merge=merge,
        encoding=encoding,
        decimal=decimal,
        header=header,
        named=named,
        first_node=first_node,
    )
    for note in file.notes:
        warnings.warn(note, FileWarning, stacklevel=2)
    return file.graph
