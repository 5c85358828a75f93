"""Trained networks for other programs: SPICE, spreadsheets and networkx."""

import csv
import io
import math
from typing import TYPE_CHECKING, Any

from physnet.graphs.graph import Graph, graph_record
from physnet.io.files import PathLike, replacing
from physnet.io.readers.table import FORMULA_STARTS
from physnet.networks.base import Network
from physnet.networks.terminals import ends

if TYPE_CHECKING:
    import networkx as nx


def to_spice(net: Network, x: Any) -> str:
    """A netlist of `net` with its sources at one sample `x`. Node `i` is named `n<i>`.

    `ngspice -b` runs it and prints each target.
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
    result, labels = graph.to_networkx(), graph.names or range(graph.num_nodes)
    for role in ("sources", "targets"):
        named = [tuple(labels[node] for node in ends(terminal)) for terminal in getattr(net, role)]
        result.graph[role] = [nodes[0] if len(nodes) == 1 else nodes or "box" for nodes in named]
    return result


def to_csv(net: Network, path: PathLike) -> None:
    """Write a row for each edge: its two nodes, then its parameters. `load_graph` reads it back."""
    graph = _labelled(net)
    # A spreadsheet would run a name such as "=1+1"; the apostrophe keeps it text.
    names = graph.names and [
        "'" + name if name.startswith(FORMULA_STARTS) else name for name in graph.names
    ]
    labels, text = names or range(graph.num_nodes), io.StringIO()
    csv.writer(text).writerow(["source", "target", *graph.data])
    columns = (
        ["" if math.isnan(value) else value for value in values.tolist()]
        for values in graph.data.values()
    )
    rows = zip(graph.edges.tolist(), *columns)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [labels[i], labels[j], *rest] for (i, j), *rest in rows
    )
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _labelled(net: Network) -> Graph:
    edges, columns = net.edge_table()
    return Graph(**graph_record(net.graph, edges=edges, data=columns))
