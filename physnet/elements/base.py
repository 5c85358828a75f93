"""What every element has: a law, a co-content, and what messages and files call it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from physnet._checks import Values
from physnet.errors import InputTypeError, UnsupportedError

Edges = Values | Sequence[Sequence[int | str]] | None  # Pairs of nodes, by number or by name.
Pairs = Sequence[Sequence[int]]

BUILT_IN: dict[str, type["Element"]] = {}  # By the names that saved files use.

# The points and weights of Gauss-Legendre quadrature on [-1, 1]. An odd count would put a point at
# half of the drop, where round numbers often put a kink.
_OVER_A_DROP = np.stack(np.polynomial.legendre.leggauss(6), 1).tolist()
_OVER_A_NUDGE = np.stack(np.polynomial.legendre.leggauss(4), 1).tolist()


class Element:
    """Any two-terminal element, repeated over pairs of nodes.

    A subclass of `Resistor`, `Diode` or `Transistor` is treated as its parent is, and is saved as
    its parent, unless it replaces `current` or `content`. With a `current` of its own it keeps its
    parent's reading, and it needs its own `spice_cards` to be exported.

    Args:
        current: `current(a, b, **parameters)` is what flows from the first node to the second, at
            those voltages. Each argument has a value for each edge, and it must treat each edge
            on its own.
        edges: Pairs of nodes. By default, the graph's edges.
        parameters: Starting values: one number, or one for each edge.

    Attributes:
        LEARNS: The parameters that learn by default. `None` means all.
        PHYSICAL: The parameters that cannot be negative.
        OPTIONAL: What a parameter is on the edges for which it is not given.
        DROP_PARAMETER: The parameter that rules which read a drop may train.
        MOST_SENSED: How many further nodes a row of `edges` may have. The law gets their voltages
            after `a` and `b`, and they draw no current.
        constants: Values for each edge that the law gets too, but that are no parameters of the
            network. `OPTIONAL` applies to them as well.

    Raises:
        InputTypeError: If `current` is not a function.

    Example:
        With a cubic law, a conductance that is eight times as large takes half of the drop.

        >>> cubic = physnet.elements.Element(lambda a, b, k: k * (a - b) ** 3, k=[8.0, 1.0])
        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.CircuitNetwork(chain, [0], [1], cubic, ground=[2], solver="dense")
        >>> round(net([3.0]).item(), 6)
        2.0
    """

    LEARNS: ClassVar[tuple[str, ...] | None] = None
    PHYSICAL: ClassVar[tuple[str, ...]] = ()
    OPTIONAL: ClassVar[dict[str, float]] = {}
    DROP_PARAMETER: ClassVar[str | None] = None
    MOST_SENSED: ClassVar[int] = 0
    constants: Mapping[str, Any] = MappingProxyType({})
    current: Callable[..., Tensor]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            BUILT_IN[kind] = cls

    def __init__(
        self, current: Callable[..., Tensor], edges: Edges = None, **parameters: Values
    ) -> None:
        if not callable(current):
            raise InputTypeError(f"current must be a function, not {current!r}.")
        self.current = current
        self.edges: Any = edges  # The network checks them.
        self.parameters = parameters

    def content(self, a: Tensor, b: Tensor, **parameters: Tensor) -> Tensor:
        """The co-content. A rule reads its slope by each parameter.

        The drop is opened about the two nodes' mean, and the current is integrated by
        Gauss-Legendre quadrature.
        """
        return _integral(self.current, (a + b) / 2, 0.0, (a - b) / 2, _OVER_A_DROP, parameters)

    def built_in_kind(self) -> str | None:
        """Its key in `BUILT_IN`, if it has that class's law, reading and limits."""
        for kind, parent in BUILT_IN.items():
            if not isinstance(self, parent) or not self._has_law_of(parent):
                continue
            same_reading = getattr(self.content, "__func__", None) is parent.content
            if same_reading and self.PHYSICAL == parent.PHYSICAL:
                return kind
        return None

    def merge_key(self) -> Hashable:
        """Elements with equal keys share their parameters' attributes. `None` shares with none."""
        kind = self.built_in_kind()
        if kind is None:
            return None
        defaults = tuple(self.LEARNS or ()), self.LEARNS is None, tuple(self.OPTIONAL.items())
        return kind, defaults, self.DROP_PARAMETER, type(self).spice_cards

    def describe(self) -> str:
        """What messages call it."""
        return self.built_in_kind() or getattr(self.current, "__name__", "current")

    def is_passive(self) -> bool:
        """Whether its current is known to rise with its drop, so that every state is stable."""
        return self.built_in_kind() is not None

    def feels_absolute_voltage(self) -> bool:
        """Whether its current may depend on more than its drop, so that it needs a ground."""
        return True

    def obeys_maximum_principle(self) -> bool:
        """Whether its current is known to flow from the higher voltage to the lower."""
        return self.is_passive()

    def spice_cards(self, pairs: Pairs, parameters: Mapping[str, Tensor]) -> list[str]:
        """The lines of a netlist for its edges. Node `i` is called `n<i>`.

        Each row of `pairs` goes on with any nodes that it senses.
        """
        raise UnsupportedError(
            f"SPICE has no card for the element {self.describe()}. Use physnet.save."
        )

    def _has_law_of(self, parent: type["Element"]) -> bool:
        return self.current is parent.current


def _integral(
    current: Callable[..., Tensor],
    middle: Tensor,
    start: Tensor | float,
    end: Tensor,
    quadrature: list[list[float]],
    parameters: Mapping[str, Tensor],
) -> Tensor:
    """That of `current` over its drop, as each node goes from `start` to `end` off the `middle`."""
    width = end - start
    terms = []
    for point, weight in quadrature:
        half = start + width * ((1 + point) / 2)
        terms.append(weight * current(middle + half, middle - half, **parameters))
    return width * sum(terms)


def anchored_content(
    current: Callable[..., Tensor],
    a: Tensor,
    b: Tensor,
    free_a: Tensor,
    free_b: Tensor,
    /,
    **parameters: Tensor,
) -> Tensor:
    """`Element.content`, integrated up to the free state's drop, and from there to its own.

    With `I(d)` the current at a drop `d` about this state's mean voltage, it is

        integral(I, 0, d_free) + integral(I, d_free, d),

    each by Gauss-Legendre quadrature.

    A quadrature over the whole drop can miss a kink. Here that error is the same in both states, so
    it cancels in their contrast, which is left with the short stretch between them.
    """
    middle = (a + b) / 2
    free = (free_a - free_b) / 2
    shared = _integral(current, middle, 0.0, free, _OVER_A_DROP, parameters)
    return shared + _integral(current, middle, free, (a - b) / 2, _OVER_A_NUDGE, parameters)
