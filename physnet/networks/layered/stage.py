"""One layer with the resistors that lead to it, and their readings.

Readings are slopes by the stored parameters. So each is the sum, over the resistors or the nodes
that share a parameter, of the physical reading times that parameter's unit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from physnet.networks.layered.joints import Joint, Shared, Unshared
from physnet.networks.state import Sharing


class Stage(NamedTuple):
    """A layer, and the resistors that lead to it."""

    joint: Joint
    g: Tensor
    bias: Tensor
    scale: float  # The unit of `g`. The layer's currents are kept in it too.
    bias_unit: float
    # 2 if each node below has a mirrored one, at minus its voltage. The second half of `g` then
    # has the conductances from those.
    rails: int

    def combined(self, sign: int) -> Tensor:
        """The conductance from a node below, plus or minus that from its mirrored node."""
        if self.rails == 1:
            return self.g
        direct, mirrored = self.g.chunk(2, self.joint.axis)
        return torch.add(direct, mirrored, alpha=sign)

    def fed(self) -> Tensor:
        """The current that the biases feed into each node."""
        currents = self.bias * (self.bias_unit / self.scale)
        return currents.repeat(self.joint.above // self.joint.biases)

    def sharing(self, kind: str) -> Sharing:
        unit = self.bias_unit if kind == "bias" else self.scale
        return Sharing(unit, self.joint.above // self.joint.biases)

    def unshared(self) -> "Stage":
        """The same circuit, with parameters of its own at each place of the image."""
        shared = self.joint
        if not isinstance(shared, Shared):
            return self
        joint = Unshared(
            shared.image, shared.channels, shared.kernel, shared.stride, shared.padding
        )
        g = self.g.expand(*shared.result[1:], *self.g.shape)
        return self._replace(joint=joint, g=g, bias=self.bias.repeat(shared.places))

    def by_bias(self, v: Tensor) -> Tensor:
        return v.sum(0).view(-1, self.joint.biases).sum(0) * -self.bias_unit

    def by_resistor(self, own: Tensor, cross: Tensor) -> Tensor:
        """A product of drops, from its terms within one end and across both.

        For a mirrored node, the second changes sign.
        """
        result = self.g.new_empty(self.g.shape)
        for part, sign in zip(result.chunk(self.rails, self.joint.axis), (-1, 1)):
            torch.add(own, cross, alpha=sign * self.scale, out=part)
        return result
