"""How one layer is wired to the next.

Voltages are `(batch, nodes)`. The nodes of an image are numbered by row, then column, then channel, which is the
order in which convolutions are fastest.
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
        """`u_i * v_j` for each entry of `g`, summed over the batch and over the entry's copies."""

    @abstractmethod
    def total_above(self, g: Tensor) -> Tensor:
        """The conductance that meets at each node above."""

    @abstractmethod
    def ends(self) -> Tensor:
        """`(resistors, 3)`: the node below or `GROUND`, the node above, and the place in the flattened `g`."""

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
        self.image, self.channels, self.kernel, self.stride, self.padding = (
            image,
            channels,
            kernel,
            stride,
            padding,
        )
        rows, columns = (
            (n + 2 * p - k) // s + 1 for n, k, s, p in zip(image[1:], kernel, stride, padding)
        )
        self.result, self.places = (channels, rows, columns), rows * columns
        self.below = math.prod(image)
        self.above = channels * self.places
        self.fan_in = image[0] * math.prod(kernel)

    def windows(self, u: Tensor) -> Tensor:
        """`(places, batch, fan_in)`."""
        return functional.unfold(
            as_image(u, self.image), self.kernel, 1, self.padding, self.stride
        ).permute(2, 0, 1)

    def total_above(self, g: Tensor) -> Tensor:
        return g.sum((-3, -2, -1)).flatten().repeat(self.above // self.biases)

    def spread_above(self, values: Tensor) -> Tensor:
        return values.view(-1, self.biases).sum(0).view(*self.shape[:-3], 1, 1, 1)

    def ends(self) -> Tensor:
        numbers = torch.arange(1, self.below + 1, dtype=torch.float64, device="cpu")
        below = (
            (self.windows(numbers[None]).long() + GROUND).expand(-1, self.channels, -1).flatten()
        )
        place = torch.arange(len(below), device="cpu")
        return torch.stack([below, place // self.fan_in, place % math.prod(self.shape)], 1)


class Shared(Windowed):
    """The same kernels at every place, as in `torch.nn.Conv2d`."""

    axis = 1

    def __init__(
        self, image: Image, channels: int, kernel: Pair, stride: Pair, padding: Pair
    ) -> None:
        super().__init__(image, channels, kernel, stride, padding)
        self.shape, self.biases = (channels, image[0], *kernel), channels

    def up(self, g: Tensor, u: Tensor) -> Tensor:
        g = g.contiguous(memory_format=torch.channels_last)
        return as_nodes(
            functional.conv2d(as_image(u, self.image), g, None, self.stride, self.padding)
        )

    def down(self, g: Tensor, v: Tensor) -> Tensor:
        g = g.contiguous(memory_format=torch.channels_last)
        spare = [
            (n + 2 * p - k) % s
            for n, k, s, p in zip(self.image[1:], self.kernel, self.stride, self.padding)
        ]
        return as_nodes(
            functional.conv_transpose2d(
                as_image(v, self.result), g, None, self.stride, self.padding, spare
            )
        )

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        below, above = as_image(u, self.image), as_image(v, self.result)
        return conv2d_weight(below, self.shape, above, self.stride, self.padding).contiguous()


class Unshared(Windowed):
    """Kernels of its own at each place."""

    axis = 3

    def __init__(
        self, image: Image, channels: int, kernel: Pair, stride: Pair, padding: Pair
    ) -> None:
        super().__init__(image, channels, kernel, stride, padding)
        self.shape, self.biases = (*self.result[1:], channels, image[0], *kernel), self.above

    def up(self, g: Tensor, u: Tensor) -> Tensor:
        return (self.windows(u) @ self._by_place(g).mT).transpose(0, 1).flatten(1)

    def down(self, g: Tensor, v: Tensor) -> Tensor:
        currents = (v.unflatten(1, (self.places, -1)).transpose(0, 1) @ self._by_place(g)).permute(
            1, 2, 0
        )
        return as_nodes(
            functional.fold(currents, self.image[1:], self.kernel, 1, self.padding, self.stride)
        )

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        return (v.unflatten(1, (self.places, -1)).permute(1, 2, 0) @ self.windows(u)).view(
            self.shape
        )

    def _by_place(self, g: Tensor) -> Tensor:
        return g.reshape(self.places, self.channels, self.fan_in)


def as_image(nodes: Tensor, image: Image) -> Tensor:
    """`(batch, channels, rows, columns)`, without a copy."""
    return nodes.unflatten(1, (*image[1:], image[0])).permute(0, 3, 1, 2)


def as_nodes(images: Tensor) -> Tensor:
    return images.permute(0, 2, 3, 1).flatten(1)
