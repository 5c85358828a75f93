"""A linear netlist's response at a frequency, as an `AlternatingCircuit`."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

from physnet.elements import Capacitor, Inductor, Resistor
from physnet.errors import FileError
from physnet.io.spice.circuit import NetlistCircuit
from physnet.io.spice.hierarchy import Hierarchy
from physnet.networks.alternating import AlternatingCircuit

_KINDS = {
    "r": (Resistor, "conductance"),
    "c": (Capacitor, "capacitance"),
    "l": (Inductor, "inductance"),
}


class LinearCircuit(NetlistCircuit):
    def __init__(self, hierarchy: Hierarchy, sources: Sequence[str]) -> None:
        super().__init__(hierarchy, sources)
        if hierarchy.settings.options["cshunt"]:
            raise FileError(
                f"{self.path} sets the option CSHUNT, which is not read at a frequency. Write a C "
                "card from each node to ground in its place."
            )
        for device in hierarchy.devices:
            if device.letter in _KINDS:
                self.add_linear(device, *_KINDS[device.letter])
            elif device.letter in "vi":
                self.add_source(device)
            else:
                raise device.refuse("is not read at a frequency. Only R, C, L, V and I cards are")
        for name in self.inputs:
            if self.drives[name].phase:
                raise self.generators[name].refuse(
                    "has a phase, but an input is a real amplitude. Leave it out of sources, and "
                    "it keeps its AC value"
                )
        if not self.links:
            raise FileError(f"{self.path} has no R, C or L card. Is it a SPICE netlist?")
        self.finish()

    def network(
        self, targets: Sequence[object], ground: Sequence[str], **options: Any
    ) -> AlternatingCircuit:
        terminals, netlist = self.targets(targets)
        amplitudes = {
            name: cmath.rect(drive.copies * drive.size, math.radians(drive.phase))
            for name, drive in self.drives.items()
            if name not in self.inputs
        }
        supplies, grounded = self.supplies_and_ground(amplitudes, ground)
        tables = {kind: self.table(kind) for kind in self.rows}
        learn = options.pop("learn", None)
        net = AlternatingCircuit(
            self.graph(nodes for nodes, _ in tables.values()),
            list(map(self.terminal, self.inputs)),
            terminals,
            [kind(nodes, **columns) for kind, (nodes, columns) in tables.items()],
            ground=grounded,
            supplies=supplies,
            **options,
        )
        net.netlist = netlist
        if learn is not None:
            net.learn_only(learn)
        return net
