"""Resistors, capacitors, inductors and amplifiers."""

import dataclasses
from collections.abc import Mapping, Sequence

from torch import Tensor

from physnet._checks import Values
from physnet.elements.base import Edges, Element, Pairs


def _ohm(a: Tensor, b: Tensor, conductance: Tensor) -> Tensor:
    return conductance * (a - b)


class Resistor(Element, kind="resistor"):
    """Ohm's law."""

    PHYSICAL = ("conductance",)
    DROP_PARAMETER = "conductance"
    current = staticmethod(_ohm)

    def __init__(self, edges: Edges = None, *, conductance: Values) -> None:
        super().__init__(self.current, edges, conductance=conductance)

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        return 0.5 * parameters["conductance"] * (a - b) ** 2

    def feels_absolute_voltage(self) -> bool:
        return not self._has_law_of(Resistor)

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        if not self._has_law_of(Resistor):
            return super().spice_cards(pairs, parameters)
        return resistor_cards(pairs, parameters["conductance"].tolist())


@dataclasses.dataclass
class Capacitor:
    """For an `AlternatingCircuit`. Its admittance is `1j * omega * capacitance`, in farads."""

    edges: Edges = None
    capacitance: Values = dataclasses.field(kw_only=True)


@dataclasses.dataclass
class Inductor:
    """For an `AlternatingCircuit`. Its impedance is `1j * omega * inductance`, in henries."""

    edges: Edges = None
    inductance: Values = dataclasses.field(kw_only=True)


@dataclasses.dataclass
class Amplifier:
    """The two-way amplifier of Kendall et al. (2020), from each edge's first node to its second.

    It holds the second at `gain` times the voltage of the first. From the first, it draws
    `feedback` times the current that it gives the second. That is how a nudge passes backwards. It
    is ideal: it has no rails and no output resistance. It does not learn.

    Args:
        gain, feedback: One number, or one for each edge. The feedback is `1 / gain` by default.

    Example:
        The load draws 4 mA, so the input gives 1 mA, and loses 1 V in its own resistor.

        >>> from physnet.elements import Amplifier, Resistor
        >>> chain = physnet.Graph([(0, 1), (1, 2), (2, 3)])
        >>> parts = [Resistor([(0, 1), (2, 3)], conductance=1e-3), Amplifier([(1, 2)], gain=4.0)]
        >>> net = physnet.CircuitNetwork(chain, [0], [1], parts, ground=[3], solver="dense")
        >>> [round(volts, 6) for volts in net.solve([2.0]).nodes.tolist()]
        [2.0, 1.0, 4.0, 0.0]
    """

    edges: Edges = None
    gain: Values = dataclasses.field(kw_only=True)
    feedback: Values | None = dataclasses.field(default=None, kw_only=True)


def resistor_cards(pairs: Pairs, conductances: Sequence[float], first: int = 0) -> list[str]:
    """Resistor `e`, counted from `first`, is `R<e>`. One that can carry no current is left out."""
    cards = []
    for e, ((i, j), conductance) in enumerate(zip(pairs, conductances), first):
        if conductance and i != j:
            cards.append(f"R{e} n{i} n{j} {1 / conductance!r}")
    return cards
