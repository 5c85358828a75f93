"""A netlist's operating point, as a `CircuitNetwork`. Capacitors are gaps, and inductors wires."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

from physnet.elements import Diode, Element, Resistor, Transistor
from physnet.elements.fixed import FixedResistor, Junction, Rectifier, Transconductor
from physnet.elements.semiconductors import NO_BREAKDOWN
from physnet.errors import FileError, InputError
from physnet.io.spice import behavioural, devices
from physnet.io.spice.cards import GROUND
from physnet.io.spice.circuit import NetlistCircuit
from physnet.io.spice.hierarchy import Device, Hierarchy
from physnet.networks.circuit import CircuitNetwork
from physnet.networks.circuit.controlled import EARTH, ControlledCurrent, ControlledVoltage
from physnet.networks.named_cards import Link

NEGLIGIBLE_LEAK = 1e-20  # Siemens. `to_spice` writes it in place of none.


class _GateSource(NamedTuple):
    """A constant source that holds only gates: at `sign` times its value above `reference`."""

    card: str
    reference: str
    sign: float


class _Control(NamedTuple):
    """A controlled source. It senses two nodes' voltage, or the current of the source `sensor`."""

    nodes: Sequence[str]
    gain: float
    sensor: str = ""


class SteadyCircuit(NetlistCircuit):
    def __init__(
        self, hierarchy: Hierarchy, sources: Sequence[str], targets: Sequence[object]
    ) -> None:
        super().__init__(hierarchy, sources)
        # A netlist from `to_spice` stands for a network whose diodes follow Shockley's law exactly.
        is_ours = hierarchy.deck.title.startswith("physnet ")
        self._is_ideal = is_ours and self.options["gmin"] <= NEGLIGIBLE_LEAK
        self._controls: list[_Control] = []
        self._wires: list[str] = []  # The inductors.
        self._live_gates: list[int] = []
        self._sensed = {self._sensor_of(each) for each in hierarchy.devices if each.letter in "fh"}
        metered = map(self.metered_source, targets if isinstance(targets, Sequence) else ())
        self._gate_sources = self._find_gate_sources(
            {*self.inputs, *self._sensed, *filter(None, metered)}
        )

        bulks = {each.nodes[3] for each in hierarchy.devices if each.letter == "m"}
        absorbed = {each.card for node, each in self._gate_sources.items() if node not in bulks}
        for device in hierarchy.devices:
            if device.name not in absorbed:
                self._add_device(device)
        if not self.rows.keys() & {Resistor, Diode, Transistor}:
            raise FileError(f"{self.path} has no R, D or M card. Is it a SPICE netlist?")
        self.finish()

    def _sensor_of(self, device: Device) -> str:
        words = device.card.words
        name = device.scope.prefix + words[0].text if words else ""
        if name not in self.generators or self.generators[name].letter != "v":
            raise device.refuse("must name the voltage source whose current it senses, and a gain")
        return name

    def _find_gate_sources(self, needed: set[str]) -> dict[str, _GateSource]:
        """By node."""
        touching = collections.defaultdict[str, list[Device]](list)
        gates = set()
        for device in self.hierarchy.devices:
            if device.letter == "m":
                gates.add(device.nodes[1])
            for node in device.nodes[::2] if device.letter == "m" else device.nodes:
                if device.letter != "c":
                    touching[node].append(device)
        found = {}
        for node in gates - {GROUND}:
            if len(touching[node]) != 1:
                continue
            (source,) = touching[node]
            if source.letter != "v" or source.name in needed or self.drives[source.name].series:
                continue
            is_upright = source.nodes[0] == node
            reference = source.nodes[is_upright]
            # Otherwise a shunt's current, or another gate, would depend on the source.
            if reference == GROUND or not (self.options["rshunt"] or len(touching[reference]) == 1):
                found[node] = _GateSource(source.name, reference, 1.0 if is_upright else -1.0)
        return found

    def _steady_value(self, source: str) -> float:
        drive = self.drives[source]
        if drive.steady is None:
            raise self.generators[source].refuse(
                f"is not constant ({drive.waveform.upper()}). Name it in sources, or write DC and "
                "its steady value before the waveform"
            )
        return drive.copies * drive.steady

    def _add_device(self, device: Device) -> None:
        letter = device.letter
        if letter == "r":
            self.add_linear(device, Resistor, "conductance")
        elif letter == "c":
            devices.passive(device)
            self.nodes.update(set(device.nodes) - self._gate_sources.keys())
        elif letter == "l":
            self._add_inductor(device)
        elif letter in "vi":
            self.add_source(device)
        elif letter == "d":
            self._add_diode(device)
        elif letter == "m":
            self._add_transistor(device)
        elif letter == "b":
            self.add(Rectifier, device.nodes, **behavioural.rectifier(device))
        elif letter == "g":
            self.add(Transconductor, device.nodes, gain=devices.gain(device))
        else:
            self._add_controlled(device)

    def _add_inductor(self, device: Device) -> None:
        first, second = device.nodes
        series = devices.passive(device).series
        if series:
            self.add(FixedResistor, device.nodes, conductance=1 / series)
        elif first != second:
            self.hold_together(device, first, second)
            self.held[device.name] = (second, first) if first == GROUND else (first, second)
            self._wires.append(device.name)

    def _add_diode(self, device: Device) -> None:
        numbers = devices.diode(device)
        if (
            0 < numbers.saturation_current < numbers.size * self.options["epsmin"]
            and not self._is_ideal
        ):
            device.scope.tell(
                device.card,
                "this diode's IS was read as it is written, but ngspice raises it to its option "
                "EPSMIN. Set that lower, and the two will agree.",
            )
        anode = self.behind(device.nodes[0], numbers.series, f"{device.name}#internal")
        values = {"saturation_current": numbers.saturation_current, "ideality": numbers.ideality}
        edge = self.add(
            Diode,
            (anode, device.nodes[1]),
            **values,
            leak=self.options["gmin"],
            breakdown=numbers.breakdown,
            breakdown_ideality=numbers.breakdown_ideality,
        )
        for key, name in Diode.SPICE_MODEL.items():
            scale = 1 / numbers.size if key == "is" else 1.0
            self.links.append(Link(device.name, key, name, edge, scale, 1, values[name]))

    def _add_transistor(self, device: Device) -> None:
        numbers = devices.transistor(device, self.options)
        drain, gate, source, bulk = device.nodes
        drain = self.behind(drain, numbers.series[0], f"{device.name}#drain")
        source = self.behind(source, numbers.series[1], f"{device.name}#source")
        holder = self._gate_sources.get(gate, _GateSource("", gate, 1.0))
        level = holder.sign * self._steady_value(holder.card) if holder.card else 0.0

        values = {name: numbers.model[key] for key, name in Transistor.SPICE_MODEL.items()}
        values["strength"] *= numbers.size
        nodes = drain, source, bulk, holder.reference
        edge = self.add(Transistor, nodes, gate=level, **values, polarity=numbers.polarity)
        if not holder.card and gate != GROUND:
            self._live_gates.append(edge)
        else:
            self.links.append(
                Link(device.name, "gate", "gate", edge, holder.sign, 1, level, holder.card)
            )
        for key, name in Transistor.SPICE_MODEL.items():
            scale = 1 / numbers.size if key == "kp" else 1.0
            self.links.append(Link(device.name, key, name, edge, scale, 1, values[name]))

        leak = self.options["gmin"]
        for end, saturation in zip((drain, source), numbers.junctions):
            if end != bulk and (saturation or leak > NEGLIGIBLE_LEAK):
                anode_and_cathode = (bulk, end) if numbers.polarity > 0 else (end, bulk)
                self.add(Junction, anode_and_cathode, saturation_current=saturation, leak=leak)

    def _add_controlled(self, device: Device) -> None:
        gain = devices.gain(device)
        self.nodes.update(device.nodes)
        if device.letter != "f":
            self.hold_together(device, *device.nodes[:2])
        if device.letter == "e":
            self._controls.append(_Control(device.nodes, gain))
        elif device.letter == "f":
            self._controls.append(_Control(device.nodes, gain, self._sensor_of(device)))
        else:  # A copy of the current makes a voltage in a resistor, which is then repeated.
            inner = f"{device.name}#internal"
            self.unshunted.add(inner)
            self.add(FixedResistor, (inner, GROUND), conductance=1 / (abs(gain) or 1.0))
            self._controls.append(_Control((GROUND, inner), 1.0, self._sensor_of(device)))
            self._controls.append(
                _Control((*device.nodes, inner, GROUND), gain / (abs(gain) or 1.0))
            )

    def network(
        self, targets: Sequence[object], ground: Sequence[str], **options: Any
    ) -> CircuitNetwork:
        terminals, netlist = self.targets(targets)
        self._require_not_held(terminals)
        values = {
            name: self._steady_value(name)
            for name in self.held
            if name in self.drives and name not in self.inputs
        }
        supplies, grounded = self.supplies_and_ground(
            values | dict.fromkeys(self._wires, 0.0), ground, self._sensed
        )
        in_order = sorted(self.rows, key=lambda kind: kind not in (Resistor, Diode, Transistor))
        elements = [self._element(kind) for kind in in_order]
        learn = options.pop("learn", None)
        net = CircuitNetwork(
            self.graph(each.edges for each in elements),
            list(map(self.terminal, self.inputs)),
            terminals,
            [*elements, *map(self._controlled_source, self._controls)],
            ground=grounded,
            supplies=supplies,
            **options,
        )
        net.netlist = netlist._replace(
            links=[each for each in self.links if each.parameter in net.bounds]
        )
        if self._live_gates:
            net.freeze(self._live_gates, "gate")
        if learn is not None:
            net.learn_only(learn)
        self._review_nodeset()
        return net

    def _require_not_held(self, terminals: list[Any]) -> None:
        for name in (self.names[each] for each in terminals if isinstance(each, int)):
            card = self.holders.get(name)
            if card is not None and not self.drives[card].series:
                raise InputError(
                    f"The target {name!r} is held by {card.upper()}, so its voltage cannot learn. "
                    f"For the current through that, make 'I({card.upper()})' the target."
                )

    def _review_nodeset(self) -> None:
        card = self.hierarchy.settings.nodeset
        if card is not None and (self._controls or self._live_gates or Transconductor in self.rows):
            self.hierarchy.deck.tell(
                card.statement.file,
                card.statement.line,
                "left out .nodeset. Of several steady states, the one reached from 0 V is found.",
            )

    def _element(self, kind: Any) -> Element:
        nodes, columns = self.table(kind)
        constants = {}
        if kind is Diode:
            constants = {
                name: columns.pop(name) for name in ("leak", "breakdown", "breakdown_ideality")
            }
            if min(constants["breakdown"]) == NO_BREAKDOWN:
                constants = {} if self._is_ideal else {"leak": constants["leak"]}
        elif kind is Transistor:
            # An effect that no transistor has is left out of the model.
            polarity = columns.pop("polarity")
            constants = {"polarity": polarity} if min(polarity) < 0 else {}
            is_grounded = (nodes == self.number[GROUND]).all(0).tolist()
            has_body_effect = any(columns["body_effect"])
            if not has_body_effect:
                del columns["body_effect"], columns["surface_potential"]
            if not any(columns["modulation"]):
                del columns["modulation"]
            if is_grounded[3]:
                nodes = nodes[:, : 3 if has_body_effect and not is_grounded[2] else 2]
        element: Element = kind(nodes, **columns)
        if constants:
            element.constants = constants
        return element

    def _controlled_source(self, control: _Control) -> Any:
        def numbers(nodes: Sequence[str]) -> tuple[int, int]:
            """The ground as a second node is the earth itself, as it is for `terminal`."""
            first, second = nodes
            return self.number[first], EARTH if second == GROUND else self.number[second]

        if control.sensor:
            return ControlledCurrent(
                *numbers(control.nodes), *numbers(self.held[control.sensor]), control.gain
            )
        return ControlledVoltage(
            *numbers(control.nodes[:2]), *numbers(control.nodes[2:]), control.gain
        )
