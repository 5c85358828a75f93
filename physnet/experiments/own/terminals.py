"""Terminals as flags and the titles of columns write them.

| Word | Terminal |
|---|---|
| `a`, `a:b` | A node, or a pair |
| `current@a`, `current@a:b` | `Current("a")`, `Current("a", out_of="b")` |
| `differential@a:b` | `Differential("a", "b")` |
| `force_x@a`, `displacement_x@a` | `Force("a", 0)`, `Displacement("a", 0)`; likewise y and z |
| `box_x` | `BoxStrain(0)` |
"""

import re
from collections.abc import Callable, Sequence

from physnet.errors import InputError
from physnet.graphs.graph import Graph, label_of
from physnet.graphs.names import NodeFinder
from physnet.networks.base import Network
from physnet.networks.terminals import (
    ELASTIC_SOURCES,
    SCALAR_SOURCES,
    SCALAR_TARGETS,
    Terminal,
    as_terminals,
    ends,
)
from physnet.terminals import BoxStrain, Current, Differential, Displacement, Force

IsName = Callable[[str], bool]

_AXES = "xyz"
_ALL_KINDS = (*SCALAR_SOURCES, *SCALAR_TARGETS, *ELASTIC_SOURCES)


def names_in(graph: Graph) -> IsName:
    finder = NodeFinder(graph.names, graph.num_nodes, "")
    return lambda word: finder.find(word) is not None


def split_words(words: Sequence[str], is_name: IsName) -> list[str]:
    """`a,b` stands for `a b`, unless it is a node's name."""
    found: list[str] = []
    for word in words:
        found += [word] if is_name(word) else filter(None, word.split(","))
    return found


def parse_terminal(word: str, is_name: IsName) -> object:
    """The terminal, with labels for its nodes."""
    if is_name(word):
        return word
    if box := re.fullmatch("box_([xyz])", word):
        return BoxStrain(_AXES.index(box[1]))
    kind, marked, place = word.partition("@")
    nodes = _nodes(place if marked else word, is_name)
    if not marked:
        return nodes[0] if len(nodes) == 1 else nodes
    if kind == "current" and len(nodes) <= 2:
        return Current(nodes[0], out_of=nodes[1] if len(nodes) == 2 else None)
    if kind == "differential" and len(nodes) == 2:
        return Differential(*nodes)
    if (directed := re.fullmatch("(force|displacement)_([xyz])", kind)) and len(nodes) == 1:
        return (Force if directed[1] == "force" else Displacement)(
            nodes[0], _AXES.index(directed[2])
        )
    raise InputError(
        f"{word!r} is no node and no terminal. Write a, a:b, current@a, differential@a:b, "
        "force_x@a, displacement_x@a or box_x."
    )


def _nodes(text: str, is_name: IsName) -> list[str]:
    """A node's name may itself hold a colon."""
    if is_name(text):
        return [text]
    for colon in re.finditer(":", text):
        pair = [text[: colon.start()], text[colon.end() :]]
        if all(map(is_name, pair)):
            return pair
    return text.split(":")


def terminals_of(graph: Graph, words: Sequence[str], flag: str) -> list[Terminal]:
    is_name = names_in(graph)
    given = [parse_terminal(word, is_name) for word in split_words(words, is_name)]
    return list(as_terminals(given, flag, graph, _ALL_KINDS))


def word_for(terminal: Terminal, graph: Graph) -> str:
    nodes = ":".join(str(label_of(graph, node)) for node in ends(terminal))
    if isinstance(terminal, int | tuple):
        return nodes
    if isinstance(terminal, BoxStrain):
        return f"box_{_AXES[terminal.axis]}"
    kind = type(terminal).__name__.lower()
    if isinstance(terminal, Force | Displacement):
        kind += f"_{_AXES[terminal.axis]}"
    return f"{kind}@{nodes}"


def column_names(net: Network) -> tuple[list[str], list[str]]:
    """Those of the sources and of the targets. Layers have `x0`, `x1`... and `y0`, `y1`..."""
    if not hasattr(net, "graph"):
        inputs = [f"x{at}" for at in range(net.num_sources)]
        return inputs, [f"y{at}" for at in range(net.num_targets)]
    sources, targets = (
        [word_for(terminal, net.graph) for terminal in getattr(net, role)]
        for role in ("sources", "targets")
    )
    return sources, targets
