"""Two-terminal elements for `CircuitNetwork`, in volts, amperes and siemens.

An element has a law, which gives its current, and a co-content, which stands for its energy:

    content(drop) = the integral of current(v) dv, from 0 to drop.

A learning rule reads the slope of the co-content by each parameter.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from physnet._checks import Values
from physnet.errors import InputTypeError, UnsupportedError

__all__ = ["Diode", "Element", "Resistor", "Transistor"]

Edges = Values | Sequence[Sequence[int | str]] | None  # Pairs of nodes, by number or by name.
Pairs = Sequence[Sequence[int]]

# kT/q at SPICE's 27 °C, by ngspice's constants.
THERMAL_VOLTAGE = 1.38064852e-23 * 300.15 / 1.6021766208e-19
# Beyond this, the law goes on straight, so that a poor first guess cannot overflow.
_LARGEST_DIODE_CURRENT = 1e9
# The points and weights of Gauss-Legendre quadrature on [-1, 1]. An odd count would put a point at
# half of the drop, where round numbers often put a kink.
_OVER_A_DROP = np.stack(np.polynomial.legendre.leggauss(6), 1).tolist()
_OVER_A_NUDGE = np.stack(np.polynomial.legendre.leggauss(4), 1).tolist()


class Element:
    """Any two-terminal element, repeated over pairs of nodes.

    A subclass of `Resistor`, `Diode` or `Transistor` is treated as its parent is, and is saved as
    its parent, unless it replaces `current` or `content`. With a `current` of its own it keeps its
    parent's reading, and it needs its own `spice_cards` to be exported.

    Args:
        current: `current(a, b, **parameters)` is what flows from the first node to the second, at
            those voltages. Each argument has a value for each edge, and it must treat each edge
            on its own.
        edges: Pairs of nodes. By default, the graph's edges.
        parameters: Starting values: one number, or one for each edge.

    Attributes:
        LEARNS: The parameters that learn by default. `None` means all.
        PHYSICAL: The parameters that cannot be negative.
        OPTIONAL: What a parameter is on the edges for which it is not given.
        DROP_PARAMETER: The parameter that rules which read a drop may train.

    Raises:
        InputTypeError: If `current` is not a function.

    Example:
        With a cubic law, a conductance that is eight times as large takes half of the drop.

        >>> cubic = physnet.elements.Element(lambda a, b, k: k * (a - b) ** 3, k=[8.0, 1.0])
        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.CircuitNetwork(chain, [0], [1], cubic, ground=[2], solver="dense")
        >>> round(net([3.0]).item(), 6)
        2.0
    """

    LEARNS: ClassVar[tuple[str, ...] | None] = None
    PHYSICAL: ClassVar[tuple[str, ...]] = ()
    OPTIONAL: ClassVar[dict[str, float]] = {}
    DROP_PARAMETER: ClassVar[str | None] = None
    current: Callable[..., Tensor]

    def __init__(
        self, current: Callable[..., Tensor], edges: Edges = None, **parameters: Values
    ) -> None:
        if not callable(current):
            raise InputTypeError(f"current must be a function, not {current!r}.")
        self.current = current
        self.edges: Any = edges  # The network checks them.
        self.parameters = parameters

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        """The co-content. A rule reads its slope by each parameter.

        The drop is opened about the two nodes' mean, and the current is integrated by
        Gauss-Legendre quadrature.
        """
        return _integral(self.current, (a + b) / 2, 0.0, (a - b) / 2, _OVER_A_DROP, parameters)

    def built_in_kind(self) -> str | None:
        """Its key in `BUILT_IN`, if it has that class's law, reading and limits."""
        for kind, parent in BUILT_IN.items():
            if not isinstance(self, parent) or not self._has_law_of(parent):
                continue
            same_reading = getattr(self.content, "__func__", None) is parent.content
            if same_reading and self.PHYSICAL == parent.PHYSICAL:
                return kind
        return None

    def merge_key(self) -> Hashable:
        """Elements with equal keys share their parameters' attributes. `None` shares with none."""
        kind = self.built_in_kind()
        if kind is None:
            return None
        defaults = tuple(self.LEARNS or ()), self.LEARNS is None, tuple(self.OPTIONAL.items())
        return kind, defaults, self.DROP_PARAMETER, type(self).spice_cards

    def describe(self) -> str:
        """What messages call it."""
        return self.built_in_kind() or getattr(self.current, "__name__", "current")

    def is_passive(self) -> bool:
        """Whether its current is known to rise with its drop, so that every state is stable."""
        return self.built_in_kind() is not None

    def feels_absolute_voltage(self) -> bool:
        """Whether its current may depend on more than its drop, so that it needs a ground."""
        return True

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        """The lines of a netlist for its edges. Node `i` is called `n<i>`."""
        raise UnsupportedError(
            f"SPICE has no card for the element {self.describe()}. Use physnet.save."
        )

    def _has_law_of(self, parent: type["Element"]) -> bool:
        return self.current is parent.current


def _integral(
    current: Callable[..., Tensor],
    middle: Tensor,
    start: Tensor | float,
    end: Tensor,
    quadrature: list[list[float]],
    parameters: Mapping[str, Tensor],
) -> Tensor:
    """That of `current` over its drop, as each node goes from `start` to `end` off the `middle`."""
    width = end - start
    terms = []
    for point, weight in quadrature:
        half = start + width * ((1 + point) / 2)
        terms.append(weight * current(middle + half, middle - half, **parameters))
    return width * sum(terms)


def anchored_content(
    current: Callable[..., Tensor],
    a: Tensor,
    b: Tensor,
    free_a: Tensor,
    free_b: Tensor,
    /,
    **parameters: Tensor,
) -> Tensor:
    """`Element.content`, integrated up to the free state's drop, and from there to its own.

    With `I(d)` the current at a drop `d` about this state's mean voltage, it is

        integral(I, 0, d_free) + integral(I, d_free, d),

    each by Gauss-Legendre quadrature.

    A quadrature over the whole drop can miss a kink. Here that error is the same in both states, so
    it cancels in their contrast, which is left with the short stretch between them.
    """
    middle = (a + b) / 2
    free = (free_a - free_b) / 2
    shared = _integral(current, middle, 0.0, free, _OVER_A_DROP, parameters)
    return shared + _integral(current, middle, free, (a - b) / 2, _OVER_A_NUDGE, parameters)


# The built-in laws. Pickled circuits name these functions.


def _ohm(a: Tensor, b: Tensor, conductance: Tensor) -> Tensor:
    return conductance * (a - b)


def _shockley(a: Tensor, b: Tensor, saturation_current: Tensor, ideality: Tensor) -> Tensor:
    exponent = (a - b) / (ideality * THERMAL_VOLTAGE)
    most = (_LARGEST_DIODE_CURRENT / saturation_current.detach().clamp_min(1e-290)).log()
    rise = exponent.clamp_max(most).expm1()
    return saturation_current * (rise + (rise + 1) * (exponent - most).relu())


def _threshold_shift(a: Tensor, b: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
    """The body effect, `gamma * (sqrt(phi + source) - sqrt(phi))`.

    Below 0 V it goes on straight, as in SPICE.
    """
    source = torch.where(a < b, a, b)
    potential = parameters["surface_potential"]
    root = potential.sqrt()
    below = (root + source / (2 * root)).relu()
    # A clamp in place of `where` would lose the slope at 0 V.
    above = (potential + torch.where(source < 0, 0.0, source)).sqrt()
    return parameters["body_effect"] * (torch.where(source < 0, below, above) - root)


def _level_one(
    a: Tensor, b: Tensor, gate: Tensor, threshold: Tensor, strength: Tensor, **extras: Tensor
) -> Tensor:
    overdrive = gate - threshold
    if "body_effect" in extras:
        overdrive = overdrive - _threshold_shift(a, b, extras)
    # The difference of two squares, in a form that keeps the digits of a small drop.
    near = torch.where(a < overdrive, a, overdrive)
    far = torch.where(b < overdrive, b, overdrive)
    current = strength * (near - far) * (overdrive - 0.5 * (near + far))
    if "modulation" in extras:
        current = current * (1 + extras["modulation"] * (a - b).abs())
    return current


class Resistor(Element):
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


class Diode(Element):
    """Shockley's law at 27 °C, from the first node, the anode, to the second.

    By default it does not learn.
    """

    LEARNS = ()
    PHYSICAL = ("saturation_current", "ideality")
    SPICE_MODEL: ClassVar[dict[str, str]] = {"is": "saturation_current", "n": "ideality"}
    current = staticmethod(_shockley)

    def __init__(
        self, edges: Edges = None, *, saturation_current: Values = 1e-14, ideality: Values = 1.0
    ) -> None:
        super().__init__(
            self.current, edges, saturation_current=saturation_current, ideality=ideality
        )

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        knee = parameters["ideality"] * THERMAL_VOLTAGE
        return knee * _shockley(a, b, **parameters) - parameters["saturation_current"] * (a - b)

    def feels_absolute_voltage(self) -> bool:
        return not self._has_law_of(Diode)

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        """Edge `e` is `D<e>`."""
        if not self._has_law_of(Diode):
            return super().spice_cards(pairs, parameters)
        names, models = _spice_models("diode", "D(", self.SPICE_MODEL, parameters)
        cards = [f"D{e} n{i} n{j} {names[e]}" for e, (i, j) in enumerate(pairs)]
        return cards + models


class Transistor(Element):
    """An n-channel MOSFET as in SPICE's level 1, whose gate is a parameter and whose bulk is at 0.

    Only `gate` learns by default. Its reading is `drop**2 / 2`, as for a pipe.

    Args:
        strength: `KP * W / L`, in A/V².
        body_effect, surface_potential: `GAMMA` and `PHI`. The latter is 0.6 V unless it is given.
        modulation: `LAMBDA`, of the channel's length.
    """

    LEARNS = ("gate",)
    PHYSICAL = ("strength", "body_effect", "surface_potential", "modulation")
    OPTIONAL: ClassVar[dict[str, float]] = {
        "body_effect": 0.0,
        "surface_potential": 0.6,
        "modulation": 0.0,
    }
    DROP_PARAMETER = "gate"
    SPICE_MODEL: ClassVar[dict[str, str]] = {
        "vto": "threshold",
        "kp": "strength",
        "gamma": "body_effect",
        "phi": "surface_potential",
        "lambda": "modulation",
    }
    current = staticmethod(_level_one)

    def __init__(
        self,
        edges: Edges = None,
        *,
        gate: Values,
        threshold: Values = 0.62,
        strength: Values = 8.5e-4,
        body_effect: Values | None = None,
        surface_potential: Values | None = None,
        modulation: Values | None = None,
    ) -> None:
        if body_effect is not None and surface_potential is None:
            surface_potential = self.OPTIONAL["surface_potential"]
        extras = {
            "body_effect": body_effect,
            "surface_potential": surface_potential,
            "modulation": modulation,
        }
        given = {name: value for name, value in extras.items() if value is not None}
        super().__init__(
            self.current, edges, gate=gate, threshold=threshold, strength=strength, **given
        )

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        """A stand-in for the co-content, made to have the slopes that a rule should read.

        A transistor has no true co-content, because its current depends on both voltages. At a
        small drop `d`, though, its channel is a resistor, whose co-content is

            strength * overdrive * (d**2 / 2 + modulation * abs(d)**3 / 3),

        where the overdrive is `gate - threshold`, less the body effect's shift. The readings are
        the leading terms of its slopes, divided by the strength so that the gate's is a pipe's:

        - By `gate`, `threshold` and the body effect's two: `d**2 / 2` times the overdrive's slope.
        - By `strength`: `d**2 / 2 * (gate - threshold) / strength`.
        - By `modulation`: `abs(d)**3 / 3 * (gate - threshold)`.

        Each is one term of `conductance` below. A detached factor scales its own term's slope,
        and adds nothing to the others. The value that is returned has no meaning.
        """
        drop = a - b
        overdrive = parameters["gate"] - parameters["threshold"]
        strength = parameters["strength"]
        # This is zero, and its slope is one over the strength.
        relative_strength = (strength - strength.detach()) / strength.detach().clamp_min(1e-300)
        conductance = overdrive + overdrive.detach() * relative_strength
        if "body_effect" in parameters:
            conductance = conductance - _threshold_shift(a, b, parameters)
        if "modulation" in parameters:
            modulated = overdrive.detach() * parameters["modulation"] * drop.abs() * (2 / 3)
            conductance = conductance + modulated
        return 0.5 * drop**2 * conductance

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        """Edge `e` is `M<e>`, and the source `VG<e>` holds its gate."""
        if not self._has_law_of(Transistor):
            return super().spice_cards(pairs, parameters)
        opening = "NMOS(level=1 is=0 "  # This transistor has no junctions to its bulk.
        names, models = _spice_models("transistor", opening, self.SPICE_MODEL, parameters)
        cards = []
        for e, ((i, j), gate) in enumerate(zip(pairs, parameters["gate"].tolist())):
            cards.append(f"M{e} n{i} g{e} n{j} 0 {names[e]}")
            cards.append(f"VG{e} g{e} 0 DC {gate!r}")
        return cards + models


# By the names that saved files use.
BUILT_IN: dict[str, type[Resistor | Diode | Transistor]] = {
    "resistor": Resistor,
    "diode": Diode,
    "transistor": Transistor,
}


def resistor_cards(pairs: Pairs, conductances: Sequence[float], first: int = 0) -> list[str]:
    """Resistor `e`, counted from `first`, is `R<e>`. One that can carry no current is left out."""
    cards = []
    for e, ((i, j), conductance) in enumerate(zip(pairs, conductances), first):
        if conductance and i != j:
            cards.append(f"R{e} n{i} n{j} {1 / conductance!r}")
    return cards


def _spice_models(
    prefix: str, opening: str, keys: Mapping[str, str], parameters: Mapping[str, Tensor]
) -> tuple[list[str], list[str]]:
    """The name of each edge's model, and the `.model` cards. Equal edges share a model."""
    columns = []
    for key, name in keys.items():
        if name in parameters:
            columns.append([f"{key}={value!r}" for value in parameters[name].tolist()])
    models: dict[str, str] = {}
    names = [models.setdefault(" ".join(row), f"{prefix}{len(models)}") for row in zip(*columns)]
    return names, [f".model {name} {opening}{settings})" for settings, name in models.items()]
