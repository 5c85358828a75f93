"""A circuit's elements, placed on its graph."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from physnet._checks import require_finite, require_physical
from physnet.elements import Diode, Element, Resistor, Transistor
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.networks.functions import isolated
from physnet.networks.terminals import as_pairs
from physnet.networks.weights import per_edge
from physnet.solvers.batch.terms import Terms

BUILT_IN: dict[str, Any] = {"resistor": Resistor, "diode": Diode, "transistor": Transistor}


class Part(NamedTuple):
    """All the edges of one kind of element."""

    element: Element  # For its functions.
    pairs: Tensor
    names: tuple[str, ...]  # Of its parameters.

    @property
    def kind(self) -> str | None:
        """Its key in `BUILT_IN`."""
        return next((kind for kind, cls in BUILT_IN.items() if type(self.element) is cls), None)

    @property
    def title(self) -> str:
        return self.kind or getattr(self.element.current, "__name__", "current")

    def terms(self) -> Terms:
        element = self.element
        current: Callable[..., Tensor] = element.current
        content: Callable[..., Tensor] = element.content
        if not self.kind:
            element = copy.copy(element)  # Its content may call its current many times.
            element.current = current = isolated(current, "An element", "a current an edge")
            content = isolated(element.content, "An element's content", "one an edge")
        return Terms(
            functools.partial(_applied, current, self.names),
            self.pairs,
            self.names,
            None if self.kind else f"The element {self.title}",
            content=functools.partial(_applied, content, self.names),
        )


def _applied(
    function: Callable[..., Tensor], names: tuple[str, ...], local: Tensor, *parameters: Tensor
) -> Tensor:
    return function(local[:, 0, 0], local[:, 1, 0], **dict(zip(names, parameters)))


def place(
    elements: Any, graph: Graph, dtype: torch.dtype, device: Any
) -> list[tuple[Part, dict[str, Tensor]]]:
    """Each part, with its parameters' values. Built-in elements of one kind become one part, in their order."""
    groups: dict[Any, list[tuple[Element, Tensor]]] = {}
    for i, element in enumerate(elements if isinstance(elements, Sequence) else [elements]):
        if not isinstance(element, Element):
            raise InputTypeError(
                f"elements holds {element!r}; use physnet.elements, such as Element(current, k=1.0)."
            )
        pairs = (
            graph.edges
            if element.edges is None
            else as_pairs(element.edges, "An element's edges", graph)
        )
        if len(pairs):
            groups.setdefault(
                type(element) if type(element) in BUILT_IN.values() else i, []
            ).append((element, pairs))
    if not groups:
        raise InputError("The circuit has no elements; give at least one, on at least one edge.")
    return [_joined(group, dtype, device) for group in groups.values()]


def _joined(
    group: list[tuple[Element, Tensor]], dtype: torch.dtype, device: Any
) -> tuple[Part, dict[str, Tensor]]:
    first, values = group[0][0], {}
    for name in dict.fromkeys(name for element, _ in group for name in element.parameters):
        given = [
            (element.parameters.get(name, first.OPTIONAL.get(name)), len(pairs))
            for element, pairs in group
        ]
        values[name] = torch.cat(
            [per_edge(value, name, count, dtype, device) for value, count in given]
        )
        (require_physical if name in first.PHYSICAL else require_finite)(values[name], name)
    bare = object.__new__(
        type(first)
    )  # The starting values are the network's now, and need not be copied with it.
    vars(bare).update(vars(first), edges=None, parameters={})
    return Part(bare, torch.cat([pairs for _, pairs in group]), tuple(values)), values
