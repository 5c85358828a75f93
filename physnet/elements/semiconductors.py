"""Diodes and transistors, by the laws of SPICE at 27 °C."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from physnet._checks import Values, require_choice
from physnet.elements.base import Edges, Element, Pairs

# kT/q at SPICE's 27 °C, by ngspice's constants.
THERMAL_VOLTAGE = 1.38064852e-23 * 300.15 / 1.6021766208e-19
# Beyond this, the law goes on straight, so that a poor first guess cannot overflow.
_LARGEST_DIODE_CURRENT = 1e9
NO_BREAKDOWN = 1e30  # Volts.


def exponential_current(saturation_current: Tensor, exponent: Tensor) -> Tensor:
    """`saturation_current * expm1(exponent)`."""
    most = (_LARGEST_DIODE_CURRENT / saturation_current.detach().clamp_min(1e-290)).log()
    rise = exponent.clamp_max(most).expm1()
    return saturation_current * (rise + (rise + 1) * (exponent - most).relu())


def _shockley(
    a: Tensor, b: Tensor, saturation_current: Tensor, ideality: Tensor, **constants: Tensor
) -> Tensor:
    """A netlist's diode has `constants`, and then follows SPICE under reverse bias too."""
    exponent = (a - b) / (ideality * THERMAL_VOLTAGE)
    current = exponential_current(saturation_current, exponent)
    if "leak" not in constants:
        return current
    is_reversed = exponent < -3
    reverse = -saturation_current * (1 + (3 / math.e / exponent.clamp_max(-3)) ** 3)
    if "breakdown" in constants:
        beyond = (b - a - constants["breakdown"]) / (
            constants["breakdown_ideality"] * THERMAL_VOLTAGE
        )
        reverse = reverse - exponential_current(saturation_current, beyond.relu())
    return torch.where(is_reversed, reverse, current) + constants["leak"] * (a - b)


def _as_n_channel(
    a: Tensor, b: Tensor, sensed: Sequence[Tensor], parameters: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The two ends, the overdrive `gate - threshold`, and the lower end's height over the bulk.

    A p-channel transistor is an n-channel one with every voltage negated.
    """
    overdrive = parameters["gate"] - parameters["threshold"]
    if len(sensed) == 2:
        overdrive = overdrive + sensed[1]
    if "polarity" in parameters:
        sign = parameters["polarity"]
        a = sign * a
        b = sign * b
        overdrive = sign * overdrive
        sensed = [sign * voltage for voltage in sensed]
    source = torch.where(a < b, a, b)
    return a, b, overdrive, source - sensed[0] if sensed else source


def _threshold_shift(source: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
    """The body effect, `gamma * (sqrt(phi + source) - sqrt(phi))`.

    Below 0 V it goes on straight, as in SPICE.
    """
    potential = parameters["surface_potential"]
    root = potential.sqrt()
    below = (root + source / (2 * root)).relu()
    # A clamp in place of `where` would lose the slope at 0 V.
    above = (potential + torch.where(source < 0, 0.0, source)).sqrt()
    return parameters["body_effect"] * (torch.where(source < 0, below, above) - root)


def _level_one(a: Tensor, b: Tensor, *sensed: Tensor, **parameters: Tensor) -> Tensor:
    a, b, overdrive, source = _as_n_channel(a, b, sensed, parameters)
    if "body_effect" in parameters:
        overdrive = overdrive - _threshold_shift(source, parameters)
    # The difference of two squares, in a form that keeps the digits of a small drop.
    near = torch.where(a < overdrive, a, overdrive)
    far = torch.where(b < overdrive, b, overdrive)
    current = parameters["strength"] * (near - far) * (overdrive - 0.5 * (near + far))
    if "modulation" in parameters:
        current = current * (1 + parameters["modulation"] * (a - b).abs())
    return current * parameters["polarity"] if "polarity" in parameters else current


class Diode(Element, kind="diode"):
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
        saturation = parameters["saturation_current"]
        return knee * exponential_current(saturation, (a - b) / knee) - saturation * (a - b)

    def feels_absolute_voltage(self) -> bool:
        return not self._has_law_of(Diode)

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        """Edge `e` is `D<e>`."""
        if not self._has_law_of(Diode):
            return super().spice_cards(pairs, parameters)
        names, models = _spice_models("diode", ["D("] * len(pairs), self.SPICE_MODEL, parameters)
        cards = [f"D{e} n{i} n{j} {names[e]}" for e, (i, j) in enumerate(pairs)]
        return cards + models


class Transistor(Element, kind="transistor"):
    """A MOSFET's channel, as in SPICE's level 1. The voltage of its gate is a parameter.

    Only `gate` learns by default. Its reading is `drop**2 / 2`, as for a pipe. It has no junctions
    to its bulk; `load_spice` adds those.

    Args:
        edges: The channel's two ends. A third node in each row is the bulk, which is otherwise at
            0 V. A fourth is the node from which `gate` is measured.
        channel: `"n"` or `"p"`. A p-channel's `threshold` is usually negative.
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
        "polarity": 1.0,
    }
    DROP_PARAMETER = "gate"
    MOST_SENSED = 2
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
        channel: str = "n",
    ) -> None:
        require_choice(channel, "channel", ("n", "p"))
        if channel == "p":
            self.constants = {"polarity": -1.0}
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

    def content(self, a: Tensor, b: Tensor, *sensed: Tensor, **parameters: Tensor) -> Tensor:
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
        _, _, overdrive, source = _as_n_channel(a, b, sensed, parameters)
        strength = parameters["strength"]
        # This is zero, and its slope is one over the strength.
        relative_strength = (strength - strength.detach()) / strength.detach().clamp_min(1e-300)
        conductance = overdrive + overdrive.detach() * relative_strength
        if "body_effect" in parameters:
            conductance = conductance - _threshold_shift(source, parameters)
        if "modulation" in parameters:
            modulated = overdrive.detach() * parameters["modulation"] * drop.abs() * (2 / 3)
            conductance = conductance + modulated
        return 0.5 * drop**2 * conductance

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        """Edge `e` is `M<e>`, and the source `VG<e>` holds its gate."""
        if not self._has_law_of(Transistor):
            return super().spice_cards(pairs, parameters)
        polarity = self.constants.get("polarity", torch.ones(len(pairs)))
        # This transistor has no junctions to its bulk.
        openings = [f"{'N' if sign > 0 else 'P'}MOS(level=1 is=0 " for sign in polarity.tolist()]
        names, models = _spice_models("transistor", openings, self.SPICE_MODEL, parameters)
        cards = []
        for e, (nodes, gate) in enumerate(zip(pairs, parameters["gate"].tolist())):
            drain, source, bulk, reference = [*(f"n{node}" for node in nodes), "0", "0"][:4]
            cards.append(f"M{e} {drain} g{e} {source} {bulk} {names[e]}")
            cards.append(f"VG{e} g{e} {reference} DC {gate!r}")
        return cards + models


def _spice_models(
    prefix: str, openings: list[str], keys: Mapping[str, str], parameters: Mapping[str, Tensor]
) -> tuple[list[str], list[str]]:
    """The name of each edge's model, and the `.model` cards. Equal edges share a model."""
    columns = []
    for key, name in keys.items():
        if name in parameters:
            columns.append([f"{key}={value!r}" for value in parameters[name].tolist()])
    models: dict[str, str] = {}
    bodies = [f"{opening}{' '.join(row)})" for opening, row in zip(openings, zip(*columns))]
    names = [models.setdefault(body, f"{prefix}{len(models)}") for body in bodies]
    return names, [f".model {name} {body}" for body, name in models.items()]
