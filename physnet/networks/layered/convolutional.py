"""Layers that are joined locally."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import Values, as_count, as_tensor
from physnet.errors import InputError
from physnet.networks.layered.joints import (
    Full,
    Image,
    Joint,
    Pair,
    Shared,
    Unshared,
    as_image,
    as_nodes,
)
from physnet.networks.layered.stack import Gain, Scales, Stack
from physnet.networks.layered.state import LayeredState, Layers
from physnet.networks.warm import WarmStarts

Convolution = tuple[int, Pair, Pair, Pair]  # Channels, kernel, stride and padding.


class ConvolutionalNetwork(Stack, kind="convolutional"):
    """Resistors and diodes as in `LayeredNetwork`, joined through small windows and then fully.

    It takes images as `(..., channels, rows, columns)`, or flattened, and returns the outputs'
    voltages, `(..., sizes[-1])`. Padding is ground. The first half of each hidden layer's channels
    stays at `v >= 0`, and the rest at `v <= 0`. `solve` lists a layer by row, column and channel.

    Args:
        shape: An image's `(channels, rows, columns)`.
        convolutions: `(channels, kernel, stride=1, padding=0)` for each. The last three may be
            pairs.
        sizes: The widths of the fully joined layers that follow. The last is that of the outputs.
        shared: Whether every place has the same kernels. The updates of a kernel's copies are then
            summed, which is not strictly local. With `False`, each resistor learns alone.
        gain: As in `LayeredNetwork`, like `scales`, `mirrored`, `tolerance` and `seed`.

    Attributes:
        conductance: Kernels, and then matrices. A kernel is `(channels, channels below, rows,
            columns)`, after the place's row and column if it is not shared. Mirrored nodes, such
            as the inputs', double the channels below.
        bias: For each channel, or for each node where nothing is shared.

    Raises:
        InputError: If a kernel does not fit its image, or would skip some pixels.

    Example:
        >>> net = physnet.ConvolutionalNetwork((1, 6, 6), [(4, 2, 2)], [3])
        >>> [tuple(g.shape) for g in net.conductance]
        [(4, 2, 2, 2), (72, 3)]
        >>> net(torch.ones(5, 1, 6, 6)).shape
        torch.Size([5, 3])
    """

    SAVED = ("shape", "convolutions", "sizes", "shared", "gain", "scales", "mirrored", "tolerance")

    def __init__(
        self,
        shape: Sequence[int],
        convolutions: Sequence[Sequence[int | Sequence[int]]],
        sizes: Sequence[int],
        *,
        shared: bool = True,
        gain: Gain = "auto",
        scales: Scales = "auto",
        mirrored: bool = True,
        tolerance: float | None = None,
        seed: int | None = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        if np.ndim(shape) != 1 or len(shape) != 3:
            raise InputError(
                f"shape is {shape!r}; give (channels, rows, columns), such as (1, 28, 28)."
            )
        if np.ndim(sizes) != 1 or not len(sizes):
            raise InputError(
                f"sizes is {sizes!r}; list any fully joined hidden layers, and the outputs: [10]."
            )
        if not isinstance(convolutions, Sequence) or not convolutions:
            raise InputError(
                "List at least one convolution, such as [(32, 5, 2, 2)], or use a LayeredNetwork."
            )
        channels, rows, columns = (as_count(size, "Each of shape") for size in shape)
        self.shape = (channels, rows, columns)
        self.shared = bool(shared)
        self.mirrored = bool(mirrored)
        self.convolutions = tuple(itertools.starmap(_as_convolution, enumerate(convolutions)))
        self.sizes = tuple(as_count(size, "Each of sizes") for size in sizes)
        super().__init__(math.prod(self.shape), self.sizes[-1], dtype)
        self._build(gain, scales, tolerance, seed, dtype, device)

    def joints(self) -> list[Joint]:
        windowed = Shared if self.shared else Unshared
        joints: list[Joint] = []
        image = self.shape
        for index, convolution in enumerate(self.convolutions):
            _require_cover(index, image, convolution)
            joint = windowed(image, *convolution)
            joints.append(joint)
            image = joint.result
        widths = [math.prod(image), *self.sizes]
        return joints + [Full(below, above) for below, above in itertools.pairwise(widths)]

    def checked_inputs(self, x: Values) -> Tensor:
        x = x if isinstance(x, Tensor) else as_tensor(x, "x").to(self.first_weight.device)
        if x.shape[-3:] == self.shape:
            x = x.flatten(-3)
        elif x.dim() >= 3 and x.shape[-1] != self.num_sources:
            channels, rows, columns = self.shape
            hint = ""
            if x.shape[-3:] == (rows, columns, channels):
                hint = " Put the channels first, with x.movedim(-1, -3)."
            raise InputError(
                f"x has shape {tuple(x.shape)}, but an image has {channels} channel(s) of {rows} "
                f"by {columns}: give (..., {channels}, {rows}, {columns}), or "
                f"(..., {self.num_sources}).{hint}"
            )
        return super().checked_inputs(x)

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> LayeredState:
        state = _ImageState(
            self._stages(), self._as_nodes(inputs), self.gain, self.tolerance, self._rails(1)
        )
        state.image = self.shape
        return state

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        return super().spice_cards(self._as_nodes(x[None])[0])

    def _as_nodes(self, inputs: Tensor) -> Tensor:
        return as_nodes(inputs.unflatten(1, self.shape))

    def weight_image(self) -> tuple[Tensor, str]:
        kernels = self.weight_values()["conductance.0"]
        if not self.shared:  # Show those at the image's centre.
            kernels = kernels[len(kernels) // 2, kernels.shape[1] // 2]
        plus, minus = kernels.chunk(2, 1)
        return (plus - minus).flatten(0, 1)[:64], "net conductance of each first kernel"

    def extra_repr(self) -> str:
        layers = f"convolutions={self.convolutions}, sizes={self.sizes}"
        return f"shape={self.shape}, {layers}, shared={self.shared}, gain={self.gain:g}"


class _ImageState(LayeredState):
    image: Image

    def reaction(self, response: Layers) -> Tensor:
        """In the order of the inputs, which is not that of their nodes."""
        return as_image(super().reaction(response), self.image).flatten(1)


def _as_convolution(index: int, given: object) -> Convolution:
    where = f"convolutions[{index}]"

    def pair(value: object, name: str, low: int) -> Pair:
        rows, columns = value if isinstance(value, Sequence) and len(value) == 2 else (value, value)
        what = f"The {name} of {where}"
        return as_count(rows, what, low), as_count(columns, what, low)

    if not isinstance(given, Sequence) or not 2 <= len(given) <= 4:
        raise InputError(f"{where} is {given!r}; give (channels, kernel, stride=1, padding=0).")
    stride = given[2] if len(given) > 2 else 1
    padding = given[3] if len(given) > 3 else 0
    return (
        as_count(given[0], f"The channels of {where}"),
        pair(given[1], "kernel", 1),
        pair(stride, "stride", 1),
        pair(padding, "padding", 0),
    )


def _require_cover(index: int, image: Image, convolution: Convolution) -> None:
    """Refuse windows that miss some pixels, which torch would skip in silence."""
    name = f"convolutions[{index}]"
    for side, size, kernel, stride, padding in zip(("row", "column"), image[1:], *convolution[1:]):
        if kernel > size + 2 * padding:
            raise InputError(
                f"The kernel of {name} has {kernel} {side}s, but its image has {size}, and a "
                f"padding of {padding}. Shrink the kernel, or the strides before it, or pad more."
            )
        if padding >= kernel:
            raise InputError(
                f"Some kernels of {name} would see only padding. "
                f"Pad by less than the kernel's {kernel}."
            )
        last_window = (size + 2 * padding - kernel) // stride * stride - padding
        first_missed = last_window + kernel
        if stride > kernel:  # There is a gap after the first window.
            first_missed = min(first_missed, kernel - padding)
        if first_missed < size:
            raise InputError(
                f"No kernel of {name} reaches {side} {first_missed} of its {image[1]} by "
                f"{image[2]} image. Choose a stride that is at most the kernel, and that divides "
                "size + 2 * padding - kernel; or pad more."
            )
