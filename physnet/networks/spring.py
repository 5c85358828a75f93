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
from physnet.networks.base import per_edge
from physnet.networks.nonlinear import NonlinearNetwork, NonlinearState, distances
from physnet.networks.state import Equilibrium
from physnet.solvers.newton import Point
from physnet.solvers.sparse import SparseSolver
from physnet.solvers.springs import CompiledSprings, Pairs, Springs
from physnet.solvers.terms import TermLandscape, stretch


@dataclasses.dataclass(frozen=True)
class SpringEquilibrium(Equilibrium):
    """Adds each node's `displacement`, and each edge's `length`, `tension` and `strain` from the graph's positions."""

    displacement: Tensor
    length: Tensor
    strain: Tensor
    tension: Tensor


class SpringNetwork(NonlinearNetwork[SpringEquilibrium]):
    """Positions that minimise `0.5 * sum(stiffness * (length - rest_length)**2)`, in 2D or 3D.

    Args:
        sources, targets: Pairs `(i, j)`, joined by a spring or not. Each stands for the strain
            `r / r0 - 1`, where `r0` is their distance in the graph's positions.
        learn: `"stiffness"`, `"rest_length"` or both. The other is frozen.
        pinned: Nodes that cannot move.
        stiffness, rest_length: One value, or one for each edge. By default, springs start unstressed.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.
        warm_start: Let `optimizer.backward` and `train` start from their last equilibrium, if the inputs are the
            same. That can follow another minimum than `net(x)`, which always starts from the graph's positions.
    """

    _DROP_KINDS = ("stiffness",)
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
            self._add_weight(name, values)
        self._learn_only(learn)
        self._braced = all(len(graph.find_edges([target])) for target in self.targets)

    def _groups(self) -> list[Tensor]:
        return [self.graph.edges]

    def _settle(self, inputs: Tensor, warm: Any = None) -> "SpringState":
        layout, cache = self._layout(), self._cache
        k, rest = (w.detach().to(torch.float64, copy=True).contiguous() for w in (self.stiffness, self.rest_length))
        softest, stiffest = require_physical(k, "stiffness")
        require_physical(rest, "rest_length")
        for name, values in {"stiffness": k, "rest_length": rest}.items():
            if values.shape != (self.graph.num_edges,):
                raise InputError(f"{name} has shape {tuple(values.shape)}, but there are {self.graph.num_edges} edges.")
        if "spans" not in cache:
            cache["spans"] = self.graph.vectors().to(k.device)
            cache["pairs"] = Pairs.of(layout, cache["spans"]) if isinstance(layout.solver, SparseSolver) else None
        springs = Springs(cache["spans"], k, rest)
        if cache["pairs"] is None:
            landscape = TermLandscape(layout, [springs], self._length, stiffest or 1.0)
        else:
            landscape = CompiledSprings(layout, springs, self._length, stiffest or 1.0, cache["pairs"])
        return SpringState(self, springs, landscape, inputs, warm, braced=self._braced and softest > 0)


class SpringState(NonlinearState):
    def __init__(self, net: SpringNetwork, springs: Springs, *args: Any, braced: bool) -> None:
        self.springs, self.graph, self.floating = springs, net.graph, not net.pinned
        super().__init__(net, *args, braced=braced)

    def _local(self, u: Tensor) -> Tensor:
        return u[:, 0][self.landscape.layout.unknowns[0]]

    def _length(self, point: Point) -> Tensor:
        return stretch(self.springs.spans, self._local(point.u))[0] if point.lengths is None else point.lengths

    def slope_at(self, name: str, point: Point) -> Tensor:
        extension = self._length(point) - self.springs.rest_length
        return 0.5 * extension.square() if name == "stiffness" else -self.springs.stiffness * extension

    def contrast(self, name: str, first: list[Point] | None, second: list[Point] | None, samples: slice) -> Tensor:
        _, k, rest = self.springs
        terms = []
        for one, other in zip((first or self.points)[samples], (second or self.points)[samples]):
            a, b = self._length(one), self._length(other)
            terms.append((a - b) * (a.lerp(b, 0.5) - rest) if name == "stiffness" else k * (b - a))
        return functools.reduce(torch.add, terms)

    def slope_change(self, name: str, point: Point, move: Tensor) -> Tensor:
        (length, unit), local = stretch(self.springs.spans, self._local(point.u)), self._local(move)
        lengthening = (unit * (local[:, 1] - local[:, 0])).sum(1)
        return lengthening * (length - self.springs.rest_length if name == "stiffness" else -self.springs.stiffness)

    def drop(self, name: str, at: list[Point] | None, samples: slice) -> Tensor:
        extensions = (self._length(point) - self.springs.rest_length for point in (at or self.points)[samples])
        return functools.reduce(torch.add, extensions)

    def equilibrium(self) -> SpringEquilibrium:
        u, energy, residual = self.summary()
        if self.floating:
            u = u - u.mean(1, keepdim=True)
        spans, k, rest = self.springs
        length = self.stack([self._length(point) for point in self.points], len(k))
        assert self.graph.positions is not None
        nodes = self.graph.positions.to(u) + u
        return SpringEquilibrium(
            nodes, self.outputs, energy, residual, u, length, length / spans.norm(dim=1) - 1, k * (length - rest)
        )
