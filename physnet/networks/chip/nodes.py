"""A hidden node: a two-way amplifier, with a Shockley diode at its output.

With `u` at its input and `a` at its output,

    a = clip(gain * (u + offset), -rail, rail).

The amplifier draws `feedback` times its output current from its input. So

    total_in * u + feedback * (total_out * a + diode(a)) = current,

where `current` is what the neighbours would drive into the input if it were grounded, plus
`feedback` times what they would drive into the output. Between the rails, this is a diode beside a
resistor, which Wright's omega function solves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from physnet.elements.semiconductors import THERMAL_VOLTAGE

_NEGLIGIBLE_EXPONENT = -50.0


class Circuitry(NamedTuple):
    """What all hidden nodes have in common."""

    gain: float
    feedback: float
    rail: float
    saturation_current: float


class NodeValues(NamedTuple):
    input: Tensor
    output: Tensor
    yielding: Tensor  # The derivative of `output` by `current`.


def directions(count: int, like: Tensor) -> Tensor:
    """1 where a diode conducts from the output to ground, and -1 where it is turned round."""
    return 1 - 2 * (torch.arange(count, device=like.device) % 2).to(like.dtype)


def wright_omega(x: Tensor) -> Tensor:
    """The `w` for which `w + log(w) = x`: Winitzki's estimate, then Newton's method."""
    coarse = x.dtype == torch.float32
    reach = 15.0 if coarse else 35.0  # Beyond it, `exp(-reach)` would be lost beside 1.
    x = x.clamp_min(-reach)
    softplus = x.clamp_max(reach).exp_().add_(1).log_()
    w = torch.maximum(softplus, x, out=softplus)
    scratch = w + 1
    w.addcdiv_(scratch.log().mul_(w), scratch.add_(1), value=-1)
    for _ in range(2 if coarse else 4):
        miss = torch.log(w, out=scratch).add_(w).sub_(x).mul_(w)
        w.addcdiv_(miss, w + 1, value=-1)
    return w


class Nodes:
    """One layer of them, given the conductance that meets at each input and each output."""

    def __init__(
        self, circuitry: Circuitry, offset: Tensor, total_in: Tensor, total_out: Tensor
    ) -> None:
        self.circuitry = circuitry
        self.offset = offset
        self.total_in = total_in
        self.total_out = total_out
        self.direction = directions(len(offset), offset)
        self.load = total_in / circuitry.gain + circuitry.feedback * total_out
        self.leak = circuitry.feedback * circuitry.saturation_current / self.load / THERMAL_VOLTAGE

    def solve(self, current: Tensor) -> NodeValues:
        gain, feedback, rail, _ = self.circuitry
        forward_volt = self.direction * THERMAL_VOLTAGE
        unclamped = (current + self.total_in * self.offset).div_(self.load * forward_volt)
        unclamped += self.leak
        omega = wright_omega(unclamped + self.leak.log())
        output = (unclamped - omega).mul_(forward_volt)
        yielding = omega.add_(1).mul_(self.load).reciprocal_()
        node = (output / gain).sub_(self.offset)
        lowest, highest = output.aminmax() if output.numel() else (0.0, 0.0)
        if -rail <= lowest and highest <= rail:
            return NodeValues(node, output, yielding)

        within = output.abs() <= rail
        output = output.clamp_(-rail, rail)
        drawn = feedback * (self.total_out * output + self.diode_current(output))
        node = node.where(within, (current - drawn) / self.total_in)
        return NodeValues(node, output, yielding.mul_(within))

    def diode_current(self, output: Tensor) -> Tensor:
        saturation = self.circuitry.saturation_current
        exponent = output * (self.direction / THERMAL_VOLTAGE) + math.log(saturation)
        return self.direction * (exponent.clamp_min_(_NEGLIGIBLE_EXPONENT).exp_() - saturation)

    def solve_adjoint(self, free: NodeValues, fed_in: Tensor, fed_out: Tensor) -> NodeValues:
        """The adjoint of the linearised node, in which `gain` and `feedback` change places."""
        gain, feedback, _, _ = self.circuitry
        follows = free.yielding * (fed_in / gain + fed_out)
        node = follows.where(free.yielding > 0, fed_in / self.total_in)
        return NodeValues(node, feedback * node, free.yielding)
