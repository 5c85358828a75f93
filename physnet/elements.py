"""Two-terminal elements for `CircuitNetwork`, in volts, amperes and siemens."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from physnet.errors import InputTypeError

__all__ = ["Diode", "Element", "Resistor", "Transistor"]

THERMAL_VOLTAGE = (
    1.38064852e-23 * 300.15 / 1.6021766208e-19
)  # kT/q at SPICE's 27 °C, by ngspice's constants.
_LARGEST_DIODE_CURRENT = (
    1e9  # Beyond this the law goes on straight, so that a poor first guess cannot overflow.
)
_QUADRATURE = np.stack(np.polynomial.legendre.leggauss(5), 1).tolist()


class Element:
    """Any two-terminal element, repeated over pairs of nodes.

    Args:
        current: `current(a, b, **parameters)` is what flows from the first node to the second, at those voltages.
            Each argument has a value for each edge, and it must treat each edge on its own.
        edges: Pairs of nodes. By default, the graph's edges.
        parameters: Starting values: one number, or one for each edge. All of them learn by default.
    """

    LEARNS: ClassVar[tuple[str, ...] | None] = None  # By default.
    PHYSICAL: ClassVar[tuple[str, ...]] = ()  # These cannot be negative.
    OPTIONAL: ClassVar[dict[str, float]] = {}  # What a parameter is where it is not given.

    def __init__(
        self, current: Callable[..., Tensor], edges: Any = None, **parameters: Any
    ) -> None:
        if not callable(current):
            raise InputTypeError(f"current must be a function, not {current!r}.")
        self.current, self.edges, self.parameters = current, edges, parameters

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        """What stands for the energy: a rule reads its slope by each parameter.

        It is the integral of the current over the drop, about the two nodes' mean, by Gauss's five points.
        """
        middle, half = (a + b) / 2, (a - b) / 2
        points = ((weight, half * ((1 + t) / 2)) for t, weight in _QUADRATURE)
        return half * sum(
            weight * self.current(middle + d, middle - d, **parameters) for weight, d in points
        )


class Resistor(Element):
    """Ohm's law."""

    PHYSICAL = ("conductance",)

    def __init__(self, edges: Any = None, *, conductance: Any) -> None:
        super().__init__(_ohm, edges, conductance=conductance)

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        return 0.5 * parameters["conductance"] * (a - b) ** 2


class Diode(Element):
    """Shockley's law at 27 °C, from the first node, the anode, to the second. By default it does not learn."""

    LEARNS, PHYSICAL = (), ("saturation_current", "ideality")

    def __init__(
        self, edges: Any = None, *, saturation_current: Any = 1e-14, ideality: Any = 1.0
    ) -> None:
        super().__init__(_shockley, edges, saturation_current=saturation_current, ideality=ideality)

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        knee = parameters["ideality"] * THERMAL_VOLTAGE
        return knee * _shockley(a, b, **parameters) - parameters["saturation_current"] * (a - b)


class Transistor(Element):
    """An n-channel MOSFET as in SPICE's level 1, whose gate is a parameter and whose bulk is at zero.

    Only `gate` learns by default. Its reading is `drop**2 / 2`, as for a pipe.

    Args:
        strength: `KP * W / L`, in A/V².
        body_effect, surface_potential: `GAMMA` and `PHI`. The latter is 0.6 V unless it is given.
        modulation: `LAMBDA`, of the channel's length.
    """

    LEARNS, PHYSICAL = ("gate",), ("strength", "body_effect", "surface_potential", "modulation")
    OPTIONAL: ClassVar[dict[str, float]] = {
        "body_effect": 0.0,
        "surface_potential": 0.6,
        "modulation": 0.0,
    }

    def __init__(
        self,
        edges: Any = None,
        *,
        gate: Any,
        threshold: Any = 0.62,
        strength: Any = 8.5e-4,
        body_effect: Any = None,
        surface_potential: Any = None,
        modulation: Any = None,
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
            _level_one, edges, gate=gate, threshold=threshold, strength=strength, **given
        )

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        """That of the channel as a resistor, over its strength. Only its slopes matter, and with `d = a - b` they are:

        | By | Slope |
        |---|---|
        | `gate`, `threshold`, `body_effect`, `surface_potential` | `d**2 / 2` times that of the overdrive |
        | `strength` | `d**2 / 2 * (gate - threshold) / strength` |
        | `modulation` | `abs(d)**3 / 3 * (gate - threshold)` |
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
            conductance = conductance + overdrive.detach() * parameters[
                "modulation"
            ] * drop.abs() * (2 / 3)
        return 0.5 * drop**2 * conductance


def _ohm(a: Tensor, b: Tensor, conductance: Tensor) -> Tensor:
    return conductance * (a - b)


def _shockley(a: Tensor, b: Tensor, saturation_current: Tensor, ideality: Tensor) -> Tensor:
    exponent = (a - b) / (ideality * THERMAL_VOLTAGE)
    most = (_LARGEST_DIODE_CURRENT / saturation_current.detach().clamp_min(1e-290)).log()
    rise = exponent.clamp_max(most).expm1()
    return saturation_current * (rise + (rise + 1) * (exponent - most).relu())


def _threshold_shift(a: Tensor, b: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
    """The body effect, `gamma * (sqrt(phi + source) - sqrt(phi))`. Below 0 V it goes on straight, as in SPICE."""
    source = torch.where(a < b, a, b)
    potential = parameters["surface_potential"]
    root = potential.sqrt()
    below = (root + source / (2 * root)).relu()
    above = (
        potential + torch.where(source < 0, 0.0, source)
    ).sqrt()  # A clamp would lose the slope at 0 V.
    return parameters["body_effect"] * (torch.where(source < 0, below, above) - root)


def _level_one(
    a: Tensor, b: Tensor, gate: Tensor, threshold: Tensor, strength: Tensor, **extras: Tensor
) -> Tensor:
    overdrive = gate - threshold
    if "body_effect" in extras:
        overdrive = overdrive - _threshold_shift(a, b, extras)
    # The difference of two squares, in a form that keeps the digits of a small drop.
    near, far = torch.where(a < overdrive, a, overdrive), torch.where(b < overdrive, b, overdrive)
    current = strength * (near - far) * (overdrive - 0.5 * (near + far))
    return (
        current * (1 + extras["modulation"] * (a - b).abs()) if "modulation" in extras else current
    )
