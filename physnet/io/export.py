"""Trained networks for other programs: SPICE, spreadsheets and networkx."""

import csv
import io
from typing import TYPE_CHECKING, Any

from torch import Tensor

from physnet.graphs.graph import Graph
from physnet.io.files import PathLike, replacing
from physnet.io.table import FORMULA_STARTS
from physnet.networks.base import Network

if TYPE_CHECKING:
    import networkx as nx


def to_spice(net: Network, x: Any) -> str:
    """A netlist of `net` with its sources at one sample `x`. Node `i` is named `n<i>`.

    `ngspice -b` runs it and prints each target.
    """
    cards, targets = net.spice_cards(net.checked_sample(x, "a netlist"))
    lines, prints = [f"physnet {type(net).__name__}", *cards], [f"print {target}" for target in targets]
    return "\n".join([*lines, ".op", ".control", "set numdgt=15", "op", *prints, ".endc", ".end", ""])


def to_networkx(net: Network) -> "nx.Graph":
    """`net.graph.to_networkx()`, with the parameters on the edges and the terminals in `.graph`."""
    graph, columns = _edge_columns(net)
    labelled = Graph(
        graph.edges,
        num_nodes=graph.num_nodes,
        positions=graph.positions,
        box=graph.box,
        names=graph.names,
        data=columns,
    )
    result, labels = labelled.to_networkx(), graph.names or range(graph.num_nodes)
    for role in ("sources", "targets"):
        result.graph[role] = [
            labels[t] if isinstance(t, int) else (labels[t[0]], labels[t[1]]) for t in getattr(net, role)
        ]
    return result


def to_csv(net: Network, path: PathLike) -> None:
    """Write a row for each edge: its two nodes, then its parameters. `load_graph` reads it back."""
    graph, columns = _edge_columns(net)
    # A spreadsheet would run a name such as "=1+1"; the apostrophe keeps it text.
    names = graph.names and ["'" + name if name.startswith(FORMULA_STARTS) else name for name in graph.names]
    labels, text = names or range(graph.num_nodes), io.StringIO()
    csv.writer(text).writerow(["source", "target", *columns])
    rows = zip(graph.edges.tolist(), *(values.tolist() for values in columns.values()))
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([labels[i], labels[j], *rest] for (i, j), *rest in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _edge_columns(net: Network) -> tuple[Graph, dict[str, Tensor]]:
    columns = {name: values.cpu() for name, values in net.edge_columns().items()}
    return net.graph, columns
