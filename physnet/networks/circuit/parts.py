"""A circuit's elements, placed on its graph."""

import copy
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import require_finite, require_physical
from physnet.elements import BUILT_IN, Element, anchored_content
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.networks.functions import isolated
from physnet.networks.terminals import as_pairs
from physnet.networks.weights import per_edge
from physnet.solvers.batch.terms import Terms


class Part(NamedTuple):
    """All the edges of one kind of element. Pickled circuits hold it.

    Attributes:
        element: It gives the law. The network has its parameters' values.
        names: Those of its parameters.
    """

    element: Element
    pairs: Tensor
    names: tuple[str, ...]

    @property
    def kind(self) -> str | None:
        return self.element.built_in_kind()

    @property
    def learned(self) -> tuple[str, ...]:
        """The parameters that learn by default."""
        return self.names if self.element.LEARNS is None else self.element.LEARNS

    @property
    def drop_parameters(self) -> list[str]:
        return [name for name in self.names if name == self.element.DROP_PARAMETER]

    @property
    def can_be_saved(self) -> bool:
        """Whether it can be built again from its kind, or from its current alone."""
        if self.kind is None:
            return type(self.element) is Element
        return set(self.names) <= set(inspect.signature(BUILT_IN[self.kind]).parameters)

    def terms(self) -> Terms:
        element = self.element
        current: Callable[..., Tensor] = element.current
        content: Callable[..., Tensor] = element.content
        anchored = getattr(content, "__func__", None) is Element.content
        label = None
        if self.kind is None:
            label = f"The element {element.describe()}"
            element = copy.copy(element)  # Its content may call its current many times.
            element.current = current = isolated(current, "An element", "a current an edge")
            content = functools.partial(anchored_content, current) if anchored else element.content
            content = isolated(content, "An element's content", "one an edge")
        return Terms(
            functools.partial(_applied, current, self.names),
            self.pairs,
            self.names,
            label,
            content=functools.partial(_applied, content, self.names),
            anchored=anchored,
        )


def _applied(
    function: Callable[..., Tensor], names: tuple[str, ...], local: Tensor, *parameters: Tensor
) -> Tensor:
    voltages = [local[:, node, 0] for node in range(local.shape[1])]
    return function(*voltages, **dict(zip(names, parameters)))


def place(
    elements: Element | Sequence[Element], graph: Graph, dtype: torch.dtype, device: Device
) -> list[tuple[Part, dict[str, Tensor]]]:
    """Each part, with its parameters' values.

    Built-in elements of one kind become one part, in their order.
    """
    groups: dict[Hashable, list[tuple[Element, Tensor]]] = {}
    for i, element in enumerate(elements if isinstance(elements, Sequence) else [elements]):
        if not isinstance(element, Element):
            raise InputTypeError(
                f"elements holds {element!r}; "
                "use physnet.elements, such as Element(current, k=1.0)."
            )
        pairs = graph.edges
        if element.edges is not None:
            pairs = as_pairs(element.edges, "An element's edges", graph)
        if len(pairs):
            key = element.merge_key() or i
            groups.setdefault(key, []).append((element, pairs))
    if not groups:
        raise InputError("The circuit has no elements; give at least one, on at least one edge.")
    return [_joined(group, dtype, device) for group in groups.values()]


def _joined(
    group: list[tuple[Element, Tensor]], dtype: torch.dtype, device: Device
) -> tuple[Part, dict[str, Tensor]]:
    first, _ = group[0]
    values = {}
    for name in dict.fromkeys(name for element, _ in group for name in element.parameters):
        pieces = []
        for element, pairs in group:
            given = element.parameters.get(name, first.OPTIONAL.get(name))
            if given is None:
                raise InputError(f"One {first.describe()} has no value for {name}; give it one.")
            pieces.append(per_edge(given, name, len(pairs), dtype, device))
        values[name] = torch.cat(pieces)
        if name in first.PHYSICAL:
            require_physical(values[name], name)
        else:
            require_finite(values[name], name)
    # The starting values are the network's now, so the part keeps an element without them.
    bare = object.__new__(type(first))
    vars(bare).update(vars(first), edges=None, parameters={})
    return Part(bare, torch.cat([pairs for _, pairs in group]), tuple(values)), values
