"""A network's terms and terminals in the solver's language."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet.networks.readout import Readout
from physnet.networks.terminals import ends, probes
from physnet.solvers.nonlinear.layout import Layout, Terms
from physnet.solvers.nonlinear.relax import Relaxer
from physnet.terminals import Current


def separation(spans: Tensor, local: Tensor) -> Tensor:
    """The distance across each pair, whose nodes were `spans` apart and have moved by `local`."""
    return (spans + (local[..., 1, :] - local[..., 0, :])).square().sum(-1).sqrt()


def _difference(signs: Tensor, local: Tensor) -> Tensor:
    return (local[:, :, 0] * signs).sum(1)


class Model:
    """Each terminal is a gauge, which reads `zero + unit * value`: a length for a strain, or else the value itself.

    Attributes:
        given: Which gauges are sources. One that is not held carries the load `-value`.
        free, clamped: Which gauges are held in those states.
    """

    def __init__(self, net: Any, terms: Sequence[Terms], length: float, braced: bool) -> None:
        graph, device, terminals = net.graph, net.first_weight.device, (*net.sources, *probes(net.targets))
        self.targets, self.sources, self.braced = probes(net.targets), net.num_sources, braced
        self.readout = Readout(net.targets)
        # A single node is a pair with itself, whose second half has no weight.
        pairs = torch.tensor([(ends(terminal) * 2)[:2] for terminal in terminals], device="cpu")
        if length:
            spans = graph.vectors(pairs).to(device)
            reading, dim = functools.partial(separation, spans), spans.shape[1]
            self.zero = self.unit = spans.norm(dim=1)
        else:
            signs = torch.stack([torch.ones_like(pairs[:, 0]), -(pairs[:, 0] != pairs[:, 1]).long()], 1)
            reading, dim = functools.partial(_difference, signs.to(device, torch.float64)), 1
            self.zero = torch.zeros(len(pairs), dtype=torch.float64, device=device)
            self.unit = self.zero + 1
        loads = torch.tensor([isinstance(terminal, Current) for terminal in terminals], device="cpu").to(device)
        self.unit, self.clamped = self.unit.where(~loads, -1.0), (~loads).double()
        self.given = (torch.arange(len(pairs), device=device) < self.sources).double()
        self.free = self.clamped * self.given
        self.layout = Layout(
            terms,
            Terms(reading, pairs),
            shape=(graph.num_nodes, dim),
            pinned=net.pinned,
            sources=self.sources,
            strain=((self.zero > 0) / self.unit).cpu(),
            length=length,
            solver=net.solver,
            device=device,
        )
        self.relaxer = Relaxer(self.layout)
        places = [values for values in (graph.positions, graph.box) if length and values is not None]
        self._arrays = [*places, *(term.nodes for term in terms)]
        self._settings = (
            net.sources,
            net.targets,
            self.sources,
            net.pinned,
            graph.num_nodes,
            *(term.parameters for term in terms),
        )

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        """All but the terms' functions and their parameters' values."""
        return *(values.numpy().tobytes() for values in self._arrays), self._settings, self.braced
