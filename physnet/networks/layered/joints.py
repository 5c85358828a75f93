"""How one layer is wired to the next.

Voltages are `(batch, nodes)`. The nodes of an image are numbered by row, then column, then channel,
which is the order in which convolutions are fastest.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight

Pair = tuple[int, int]
Image = tuple[int, int, int]  # Channels, rows and columns.
GROUND = -1
_NARROW = 32  # A product with this few columns is several times faster as its transpose.


class Joint(ABC):
    """Resistors `g` from nodes `i` below, at voltages `u`, to nodes `j` above, at voltages `v`."""

    below: int
    above: int
    fan_in: int  # The resistors that meet at a node above.
    channels: int  # Above. Half of them get each direction of diode.
    biases: int  # Above. They repeat along the layer.
    shape: tuple[int, ...]  # Of `g`.
    axis: int  # The one of `g` that runs over the channels below.

    @abstractmethod
    def up(self, g: Tensor, u: Tensor) -> Tensor:
        """The current that would flow into the layer above, if it were grounded."""

    @abstractmethod
    def down(self, g: Tensor, v: Tensor) -> Tensor:
        """Likewise for the layer below."""

    @abstractmethod
    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        """`u_i * v_j` for each entry of `g`, summed over the batch and over its copies."""

    @abstractmethod
    def total_above(self, g: Tensor) -> Tensor:
        """The conductance that meets at each node above."""

    @abstractmethod
    def ends(self) -> Tensor:
        """A row for each resistor, `(resistors, 3)`.

        It has the node below or `GROUND`, the node above, and the place in the flattened `g`.
        """

    @property
    def positive_channels(self) -> int:
        """The diodes keep this many channels at `v >= 0`, and the later ones at `v <= 0`."""
        return (self.channels + 1) // 2

    def total_below(self, g: Tensor) -> Tensor:
        return self.down(g, g.new_ones(1, self.above))[0]

    def spread_below(self, values: Tensor) -> Tensor:
        """`values[i]` for each entry of `g`, summed over its copies. It broadcasts to `g`."""
        return self.outer(values[None], values.new_ones(1, self.above))

    @abstractmethod
    def spread_above(self, values: Tensor) -> Tensor:
        """Likewise for `values[j]`."""


class Full(Joint):
    """Every node to every node."""

    axis = 0

    def __init__(self, below: int, above: int) -> None:
        self.below = self.fan_in = below
        self.above = self.channels = self.biases = above
        self.shape = below, above

    def up(self, g: Tensor, u: Tensor) -> Tensor:
        return u @ g

    def down(self, g: Tensor, v: Tensor) -> Tensor:
        return v @ g.T

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        return u.T @ v if self.above > _NARROW else (v.T @ u).T

    def total_above(self, g: Tensor) -> Tensor:
        return g.sum(0)

    def total_below(self, g: Tensor) -> Tensor:
        return g.sum(1)

    def spread_below(self, values: Tensor) -> Tensor:
        return values[:, None]

    def spread_above(self, values: Tensor) -> Tensor:
        return values

    def ends(self) -> Tensor:
        place = torch.arange(self.below * self.above, device="cpu")
        return torch.stack([place // self.above, place % self.above, place], 1)


class Windowed(Joint):
    """Each node above sees a window of the image below. Padding is ground."""

    def __init__(
        self, image: Image, channels: int, kernel: Pair, stride: Pair, padding: Pair
    ) -> None:
        self.image = image
        self.channels = channels
        self.kernel = kernel
        self.stride = stride
        self.padding = padding
        # How far a window can slide along each side.
        self.travel = [n + 2 * p - k for n, k, p in zip(image[1:], kernel, padding)]
        rows, columns = (travel // s + 1 for travel, s in zip(self.travel, stride))
        self.result = (channels, rows, columns)
        self.places = rows * columns
        self.below = math.prod(image)
        self.above = channels * self.places
        self.fan_in = image[0] * math.prod(kernel)

    def windows(self, u: Tensor) -> Tensor:
        """`(places, batch, fan_in)`."""
        images = as_image(u, self.image)
        return functional.unfold(images, self.kernel, 1, self.padding, self.stride).permute(2, 0, 1)

    def total_above(self, g: Tensor) -> Tensor:
        return g.sum((-3, -2, -1)).flatten().repeat(self.above // self.biases)

    def spread_above(self, values: Tensor) -> Tensor:
        return values.view(-1, self.biases).sum(0).view(*self.shape[:-3], 1, 1, 1)

    def ends(self) -> Tensor:
        # Numbering from 1 lets the padding's zeros become `GROUND`.
        numbers = torch.arange(1, self.below + 1, dtype=torch.float64, device="cpu")
        seen = self.windows(numbers[None]).long() + GROUND
        below = seen.expand(-1, self.channels, -1).flatten()
        place = torch.arange(len(below), device="cpu")
        return torch.stack([below, place // self.fan_in, place % math.prod(self.shape)], 1)


class Shared(Windowed):
    """The same kernels at every place, as in `torch.nn.Conv2d`."""

    axis = 1

    def __init__(
        self, image: Image, channels: int, kernel: Pair, stride: Pair, padding: Pair
    ) -> None:
        super().__init__(image, channels, kernel, stride, padding)
        self.shape = (channels, image[0], *kernel)
        self.biases = channels

    def up(self, g: Tensor, u: Tensor) -> Tensor:
        g = g.contiguous(memory_format=torch.channels_last)
        images = as_image(u, self.image)
        return as_nodes(functional.conv2d(images, g, None, self.stride, self.padding))

    def down(self, g: Tensor, v: Tensor) -> Tensor:
        g = g.contiguous(memory_format=torch.channels_last)
        images = as_image(v, self.result)
        unreached = [travel % s for travel, s in zip(self.travel, self.stride)]
        below = functional.conv_transpose2d(images, g, None, self.stride, self.padding, unreached)
        return as_nodes(below)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        below = as_image(u, self.image)
        above = as_image(v, self.result)
        return conv2d_weight(below, self.shape, above, self.stride, self.padding).contiguous()


class Unshared(Windowed):
    """Kernels of its own at each place."""

    axis = 3

    def __init__(
        self, image: Image, channels: int, kernel: Pair, stride: Pair, padding: Pair
    ) -> None:
        super().__init__(image, channels, kernel, stride, padding)
        self.shape = (*self.result[1:], channels, image[0], *kernel)
        self.biases = self.above

    def up(self, g: Tensor, u: Tensor) -> Tensor:
        return (self.windows(u) @ self._by_place(g).mT).transpose(0, 1).flatten(1)

    def down(self, g: Tensor, v: Tensor) -> Tensor:
        above = v.unflatten(1, (self.places, -1)).transpose(0, 1)
        currents = (above @ self._by_place(g)).permute(1, 2, 0)
        below = functional.fold(currents, self.image[1:], self.kernel, 1, self.padding, self.stride)
        return as_nodes(below)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        above = v.unflatten(1, (self.places, -1)).permute(1, 2, 0)
        return (above @ self.windows(u)).view(self.shape)

    def _by_place(self, g: Tensor) -> Tensor:
        return g.reshape(self.places, self.channels, self.fan_in)


def as_image(nodes: Tensor, image: Image) -> Tensor:
    """`(batch, channels, rows, columns)`, without a copy."""
    return nodes.unflatten(1, (*image[1:], image[0])).permute(0, 3, 1, 2)


def as_nodes(images: Tensor) -> Tensor:
    return images.permute(0, 2, 3, 1).flatten(1)
