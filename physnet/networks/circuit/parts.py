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
from physnet.elements.base import BUILT_IN, Element, anchored_content
from physnet.elements.linear import Capacitor, Inductor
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
        sensed: For each edge, any further nodes whose voltages the law gets.
    """

    element: Element
    pairs: Tensor
    names: tuple[str, ...]
    sensed: Tensor | None = None

    @property
    def nodes(self) -> Tensor:
        return self.pairs if self.sensed is None else torch.cat([self.pairs, self.sensed], 1)

    @property
    def kind(self) -> str | None:
        return self.element.built_in_kind()

    @property
    def learned(self) -> tuple[str, ...]:
        """The parameters that learn by default."""
        return self.names if self.element.LEARNS is None else self.element.LEARNS

    @property
    def drop_parameters(self) -> list[str]:
        if "polarity" in self.element.constants:  # A p-channel's gate must move the other way.
            return []
        return [name for name in self.names if name == self.element.DROP_PARAMETER]

    @property
    def can_be_saved(self) -> bool:
        """Whether it can be built again from its kind, or from its current alone."""
        if self.kind is None:
            return type(self.element) is Element
        return set(self.names) <= set(inspect.signature(BUILT_IN[self.kind]).parameters)

    def terms(self, device: torch.device) -> Terms:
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
        constants = {name: values.to(device) for name, values in element.constants.items()}
        if constants:
            current = functools.partial(current, **constants)
            content = functools.partial(content, **constants)
        return Terms(
            functools.partial(_applied, current, self.names),
            self.nodes,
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
    elements: Sequence[object], graph: Graph, dtype: torch.dtype, device: Device
) -> list[tuple[Part, dict[str, Tensor]]]:
    """Each part, with its parameters' values.

    Built-in elements of one kind become one part, in their order.
    """
    groups: dict[Hashable, list[tuple[Element, Tensor]]] = {}
    for i, element in enumerate(elements):
        if isinstance(element, Capacitor | Inductor):
            raise InputError(
                "In a steady state, a capacitor is a gap and an inductor a wire. "
                "For their response at a frequency, use physnet.AlternatingCircuit."
            )
        if not isinstance(element, Element):
            raise InputTypeError(
                f"elements holds {element!r}; "
                "use physnet.elements, such as Element(current, k=1.0)."
            )
        pairs = graph.edges
        if element.edges is not None:
            pairs = as_pairs(element.edges, "An element's edges", graph, element.MOST_SENSED)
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
    if len({rows.shape[1] for _, rows in group}) > 1:
        raise InputError(f"Give every {first.describe()} the same number of nodes in each row.")
    values = _columns(group, "parameters", dtype, device)
    for name, column in values.items():
        if name in first.PHYSICAL:
            require_physical(column, name)
        else:
            require_finite(column, name)
    # The starting values are the network's now, so the part keeps an element without them.
    bare = object.__new__(type(first))
    vars(bare).update(vars(first), edges=None, parameters={})
    if constants := _columns(group, "constants", torch.float64, "cpu"):
        bare.constants = constants
    nodes = torch.cat([rows for _, rows in group])
    sensed = nodes[:, 2:] if nodes.shape[1] > 2 else None
    return Part(bare, nodes[:, :2].contiguous(), tuple(values), sensed), values


def _columns(
    group: list[tuple[Element, Tensor]], attribute: str, dtype: torch.dtype, device: Device
) -> dict[str, Tensor]:
    """The elements' `"parameters"` or `"constants"`, joined."""
    first, _ = group[0]
    columns = {}
    for name in dict.fromkeys(name for element, _ in group for name in getattr(element, attribute)):
        pieces = []
        for element, rows in group:
            given = getattr(element, attribute).get(name, first.OPTIONAL.get(name))
            if given is None:
                raise InputError(f"One {first.describe()} has no value for {name}; give it one.")
            pieces.append(per_edge(given, name, len(rows), dtype, device))
        columns[name] = torch.cat(pieces)
    return columns
