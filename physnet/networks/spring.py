"""Central-force springs: a network that minimises its elastic energy, with no linearisation."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import require_physical
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState, distances
from physnet.networks.nonlinear.model import separation
from physnet.networks.state import Equilibrium
from physnet.networks.weights import per_edge
from physnet.solvers.nonlinear.layout import Terms


def _extension(spans: Tensor, local: Tensor, stiffness: Tensor, rest_length: Tensor) -> Tensor:
    return separation(spans, local) - rest_length


def _energy(spans: Tensor, local: Tensor, stiffness: Tensor, rest_length: Tensor) -> Tensor:
    return 0.5 * stiffness * _extension(spans, local, stiffness, rest_length) ** 2


@dataclasses.dataclass(frozen=True)
class SpringEquilibrium(Equilibrium):
    """Adds each node's `displacement`, and each edge's `length`, `tension` and `strain` from the graph's positions."""

    displacement: Tensor
    length: Tensor
    strain: Tensor
    tension: Tensor


class SpringNetwork(NonlinearNetwork[SpringEquilibrium], kind="spring"):
    """Positions that minimise `0.5 * sum(stiffness * (length - rest_length)**2)`, in 2D or 3D.

    Args:
        sources, targets: Pairs `(i, j)`, joined by a spring or not. Each stands for the strain
            `r / r0 - 1`, where `r0` is their distance in the graph's positions.
        learn: `"stiffness"`, `"rest_length"` or both. The other is frozen.
        pinned: Nodes that cannot move.
        stiffness, rest_length: One value, or one for each edge. By default, springs start unstressed.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.
        warm_start: Let `optimizer.backward` and `train` start each sample from its last equilibrium.
            That can follow another minimum than `net(x)`, which always starts from the graph's positions.
    """

    DROP_KINDS = ("stiffness",)
    SAVED = ("graph", "sources", "targets", "pinned", "solver", "warm_start")
    PHYSICAL = True
    stiffness: torch.nn.Parameter
    rest_length: torch.nn.Parameter

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        *,
        learn: str | Sequence[str] = ("stiffness",),
        pinned: Any = (),
        stiffness: Any = 1.0,
        rest_length: Any = None,
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
    ) -> None:
        super().__init__(
            graph, sources, targets, pinned, elastic=True, solver=solver, warm_start=warm_start, dtype=dtype
        )
        if not graph.num_edges:
            raise InputError("The graph has no edges, so there are no springs.")
        rest_length = distances(graph, graph.edges) if rest_length is None else rest_length
        for name, value in {"stiffness": stiffness, "rest_length": rest_length}.items():
            values = per_edge(value, name, graph.num_edges, dtype, device)
            require_physical(values, name)
            self.add_weight(name, values)
        self.learn_only(learn)
        self._braced = all(len(graph.find_edges([target])) for target in self.targets)

    def _make_terms(self, device: torch.device) -> list[Terms]:
        spans = self._cache["spans"] = self.graph.vectors().to(device)
        energy, drop = (functools.partial(f, spans) for f in (_energy, _extension))
        return [Terms(energy, self.graph.edges, ("stiffness", "rest_length"), drop=drop)]

    def _describe(self, state: NonlinearState) -> SpringEquilibrium:
        assert self.graph.positions is not None
        u = state.minima.u.unflatten(1, self.graph.positions.shape)
        if not self.pinned:
            u = u - u.mean(1, keepdim=True)
        spans = self._cache["spans"]
        length = separation(spans, u[:, self.graph.edges.to(u.device)])
        strain = length / spans.norm(dim=1) - 1
        tension = state.weights["stiffness"] * (length - state.weights["rest_length"])
        nodes = self.graph.positions.to(u) + u
        return SpringEquilibrium(nodes, state.outputs, state.energy, state.residual, u, length, strain, tension)
