"""Terminals as gauges: functions of the unknowns, which a solver holds at a value or puts a load on."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physnet.graphs.graph import Graph
from physnet.networks.readout import readout_of
from physnet.networks.terminals import Terminal, ends, ports
from physnet.solvers.batch.terms import Terms
from physnet.terminals import BoxStrain, Current, Displacement, Force


class Frame(NamedTuple):
    """How unknowns place nodes: at `position * (1 + the box's strain) + u`.

    If the box deforms, its strain times `side` is the unknown of one more node, which is last in every group.

    Attributes:
        length: A typical distance, or 0 for scalars.
        linear: Whether distances are taken to first order.
    """

    nodes: int
    length: float = 0.0
    boxed: bool = False
    linear: bool = False

    @property
    def side(self) -> float:
        """It makes the box about as stiff as a node."""
        return self.length * math.sqrt(self.nodes)

    def grouped(self, nodes: Tensor) -> Tensor:
        return torch.nn.functional.pad(nodes, (0, int(self.boxed)), value=self.nodes)

    def strain(self, local: Tensor) -> Tensor:
        return local[..., -1, :] / self.side

    def stretch(self, spans: Tensor, local: Tensor) -> Tensor:
        """The change in the vector across each pair, which was `spans`."""
        change = local[..., 1, :] - local[..., 0, :]
        return change + spans * self.strain(local) if self.boxed else change

    def separation(self, spans: Tensor, local: Tensor) -> Tensor:
        if not self.linear:
            return (spans + self.stretch(spans, local)).square().sum(-1).sqrt()
        length = spans.norm(dim=1)
        return length + (spans / length[:, None] * self.stretch(spans, local)).sum(-1)


class Gauges:
    """The sources, and then the targets' probes. Each reads `zero + unit * value`: for a pair's strain, a length.

    Attributes:
        given: Which are sources. One that is not held carries the load `-value`.
        free, clamped: Which are held in those states.
        strain: For each, the strain in a unit of its reading, or zero if it need not be ramped.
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
        self.readout = readout_of(targets)
        self.targets = ports(targets)
        self.sources = len(sources)
        terminals = (*sources, *self.targets)

        def table(values: object) -> Tensor:
            return torch.from_numpy(np.array(values, float)).to(device)

        # A single node is a pair with itself, whose second half has no weight.
        pairs = torch.from_numpy(
            np.array([((ends(terminal) or (0,)) * 2)[:2] for terminal in terminals], np.int64)
        )
        apart = (pairs[:, 0] != pairs[:, 1]).numpy()
        loads = table([isinstance(terminal, Current | Force) for terminal in terminals])
        if graph.positions is None or not frame.length:
            function = functools.partial(
                _difference, table(np.c_[np.ones(len(apart)), -1.0 * apart])
            )
            dim = 1
            self.zero, unit, self.strain = 0 * loads, 0 * loads + 1, 0 * loads
        else:
            dim = graph.positions.shape[1]
            spans = table(np.where(apart[:, None], graph.vectors(pairs).numpy(), 1.0))
            axes, sides = (
                table(
                    [np.arange(dim) == (t.axis if isinstance(t, kinds) else -1) for t in terminals]
                )
                for kinds in ((Force, Displacement), BoxStrain)
            )
            moving = axes * graph.positions[pairs[:, 0]].to(device) + sides * frame.side
            mixed = functools.partial(_mixed, frame, spans, table(apart), axes, moving)
            function = functools.partial(frame.separation, spans) if apart.all() else mixed
            self.zero = spans.norm(dim=1) * table(apart)
            unit = self.zero + axes.sum(1) + sides.sum(1) * frame.side
            self.strain = (1 - loads) / (unit * (1 + (frame.length - 1) * axes.sum(1)))
        self.terms, self.unit = Terms(function, frame.grouped(pairs)), unit.where(loads == 0, -1.0)
        self.clamped, self.given = 1 - loads, table(np.arange(len(terminals)) < len(sources))
        self.free = self.clamped * self.given
        self.is_strain = (
            table([bool(frame.length) and isinstance(t, tuple | BoxStrain) for t in terminals]) > 0
        )

        self.pinned = np.zeros((graph.num_nodes + frame.boxed, dim), bool)
        self.pinned[list(pinned)] = True
        if frame.boxed:
            self.pinned[-1] = [BoxStrain(axis) not in terminals for axis in range(dim)]

    def goal(self, inputs: Tensor) -> Tensor:
        """What each gauge is held at, or loaded with, in the free state."""
        return (
            self.zero + self.unit * torch.nn.functional.pad(inputs, (0, len(self.targets)))
        ) * self.given


def _difference(signs: Tensor, local: Tensor) -> Tensor:
    return (local[:, :, 0] * signs).sum(1)


def _mixed(
    frame: Frame, spans: Tensor, paired: Tensor, axes: Tensor, moving: Tensor, local: Tensor
) -> Tensor:
    """A pair's length, a node's displacement, or the box's unknown. `moving` is what the box's strain adds."""
    reading = paired * frame.separation(spans, local) + (axes * local[:, 0]).sum(1)
    return reading + (moving * frame.strain(local)).sum(1) if frame.boxed else reading


class Motion(NamedTuple):
    """A network's equations of motion: its unknowns slide down its `terms`, or follow their currents.

    Attributes:
        constants: The values of any sources that follow the user's.
    """

    terms: Sequence[Terms]
    gauges: Gauges
    constants: Sequence[float] = ()
