"""A circuit from a SPICE netlist."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from physnet.elements import Diode, Element, Resistor, Transistor
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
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
# These change no steady state at 27 °C, but for the leaks to a transistor's bulk, which are left out.
_IDLE = {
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
_NEUTRAL = {"rs": 0.0, "rd": 0.0, "rsh": 0.0, "ld": 0.0, "tnom": 27.0, "temp": 27.0}


def load_spice(
    path: PathLike,
    sources: Sequence[str],
    targets: Sequence[Any],
    *,
    encoding: str | None = None,
    **options: Any,
) -> CircuitNetwork:
    """Read the R, V, I, D and level-1 NMOS cards of a netlist. Nothing in it is run, and no other file is read.

    Args:
        sources: The voltage and current sources that are inputs, such as `"V1"`. The others keep their values, as
            `supplies`. One that holds only gates becomes those transistors' `gate`.
        targets: Nodes by name, pairs of them, or a `terminals.Differential` of two. Names ignore case.
        options: For `CircuitNetwork`, such as `learn`.
    """
    path = existing_file(path)
    netlist = Netlist(path, Source(path, encoding).text())
    for role, given in {"sources": sources, "targets": targets}.items():
        if isinstance(given, str) or not isinstance(given, Sequence):
            raise InputTypeError(f"{role} must be a list, such as [{given!r}].")
    generators = {card.name: card for card in netlist.cards if card.letter in "vi"}
    inputs = [str(name).lower() for name in sources]
    for name in (name for name in inputs if name not in generators):
        raise InputError(
            f"sources names {name!r}, but {path} has only {', '.join(generators).upper() or 'no source'}."
        )

    wired = {node for card in netlist.cards if card.letter not in "vi" for node in _channel(card)}
    holders = _gate_holders(netlist, generators, inputs, wired)
    kept = [card for card in generators.values() if card not in holders.values()]
    names = _ordered(wired | {node for card in kept for node in card.nodes} | {GROUND})
    number = {name: i for i, name in enumerate(names)}

    def terminal(card: Card) -> Any:
        plus, minus = (number[node] for node in card.nodes)
        if card.letter == "i":  # It flows from the first node, through the source, into the second.
            return Current(minus, out_of=None if card.nodes[0] == GROUND else plus)
        return plus if card.nodes[1] == GROUND else (plus, minus)

    def node(name: Any) -> int:
        if (key := netlist.node(str(name))) not in number:
            raise InputError(f"targets names {name!r}, which is no node of the circuit in {path}.")
        return number[key]

    def target(given: Any) -> Any:
        if isinstance(given, Differential):
            return Differential(node(given.plus), node(given.minus))
        return tuple(map(node, given)) if isinstance(given, tuple | list) else node(given)

    supplies: dict[Any, float] = {}
    for card in (card for card in kept if card.name not in inputs):
        if card.letter == "v" and terminal(card) in supplies:
            raise netlist.refuse(card, "is in parallel with another voltage source")
        supplies[terminal(card)] = supplies.get(terminal(card), 0.0) + netlist.level(card)
    zeros = [held for held, value in supplies.items() if isinstance(held, int) and value == 0]
    levels = {
        name: netlist.level(card) * (1 if card.nodes[0] == name else -1)
        for name, card in holders.items()
    }
    elements = _elements(netlist, number, levels)
    graph = Graph([pair for element in elements for pair in element.edges], names=names)
    fixed: dict[str, Any] = {
        "ground": [number[GROUND], *zeros],
        "supplies": {k: v for k, v in supplies.items() if k not in zeros},
    }
    return CircuitNetwork(
        graph,
        [terminal(generators[name]) for name in inputs],
        list(map(target, targets)),
        elements,
        **fixed,
        **options,
    )


def _channel(card: Card) -> tuple[str, ...]:
    """The two nodes between which an element conducts."""
    return card.nodes[::2] if card.letter == "m" else card.nodes


def _ordered(names: set[str]) -> list[str]:
    """So that `n0`, `n1` and so on keep their numbers. The ground is last."""
    return sorted(
        names,
        key=lambda n: (
            n == GROUND,
            [(len(p), p) if p.isdigit() else (0, p) for p in re.split(r"(\d+)", n)],
        ),
    )


def _gate_holders(
    netlist: Netlist, generators: dict[str, Card], inputs: list[str], wired: set[str]
) -> dict[str, Card]:
    """By node, the constant sources that hold only gates and bulks."""
    touching: dict[str, list[Card]] = {}
    for card in generators.values():
        for node in card.nodes:
            touching.setdefault(node, []).append(card)
    gates = (
        {node for card in netlist.cards if card.letter == "m" for node in card.nodes[1::2]}
        - wired
        - {GROUND}
    )
    alone = {node: touching[node][0] for node in gates if len(touching.get(node, ())) == 1}
    return {
        node: c
        for node, c in alone.items()
        if c.letter == "v" and GROUND in c.nodes and c.name not in inputs
    }


def _elements(netlist: Netlist, number: dict[str, int], levels: dict[str, float]) -> list[Element]:
    rows: dict[Any, list[dict[str, Any]]] = {}
    for card in (card for card in netlist.cards if card.letter not in "vi"):
        kind, read = {
            "r": (Resistor, _resistor),
            "d": (Diode, _diode),
            "m": (Transistor, _transistor),
        }[card.letter]
        rows.setdefault(kind, []).append(
            {
                "edges": [number[n] for n in _channel(card)],
                **read(netlist, card, {GROUND: 0.0, **levels}),
            }
        )
    elements = []
    for kind, own in rows.items():
        columns = {name: [row[name] for row in own] for name in own[0]}
        unused = [
            name for name in ("body_effect", "modulation") if not np.any(columns.get(name, 1))
        ]
        unused += ["surface_potential"] * ("body_effect" in unused)
        elements.append(
            kind(**{name: values for name, values in columns.items() if name not in unused})
        )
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
    settings, (_, gate, _, bulk) = _settings(netlist, card, _TRANSISTOR, None, "nmos"), card.nodes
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
    """The numbers of a card and of its model, which is of `kind`. A number that has no key is `bare`."""
    found = dict(defaults)
    words = list(card.words)
    holders = [(card, _IDLE["m"] if card.letter == "m" else set())]
    if kind is not None:
        if not words or (model := netlist.models.get(words.pop(0))) is None:
            raise netlist.refuse(card, "names no .model of this file")
        if model.words[1:] != (kind,):
            raise netlist.refuse(
                model, f"is not a plain {kind.upper()} model, which {card.name.upper()} needs"
            )
        holders.insert(0, (model, _IDLE[kind]))
    if bare and words:
        found[bare] = netlist.number(card, words.pop(0))
    if words:
        raise netlist.refuse(card, f"has {words[0]!r}, which is not supported")
    for holder, idle in holders:
        for key, word in holder.settings:
            key = "vto" if key == "vt0" else key
            if key in defaults and key not in idle:
                found[key] = netlist.number(holder, word)
            elif key not in idle and (
                key not in _NEUTRAL or netlist.number(holder, word) != _NEUTRAL[key]
            ):
                raise netlist.refuse(
                    holder, f"sets {key.upper()}, which is not supported; remove it"
                )
        if found.get("level", 1) != 1:
            raise netlist.refuse(holder, "is not of level 1")
    return found
