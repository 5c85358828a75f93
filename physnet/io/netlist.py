"""SPICE's syntax: from text to cards and numbers. It evaluates no expression."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from physnet.errors import FileError
from physnet.io.source import UNDECODED

GROUND = "0"
_NODES = {"r": 2, "v": 2, "i": 2, "d": 2, "m": 4}
_OTHERS = {
    "c": "a capacitor",
    "l": "an inductor",
    "q": "a bipolar transistor",
    "x": "a subcircuit",
    "b": "a behavioural source",
}
_ANALYSES = {
    ".op",
    ".dc",
    ".ac",
    ".tran",
    ".print",
    ".plot",
    ".save",
    ".probe",
    ".meas",
    ".measure",
    ".title",
    ".width",
    ".backanno",
    ".nodeset",
    ".ic",
}
_SCALES = {
    "t": 12,
    "g": 9,
    "meg": 6,
    "k": 3,
    "m": -3,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "n": -9,
    "p": -12,
    "f": -15,
}
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:e([+-]?[0-9]{1,3}))?(meg|mil|[tgkmuµμnpf])?[a-zω]*"
)
_WORD = re.compile(r"\{[^}]*\}|'[^']*'|=|[^\s(),=]+")
_COMMENT = re.compile(r";.*|(?:^|\s)(?:\$\s|\$$|//).*|^\s*\*.*")


class Card(NamedTuple):
    """One statement of a netlist."""

    line: int
    name: str
    nodes: tuple[str, ...]
    words: tuple[str, ...]  # What follows the nodes, apart from the settings.
    settings: tuple[tuple[str, str], ...]  # Each `key=value`.

    @property
    def letter(self) -> str:
        return self.name[0]


class Netlist:
    """The elements and sources of a file, as `cards`, with its `models` and `parameters`.

    All is in lower case.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.cards = list[Card]()
        self.models = dict[str, Card]()
        self.parameters = dict[str, str]()
        names: set[str] = set()
        for line, statement in self._statements(text):
            card = self._split(line, statement)
            if card.letter == ".":
                self._read_directive(card)
            elif card.letter not in _NODES:
                what = _OTHERS.get(card.letter, "of an unknown kind")
                raise self.refuse(
                    card, f"is {what}, but only R, V, I, D and M cards are read. Remove it"
                )
            elif card.name in names:
                raise self.refuse(card, "appears twice")
            elif len(card.nodes) < _NODES[card.letter]:
                raise self.refuse(card, f"needs {_NODES[card.letter]} nodes")
            else:
                names.add(card.name)
                self.cards.append(card)
        if not any(card.letter in "rdm" for card in self.cards):
            raise FileError(f"{path} has no R, D or M card. Is it a SPICE netlist?")

    def refuse(self, card: Card, fault: str) -> FileError:
        name = card.name.upper()
        if card.name == ".model" and card.words:
            name = f".model {card.words[0]}"
        return FileError(f"{self.path}, line {card.line}: {name} {fault}.")

    def _statements(self, text: str) -> Iterator[tuple[int, str]]:
        """Each with its first line's number, and joined to the lines that continue it."""
        title, *lines = re.split(r"\r\n|\r|\n", text.lower())
        if re.match(r"\s*([rvidm]\w*(\s+\w+){2}\s+(dc\s+)?[-+.\d{]|\.(model|param))", title):
            warnings.warn(
                f"{self.path}, line 1: as in SPICE, {title!r} is the title, and not a card.",
                stacklevel=4,
            )
        found: dict[int, str] = {}
        control_line = 0  # Where the present .control block began, if there is one.
        for line, raw in enumerate(lines, 2):
            statement = _COMMENT.sub("", raw).strip(" \t\xa0\x1a")
            first = (statement.split() or [""])[0]
            if first == ".control":
                control_line = line
            elif first == ".endc":
                control_line = 0
            elif first == ".end":
                if any(_COMMENT.sub("", rest).strip(" \t\x1a") for rest in lines[line - 1 :]):
                    warnings.warn(
                        f"{self.path}: what follows .end on line {line} is left out.", stacklevel=4
                    )
                break
            elif UNDECODED.search(statement):
                raise FileError(
                    f"{self.path}, line {line}: this is not UTF-8. Pass encoding=, "
                    f"such as 'cp1252'."
                )
            elif control_line:
                continue
            elif statement.startswith("+") and found:
                found[next(reversed(found))] += " " + statement[1:]
            elif first:
                found[line] = statement
        if control_line:
            raise FileError(f"{self.path}, line {control_line}: .control has no .endc.")
        return iter(found.items())

    def _split(self, line: int, statement: str) -> Card:
        name, *words = _WORD.findall(statement) or [statement]
        equals = [i for i, word in enumerate(words) if word == "=" and 0 < i < len(words) - 1]
        settings = tuple((words[i - 1], words[i + 1]) for i in equals)
        taken = {i + d for i in equals for d in (-1, 0, 1)}
        words = [word for i, word in enumerate(words) if i not in taken]
        count = _NODES.get(name[0], 0)
        return Card(
            line, name, tuple(map(self.node, words[:count])), tuple(words[count:]), settings
        )

    def _read_directive(self, card: Card) -> None:
        settings = dict(card.settings)
        if card.name == ".model" and card.words and card.words[0] not in self.models:
            self.models[card.words[0]] = card
        elif card.name == ".param" and not card.words:
            self.parameters |= settings
        elif card.name in (".include", ".inc", ".lib"):
            raise self.refuse(card, "is not followed; paste what it names into the file")
        elif card.name in (".temp", ".options", ".option", ".opt"):
            temperatures = list(card.words) if card.name == ".temp" else []
            temperatures += [settings[key] for key in ("temp", "tnom") if key in settings]
            if any(self.number(card, word) != 27 for word in temperatures):
                raise self.refuse(card, "sets a temperature, but only 27 °C is supported")
            for key in ("defl", "defw", "rshunt"):
                if key in settings:
                    raise self.refuse(card, f"sets {key.upper()}, which is not supported")
        elif card.name not in _ANALYSES:
            raise self.refuse(card, "is not supported here, or is given twice")

    @staticmethod
    def node(word: str) -> str:
        return GROUND if word.lower() == "gnd" else word.lower()

    def number(self, card: Card, word: str) -> float:
        """A number with its suffix and unit, or the name of a `.param` that is one."""
        text = word
        for _ in range(len(self.parameters) + 1):
            text = text.strip("{}' ")
            text = self.parameters.get(text, text)
        found = _NUMBER.fullmatch(text.strip("{}' "))
        if not found:
            raise self.refuse(
                card, f"has {word!r}, which is neither a plain number nor a .param of one"
            )
        value = float(f"{found[1]}e{int(found[2] or 0) + _SCALES.get(found[3], 0)}")
        if found[3] == "mil":
            value *= 25.4e-6
        if not math.isfinite(value):
            raise self.refuse(card, f"has {word!r}, which is too large")
        return value

    def level(self, card: Card) -> float:
        """A source's constant value."""
        words = [*card.words, *(word for setting in card.settings for word in setting)]
        if "ac" in words:  # Its size and phase belong to another analysis.
            at = words.index("ac")
            numbers = list(itertools.takewhile(_NUMBER.fullmatch, words[at + 1 : at + 3]))
            del words[at : at + 1 + len(numbers)]
        if words and words[0] == "dc":
            del words[0]
        if len(words) > 1:
            raise self.refuse(
                card,
                f"is not constant ({words[0].upper()}); name it in sources, "
                f"or give it a DC value alone",
            )
        return self.number(card, words[0]) if words else 0.0
