"""A circuit from a SPICE netlist."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from physnet.elements import Diode, Element, Resistor, Transistor
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.graphs.names import NodeNumber
from physnet.io.files import PathLike, existing_file
from physnet.io.netlist import GROUND, Card, Netlist
from physnet.io.source import Source
from physnet.networks.circuit import CircuitNetwork
from physnet.terminals import Current, Differential

# SPICE's defaults.
_DIODE = {"is": 1e-14, "n": 1.0, "level": 1.0, "area": 1.0, "m": 1.0}
_TRANSISTOR = {
    "vto": 0.0,
    "kp": 2e-5,
    "gamma": 0.0,
    "phi": 0.6,
    "lambda": 0.0,
    "level": 1.0,
    "w": 1e-4,
    "l": 1e-4,
    "m": 1.0,
}
# These change no steady state at 27 °C, but for the leaks to a transistor's bulk, which are left
# out.
_IGNORED = {
    "d": {
        "cjo",
        "cj0",
        "cj",
        "vj",
        "m",
        "mj",
        "tt",
        "fc",
        "kf",
        "af",
        "eg",
        "xti",
        "mfg",
        "type",
        "iave",
        "vpk",
    },
    "nmos": {
        "cbd",
        "cbs",
        "cgso",
        "cgdo",
        "cgbo",
        "cj",
        "mj",
        "cjsw",
        "mjsw",
        "pb",
        "fc",
        "kf",
        "af",
        "is",
        "js",
    },
    "m": {"ad", "as", "pd", "ps", "nrd", "nrs"},
}
# These are accepted only at the value at which they have no effect.
_NEUTRAL = {"rs": 0.0, "rd": 0.0, "rsh": 0.0, "ld": 0.0, "tnom": 27.0, "temp": 27.0}


def load_spice(
    path: PathLike,
    sources: Sequence[str],
    targets: Sequence[object],
    *,
    ground: Sequence[str] = (),
    encoding: str | None = None,
    **options: Any,
) -> CircuitNetwork:
    """Read the R, V, I, D and level-1 NMOS cards of a netlist. Nothing in it is run, and no other
    file is read.

    Args:
        sources: The voltage and current sources that are inputs, such as `"V1"`. The others keep
            their values, as `supplies`. One that holds only gates becomes those transistors'
            `gate`.
        targets: Nodes by name, pairs of them, or a `terminals.Differential` of two. Names ignore
            case.
        options: For `CircuitNetwork`, such as `learn`.

    Returns:
        A circuit whose graph has the netlist's names for its nodes.

    Raises:
        FileError: If a card is not supported, or is malformed. The message gives its line.
        InputError: If a source or a target is not in the netlist.

    Example:
        >>> from pathlib import Path
        >>> cards = ["A divider", "V1 in 0 1", "R1 in out 1k", "R2 out 0 3k"]
        >>> _ = Path("divider.cir").write_text("\\n".join(cards))
        >>> net = physnet.load_spice("divider.cir", sources=["V1"], targets=["out"])
        >>> round(net.solve([2.0]).outputs.item(), 6)
        1.5
    """
    path = existing_file(path)
    netlist = Netlist(path, Source(path, encoding).text())
    for role, given in {"sources": sources, "targets": targets}.items():
        if isinstance(given, str) or not isinstance(given, Sequence):
            raise InputTypeError(f"{role} must be a list, such as [{given!r}].")
    generators = {card.name: card for card in netlist.cards if card.letter in "vi"}
    holding = {
        card.nodes[0]: card.name
        for card in generators.values()
        if card.letter == "v" and card.nodes[1] == GROUND
    }
    inputs = [str(name).lower() for name in sources]
    inputs = [name if name in generators else holding.get(name, name) for name in inputs]
    for name in inputs:
        if name not in generators:
            present = ", ".join(generators).upper() or "no source"
            raise InputError(f"sources names {name!r}, but {path} has only {present}.")

    wired = {node for card in netlist.cards if card.letter not in "vi" for node in _channel(card)}
    gate_sources = _gate_sources(netlist, generators, inputs, wired)
    kept = [card for card in generators.values() if card not in gate_sources.values()]
    names = _ordered(wired | {node for card in kept for node in card.nodes} | {GROUND})
    number = {name: NodeNumber(i) for i, name in enumerate(names)}

    def terminal(card: Card) -> int | tuple[int, int] | Current:
        plus, minus = (number[node] for node in card.nodes)
        if card.letter == "i":  # It flows from the first node, through the source, into the second.
            return Current(minus, out_of=None if card.nodes[0] == GROUND else plus)
        return plus if card.nodes[1] == GROUND else (plus, minus)

    def node(name: object) -> int:
        key = netlist.node(str(name))
        if key not in number:
            raise InputError(f"targets names {name!r}, which is no node of the circuit in {path}.")
        return number[key]

    def target(given: Any) -> Any:
        if isinstance(given, Differential):
            return Differential(node(given.plus), node(given.minus))
        return tuple(map(node, given)) if isinstance(given, tuple | list) else node(given)

    supplies: dict[Any, float] = {}
    for card in kept:
        if card.name in inputs:
            continue
        held = terminal(card)
        if card.letter == "v" and held in supplies:
            raise netlist.refuse(card, "is in parallel with another voltage source")
        supplies[held] = supplies.get(held, 0.0) + netlist.level(card)
    zeros = [held for held, value in supplies.items() if isinstance(held, int) and value == 0]
    levels = {GROUND: 0.0}  # The voltage of each node that a gate or a bulk may be on.
    for name, card in gate_sources.items():
        level = netlist.level(card)
        levels[name] = level if card.nodes[0] == name else -level
    elements = _elements(netlist, number, levels)
    graph = Graph([pair for element in elements for pair in element.edges], names=names)

    return CircuitNetwork(
        graph,
        [terminal(generators[name]) for name in inputs],
        list(map(target, targets)),
        elements,
        ground=list(dict.fromkeys([number[GROUND], *zeros, *map(node, ground)])),
        supplies={held: value for held, value in supplies.items() if held not in zeros},
        **options,
    )


def _channel(card: Card) -> tuple[str, ...]:
    """The two nodes between which an element conducts."""
    return card.nodes[::2] if card.letter == "m" else card.nodes


def _ordered(names: set[str]) -> list[str]:
    """So that `n0`, `n1` and so on keep their numbers. The ground is last."""

    def key(name: str) -> tuple[bool, list[tuple[int, str]]]:
        parts = re.split(r"(\d+)", name)
        return name == GROUND, [(len(part) if part.isdigit() else 0, part) for part in parts]

    return sorted(names, key=key)


def _gate_sources(
    netlist: Netlist, generators: dict[str, Card], inputs: list[str], wired: set[str]
) -> dict[str, Card]:
    """By node, the constant sources that hold only gates and bulks."""
    touching: dict[str, list[Card]] = {}
    for card in generators.values():
        for node in card.nodes:
            touching.setdefault(node, []).append(card)
    gates = {node for card in netlist.cards if card.letter == "m" for node in card.nodes[1::2]}
    found = {}
    for node in gates - wired - {GROUND}:
        if len(touching.get(node, ())) == 1:
            (card,) = touching[node]
            if card.letter == "v" and GROUND in card.nodes and card.name not in inputs:
                found[node] = card
    return found


def _elements(
    netlist: Netlist, number: dict[str, NodeNumber], levels: dict[str, float]
) -> list[Element]:
    """One element of each kind, with an edge for each of its cards."""
    readers = {"r": (Resistor, _resistor), "d": (Diode, _diode), "m": (Transistor, _transistor)}
    rows: dict[type[Element], list[dict[str, Any]]] = {}
    for card in netlist.cards:
        if card.letter in readers:
            kind, read = readers[card.letter]
            edge = [number[node] for node in _channel(card)]
            rows.setdefault(kind, []).append({"edges": edge, **read(netlist, card, levels)})
    elements = []
    for element, own in rows.items():
        columns: dict[str, Any] = {name: [row[name] for row in own] for name in own[0]}
        # An effect that no transistor has is left out of the model.
        if element is Transistor and not np.any(columns["body_effect"]):
            del columns["body_effect"], columns["surface_potential"]
        if element is Transistor and not np.any(columns["modulation"]):
            del columns["modulation"]
        elements.append(element(**columns))
    return elements


def _resistor(netlist: Netlist, card: Card, levels: dict[str, float]) -> dict[str, float]:
    settings = _settings(netlist, card, {"r": 0.0, "m": 1.0}, "r")
    if not settings["r"] > 0:
        raise netlist.refuse(
            card, "needs a resistance above zero; for a wire, give its two nodes one name"
        )
    return {"conductance": settings["m"] / settings["r"]}


def _diode(netlist: Netlist, card: Card, levels: dict[str, float]) -> dict[str, float]:
    settings = _settings(netlist, card, _DIODE, "area", "d")
    settings["is"] *= settings["area"] * settings["m"]
    return {name: settings[key] for key, name in Diode.SPICE_MODEL.items()}


def _transistor(netlist: Netlist, card: Card, levels: dict[str, float]) -> dict[str, float]:
    settings = _settings(netlist, card, _TRANSISTOR, None, "nmos")
    (_, gate, _, bulk) = card.nodes
    if gate not in levels:
        raise netlist.refuse(
            card,
            f"has its gate on node {gate}; give it a constant voltage source of its own, to node 0",
        )
    if bulk not in levels or (settings["gamma"] and levels[bulk]):
        raise netlist.refuse(card, f"has its bulk on node {bulk}; put it on node 0")
    if not min(settings["w"], settings["l"]) > 0:
        raise netlist.refuse(card, "needs a width and a length above zero")
    settings["kp"] *= settings["m"] * (settings["w"] / settings["l"])
    return {
        "gate": levels[gate],
        **{name: settings[key] for key, name in Transistor.SPICE_MODEL.items()},
    }


def _settings(
    netlist: Netlist,
    card: Card,
    defaults: dict[str, float],
    bare: str | None,
    kind: str | None = None,
) -> dict[str, float]:
    """The numbers of a card and of its model, which is of `kind`.

    A number that has no key is `bare`.
    """
    found = dict(defaults)
    words = list(card.words)
    cards = [(card, _IGNORED["m"] if card.letter == "m" else set())]
    if kind is not None:
        model = netlist.models.get(words.pop(0)) if words else None
        if model is None:
            raise netlist.refuse(card, "names no .model of this file")
        if model.words[1:] != (kind,):
            raise netlist.refuse(
                model, f"is not a plain {kind.upper()} model, which {card.name.upper()} needs"
            )
        cards.insert(0, (model, _IGNORED[kind]))
    if bare and words:
        found[bare] = netlist.number(card, words.pop(0))
    if words:
        raise netlist.refuse(card, f"has {words[0]!r}, which is not supported")
    for owner, ignored in cards:
        for key, word in owner.settings:
            key = "vto" if key == "vt0" else key
            if key in ignored:
                continue
            if key in defaults:
                found[key] = netlist.number(owner, word)
            elif key not in _NEUTRAL or netlist.number(owner, word) != _NEUTRAL[key]:
                raise netlist.refuse(
                    owner, f"sets {key.upper()}, which is not supported; remove it"
                )
        if found.get("level", 1) != 1:
            raise netlist.refuse(owner, "is not of level 1")
    return found
