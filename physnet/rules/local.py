"""The rules of the paper, and of later work."""

import math
from collections.abc import Hashable
from typing import ClassVar

import torch
from torch import Tensor

from physnet._checks import as_count, as_number
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.networks.base import Network
from physnet.rules.base import NudgedStates, Probe, Rule, require_drop

NEGLIGIBLE_SIGNAL = 1e-9  # Of the largest.


class Contrastive(Rule):
    """Compares dE/dw in two states."""

    linear: ClassVar[bool] = True

    def __init__(self, *, power_penalty: float = 0.0) -> None:
        """The free term is weighted by `1 - power_penalty`, which favours low dissipation."""
        self.power_penalty = as_number(power_penalty, "power_penalty", high=1.0)

    def _nudges(self) -> tuple[float, float, bool]:
        """Two nudges, in units of `eta`, and whether they are forces."""
        return 0.0, 1.0, False

    def rate(self, probe: Probe) -> Tensor:
        first, second, force = self._nudges()
        signal = probe.contrast(first * probe.eta, second * probe.eta, force=force)
        signal /= (second - first) * probe.eta
        if self.power_penalty:
            signal -= self.power_penalty / probe.eta * probe.slope(0)
        return signal

    def ideal_grad(self, states: NudgedStates, name: str) -> Tensor:
        """Minus the batch's mean `rate`, with no flaw or penalty, in one pass over the edges."""
        first, second, force = self._nudges()
        in_first = states.state(first * states.eta, force, None).response
        in_second = states.state(second * states.eta, force, None).response
        factor = -1 / ((second - first) * states.eta * len(states.direction))
        return states.free.scaled_contrast(name, in_first, in_second, factor)


class Coupled(Contrastive):
    """Coupled learning: `(slope(free) - slope(clamped)) / eta`."""


class Centered(Contrastive):
    """Compares clamps at `-eta` and `+eta`, so that the bias is of second order in the nudge."""

    def _nudges(self) -> tuple[float, float, bool]:
        return -1.0, 1.0, False


class EquilibriumPropagation(Contrastive):
    """Pushes the targets with a force. As `eta` goes to 0, this tends to the exact gradient."""

    def _nudges(self) -> tuple[float, float, bool]:
        return 0.0, 1.0, True


class CenteredEquilibriumPropagation(Contrastive):
    """Compares pushes of `-eta` and `+eta`. It misses the exact gradient only at second order."""

    def _nudges(self) -> tuple[float, float, bool]:
        return -1.0, 1.0, True


class Overclamp(Rule):
    """Clamps towards a rail, however small the error, and then scales the step by the error's size.

    The free and the clamped copy then differ by a signal that stays well above their flaws
    (Dillavou, Guzman, Liu and Durian, 2025).

    Args:
        rail: The lowest and highest value that the clamp can give, or one number `r` for `(-r, r)`.
        scale: The error at which the step is unscaled. By default, half the span of the rails.
    """

    def __init__(
        self, *, rail: float | tuple[float, float] = 1.0, scale: float | None = None
    ) -> None:
        if isinstance(rail, tuple | list):
            low, high = rail
        else:
            high = as_number(rail, "rail", above=True)
            low = -high
        self.low = as_number(low, "The low rail", -math.inf)
        self.high = as_number(high, "The high rail", self.low, above=True)
        self.scale = (
            (self.high - self.low) / 2 if scale is None else as_number(scale, "scale", above=True)
        )

    def rate(self, probe: Probe) -> Tensor:
        return (
            probe.contrast(0, probe.eta, rail=(self.low, self.high))
            / probe.eta
            * (probe.error / self.scale)
        )


class Gradient(Rule):
    """The exact gradient, which the paper calls tuning. It is the one rule that is not local."""

    def rate(self, probe: Probe) -> Tensor:
        raise UnsupportedError(
            "The exact gradient is not local, so it cannot be part of another rule."
        )


class SignOfFlow(Rule):
    """`2 / eta * sign(free drop) * (free drop - clamped drop)`.

    Of the free state, only the direction counts.
    """

    def check(self, net: Network, parameter: str) -> None:
        require_drop(net, parameter)

    def rate(self, probe: Probe) -> Tensor:
        free = probe.drop(0)
        return 2 / probe.eta * probe.measure(free.sign() * (free - probe.drop(probe.eta)))


class OneSided(SignOfFlow):
    """The falling half of `SignOfFlow`, for pipes that can only narrow."""

    def rate(self, probe: Probe) -> Tensor:
        return super().rate(probe).clamp(max=0)


class Sign(Rule):
    """A fixed step, up or down, in the direction of coupled learning.

    Args:
        levels: If given, parameters snap to this many evenly spaced values between their bounds.
    """

    def __init__(self, *, levels: int | None = None) -> None:
        self.levels = None if levels is None else as_count(levels, "levels", 2)

    def check(self, net: Network, parameter: str) -> None:
        floor, ceiling = net.bounds[parameter]
        if self.levels and not 0 < ceiling - floor < math.inf:
            raise InputError(
                f"Levels need a range: first set net.bounds[{parameter!r}] = (floor, ceiling)."
            )

    def rate(self, probe: Probe) -> Tensor:
        signal = probe.contrast(0, probe.eta)
        # An edge that feels nothing, such as a dangling one, must not step on the sign of a
        # rounding error.
        return signal.sign() * (signal.abs() > NEGLIGIBLE_SIGNAL * signal.abs().max())

    def project(self, values: Tensor, floor: float, ceiling: float) -> Tensor:
        if not self.levels:
            return values
        spacing = (ceiling - floor) / (self.levels - 1)
        return (floor + spacing * ((values - floor) / spacing).round()).clamp(max=ceiling)


class Potentiometer(Sign):
    """`Sign` for a digital potentiometer, whose `levels` are evenly spaced in resistance.

    `lr=1` moves one level.
    """

    def __init__(self, *, levels: int = 128) -> None:
        super().__init__(levels=as_count(levels, "levels", 2))

    def check(self, net: Network, parameter: str) -> None:
        super().check(net, parameter)
        if net.bounds[parameter][0] <= 0:
            raise InputError(
                f"Levels of resistance need a positive floor; set net.bounds[{parameter!r}]."
            )

    def rate(self, probe: Probe) -> Tensor:
        return self._level(probe.value, *probe.bounds, super().rate(probe)) - probe.value

    def project(self, values: Tensor, floor: float, ceiling: float) -> Tensor:
        return self._level(values, floor, ceiling, 0.0)

    def _level(self, values: Tensor, floor: float, ceiling: float, up: Tensor | float) -> Tensor:
        """The conductance that is `up` levels above the nearest."""
        steps = (self.levels or 2) - 1
        spacing = (1 / floor - 1 / ceiling) / steps
        level = (((1 / values - 1 / ceiling) / spacing).round() - up).clamp(0, steps)
        return (1 / (1 / ceiling + spacing * level)).clamp(floor, ceiling)


class Aging(Rule):
    """Directed aging, `-slope(clamped)`: coupled learning without the free term.

    It clamps the targets all the way to the desired values, whatever the optimizer's `eta`.

    Args:
        period: If given, the nudge is not 1 but `sin(2 * pi * step / period)`.
    """

    linear: ClassVar[bool] = True

    def __init__(self, *, period: float | None = None) -> None:
        self.period = None if period is None else as_number(period, "period", 2.0, above=True)

    def check(self, net: Network, parameter: str) -> None:
        if net.bounds[parameter][0] == -math.inf:
            raise UnsupportedError(
                f"Aging would drive {parameter}, which has no floor, without end. "
                "Freeze it, or use rule='coupled'."
            )

    def rate(self, probe: Probe) -> Tensor:
        if self.period is None:
            return -probe.slope(1.0)
        step = torch.as_tensor(probe.step, dtype=torch.float64, device="cpu")
        return -probe.slope((2 * math.pi * step / self.period).sin())


class Intermittent(Rule):
    """Each edge follows `rule` with some `probability`, and otherwise sits that sample out."""

    def __init__(self, rule: "str | Rule" = "coupled", *, probability: float) -> None:
        self.rule = as_rule(rule)
        self.probability = as_number(probability, "probability", high=1.0)
        if isinstance(self.rule, Gradient):
            raise UnsupportedError(
                "Intermittent takes a local rule; use 'equilibrium_propagation'."
            )

    def check(self, net: Network, parameter: str) -> None:
        self.rule.check(net, parameter)

    def rate(self, probe: Probe) -> Tensor:
        rate = self.rule.rate(probe)
        return rate * (probe.chance(rate) < self.probability)

    def project(self, values: Tensor, floor: float, ceiling: float) -> Tensor:
        return self.rule.project(values, floor, ceiling)


RULES: dict[str, type[Rule]] = {
    "coupled": Coupled,
    "centered": Centered,
    "one_sided": OneSided,
    "sign_of_flow": SignOfFlow,
    "sign": Sign,
    "aging": Aging,
    "equilibrium_propagation": EquilibriumPropagation,
    "centered_equilibrium_propagation": CenteredEquilibriumPropagation,
    "overclamp": Overclamp,
    "potentiometer": Potentiometer,
    "gradient": Gradient,
}


def settings_of(rule: Rule) -> Hashable | None:
    """For one of the rules above, a key that fixes what it does.

    `None` says that a user's code is involved.
    """
    if type(rule).__module__ != __name__:
        return None
    key: list[Hashable] = [type(rule), type(rule).rate, type(rule).project, rule.linear]
    for value in vars(rule).values():
        inner = settings_of(value) if isinstance(value, Rule) else None
        if not (inner or value is None or isinstance(value, int | float)):
            return None
        key.append(inner or value)
    return tuple(key)


def as_rule(rule: str | Rule) -> Rule:
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str):
        raise InputTypeError(
            f"rule is {rule!r}; give a name, or an instance of a physnet.rules.Rule subclass."
        )
    if rule not in RULES:
        raise InputError(
            f"rule is {rule!r}; choose from {', '.join(map(repr, RULES))}, or pass a Rule."
        )
    return RULES[rule]()
