"""Fully joined layers."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import as_count
from physnet.errors import InputError
from physnet.networks.layered.joints import Full, Joint
from physnet.networks.layered.stack import Gain, Scales, Stack


class LayeredNetwork(Stack, kind="layered"):
    """Fully joined layers of resistors, with an ideal diode from each hidden node to ground.

    The energy is `0.5 * sum(g_ij * (v_i - v_j)**2) - sum(b_j * v_j)`. Inputs are held at
    `gain * (x, -x)`. The first half of each hidden layer stays at `v >= 0`, the rest at `v <= 0`.
    Calling it on inputs, `(..., sizes[0])`, returns the outputs' voltages, `(..., sizes[-1])`.

    Args:
        sizes: The number of inputs, of nodes in each hidden layer, and of outputs.
        gain: It amplifies the inputs, since each layer of resistors averages its signal, and so
            shrinks it. `"auto"` makes up for that, for inputs of about 1.
        scales: The unit of each layer's `conductance`. With `"auto"`, each layer barely loads the
            one before. With any scales, a bias is in that unit times the typical voltage below it.
        mirrored: Give every node a mirrored one, at minus its voltage and wired as its mirror
            image. A resistor and its image feel the same drop, so one parameter stands for both.
            A network of three or more hidden layers needs this, with `"auto"` for `gain` and
            `scales`. Otherwise a layer's mean passes on unshrunk, and drowns the signal.
        tolerance: Sweeps stop when no node is further from its own minimum than this share of its
            layer's largest voltage. By default it is 1e-12 in float64, and 1e-5 in float32.
        seed: That of the starting conductances, `max(0, U(-1, 1) / sqrt(fan_in))`.

    Attributes:
        conductance: A matrix for each pair of adjacent layers. Mirrored nodes, such as the
            inputs', double its rows.
        bias: The currents fed into each layer after the inputs.

    Raises:
        InputError: If there are fewer than two sizes, or `scales` does not have one for each layer
            after the inputs.

    Example:
        >>> net = physnet.LayeredNetwork([4, 6, 2])
        >>> [tuple(g.shape) for g in net.conductance]
        [(8, 6), (6, 2)]
        >>> net(torch.ones(5, 4)).shape
        torch.Size([5, 2])
    """

    SAVED = ("sizes", "gain", "scales", "mirrored", "tolerance")

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        gain: Gain = 1.0,
        scales: Scales = None,
        mirrored: bool = False,
        tolerance: float | None = None,
        seed: int | None = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        self.sizes = as_sizes(sizes)
        self.mirrored = bool(mirrored)
        super().__init__(self.sizes[0], self.sizes[-1], dtype)
        self._build(gain, scales, tolerance, seed, dtype, device)

    def joints(self) -> list[Joint]:
        return [Full(*pair) for pair in itertools.pairwise(self.sizes)]

    def weight_image(self) -> tuple[Tensor, str]:
        plus, minus = self.weight_values()["conductance.0"].chunk(2)
        return input_weight_image(plus - minus)

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}, gain={self.gain:g}"


def as_sizes(sizes: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(sizes) != 1 or len(sizes) < 2:
        raise InputError(f"sizes is {sizes!r}; list the inputs, any hidden layers and the outputs.")
    return tuple(as_count(size, "Each of sizes") for size in sizes)


def input_weight_image(signed: Tensor) -> tuple[Tensor, str]:
    """A `weight_image` of the net conductances from each input to each node of the first layer."""
    weights = signed.T[:64]
    side = math.isqrt(len(signed))
    tiles = weights.unflatten(1, (side, side)) if side**2 == len(signed) else weights[None]
    return tiles, "net input conductance of each hidden node"
