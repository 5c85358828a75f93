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
from physnet.networks.chip.kernel import omega_table, solve_nodes
from physnet.networks.compiled_pass import suits_kernels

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


class Constants(NamedTuple):
    """For each node. With its output in units of `forward_volt` as `z`,

    z + leak * exp(z) = current * per_ampere + at_rest.
    """

    per_ampere: Tensor
    at_rest: Tensor
    log_leak: Tensor
    forward_volt: Tensor
    offset: Tensor
    load: Tensor
    total_in: Tensor
    at_top: Tensor  # What the amplifier draws from its input, on the upper rail.
    at_bottom: Tensor


def directions(count: int, like: Tensor) -> Tensor:
    """1 where a diode conducts from the output to ground, and -1 where it is turned round."""
    return 1 - 2 * (torch.arange(count, device=like.device) % 2).to(like.dtype)


def wright_omega(x: Tensor) -> Tensor:
    """The `w` for which `w + log(w) = x`: Winitzki's estimate, then Newton's method."""
    x = x.clamp_min(_NEGLIGIBLE_EXPONENT)
    w = torch.nn.functional.softplus(x)
    w = w * (1 - w.log1p() / (w + 2))
    for _ in range(2 if x.dtype == torch.float32 else 4):
        w = w + w * (x - w - w.log()) / (w + 1)
    return w


class Nodes:
    """One layer of them, given the conductance that meets at each input and each output."""

    def __init__(
        self, circuitry: Circuitry, offset: Tensor, total_in: Tensor, total_out: Tensor
    ) -> None:
        self.circuitry = circuitry
        self.direction = directions(len(offset), offset)
        gain, feedback, rail, saturation = circuitry
        load = total_in / gain + feedback * total_out
        leak = feedback * saturation / load / THERMAL_VOLTAGE
        forward_volt = self.direction * THERMAL_VOLTAGE
        per_ampere = (load * forward_volt).reciprocal()
        rails = offset.new_tensor([[rail], [-rail]])
        at_top, at_bottom = feedback * (total_out * rails + self.diode_current(rails))
        self.constants = Constants(
            per_ampere=per_ampere,
            at_rest=total_in * offset * per_ampere + leak,
            log_leak=leak.log(),
            forward_volt=forward_volt,
            offset=offset,
            load=load,
            total_in=total_in,
            at_top=at_top,
            at_bottom=at_bottom,
        )

    def solve(self, current: Tensor) -> NodeValues:
        if current.dtype != torch.float32 or not suits_kernels(current):
            return self.solve_plainly(current)
        gain, _, rail, _ = self.circuitry
        solved = current.new_empty(3, *current.shape)
        constants = torch.stack(self.constants).numpy()
        solve_nodes(
            current.contiguous().numpy(), constants, gain, rail, omega_table(), solved.numpy()
        )
        return NodeValues(*solved)

    def solve_plainly(self, current: Tensor) -> NodeValues:
        gain, _, rail, _ = self.circuitry
        each = self.constants
        unclamped = torch.addcmul(each.at_rest, current, each.per_ampere)
        omega = wright_omega(unclamped + each.log_leak)
        output = (unclamped - omega) * each.forward_volt
        within = output.abs() <= rail
        drawn = torch.where(output > 0, each.at_top, each.at_bottom)
        node = torch.where(within, output / gain - each.offset, (current - drawn) / each.total_in)
        return NodeValues(node, output.clamp(-rail, rail), within / ((omega + 1) * each.load))

    def diode_current(self, output: Tensor) -> Tensor:
        saturation = self.circuitry.saturation_current
        exponent = output * (self.direction / THERMAL_VOLTAGE) + math.log(saturation)
        return self.direction * (exponent.clamp_min_(_NEGLIGIBLE_EXPONENT).exp_() - saturation)

    def solve_adjoint(self, free: NodeValues, fed_in: Tensor, fed_out: Tensor) -> NodeValues:
        """The adjoint of the linearised node, in which `gain` and `feedback` change places."""
        gain, feedback, _, _ = self.circuitry
        follows = free.yielding * (fed_in / gain + fed_out)
        node = follows.where(free.yielding > 0, fed_in / self.constants.total_in)
        return NodeValues(node, feedback * node, free.yielding)
