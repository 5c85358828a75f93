"""Subcircuits and parameters: from nested definitions to one flat list of devices."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from physnet.errors import FileError
from physnet.io.spice.arithmetic import (
    FUNCTIONS,
    ArithmeticFault,
    evaluate,
    is_plain_number,
    plain_number,
)
from physnet.io.spice.cards import GROUND, Card, Word, as_node
from physnet.io.spice.settings import Settings
from physnet.io.spice.statements import Deck, Statement

DEEPEST_SUBCIRCUIT = 50
MOST_DEVICES = 2_000_000  # With the instances of subcircuits, once all are expanded.


@dataclasses.dataclass(eq=False)
class Definition:
    """A subcircuit, or the netlist itself.

    Attributes:
        header, closing: Its `.subckt` and `.ends`.
        parameters: Their expressions.
    """

    header: Card | None
    outer: "Definition | None"
    closing: Statement | None = None
    cards: dict[str, Card] = dataclasses.field(default_factory=dict)
    models: dict[str, Card] = dataclasses.field(default_factory=dict)
    subcircuits: dict[str, "Definition"] = dataclasses.field(default_factory=dict)
    parameters: dict[str, str] = dataclasses.field(default_factory=dict)

    def enclosing(self) -> Iterator["Definition"]:
        """Itself, and then those around it."""
        yield self
        if self.outer is not None:
            yield from self.outer.enclosing()

    def subcircuit_of(self, card: Card) -> "Definition":
        words = without_marker(card.nodes)
        for definition in self.enclosing():
            if words and words[-1].text in definition.subcircuits:
                return definition.subcircuits[words[-1].text]
        raise card.refuse("names no .subckt of this netlist")


class Scope:
    """One instance of a definition, with its own nodes and values.

    Attributes:
        prefix: What the names inside it begin with, such as `x1.`.
    """

    def __init__(
        self, hierarchy: "Hierarchy", definition: Definition, caller: "Device | None"
    ) -> None:
        self.definition = definition
        self.caller = caller
        self.prefix = "" if caller is None else f"{caller.name}."
        self._hierarchy = hierarchy
        self._ports: dict[str, str] = {}
        self._values: dict[str, float] = {}
        self._evaluating: set[str] = set()
        if caller is not None and definition.header is not None:
            self._bind(caller, definition.header)

    def _bind(self, caller: "Device", header: Card) -> None:
        name, *ports = (word.text for word in without_marker(header.nodes))
        nodes = caller.nodes[:-1]
        if len(nodes) != len(ports):
            raise caller.refuse(f"has {len(nodes)} nodes, but {name} takes {len(ports)}")
        for port, node in zip(map(as_node, ports), nodes):
            is_global = port == GROUND or port in self._hierarchy.settings.global_nodes
            if self._ports.setdefault(port, port if is_global else node) != node:
                raise caller.refuse(f"joins node {node} to the port {port}, which is another node")
        for key, text in caller.card.assignments().items():
            value = caller.evaluate(text)
            if key not in self.definition.parameters and (key, value) != ("m", 1):
                if key == "m":
                    raise caller.refuse("sets M, the multiplier. Write that many X cards instead")
                raise caller.refuse(f"sets {key.upper()}, which is no parameter of {name}")
            self._values[key] = value
        self._require_unambiguous(caller, name)

    def _require_unambiguous(self, caller: "Device", subcircuit: str) -> None:
        """In `l={w}` on an X card, ngspice takes the subcircuit's `w`, and others the caller's."""
        for key, text in caller.card.assignments().items():
            for name in re.findall(r"\b[a-z_]\w*\b(?!\s*\()", text):
                if name == key or name not in self.definition.parameters:
                    continue
                if caller._replace(scope=self).evaluate(name) != caller.evaluate(name):
                    raise caller.refuse(
                        f"sets {key.upper()} from {name.upper()}, which has another value inside "
                        f"{subcircuit}. Simulators differ on which is meant, so rename one of them"
                    )

    def node(self, word: str) -> str:
        name = as_node(word)
        if name == GROUND or name in self._hierarchy.settings.global_nodes:
            return name
        return self._ports.get(name) or self.prefix + name

    def value_of(self, name: str, device: "Device") -> float:
        """As in ngspice, a name that an instance lacks is its caller's."""
        if name in self._values:
            return self._values[name]
        if name in self.definition.parameters and name not in self._evaluating:
            self._evaluating.add(name)
            value = evaluate(self.definition.parameters[name], device._replace(scope=self))
            self._evaluating.remove(name)
            self._values[name] = float(value)
            return self._values[name]
        if self.caller is not None:
            return self.caller.scope.value_of(name, device)
        if name in self._evaluating:
            raise ArithmeticFault(f"needs the .param {name}, and that is defined by itself")
        if name == "pi":
            return math.pi
        raise ArithmeticFault(f"needs {name}, and no .param has that name")

    def model(self, name: str) -> "Device | None":
        """With the scope in which its numbers are read."""
        scope = self
        for definition in self.definition.enclosing():
            if name in definition.models:
                while scope.definition is not definition and scope.caller is not None:
                    scope = scope.caller.scope
                return Device(definition.models[name], scope, ())
        return None

    def tell(self, card: Card, message: str) -> None:
        self._hierarchy.deck.tell(card.statement.file, card.statement.line, message)


class Device(NamedTuple):
    """A card in one instance of its definition. Its nodes have their full names."""

    card: Card
    scope: Scope
    nodes: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.scope.prefix + self.card.name

    @property
    def letter(self) -> str:
        return self.card.letter

    def refuse(self, fault: str) -> FileError:
        inside = f"in {self.scope.prefix[:-1].upper()} " if self.scope.prefix else ""
        return self.card.refuse(inside + fault)

    def number(self, word: Word) -> float:
        """A plain number, a parameter's name, or arithmetic in braces or quotes."""
        if is_plain_number(word.text) or not (word.text[0] in "{'\"" or word.text.isidentifier()):
            return self._checked(word.text, lambda: plain_number(word.text, self))
        return self.evaluate(word.text)

    def evaluate(self, text: str) -> float:
        return self._checked(text, lambda: float(evaluate(text, self)))

    def formula(self, text: str, names: Any, functions: Mapping[str, Callable[..., Any]]) -> Any:
        """One that may hold voltages."""
        return self._checked(text, lambda: evaluate(text, names, {**FUNCTIONS, **functions}))

    def _checked(self, text: str, read: Callable[[], Any]) -> Any:
        try:
            value = read()
        except ArithmeticFault as fault:
            raise self.refuse(f"has {text[:80]!r}, which {fault}") from None
        except RecursionError:
            raise self.refuse(
                f"has {text[:80]!r}, whose parameters are nested too deeply"
            ) from None
        if isinstance(value, float) and not math.isfinite(value):
            raise self.refuse(f"has {text[:80]!r}, which is too large")
        return value

    # What `arithmetic.Names` asks for.

    def value_of(self, name: str) -> float:
        return self.scope.value_of(name, self)

    def voltage(self, nodes: list[str]) -> float:
        raise ArithmeticFault("depends on a voltage")

    def tell_of_atto(self, number: str) -> None:
        self.scope.tell(
            self.card,
            f"the A of {number!r} was read as amperes, but newer versions of ngspice read it as "
            "1e-18. Write the number without it.",
        )


class Hierarchy:
    """A deck, with its subcircuits expanded.

    Attributes:
        devices: In the netlist's order.
        scopes: The instances, each before those inside it.
    """

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self.settings = Settings()
        self.top = Definition(None, None)
        self.devices: list[Device] = []
        self.scopes: list[Scope] = []
        directives = self._define()
        scope = Scope(self, self.top, None)
        for card in directives:
            self.settings.read(card, Device(card, scope, ()).number)
        self._sizes: dict[Definition, tuple[int, int]] = {}
        self._measure(self.top, [])
        self._expand(scope)

    def _define(self) -> list[Card]:
        """Fill the definitions. Returns the other directives, and the commands."""
        definition = self.top
        others = []
        for statement in self.deck.statements:
            card = Card(statement)
            if card.name in (".subckt", ".model") and card.defined is None:
                raise card.refuse("needs a name")
            if statement.is_command:
                others.append(card)
            elif card.name == ".subckt":
                if len(list(definition.enclosing())) > DEEPEST_SUBCIRCUIT:
                    raise _too_deep(card)
                definition = Definition(card, definition, parameters=card.assignments())
            elif card.name == ".ends":
                definition = self._close(definition, card)
            elif card.name == ".model":
                first = definition.models.setdefault(str(card.defined), card)
                if [word.text for word in first.tail] != [word.text for word in card.tail]:
                    raise card.refuse("is given twice, with other values. Keep one")
            elif card.name in (".param", ".params"):
                if not card.assignments():
                    raise card.refuse("needs name=value")
                definition.parameters |= card.assignments()
            elif card.name == ".if":
                raise card.refuse("is not supported. Keep the cards of the branch that applies")
            elif card.letter == ".":
                others.append(card)
            elif definition.cards.setdefault(card.name, card) is not card:
                raise card.refuse("appears twice")
        if definition.header is not None:
            raise definition.header.refuse("has no .ends")
        return others

    def _close(self, definition: Definition, card: Card) -> Definition:
        if definition.header is None or definition.outer is None:
            raise card.refuse("closes no .subckt")
        definition.closing = card.statement
        first = definition.outer.subcircuits.setdefault(str(definition.header.defined), definition)
        if self.lines_of(first) != self.lines_of(definition):
            raise definition.header.refuse("is given twice, with other cards. Keep one")
        return definition.outer

    def lines_of(self, definition: Definition) -> list[str]:
        assert definition.header is not None and definition.closing is not None
        return self.deck.lines[definition.header.statement.first : definition.closing.last + 1]

    def _measure(self, definition: Definition, callers: list[Definition]) -> tuple[int, int]:
        """Its devices and its depth, once expanded. A netlist is refused before it is."""
        if definition in self._sizes:
            return self._sizes[definition]
        size = depth = 0
        for card in definition.cards.values():
            size += 1
            if card.letter == "x":
                inner = definition.subcircuit_of(card)
                if inner in (*callers, definition):
                    raise card.refuse("makes a subcircuit hold itself, directly or through others")
                if len(callers) >= DEEPEST_SUBCIRCUIT:
                    raise _too_deep(card)
                inner_size, inner_depth = self._measure(inner, [*callers, definition])
                size += inner_size
                depth = max(depth, inner_depth + 1)
            if depth > DEEPEST_SUBCIRCUIT:
                raise _too_deep(card)
            if size > MOST_DEVICES:
                raise card.refuse(f"takes the netlist over {MOST_DEVICES:,} devices, the limit")
        self._sizes[definition] = size, depth
        return size, depth

    def _expand(self, scope: Scope) -> None:
        self.scopes.append(scope)
        for card in scope.definition.cards.values():
            words = without_marker(card.nodes)
            device = Device(card, scope, tuple(scope.node(word.text) for word in words))
            if card.letter == "x":
                self._expand(Scope(self, scope.definition.subcircuit_of(card), device))
            else:
                card.require_readable()
                self.devices.append(device)


def without_marker(words: list[Word]) -> list[Word]:
    """Those before `params:`, which may introduce the parameters."""
    marks = [at for at, word in enumerate(words) if word.text in ("params:", "param:")]
    return words[: marks[0]] if marks else words


def _too_deep(card: Card) -> FileError:
    return card.refuse(f"nests subcircuits over {DEEPEST_SUBCIRCUIT} deep, the limit")
