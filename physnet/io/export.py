"""Trained networks for other programs: SPICE, spreadsheets and networkx."""

import csv
import io
import json
from typing import TYPE_CHECKING, Any

from torch import Tensor

from physnet._checks import require_physical
from physnet.errors import InputError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.io.files import PathLike, replacing
from physnet.io.table import FORMULA_STARTS
from physnet.networks.base import Network
from physnet.networks.energy import EnergyNetwork
from physnet.networks.flow import FlowNetwork
from physnet.networks.terminals import Terminal, ends

if TYPE_CHECKING:
    import networkx as nx


def to_spice(net: FlowNetwork, x: Any) -> str:
    """A netlist of `net` with its sources at one sample `x`. Node `i` is named `n<i>`.

    `ngspice -b` runs it and prints each target.
    """
    if not isinstance(net, FlowNetwork):
        raise UnsupportedError(f"Only a FlowNetwork is a SPICE circuit, not a {type(net).__name__}. Use physnet.save.")
    x = net._checked(x, "x", net.num_sources, "source")
    if x.numel() != net.num_sources:
        raise InputError(f"x has shape {tuple(x.shape)}, but a netlist holds one sample; pass x[0].")
    k = net.conductance.detach()
    require_physical(k, "conductance")

    def across(terminal: Terminal) -> list[str]:
        return [f"n{node}" for node in ends(terminal)]

    lines = ["physnet flow network"]
    # JSON's escapes keep any name inside its comment.
    lines += [f"* n{i} is {json.dumps(name)}" for i, name in enumerate(net.graph.names or ())]
    for e, ((i, j), conductance) in enumerate(zip(net.graph.edges.tolist(), k.tolist())):
        if conductance and i != j:
            lines.append(f"R{e} n{i} n{j} {1 / conductance!r}")
    zeros = [(node, 0.0) for node in (*net.ground, *net._wiring(k > 0).references)]
    for v, (terminal, value) in enumerate([*zip(net.sources, x.flatten().tolist()), *zeros]):
        lines.append(f"V{v} {' '.join([*across(terminal), '0'][:2])} DC {value!r}")
    prints = [f"print v({','.join(across(target))})" for target in net.targets]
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
    graph = getattr(net, "graph", None)
    if not isinstance(graph, Graph):
        raise UnsupportedError(f"A {type(net).__name__} has no list of edges to export. Use physnet.save.")
    if isinstance(net, EnergyNetwork):
        for _, nodes, names in net._terms:
            if names and not nodes.equal(graph.edges):
                raise UnsupportedError(
                    f"{names[0]} does not lie on the graph's edges, so it has no column. Use physnet.save."
                )
    return graph, {name: values.detach().cpu() for name, values in net._weights().items()}
