"""Pipes, or resistors: a network that minimises its dissipated power."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import require_choice, require_memory, require_physical
from physnet.errors import InputError, SolveError
from physnet.graphs.graph import Graph, require_graph
from physnet.networks.base import Network, per_edge
from physnet.networks.circuit import Circuit, Wiring
from physnet.networks.state import INPUTS, Equilibrium, FreeState
from physnet.networks.terminals import as_nodes, as_terminals, require_distinct
from physnet.solvers import choose
from physnet.solvers.base import Factor
from physnet.solvers.dense import require_dense_fits

REFINE_BELOW = 1e-4  # A factor with a weaker pivot has lost digits that refinement must win back.
SINGULAR_BELOW = 4e-15  # A weaker pivot is all rounding, and refinement would only seem to converge.
REFINED = 1e-13
MAX_REFINEMENTS = 30
TOO_WIDE = "the conductances span too wide a range for float64. Raise the floor, or lower the learning rate."


@dataclasses.dataclass(frozen=True)
class FlowEquilibrium(Equilibrium):
    """Adds, for each edge `(i, j)`: `drop = p[i] - p[j]`, `current = k * drop` and `power = k * drop**2 / 2`."""

    drop: Tensor
    current: Tensor
    power: Tensor


class FlowNetwork(Network[FlowEquilibrium]):
    """Pressures that minimise `0.5 * sum(k * drop**2)`, which is Kirchhoff's law.

    Args:
        sources, targets: Terminals. A node `i` stands for its pressure, and a pair `(i, j)`, joined by
            an edge or not, for `p[i] - p[j]`.
        ground: Nodes held at zero. An island with no ground and no node source has one node set to zero.
        conductance: One value, or one for each edge.
        solver: `"sparse"`, `"dense"`, `"cg"`, `"multigrid"`, or `"auto"` to choose by size and device.
        dtype: Of the parameter. Solves are in float64 either way.
    """

    _DROP_KINDS = ("conductance",)
    conductance: torch.nn.Parameter

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        *,
        ground: Any = (),
        conductance: Any = 1.0,
        solver: str = "auto",
        dtype: torch.dtype = torch.float64,
        device: Any = None,
    ) -> None:
        self.graph = require_graph(graph)
        self.sources, self.targets = (as_terminals(sources, "sources", graph), as_terminals(targets, "targets", graph))
        self.ground = as_nodes(ground, "ground", graph)
        require_distinct(sources=self.sources, targets=self.targets, ground=self.ground)
        require_choice(solver, "solver", choose.ALL)
        super().__init__(len(self.sources), len(self.targets), dtype)
        self.solver = solver
        self._add_weight("conductance", per_edge(conductance, "conductance", graph.num_edges, dtype, device))
        require_physical(self.conductance.detach(), "conductance")
        wiring = self._wiring()
        self._references = wiring.references
        if solver == "dense":
            require_dense_fits(wiring.size, self.conductance.device)

    def _wiring(self, live: Tensor | None = None) -> Wiring:
        return Wiring(self.graph, self.sources, self.targets, self.ground, None if live is None else live.cpu().numpy())

    def _circuit(self, live: Tensor | None = None) -> Circuit:
        """The analysed pattern. `live` marks the edges that conduct, if any do not."""
        slot, wiring = "circuit", None if live is None else self._wiring(live)
        key: tuple[Any, ...] = self.solver, self._first.device
        # Edges that do not conduct change the pattern only if they cut off new islands.
        if wiring is not None and wiring.references != self._references:
            slot, key = "cut circuit", (*key, wiring.references)
        cached = self._cache.get(slot)
        if cached is None or cached[0] != key:
            require_choice(self.solver, "solver", choose.ALL)
            cached = self._cache[slot] = key, Circuit(self.graph, wiring or self._wiring(), *key[:2])
        return cached[1]

    def _factored(self) -> tuple[Circuit, Tensor, Factor]:
        k = self.conductance.detach()[:, None].to(torch.float64)
        # Values are compared because edits through `.data` leave no other trace.
        cached = self._cache.get("factor")
        if cached and cached[0] == (self.solver, k.device) and torch.equal(cached[2], k):
            return cached[1:]
        self._cache["factor"] = cached = None  # Frees the old factor before the new one is made.
        if len(k) != self.graph.num_edges:
            raise InputError(f"conductance has {len(k)} values, but the graph has {self.graph.num_edges} edges.")
        lowest, _ = require_physical(k[:, 0], "conductance")
        circuit = self._circuit(None if lowest > 0 else k[:, 0] > 0)
        factor = circuit.solver.factor(circuit.assemble(k)[:, 0])
        if factor is None or _weakest(factor, k) < SINGULAR_BELOW:
            raise SolveError(f"The network is singular: {TOO_WIDE}")
        self._cache["factor"] = cached = (self.solver, k.device), circuit, k.clone(), factor
        return cached[1:]

    def _settle(self, inputs: Tensor, warm: Any = None) -> "FlowState":
        size = 32 * len(inputs) * (self.graph.num_edges + self.graph.num_nodes)
        require_memory(size, "A batch this large", "Pass fewer samples at once.", inputs.device)
        return FlowState(*self._factored(), inputs.T.to(torch.float64))

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.num_sources} sources, {self.num_targets} targets"


def _weakest(factor: Factor, k: Tensor) -> float:
    """Without pivots, the conductances' span stands in. The matrix may have rounded the weak ones away."""
    if factor.weakest is not None:
        return factor.weakest
    return (k[k > 0].min() / k.max()).item() if k.any() else 1.0


class FlowState(FreeState[Tensor]):
    """Samples run along the last dimension. A response is the change of each edge's drop."""

    def __init__(self, circuit: Circuit, k: Tensor, factor: Factor, inputs: Tensor) -> None:
        self.circuit, self.k, self.factor = circuit, k, factor
        inflow = circuit.source_inflow(k.index_select(0, circuit.driven) * circuit.source_drop(inputs))
        self.coordinates = self._refined(torch.cat([factor.solve(inflow), inputs]))
        self.outputs = self.coordinates[circuit.size - circuit.tail : circuit.size].T

    @functools.cached_property
    def drops(self) -> Tensor:
        return self.circuit.drop(self.coordinates)

    def _refined(self, z: Tensor, force: Tensor | None = None, clamped: bool = False) -> Tensor:
        """Polish a solution in place. Currents summed edge by edge keep digits that the matrix has lost."""
        circuit = self.circuit
        if not math.isfinite(z.sum().item()):
            raise SolveError("The pressures overflowed. Scale the inputs down, or lower the learning rate.")
        if _weakest(self.factor, self.k) >= REFINE_BELOW or not z.numel():
            return z
        drop = circuit.change if len(z) == circuit.size else circuit.drop
        for _ in range(MAX_REFINEMENTS):
            imbalance = -circuit.outflow(self.k * drop(z))
            if force is not None:
                imbalance += force
            if clamped:
                correction = self.factor.solve_held(z.new_zeros(circuit.tail, z.shape[1]), imbalance)
            else:
                correction = self.factor.solve(imbalance)
            z[: circuit.size] += correction
            settled = correction.abs().amax(0) <= REFINED * z.abs().amax(0)
            if settled.all():
                return z
        sample = int((~settled).nonzero()[0])
        residual = imbalance[:, sample].abs().max().item()
        raise SolveError(f"Sample {sample} did not converge (residual {residual:.1e}): {TOO_WIDE}")

    def clamp(self, shift: Tensor) -> Tensor:
        return self.circuit.change(self._refined(self.factor.solve_held(shift.T), clamped=True))

    def push(self, force: Tensor) -> Tensor:
        inflow = torch.cat([force.new_zeros(self.circuit.size - self.circuit.tail, len(force)), force.T])
        return self.circuit.change(self._refined(self.factor.solve(inflow), inflow))

    def _drops(self, at: Tensor | None, samples: slice) -> Tensor:
        return self.drops[:, samples] if at is None else self.drops[:, samples] + at[:, samples]

    def drop(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return self._drops(at, samples).sum(1)

    def slope(self, name: str, at: Tensor | None, samples: slice) -> Tensor:
        return 0.5 * self._drops(at, samples).square().sum(1)

    def contrast(self, name: str, first: Tensor | None, second: Tensor | None, samples: slice) -> Tensor:
        # (a**2 - b**2) / 2 is (a - b) times the midpoint, and a - b is known to full precision.
        change = self._between(second, first)[:, samples]
        return torch.add(self._drops(first, samples), change, alpha=0.5).mul_(change).sum(1).neg_()

    def _between(self, first: Tensor | None, second: Tensor | None) -> Tensor:
        if first is None:
            return torch.zeros_like(self.drops) if second is None else -second
        return first if second is None else first - second

    def source_contrast(self, first: Tensor | None, second: Tensor | None) -> Tensor:
        return self.circuit.source_outflow(self.k * self._between(first, second)).T

    def gradients(self, grad: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        adjoint = self.push(-grad)
        return {
            name: self.source_contrast(adjoint, None) if name == INPUTS else (self.drops * adjoint).sum(1)
            for name in names
        }

    def equilibrium(self) -> FlowEquilibrium:
        current = self.k * self.drops
        power = 0.5 * current * self.drops
        nodes, residual = (self.circuit.pressures(self.coordinates), self.circuit.outflow(current).abs().amax(0))
        return FlowEquilibrium(nodes.T, self.outputs, power.sum(0), residual, self.drops.T, current.T, power.T)
