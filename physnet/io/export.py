"""Trained networks for other programs: SPICE, spreadsheets and networkx."""

import collections
import csv
import io
import json
import math
import re
from typing import TYPE_CHECKING

import numpy as np

from physnet._checks import Values
from physnet.errors import InputError
from physnet.graphs.graph import Graph, graph_record, label_of
from physnet.io.files import PathLike, replacing
from physnet.io.readers.table import FORMULA_STARTS
from physnet.io.spice.rewrite import rewritten
from physnet.networks import spice
from physnet.networks.base import Network
from physnet.networks.named_cards import NamedCards
from physnet.networks.terminals import ends

if TYPE_CHECKING:
    import networkx as nx


def to_spice(net: Network, x: Values | None = None) -> str:
    """A netlist of `net` with its sources at one sample `x`. `ngspice -b` prints each target.

    A network from `load_spice` gives its own netlist, with the files that it includes pasted in.
    Without `x`, only the values that were learned are changed. For any other network, node `i` is
    named `n<i>`.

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
    sample = None if x is None else net.checked_sample(x, "a netlist")
    hertz = np.atleast_1d(getattr(net, "frequency", [])).tolist()
    if isinstance(net, NamedCards) and net.netlist is not None:
        return rewritten(net.netlist, net.weight_values(), sample, hertz)
    if sample is None:
        raise InputError(
            "to_spice needs x, the sources' values, for a network that had no netlist."
        )
    cards, targets = net.spice_cards(sample)
    steady = [] if hertz else [".op"]
    control = spice.control_block(targets, hertz)
    return "\n".join([f"physnet {type(net).__name__}", *cards, *steady, *control, ".end", ""])


def named_netlist(net: Network, x: Values) -> tuple[str, dict[str, str]]:
    """`to_spice` with the nodes' own names, and a new name for each that SPICE cannot take."""
    text = to_spice(net, x)
    if not hasattr(net, "graph") or getattr(net, "netlist", None):
        return text, {}
    labels = [str(label_of(net.graph, node)) for node in range(net.graph.num_nodes)]
    uses = collections.Counter(map(str.lower, labels))
    uses.update(["0", "gnd", "all", "time", "temper"])  # ngspice has meanings for these.
    prefix = "n"
    while any(re.fullmatch(rf"{prefix}\d+", label) for label in uses):
        prefix += "_"
    names = []
    renamed = {}
    for node, label in enumerate(labels):
        is_legal = (
            re.fullmatch(r"[A-Za-z]\w*|[1-9]\d*", label, re.ASCII) and uses[label.lower()] == 1
        )
        names.append(label if is_legal else f"{prefix}{node}")
        if not is_legal:
            renamed[label] = names[-1]
    cards = [line for line in text.splitlines() if not line.startswith("*")]
    cards = [
        re.sub(r"(?<=[ (,])n(\d+)\b", lambda node: names[int(node[1])], card) for card in cards
    ]
    comments = [f"* {name} is {json.dumps(label)}" for label, name in renamed.items()]
    return "\n".join([cards[0], *comments, *cards[1:], ""]), renamed


def to_networkx(net: Network) -> "nx.Graph":
    """`net.graph.to_networkx()`, with the parameters on the edges and the terminals in `.graph`."""
    graph = _labelled(net)
    result = graph.to_networkx()
    for role in ("sources", "targets"):
        result.graph[role] = labelled_terminals(net, role)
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
    labels = list(map(as_text, graph.names)) if graph.names else range(graph.num_nodes)
    text = io.StringIO()
    csv.writer(text).writerow(["source", "target", *graph.data])
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    columns = [values.tolist() for values in graph.data.values()]
    for (i, j), *values in zip(graph.edges.tolist(), *columns):
        cells = ["" if math.isnan(value) else value for value in values]
        writer.writerow([labels[i], labels[j], *cells])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def as_text(name: str) -> str:
    """A spreadsheet would run a name such as `=1+1`. An apostrophe keeps it text."""
    return "'" + name if name.startswith(FORMULA_STARTS) else name


def labelled_terminals(net: Network, role: str) -> list[object]:
    """Each by the labels of its nodes. One that has no node is a strain of the box."""
    found: list[object] = []
    for terminal in getattr(net, role):
        labels = tuple(label_of(net.graph, int(node)) for node in ends(terminal))
        found.append(labels[0] if len(labels) == 1 else labels or "box")
    return found


def _labelled(net: Network) -> Graph:
    edges, columns = net.edge_table()
    return Graph(**graph_record(net.graph, edges=edges, data=columns))
