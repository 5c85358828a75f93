"""Terminals as functions of the unknowns `u`, which a solver holds at a value or puts a load on.

| Terminal | Its function `c(u)` | `zero` | `unit` |
|---|---|---|---|
| A node's pressure or voltage | `u[i]` | 0 | 1 |
| A pair's drop | `u[i] - u[j]` | 0 | 1 |
| A pair's strain | The distance between its nodes | That at rest | That at rest |
| `Displacement` | How far its node has moved along its axis | 0 | 1 |
| `BoxStrain` | The box's unknown along its axis | 0 | `Frame.side` |
| `Current`, `Force` | As for a pressure, a drop or a displacement | 0 | -1 |

A terminal that is held at `value` is the constraint `c(u) = zero + unit * value`. A current or a
force is never held. It is a load: it adds `unit * value * c(u)` to the energy.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from physnet.graphs.graph import Graph
from physnet.networks.readout import readout_of
from physnet.networks.terminals import Terminal, ends, ports
from physnet.solvers.batch.terms import TermFunction, Terms
from physnet.terminals import BoxStrain, Current, Displacement, Force


class Frame(NamedTuple):
    """How unknowns place nodes: at `position * (1 + the box's strain) + u`.

    If the box deforms, its strain times `side` is the unknown of one more node, which comes last
    in every group. In the methods, `local` has the unknowns of groups, `(..., nodes, dim)`, and
    `spans` the vector across each pair at rest.

    Attributes:
        nodes: How many the graph has.
        length: A typical distance, or 0 for scalars.
        boxed: Whether the box deforms.
        linear: Whether distances are taken to first order.
    """

    nodes: int
    length: float = 0.0
    boxed: bool = False
    linear: bool = False

    @property
    def side(self) -> float:
        """The scale of the box's unknown. It makes the box about as stiff as a node."""
        return self.length * math.sqrt(self.nodes)

    def grouped(self, nodes: Tensor) -> Tensor:
        """Groups of nodes, with the box's node added if there is one."""
        return pad(nodes, (0, int(self.boxed)), value=self.nodes)

    def strain(self, local: Tensor) -> Tensor:
        """The box's strain along each axis."""
        return local[..., -1, :] / self.side

    def stretch(self, spans: Tensor, local: Tensor) -> Tensor:
        """The change in the vector across each pair."""
        change = local[..., 1, :] - local[..., 0, :]
        return change + spans * self.strain(local) if self.boxed else change

    def separation(self, spans: Tensor, local: Tensor) -> Tensor:
        """The distance across each pair."""
        if not self.linear:
            return (spans + self.stretch(spans, local)).square().sum(-1).sqrt()
        length = spans.norm(dim=1)
        return length + (spans / length[:, None] * self.stretch(spans, local)).sum(-1)


class _Scaled(NamedTuple):
    """The terminals' function, and the scales of its values if all were held."""

    function: TermFunction
    zero: Tensor
    unit: Tensor
    strain: Tensor


class TerminalFunctions:
    """The sources, and then the targets' ports. Each tensor has an entry for each of them.

    Attributes:
        sources: How many are sources.
        targets: The ports.
        terms: Their functions.
        zero, unit: As in the table above.
        given: 1 for a source.
        free, clamped: 1 for a terminal that is held in that state.
        strain: The strain that one unit of its function stands for. It is zero for a terminal
            that need not be ramped.
        is_strain: Whether its value is a strain.
        pinned: `(nodes, dim)`: the unknowns that stay at zero.
    """

    def __init__(
        self,
        graph: Graph,
        sources: Sequence[Terminal],
        targets: Sequence[Terminal],
        pinned: Sequence[int],
        frame: Frame,
        device: torch.device,
    ) -> None:
        self.frame = frame
        self.node_names = graph.names
        self.readout = readout_of(targets)
        self.targets = ports(targets)
        self.sources = len(sources)
        terminals = (*sources, *self.targets)

        is_load = _floats([isinstance(each, Current | Force) for each in terminals], device)
        self.given = _floats(np.arange(len(terminals)) < len(sources), device)
        self.clamped = 1 - is_load
        self.free = self.clamped * self.given
        strains = [bool(frame.length) and isinstance(each, tuple | BoxStrain) for each in terminals]
        self.is_strain = _floats(strains, device) > 0

        pairs = torch.from_numpy(np.array([_as_pair(each) for each in terminals], np.int64))
        if graph.positions is None or not frame.length:
            dim = 1
            scaled = _on_scalars(pairs, device)
        else:
            dim = graph.positions.shape[1]
            scaled = _on_positions(graph, terminals, pairs, frame, device)
        self.terms = Terms(scaled.function, frame.grouped(pairs))
        self.zero = scaled.zero
        self.unit = scaled.unit.where(is_load == 0, -1.0)
        self.strain = scaled.strain.where(is_load == 0, 0.0)

        self.pinned = np.zeros((graph.num_nodes + int(frame.boxed), dim), bool)
        self.pinned[list(pinned)] = True
        if frame.boxed:  # A side that no terminal names stays fixed.
            self.pinned[-1] = [BoxStrain(axis) not in terminals for axis in range(dim)]

    def goal(self, inputs: Tensor) -> Tensor:
        """What each terminal is held at, or loaded with, in the free state."""
        values = pad(inputs, (0, len(self.targets)))
        return (self.zero + self.unit * values) * self.given


def _floats(values: ArrayLike, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(values, float)).to(device)


def _as_pair(terminal: Terminal) -> tuple[int, int]:
    """A single node is paired with itself. The box has no nodes, so any will do for it."""
    nodes = ends(terminal) or (0,)
    return nodes[0], nodes[-1]


def _on_scalars(pairs: Tensor, device: torch.device) -> _Scaled:
    is_pair = (pairs[:, 0] != pairs[:, 1]).numpy()
    signs = _floats(np.where(is_pair[:, None], [1.0, -1.0], [1.0, 0.0]), device)
    return _Scaled(
        function=functools.partial(_signed_sum, signs),
        zero=signs.new_zeros(len(pairs)),
        unit=signs.new_ones(len(pairs)),
        strain=signs.new_zeros(len(pairs)),
    )


def _on_positions(
    graph: Graph, terminals: Sequence[Terminal], pairs: Tensor, frame: Frame, device: torch.device
) -> _Scaled:
    assert graph.positions is not None
    # Each terminal has a 1 in just one of `is_pair`, `node_axes` and `box_axes`.
    apart = (pairs[:, 0] != pairs[:, 1]).numpy()
    is_pair = _floats(apart, device)
    axes = np.zeros((2, len(terminals), graph.positions.shape[1]))
    for i, terminal in enumerate(terminals):
        if isinstance(terminal, Force | Displacement):
            axes[0, i, terminal.axis] = 1.0
        elif isinstance(terminal, BoxStrain):
            axes[1, i, terminal.axis] = 1.0
    node_axes = _floats(axes[0], device)
    box_axes = _floats(axes[1], device)

    # The others get a span that is not zero, so that their unused distance has a finite slope.
    spans = _floats(np.where(apart[:, None], graph.vectors(pairs).numpy(), 1.0), device)
    if apart.all():
        function = functools.partial(frame.separation, spans)
    else:
        by_strain = node_axes * graph.positions[pairs[:, 0]].to(device) + box_axes * frame.side
        function = functools.partial(_any_kind, frame, spans, is_pair, node_axes, by_strain)

    is_node = node_axes.sum(1)
    zero = spans.norm(dim=1) * is_pair
    unit = zero + is_node + box_axes.sum(1) * frame.side
    # A displacement counts as a strain of the typical length.
    strain = 1 / (unit * (1 + (frame.length - 1) * is_node))
    return _Scaled(function, zero, unit, strain)


def _signed_sum(signs: Tensor, local: Tensor) -> Tensor:
    return (local[:, :, 0] * signs).sum(1)


def _any_kind(
    frame: Frame,
    spans: Tensor,
    is_pair: Tensor,
    node_axes: Tensor,
    by_strain: Tensor,
    local: Tensor,
) -> Tensor:
    """A pair's length, a node's displacement or the box's unknown, in one formula for a kernel.

    `by_strain` is what a unit of the box's strain adds to the last two.
    """
    value = is_pair * frame.separation(spans, local) + (node_axes * local[:, 0]).sum(1)
    if not frame.boxed:
        return value
    return value + (by_strain * frame.strain(local)).sum(1)


class _MotionFields(NamedTuple):
    terms: Sequence[Terms]
    terminals: TerminalFunctions
    constants: Sequence[float] = ()


class Motion(_MotionFields):
    """A network's equations of motion.

    Attributes:
        terms: The energies that the unknowns slide down, or the currents that they follow.
        terminals: Its older name, `gauges`, works too.
        constants: The values of any sources that come after the user's.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        return super().__new__(cls, *fields, **_renamed(named))

    def _replace(self, **named: Any) -> Self:  # type: ignore[override, misc, unused-ignore]
        return super()._replace(**_renamed(named))

    @property
    def gauges(self) -> TerminalFunctions:
        return self.terminals


def _renamed(fields: dict[str, Any]) -> dict[str, Any]:
    return {"terminals" if name == "gauges" else name: value for name, value in fields.items()}
