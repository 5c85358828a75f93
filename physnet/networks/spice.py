"""The cards that every circuit's netlist has. Node `i` is `n<i>`."""

import json
from collections.abc import Iterable, Sequence

from physnet.graphs.graph import Graph
from physnet.networks.terminals import Terminal, ends
from physnet.terminals import Current

# SPICE's defaults stop at three digits, and leak through every junction.
OPTIONS = ".options reltol=1e-9 vntol=1e-12 abstol=1e-16 gmin=1e-20 itl1=1000"


def name_cards(graph: Graph) -> list[str]:
    # JSON's escapes keep any name inside its comment.
    return [f"* n{i} is {json.dumps(name)}" for i, name in enumerate(graph.names or ())]


def source_cards(
    sources: Sequence[Terminal], values: Sequence[float], zeros: Iterable[int]
) -> list[str]:
    """Source `s` is `V<s>` or `I<s>`. The nodes that are held at zero follow."""
    cards = []
    grounds = [(node, 0.0) for node in zeros]
    for s, (terminal, value) in enumerate([*zip(sources, values), *grounds]):
        plus, minus = [*(f"n{node}" for node in ends(terminal)), "0"][:2]
        card = f"I{s} {minus} {plus}" if isinstance(terminal, Current) else f"V{s} {plus} {minus}"
        cards.append(f"{card} DC {value!r}")
    return cards


def readings(targets: Iterable[Terminal]) -> list[str]:
    """An expression for each target, such as `v(n3)` or `v(n3,n4)`."""
    nodes = [",".join(f"n{node}" for node in ends(target)) for target in targets]
    return [f"v({each})" for each in nodes]
