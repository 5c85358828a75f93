"""What the steady and the alternating reading of a netlist share: nodes, terminals and edges."""

import collections
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from physnet.elements.fixed import FixedResistor
from physnet.errors import FileError, InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.io.source import listed
from physnet.io.spice import devices
from physnet.io.spice.cards import GROUND, as_node
from physnet.io.spice.hierarchy import Device, Hierarchy
from physnet.networks.named_cards import Link, Netlist
from physnet.terminals import Current, Differential

Row = dict[str, float]
_READING = re.compile(r"([vi])\((.+)\)")


class NetlistCircuit:
    """A subclass adds each device. Until `finish`, nodes go by their names.

    Attributes:
        rows: By the class of their element: each edge's nodes, and its numbers.
        held: By the name of each source's card, the two nodes that it acts on.
        holders: By node, the voltage source that holds it against the ground.
        inputs: The sources that the user named.
    """

    def __init__(self, hierarchy: Hierarchy, sources: Sequence[str]) -> None:
        self.hierarchy = hierarchy
        self.options = hierarchy.settings.options
        self.path = hierarchy.deck.path
        self.rows: dict[Callable[..., Any], list[tuple[Sequence[str], Row]]]
        self.rows = collections.defaultdict(list)
        self.links: list[Link] = []
        self.nodes = {GROUND}
        self.unshunted = {GROUND}  # And any node that SPICE itself would not have.
        self.held: dict[str, tuple[str, str]] = {}
        self.generators = {each.name: each for each in hierarchy.devices if each.letter in "vi"}
        if not self.generators:
            raise FileError(f"{self.path} has no V or I card. Is it a SPICE netlist?")
        self.drives = {name: devices.drive(each) for name, each in self.generators.items()}
        self.holders = {
            each.nodes[0]: name
            for name, each in self.generators.items()
            if each.letter == "v" and each.nodes[1] == GROUND
        }
        self.inputs = [self._input(name) for name in _as_list(sources, "sources")]
        if len(set(self.inputs)) < len(self.inputs):
            raise InputError("sources names a card twice; give each once.")
        self._trees: dict[str, str] = {}  # Of voltage sources, as a union-find forest.

    def _input(self, given: object) -> str:
        """A card by its name, or by the node that it holds."""
        name = str(given).lower()
        name = name if name in self.generators else self.holders.get(name, name)
        if name not in self.generators:
            present = listed([each.upper() for each in self.generators]).replace("'", "")
            hint = " Name each source in full, in the order of the inputs." if "*" in name else ""
            raise InputError(f"sources names {given!r}, but {self.path} has only {present}.{hint}")
        if self.drives[name].copies != 1:
            raise self.generators[name].refuse(
                "is an input and sets M. Leave M out, and give the whole current as the input"
            )
        return name

    # Adding devices.

    def add(self, kind: Callable[..., Any], nodes: Sequence[str], **numbers: float) -> int:
        """Returns the edge's number among those of its kind."""
        self.nodes.update(nodes)
        self.rows[kind].append((nodes, numbers))
        return len(self.rows[kind]) - 1

    def behind(self, node: str, ohms: float, inner: str) -> str:
        """The node behind a part's own resistance. It is `node` itself if there is none."""
        if not ohms:
            return node
        self.add(FixedResistor, (node, inner), conductance=1 / ohms)
        return inner

    def add_linear(self, device: Device, kind: Callable[..., Any], parameter: str) -> None:
        """A resistor, a capacitor or an inductor whose value can learn."""
        value, copies, series = devices.passive(device)
        scale, power = {"r": (copies, -1), "c": (1 / copies, 1), "l": (copies, 1)}[device.letter]
        weight = scale / value if power < 0 else value / scale
        first = self.behind(device.nodes[0], series, f"{device.name}#internal")
        edge = self.add(kind, (first, device.nodes[1]), **{parameter: weight})
        self.links.append(Link(device.name, "", parameter, edge, scale, power, weight))

    def add_source(self, device: Device) -> None:
        series = self.drives[device.name].series
        first = self.behind(device.nodes[0], series, f"{device.name}#internal")
        self.held[device.name] = first, device.nodes[1]
        self.nodes.update(self.held[device.name])
        if device.letter == "v":
            self.hold_together(device, *self.held[device.name])

    def hold_together(self, device: Device, first: str, second: str) -> None:
        self.nodes.update((first, second))
        if self.tree_of(first) == self.tree_of(second):
            raise device.refuse(
                "is in parallel with another voltage source, or closes a loop of those and of "
                "inductors, so nothing fixes its current"
            )
        self._trees[self.tree_of(first)] = self.tree_of(second)

    def tree_of(self, node: str) -> str:
        path = []
        while node in self._trees:
            path.append(node)
            node = self._trees[node]
        self._trees.update(dict.fromkeys(path, node))
        return node

    # From names to numbers.

    def finish(self) -> None:
        """Add the shunts, and number the nodes."""
        if self.options["rshunt"]:
            for node in sorted(self.nodes - self.unshunted):
                self.add(FixedResistor, (node, GROUND), conductance=1 / self.options["rshunt"])
        self.names = sorted(self.nodes, key=_natural_order)
        self.number = {name: at for at, name in enumerate(self.names)}

    def table(self, kind: Callable[..., Any]) -> tuple[torch.Tensor, dict[str, Any]]:
        """The rows of nodes, and a column for each number."""
        rows = self.rows[kind]
        nodes = [[self.number[node] for node in row] for row, _ in rows]
        columns = {name: [numbers[name] for _, numbers in rows] for name in rows[0][1]}
        return torch.tensor(nodes, device="cpu"), columns

    def graph(self, tables: Iterable[torch.Tensor]) -> Graph:
        return Graph(torch.cat([nodes[:, :2] for nodes in tables]), names=self.names)

    def terminal(self, source: str) -> int | tuple[int, int] | Current:
        first, second = self.held[source]
        if source in self.generators and self.generators[source].letter == "i":
            # It flows from the first node, through the source, into the second.
            out_of = None if first == GROUND else self.number[first]
            return Current(self.number[second], out_of=out_of)
        return self.number[first] if second == GROUND else (self.number[first], self.number[second])

    def node(self, name: object, argument: str) -> int:
        if as_node(str(name)) not in self.number:
            raise InputError(
                f"{argument} names {name!r}, which is no node of the circuit in {self.path}."
            )
        return self.number[as_node(str(name))]

    def metered_source(self, target: object) -> str | None:
        """The voltage source whose current a target asks for, if it does."""
        if isinstance(target, Current) and target.out_of is None:
            name = str(target.node).lower()
            name = name if name in self.generators else self.holders.get(name, name)
        elif isinstance(target, str) and (reading := _READING.fullmatch(target.lower())):
            if reading[1] == "v":
                return None
            name = reading[2].strip()
        elif isinstance(target, str) and target.lower() in self.generators:
            name = target.lower()
            if any(name in device.nodes for device in self.hierarchy.devices):
                return None
        elif isinstance(target, Current):
            name = f"{target.node}:{target.out_of}"
        else:
            return None
        if name not in self.generators or self.generators[name].letter != "v":
            raise InputError(
                f"targets asks for the current of {name!r}, which is no voltage source in "
                f"{self.path}. Put one of 0 V where the current flows, and name that."
            )
        return name

    def target(self, given: Any) -> tuple[Any, str]:
        """The terminal, and how ngspice is asked for it."""
        if source := self.metered_source(given):
            first, second = self.held[source]
            out_of = None if second == GROUND else self.number[second]
            inside = "v." if self.generators[source].scope.prefix else ""
            return Current(self.number[first], out_of=out_of), f"i({inside}{source})"
        if isinstance(given, str) and (reading := _READING.fullmatch(given.lower())):
            given = [node.strip() for node in reading[2].split(",")]
        if isinstance(given, Differential):
            nodes = [self.node(given.plus, "targets"), self.node(given.minus, "targets")]
            return Differential(*nodes), self._voltage_reading(nodes)
        names = given if isinstance(given, tuple | list) else [given]
        nodes = [self.node(name, "targets") for name in names]
        return nodes[0] if len(nodes) == 1 else tuple(nodes), self._voltage_reading(nodes)

    def _voltage_reading(self, nodes: list[int]) -> str:
        # ngspice ends a name at its first closing bracket.
        names = [self.names[node].partition(")")[0] for node in nodes]
        quoted = [
            name if re.fullmatch(r"[a-z_][\w.]*|\d+", name) else f'"{name}"' for name in names
        ]
        if names[0] == GROUND:
            return f"-v({quoted[-1]})"
        return f"v({quoted[0]})" if names[-1] == GROUND else f"v({','.join(quoted)})"

    def targets(self, given: Sequence[object]) -> tuple[list[Any], Netlist]:
        """The terminals, and what the network keeps of its netlist."""
        found = [self.target(each) for each in _as_list(given, "targets")]
        text = "\n".join([*self.hierarchy.deck.lines, ""])
        netlist = Netlist(text, self.links, self.inputs, [reading for _, reading in found])
        return [terminal for terminal, _ in found], netlist

    def supplies_and_ground(
        self, values: dict[str, Any], ground: Sequence[str], sensed: Iterable[str] = ()
    ) -> tuple[dict[Any, Any], list[int]]:
        """`values` are by card. A node held at zero is a ground, unless its card is `sensed`."""
        supplies: dict[Any, Any] = {}
        for source, value in values.items():
            first, second = self.held[source]
            if first != second:
                supplies[self.terminal(source)] = supplies.get(self.terminal(source), 0.0) + value
        kept = set(map(self.terminal, sensed))
        zeros = [
            held
            for held, value in supplies.items()
            if isinstance(held, int) and not value and held not in kept
        ]
        for held in zeros:
            del supplies[held]
        named = [self.node(name, "ground") for name in _as_list(ground, "ground")]
        return supplies, list(dict.fromkeys([self.number[GROUND], *zeros, *named]))


def _as_list(given: object, argument: str) -> Sequence[object]:
    if isinstance(given, str) or not isinstance(given, Sequence):
        raise InputTypeError(f"{argument} must be a list, such as [{given!r}].")
    return given


def _natural_order(name: str) -> tuple[bool, list[tuple[int, str]]]:
    """So that `n0`, `n1` and so on keep their numbers. The ground is last."""
    parts = re.split(r"(\d+)", name)
    return name == GROUND, [(len(part) if part.isdigit() else 0, part) for part in parts]
