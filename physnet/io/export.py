"""Trained networks for other programs: SPICE, spreadsheets and networkx."""

import csv
import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from physnet._checks import Values
from physnet.graphs.graph import Graph, graph_record
from physnet.io.files import PathLike, replacing
from physnet.io.readers.table import FORMULA_STARTS
from physnet.networks.base import Network
from physnet.networks.terminals import ends

if TYPE_CHECKING:
    import networkx as nx


def to_spice(net: Network, x: Values) -> str:
    """A netlist of `net` with its sources at one sample `x`. Node `i` is named `n<i>`.

    `ngspice -b` runs it and prints each target.

    Returns:
        The netlist's text.

    Raises:
        InputError: If `x` is not one sample.
        UnsupportedError: If SPICE has no elements for this kind of network.

    Example:
        >>> graph = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(graph, sources=[0], targets=[1], ground=[2])
        >>> netlist = physnet.to_spice(net, [1.0])
        >>> [line.split()[1:3] for line in netlist.splitlines() if line.startswith("R")]
        [['n0', 'n1'], ['n1', 'n2']]
    """
    cards, targets = net.spice_cards(net.checked_sample(x, "a netlist"))
    lines = [f"physnet {type(net).__name__}", *cards]
    prints = [f"print {target}" for target in targets]
    return "\n".join(
        [*lines, ".op", ".control", "set numdgt=15", "op", *prints, ".endc", ".end", ""]
    )


def to_networkx(net: Network) -> "nx.Graph":
    """`net.graph.to_networkx()`, with the parameters on the edges and the terminals in `.graph`."""
    graph = _labelled(net)
    result = graph.to_networkx()
    labels = graph.names or range(graph.num_nodes)
    for role in ("sources", "targets"):
        result.graph[role] = [_named(ends(terminal), labels) for terminal in getattr(net, role)]
    return result


def to_csv(net: Network, path: PathLike) -> None:
    """Write a row for each edge: its two nodes, then its parameters. `load_graph` reads it back.

    Example:
        >>> net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)]), [0, 2], [1])
        >>> physnet.to_csv(net, "edges.csv")
        >>> physnet.load_graph("edges.csv").data["conductance"].tolist()
        [1.0, 1.0]
    """
    graph = _labelled(net)
    labels = list(map(_as_text, graph.names)) if graph.names else range(graph.num_nodes)
    text = io.StringIO()
    csv.writer(text).writerow(["source", "target", *graph.data])
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    columns = [values.tolist() for values in graph.data.values()]
    for (i, j), *values in zip(graph.edges.tolist(), *columns):
        cells = ["" if math.isnan(value) else value for value in values]
        writer.writerow([labels[i], labels[j], *cells])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _as_text(name: str) -> str:
    """A spreadsheet would run a name such as `=1+1`. An apostrophe keeps it text."""
    return "'" + name if name.startswith(FORMULA_STARTS) else name


def _named(nodes: Sequence[int], labels: Sequence[object]) -> object:
    """A terminal by the labels of its nodes. One that has no node is a strain of the box."""
    if not nodes:
        return "box"
    if len(nodes) == 1:
        return labels[nodes[0]]
    return tuple(labels[node] for node in nodes)


def _labelled(net: Network) -> Graph:
    edges, columns = net.edge_table()
    return Graph(**graph_record(net.graph, edges=edges, data=columns))
