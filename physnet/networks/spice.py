"""The cards that every circuit's netlist has. Node `i` is `n<i>`."""

import json
from collections.abc import Iterable, Sequence

from physnet.graphs.graph import Graph
from physnet.networks.terminals import Terminal, ends
from physnet.terminals import Current

# SPICE's defaults stop at three digits, take a pivot below 1e-13 S for zero, and raise a saturation
# current to 1e-28 A.
TOLERANCES = "reltol=1e-9 vntol=1e-12 abstol=1e-16 itl1=1000 pivtol=1e-100 epsmin=1e-100"
OPTIONS = f".options {TOLERANCES} gmin=1e-20"  # By default, every junction leaks too.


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


def readings(targets: Iterable[Terminal], sources: Sequence[Terminal] = ()) -> list[str]:
    """An expression for each target, such as `v(n3)`, `v(n3,n4)` or `i(V2)`."""
    found = []
    for target in targets:
        nodes = ends(target)
        if isinstance(target, Current):
            found.append(f"i(V{sources.index(nodes if len(nodes) == 2 else nodes[0])})")
        else:
            found.append(f"v({','.join(f'n{node}' for node in nodes)})")
    return found


def control_block(readings: Sequence[str], hertz: Sequence[float], *first: str) -> list[str]:
    """It prints the `readings` of the operating point, or else at each frequency."""
    analyses = [f"ac lin 1 {each!r} {each!r}" for each in hertz] or ["op"]
    prints = [f"print {reading}" for reading in readings]
    commands = [command for analysis in analyses for command in (analysis, *prints)]
    return [".control", "set numdgt=15", *first, *commands, ".endc"]
