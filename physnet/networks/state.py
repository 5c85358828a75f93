"""Two views of an equilibrium: the report that users read, and the state that rules nudge."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

INPUTS = "<inputs>"  # Stands for the sources' values in a list of parameter names.
Response = TypeVar("Response")


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """A solved network. Every field starts with the batch dimensions of the input.

    Attributes:
        nodes: Each node's pressure, voltage or position.
        outputs: The targets' values.
        energy: The minimised quantity.
        residual: The largest current or force that is out of balance at a node.
    """

    nodes: Tensor
    outputs: Tensor
    energy: Tensor
    residual: Tensor

    def reshaped(self, batch: torch.Size, dtype: torch.dtype) -> Self:
        """A copy whose first dimension is unfolded to `batch`."""

        def unfold(value: Any) -> Any:
            if value is None:
                return None
            if isinstance(value, tuple):
                return tuple(map(unfold, value))
            return value.reshape((*batch, *value.shape[1:])).to(dtype).contiguous()

        return type(self)(**{name: unfold(value) for name, value in vars(self).items()})


class Sharing(NamedTuple):
    """How an entry of a parameter stands for several physical edges.

    It has `copies` of them, and its slope is `unit` times the sum of theirs.
    """

    unit: float = 1.0
    copies: int = 1


class LayerValues(NamedTuple):
    """One layer of a layered network, and the resistors that lead to it."""

    volts: Tensor  # (batch, nodes)
    change: Tensor  # Of those, under a nudge.
    conductance: Tensor
    watts: Tensor  # (batch,)


class FreeState(ABC, Generic[Response]):
    """A batch at rest with only its sources held, and what happens when it is nudged.

    A nudged state is kept as a `Response`, whose form each physics chooses. A linear one keeps the
    difference from the free state, because subtracting two nearly equal states would lose digits.
    `None` stands for the free state itself.
    """

    outputs: Tensor  # (batch, targets)
    inputs: Tensor  # (batch, sources). `Network.free_state` sets it.
    unknowns: Tensor | None = None  # A row for each sample, from which its next solve may start.

    def formulas(self) -> Hashable:
        """A fingerprint of the users' functions as they are now. It is empty if there are none."""
        return ()

    @abstractmethod
    def clamp(self, shift: Tensor) -> Response:
        """Hold the targets at `outputs + shift`."""

    def clamp_like(self, other: Self, shift: Tensor) -> Response:
        """Hold the targets at `other.outputs + shift`, for another copy of this network."""
        return self.clamp(other.outputs - self.outputs + shift)

    @abstractmethod
    def push(self, force: Tensor) -> Response:
        """Leave the targets free, under a constant `force`."""

    @abstractmethod
    def slope(self, name: str, at: Response | None, samples: slice) -> Tensor:
        """dE/dw for the parameter `name`, summed over `samples`."""

    def contrast(
        self, name: str, first: Response | None, second: Response | None, samples: slice
    ) -> Tensor:
        """`slope` in the first state minus `slope` in the second, as a new tensor."""
        return self.slope(name, first, samples) - self.slope(name, second, samples)

    def scaled_contrast(
        self, name: str, first: Response | None, second: Response | None, factor: float
    ) -> Tensor:
        """`factor` times the whole batch's `contrast`. A physics may scale something smaller."""
        return self.contrast(name, first, second, slice(0, len(self.outputs))).mul_(factor)

    def contrast_with(self, other: Self, name: str, at: Response, samples: slice) -> Tensor:
        """`slope` in this free state minus `slope` in a nudged state of the `other` copy."""
        return self.slope(name, None, samples) - other.slope(name, at, samples)

    def sharing(self, name: str) -> Sharing:
        """Noise and resolution act on each physical edge, so a probe must know them."""
        return Sharing()

    @property
    def unshared(self) -> Self:
        """This state, with a reading for each of the `copies` in turn, and not their sum."""
        return self

    def drop(self, name: str, at: Response | None, samples: slice) -> Tensor:
        """Each edge's drop or extension, summed over `samples`, for the network's `DROP_KINDS`."""
        raise NotImplementedError

    @abstractmethod
    def respond(self, force: Tensor) -> Response:
        """The linear response: the limit of `push(epsilon * force) / epsilon`.

        Where the physics is not reciprocal, it is the adjoint's response.
        """

    @abstractmethod
    def slope_change(self, name: str, response: Response) -> Tensor:
        """The change in `slope` under what `respond` returned, summed over all samples."""

    @abstractmethod
    def reaction(self, response: Response) -> Tensor:
        """The change in dE/dx, which is what each source must supply, `(batch, sources)`."""

    def gradients(self, grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """The exact gradient of `sum(grad * outputs)`, by implicit differentiation."""
        response = self.respond(-grad)
        return {
            name: self.reaction(response) if name == INPUTS else self.slope_change(name, response)
            for name in names
        }

    def unknowns_at(self, shift: Tensor | None) -> Tensor:
        """The unknowns of the network's `motion`, with a row for each sample.

        They are those of the free state, or with a `shift` those of the clamped state.
        """
        raise NotImplementedError

    @abstractmethod
    def equilibrium(self) -> Equilibrium:
        """Everything that `net.solve` reports."""
