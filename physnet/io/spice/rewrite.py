"""A network's own netlist, with the values that it has learned.

A card is edited where it stands. A subcircuit with several instances is copied for each one in
which something has changed.
"""

import collections
import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from physnet.io.spice import devices
from physnet.io.spice.cards import Word
from physnet.io.spice.hierarchy import Device, Hierarchy, Scope, without_marker
from physnet.io.spice.statements import Deck, NetlistFile, Statement, for_ngspice
from physnet.networks import spice
from physnet.networks.named_cards import Link, Netlist

OPEN_CIRCUIT = 1e300  # Ohms, for a resistor that has stopped conducting.


@dataclasses.dataclass
class _Edit:
    """Words to replace in a statement, and lines to add after it."""

    words: dict[Word, str] = dataclasses.field(default_factory=dict)
    after: list[str] = dataclasses.field(default_factory=list)


def rewritten(
    netlist: Netlist, weights: Mapping[str, Tensor], x: Tensor | None, hertz: Sequence[float]
) -> str:
    """With `x`, it also sets the inputs, and has ngspice print the targets."""
    editor = _Editor(netlist)
    values = {name: each.tolist() for name, each in weights.items()}
    rounded = {name: each.dtype for name, each in weights.items()}
    changed = {}
    for link in netlist.links:
        value = values[link.parameter][link.edge]
        if value != link.first and not _is_rounding_of(value, link.first, rounded[link.parameter]):
            changed[link] = value
    editor.set_values(changed)
    if x is None:
        return "\n".join([*editor.lines(), ""])
    for name, value in zip(netlist.inputs, x.tolist()):
        editor.set_input(name, f"DC 0 AC {value!r}" if hertz else f"DC {value!r}")
    options = f".options {spice.TOLERANCES}{' noopac' if hertz else ''}"
    commands = spice.control_block(netlist.readings, hertz)
    return "\n".join([*_with_commands(editor.lines(), options, commands), ""])


def _is_rounding_of(value: float, first: float, dtype: torch.dtype) -> bool:
    return dtype != torch.float64 and value == torch.tensor(first, dtype=dtype, device="cpu").item()


class _Editor:
    def __init__(self, netlist: Netlist) -> None:
        self._links = netlist.links
        self._deck = Deck(NetlistFile(Path("the network's netlist"), netlist.text))
        self._hierarchy = Hierarchy(self._deck)
        self._devices = {device.name: device for device in self._hierarchy.devices}
        self._edits: dict[Scope, dict[Statement, _Edit]] = {}
        self._copies = collections.defaultdict[int, list[str]](list)  # By the line before them.

    def _edit(self, device: Device) -> _Edit:
        return self._edits.setdefault(device.scope, {}).setdefault(device.card.statement, _Edit())

    def set_values(self, changed: Mapping[Link, float]) -> None:
        gates_of = collections.Counter(link.source for link in self._links if link.source)
        bulks = {each.nodes[3] for each in self._devices.values() if each.letter == "m"}
        models = collections.defaultdict[str, dict[str, float]](dict)
        for link, value in changed.items():
            device = self._devices[link.card]
            if link.key == "":
                self._set_own_value(
                    device, link.number(value) if value or link.power > 0 else OPEN_CIRCUIT
                )
            elif link.key != "gate":
                models[link.card][link.key] = link.number(value)
            elif gates_of[link.source] == 1 and device.nodes[1] not in bulks:
                self._set_steady_value(self._devices[link.source], link.number(value))
            else:
                self._raise_gate(device, value - link.first)
        for card, numbers in models.items():
            self._give_own_model(self._devices[card], numbers)

    def _set_own_value(self, device: Device, value: float) -> None:
        card = device.card
        named = [
            word
            for key, word in card.settings
            if key in (card.letter, "resistance", "capacitance", "inductance")
        ]
        self._edit(device).words[(named or card.words)[0]] = repr(value)

    def _set_steady_value(self, source: Device, value: float) -> None:
        tail = [word for word in source.card.tail if word.text != "="]
        texts = [word.text for word in tail]
        if "dc" in texts[:-1]:
            self._edit(source).words[tail[texts.index("dc") + 1]] = repr(value)
        elif tail and texts[0] not in ("dc", "ac"):
            self._edit(source).words[tail[0]] = repr(value)
        else:
            self.set_input(source.name, f"DC {value!r}")

    def set_input(self, name: str, drive: str) -> None:
        source = self._devices[name]
        text = source.card.statement.text
        kept = [
            f" {key}={text[word.start : word.end]}"
            for key, word in source.card.settings
            if key == "rser"
        ]
        rest = Word("", source.card.nodes[-1].end, len(text))
        self._edit(source).words[rest] = f" {drive}{''.join(kept)}"

    def _raise_gate(self, transistor: Device, volts: float) -> None:
        """A gate that shares its source gets another in series."""
        card = transistor.card
        gate = card.nodes[1]
        own = self._unused(f"{card.name}_gate")
        edit = self._edit(transistor)
        edit.words[gate] = own
        edit.after.append(f"V{own} {own} {card.statement.text[gate.start : gate.end]} DC {volts!r}")

    def _give_own_model(self, device: Device, numbers: Mapping[str, float]) -> None:
        named = device.card.words[0]
        model = device.scope.model(named.text)
        assert model is not None
        settings = {
            "vto" if key == "vt0" else key: _as_number(model, word)
            for key, word in model.card.settings
        }
        if device.letter == "d" and "bv" in settings:
            # SPICE derives the onset of breakdown from IS and N, unless IBV is negligible.
            diode = devices.diode(device)
            numbers = {
                **numbers,
                "bv": diode.breakdown,
                "nbv": diode.breakdown_ideality,
                "ibv": 1e-99,
            }
        settings |= {key: repr(value) for key, value in numbers.items()}
        own = self._unused(f"{named.text}_{device.card.name}")
        written = " ".join(f"{key}={value}" for key, value in settings.items())
        edit = self._edit(device)
        edit.words[named] = own
        edit.after.append(f".model {own} {model.card.words[1].text}({written})")

    def _unused(self, name: str) -> str:
        while name in self._words:
            name += "_"
        return name

    @functools.cached_property
    def _words(self) -> set[str]:
        return set(re.findall(r"[^\s(),=]+", "\n".join(self._deck.lines).lower()))

    def lines(self) -> list[str]:
        shared: dict[Statement, _Edit] = {}
        instances = collections.Counter(scope.definition for scope in self._hierarchy.scopes)
        for scope in reversed(self._hierarchy.scopes):  # Each comes before its caller.
            edits = self._edits.get(scope)
            if edits and instances[scope.definition] == 1:
                shared |= edits
            elif edits:
                self._copy(scope, edits)
        return self._render(range(len(self._deck.lines)), shared)

    def _copy(self, scope: Scope, edits: dict[Statement, _Edit]) -> None:
        """Give one instance a subcircuit of its own, and have its X card name that."""
        header = scope.definition.header
        closing = scope.definition.closing
        assert header is not None and closing is not None and scope.caller is not None
        name = self._unused(f"{header.defined}_{scope.caller.name.replace('.', '_')}")
        edits[header.statement] = _Edit({header.nodes[0]: name})
        edits[closing] = _Edit({Word("", 0, len(closing.text)): f".ends {name}"})
        lines = self._render(range(header.statement.first, closing.last + 1), edits)
        self._copies[closing.last] += lines
        self._edit(scope.caller).words[without_marker(scope.caller.card.nodes)[-1]] = name

    def _render(self, places: range, edits: Mapping[Statement, _Edit]) -> list[str]:
        """Some of the deck's lines. The copies of a subcircuit follow it."""
        starts = {statement.first: (statement, edit) for statement, edit in edits.items()}
        found = []
        place = places.start
        while place < places.stop:
            if place in starts:
                statement, edit = starts[place]
                found += [self._edited(statement, edit), *edit.after]
                place = statement.last
            else:
                found.append(self._deck.lines[place])
            if place + 1 < places.stop or not places.start:
                found += self._copies.get(place, [])
            place += 1
        return found

    def _edited(self, statement: Statement, edit: _Edit) -> str:
        """One line keeps its comment. Several are joined."""
        text = (
            self._deck.lines[statement.first]
            if statement.first == statement.last
            else statement.text
        )
        for word in sorted(edit.words, key=lambda word: -word.start):
            text = text[: word.start] + edit.words[word] + text[word.end :]
        return text


def _as_number(model: Device, word: Word) -> str:
    """A parameter may mean something else where the copy stands. A note stays as it is."""
    return repr(model.number(word)) if word.text[0] in "{'" else word.text


def _with_commands(lines: list[str], options: str, commands: list[str]) -> list[str]:
    """The commands go before the netlist's own, which may quit. The options go last, to prevail."""
    keywords = [(line.split() or [""])[0].lower() for line in lines]
    lines = [lines[0], *map(for_ngspice, lines[1:])]
    end = keywords.index(".end", 1) if ".end" in keywords[1:] else len(lines)
    first = keywords.index(".control", 1) if ".control" in keywords[1:end] else end
    return [*lines[:first], *commands, *lines[first:end], options, *(lines[end:] or [".end"])]
