"""From a user's file and flags to a network."""

import dataclasses
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from physnet.errors import FileWarning, InputError, UnsupportedError
from physnet.experiments.bounds import set_bounds
from physnet.experiments.own.columns import (
    FirstValues,
    Origin,
    as_flag,
    find_column,
    physics_of,
    require_no_degrees,
)
from physnet.experiments.own.options import NetworkOptions
from physnet.experiments.own.terminals import (
    column_names,
    names_in,
    parse_terminal,
    split_words,
    terminals_of,
    word_for,
)
from physnet.graphs.graph import Graph, label_of
from physnet.graphs.names import checked_numbers
from physnet.io.readers.formats import is_matrix_market, is_netlist
from physnet.io.readers.graph_file import GraphFile
from physnet.io.readers.sheet import Sheet
from physnet.io.saving import is_saved_network, load, with_arguments
from physnet.io.spice import load_spice
from physnet.networks.alternating import AlternatingNetwork
from physnet.networks.base import Network
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.terminals import Terminal, as_terminals


@dataclasses.dataclass
class OwnNetwork:
    """A network, with what its user calls things.

    Attributes:
        sources, targets: The titles of their columns in a table of examples.
        origins: By parameter, where the first values came from.
        edge_sheet, node_sheet: The user's tables, if the network came from any.
        unused: The columns of the file that have no effect.
        remarks: What the user should check.
    """

    net: Network
    sources: list[str]
    targets: list[str]
    origins: dict[str, Origin] = dataclasses.field(default_factory=dict)
    edge_sheet: Sheet | None = None
    node_sheet: Sheet | None = None
    unused: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)


def require_real_outputs(net: Network) -> None:
    if isinstance(net, AlternatingNetwork):
        raise UnsupportedError("A table has no column for a frequency. Use this network in Python.")


def build(options: NetworkOptions) -> OwnNetwork:
    if is_saved_network(options.file):
        own = _from_saved(options)
    elif "format" not in options.reading and is_netlist(
        options.file, options.reading.get("encoding")
    ):
        own = _from_netlist(options)
    else:
        own = _from_graph(options)
    require_real_outputs(own.net)
    if options.learn:
        own.net.learn_only(options.learn)
    _freeze(own.net, options.freeze)
    set_bounds(own.net, options.floor, options.ceiling)
    return own


def _from_graph(options: NetworkOptions) -> OwnNetwork:
    reading = dict(options.reading)
    if is_matrix_market(options.file):  # Its lines count the nodes from 1.
        reading.setdefault("first_node", 1)
    file = GraphFile(options.file, keep_sheets=True, **reading)
    for note in file.notes:
        warnings.warn(note, FileWarning, stacklevel=2)
    graph = file.graph
    sources = _terminals(graph, "sources", options.sources)
    targets = _terminals(graph, "targets", options.targets)
    held = terminals_of(graph, options.ground, "--ground")
    physics = options.physics or physics_of(graph, options.first_values, [*sources, *targets])
    first = FirstValues(options.file, graph, physics, options.first_values, file.axis_title)
    first.require_no_doubt()

    net: Network
    if physics == "flow":
        net = FlowNetwork(graph, sources, targets, ground=held, **first.values)
    elif graph.positions is None:
        raise InputError("Springs need the nodes' positions; add --node-table FILE.")
    else:
        require_no_degrees(file.axis_title, "Give the positions as x and y.")
        net = SpringNetwork(graph, sources, targets, pinned=held, **first.values)
    if "trainable" in graph.data:
        net.freeze(~_marks(graph, "trainable"))
    frozen = [find_column(graph, word) for word in options.freeze]
    unused = [key for key in first.unused() if key not in frozen]
    return OwnNetwork(
        net,
        *column_names(net),
        first.origins,
        file.edge_sheet,
        file.node_sheet,
        unused,
        first.remarks,
    )


def _terminals(graph: Graph, role: str, words: Sequence[str]) -> list[Terminal]:
    if words:
        return terminals_of(graph, words, f"--{role}")
    if role not in graph.data:
        raise InputError(f"Name the {role} with --{role}, as the file writes its nodes.")
    with checked_numbers():
        return list(as_terminals(graph.data[role], role, graph))


def _from_netlist(options: NetworkOptions) -> OwnNetwork:
    _refuse_flags_of_a_graph(options, "a netlist")
    if not (options.sources and options.targets):
        raise InputError(
            "Name the netlist's inputs with --sources, and its outputs with --targets."
        )
    sources, targets, ground = (
        split_words(words, lambda _: False)
        for words in (options.sources, options.targets, options.ground)
    )
    net = load_spice(
        options.file,
        sources,
        [parse_terminal(word, lambda _: False) for word in targets],
        ground=ground,
        encoding=options.reading.get("encoding"),
    )
    return OwnNetwork(net, sources, targets)


def _from_saved(options: NetworkOptions) -> OwnNetwork:
    _refuse_flags_of_a_graph(options, "a saved network")
    net = load(options.file)
    held = "pinned" if hasattr(net, "pinned") else "ground"
    roles = {"sources": options.sources, "targets": options.targets, held: options.ground}
    given = {role: words for role, words in roles.items() if words}
    if given and not hasattr(net, "graph"):
        raise InputError(f"A {type(net).__name__} has fixed terminals; drop --{next(iter(given))}.")
    if given:
        changes = {
            role: terminals_of(net.graph, words, f"--{role}") for role, words in given.items()
        }
        net = with_arguments(net, **changes)
    return OwnNetwork(net, *column_names(net))


def _refuse_flags_of_a_graph(options: NetworkOptions, what: str) -> None:
    # These two also serve the table of examples.
    reading = [name for name in options.reading if name not in ("encoding", "decimal")]
    flags = [*options.first_values.given(), *reading]
    if options.physics:
        flags.append("physics")
    if flags:
        flag = "--node-table" if flags[0] == "nodes" else as_flag(flags[0])
        raise InputError(f"{options.file} is {what}, and {flag} is for a graph's file; drop it.")


def _marks(graph: Graph, column: str) -> Tensor:
    """A column of True and False, as a mask."""
    values = graph.data[column]
    unclear = (values != 0) & (values != 1)
    if unclear.any():
        i, j = (label_of(graph, node) for node in graph.edges[unclear][0].tolist())
        raise InputError(
            f"The edge between {i} and {j} has {values[unclear][0]:g} in the column {column!r}. "
            "Write True or False, or 1 or 0."
        )
    return values == 1


def _freeze(net: Network, words: Sequence[str]) -> None:
    """Each of `words` is a pair of nodes, or a column that marks edges."""
    if not words:
        return
    pairs, columns = net.edge_table()
    graph = net.graph
    edges = Graph(pairs, num_nodes=graph.num_nodes)
    chosen = torch.zeros(len(pairs), dtype=torch.bool)
    named_pairs = []
    for word in split_words(words, names_in(graph)):
        column = find_column(graph, word)
        if getattr(net, "netlist", None) and ":" not in word:
            net.freeze([word])
        elif column is not None and pairs.equal(graph.edges):
            chosen |= _marks(graph, column)
        else:
            named_pairs.append(word)
    for word in named_pairs:
        if ":" not in word:
            raise InputError(
                f"--freeze holds {word!r}. Give an edge as a:b, a netlist's card, or the title of "
                "a column that has only True and False, or 1 and 0."
            )
    for pair in terminals_of(graph, named_pairs, "--freeze"):
        if not isinstance(pair, tuple) or not len(found := edges.find_edges([pair])):
            raise InputError(f"--freeze holds {word_for(pair, graph)}, but no edge joins those.")
        chosen[found] = True
    for name, values in columns.items():
        net.freeze(chosen[~values.isnan()], name)
