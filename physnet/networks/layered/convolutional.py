"""Layers that are joined locally."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_tensor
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

Convolution = tuple[int, Pair, Pair, Pair]


class ConvolutionalNetwork(Stack, kind="convolutional"):
    """Resistors and diodes as in `LayeredNetwork`, joined through small windows and then fully.

    It takes images as `(..., channels, rows, columns)`, or flattened. Padding is ground. The first half of each hidden
    layer's channels stays at `v >= 0`, the rest at `v <= 0`. `solve` lists each layer by row, column and channel.

    Args:
        shape: An image's `(channels, rows, columns)`.
        convolutions: `(channels, kernel, stride=1, padding=0)` for each. The last three may be pairs.
        sizes: The widths of the fully joined layers that follow. The last is the number of outputs.
        shared: Whether every place has the same kernels. The updates of a kernel's copies are then summed, which is
            not strictly local. With `False`, each resistor learns alone.
        gain: As in `LayeredNetwork`, like `scales`, `mirrored`, `tolerance` and `seed`.

    Attributes:
        conductance: Kernels as `(channels, channels below, rows, columns)`, after the place's row and column if they
            are not shared; then matrices. Twins, as of the inputs, double the channels below.
        bias: For each channel, or for each node where nothing is shared.
    """

    SAVED = ("shape", "convolutions", "sizes", "shared", "gain", "scales", "mirrored", "tolerance")

    def __init__(
        self,
        shape: Sequence[int],
        convolutions: Sequence[Sequence[Any]],
        sizes: Sequence[int],
        *,
        shared: bool = True,
        gain: Gain = "auto",
        scales: Scales = "auto",
        mirrored: bool = True,
        tolerance: float | None = None,
        seed: int | None = 0,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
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
        image, joints = self.shape, list[Joint]()
        for index, convolution in enumerate(self.convolutions):
            _require_cover(index, image, convolution)
            joints.append(joint := (Shared if self.shared else Unshared)(image, *convolution))
            image = joint.result
        return joints + [
            Full(*pair) for pair in itertools.pairwise([math.prod(image), *self.sizes])
        ]

    def checked_inputs(self, x: Any) -> Tensor:
        x = x if isinstance(x, Tensor) else as_tensor(x, "x").to(self.first_weight.device)
        if x.shape[-3:] == self.shape:
            x = x.flatten(-3)
        elif x.dim() >= 3 and x.shape[-1] != self.num_sources:
            channels, rows, columns = self.shape
            hint = " Put the channels first, with x.movedim(-1, -3)." * (
                x.shape[-3:] == (rows, columns, channels)
            )
            raise InputError(
                f"x has shape {tuple(x.shape)}, but an image has {channels} channel(s) of {rows} by {columns}: "
                f"give (..., {channels}, {rows}, {columns}), or (..., {self.num_sources}).{hint}"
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
        plus, minus = (
            kernels if self.shared else kernels[len(kernels) // 2, kernels.shape[1] // 2]
        ).chunk(2, 1)
        return (plus - minus).flatten(0, 1)[:64], "net conductance of each first kernel"

    def extra_repr(self) -> str:
        layers = f"convolutions={self.convolutions}, sizes={self.sizes}"
        return f"shape={self.shape}, {layers}, shared={self.shared}, gain={self.gain:g}"


class _ImageState(LayeredState):
    image: Image

    def reaction(self, response: Layers) -> Tensor:
        """In the order of the inputs, which is not that of their nodes."""
        return as_image(super().reaction(response), self.image).flatten(1)


def _as_convolution(index: int, given: Any) -> Convolution:
    def pair(value: Any, name: str, low: int) -> Pair:
        both = value if isinstance(value, Sequence) and len(value) == 2 else (value, value)
        first, second = (
            as_count(each, f"The {name} of convolutions[{index}]", low) for each in both
        )
        return first, second

    if not isinstance(given, Sequence) or not 2 <= len(given) <= 4:
        raise InputError(
            f"convolutions[{index}] is {given!r}; give (channels, kernel, stride=1, padding=0)."
        )
    channels, kernel, stride, padding = list(given) + [1, 0][len(given) - 2 :]
    channels = as_count(channels, f"The channels of convolutions[{index}]")
    return (
        channels,
        pair(kernel, "kernel", 1),
        pair(stride, "stride", 1),
        pair(padding, "padding", 0),
    )


def _require_cover(index: int, image: Image, convolution: Convolution) -> None:
    """Torch would skip pixels in silence."""
    for side, size, kernel, stride, padding in zip(("row", "column"), image[1:], *convolution[1:]):
        name = f"convolutions[{index}]"
        last = (size + 2 * padding - kernel) // stride * stride + kernel - padding
        if kernel > size + 2 * padding:
            raise InputError(
                f"The kernel of {name} has {kernel} {side}s, but its image has {size}, and a padding of {padding}. "
                "Shrink the kernel, or the strides before it, or pad more."
            )
        if padding >= kernel:
            raise InputError(
                f"Some kernels of {name} would see only padding. Pad by less than the kernel's {kernel}."
            )
        missed = min(last, kernel - padding if stride > kernel else size)
        if missed < size:
            raise InputError(
                f"No kernel of {name} reaches {side} {missed} of its {image[1]} by {image[2]} image. Choose a stride "
                "that is at most the kernel, and that divides size + 2 * padding - kernel; or pad more."
            )
