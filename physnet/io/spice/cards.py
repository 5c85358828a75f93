"""A statement's words: its name, its nodes, what follows them, and each `key=value`."""

import re
from typing import NamedTuple

from physnet.errors import FileError
from physnet.io.spice.statements import Statement

GROUND = "0"
# The number of nodes of each card that is read.
NODES = {
    "r": 2,
    "c": 2,
    "l": 2,
    "v": 2,
    "i": 2,
    "d": 2,
    "b": 2,
    "f": 2,
    "h": 2,
    "e": 4,
    "g": 4,
    "m": 4,
}
_OTHERS = {
    "a": "a code model",
    "j": "a junction transistor",
    "k": "a mutual inductance",
    "q": "a bipolar transistor",
    "s": "a switch",
    "t": "a transmission line",
    "w": "a switch",
    "z": "a MESFET",
}
_PLAIN = r"[^\s(),=]"
_WORD = re.compile(rf"\{{(?:[^{{}}]|\{{[^{{}}]*\}})*+\}}|'[^']*'|\"[^\"]*\"|=|{_PLAIN}+")
# KiCad's names hold brackets, as in Net-(R1-Pad2).
_NODE = re.compile(rf"[\s(),]*({_PLAIN}++(?:\({_PLAIN}*+\){_PLAIN}*+)*+)(?!\s*=)")
_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*+)\s*+=(?!=)")


class Word(NamedTuple):
    text: str  # In lower case.
    start: int
    end: int


class Card:
    """All but its `statement` is in lower case.

    Attributes:
        nodes: For an X card, they go on with the subcircuit's name. For `.subckt`, they begin so.
        tail: All that follows the nodes, with any `=`.
        words: Of those, the ones that are no part of a setting.
    """

    __slots__ = ("name", "nodes", "settings", "statement", "tail", "words")

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        text = statement.text
        first = _WORD.search(text)
        self.name = first[0].lower() if first else text.strip()
        at = first.end() if first else len(text)

        self.nodes: list[Word] = []
        wanted = (
            len(text) if self.letter == "x" or self.name == ".subckt" else NODES.get(self.letter, 0)
        )
        while len(self.nodes) < wanted and (node := _NODE.match(text, at)):
            self.nodes.append(Word(node[1].lower(), *node.span(1)))
            at = node.end()
        self.tail = [Word(word[0].lower(), *word.span()) for word in _WORD.finditer(text, at)]
        self.words: list[Word] = []
        self.settings: list[tuple[str, Word]] = []
        tail = iter(self.tail)
        for word in tail:
            value = next(tail, None) if word.text == "=" and self.words else None
            if value is None:
                self.words.append(word)
            else:
                self.settings.append((self.words.pop().text, value))

    @property
    def letter(self) -> str:
        return self.name[0]

    @property
    def defined(self) -> str | None:
        """The name that a `.model` or a `.subckt` gives."""
        words = {".model": self.words, ".subckt": self.nodes}.get(self.name)
        return words[0].text if words else None

    def refuse(self, fault: str) -> FileError:
        name = f"{self.name} {self.defined}" if self.defined else self.name.upper()[:80]
        return self.statement.error(f"{name} {fault}.")

    def require_readable(self) -> None:
        if self.letter not in NODES:
            what = _OTHERS.get(self.letter, "of an unknown kind")
            raise self.refuse(
                f"is {what}. Only R, C, L, V, I, D, M, E, F, G, H, B and X cards are read"
            )
        if self.letter in "eg" and re.search(
            r"(?i)\b(poly|value|vol|cur|table|laplace)\b\s*[({=]", self.statement.text
        ):
            raise self.refuse("follows a formula, but only a plain gain is read")
        if len(self.nodes) < NODES[self.letter]:
            raise self.refuse(f"needs {NODES[self.letter]} nodes")

    def assignments(self) -> dict[str, str]:
        """Its settings, where a value may be arithmetic with spaces and without braces."""
        text = self.statement.text.lower()
        keys = list(_ASSIGNMENT.finditer(text))
        ends = [*(key.start() for key in keys[1:]), len(text)]
        return {key[1]: text[key.end() : end].strip(" \t,") for key, end in zip(keys, ends)}


def as_node(word: str) -> str:
    return GROUND if word.lower() == "gnd" else word.lower()
