"""The module."""

from typing import Any

import torch
from torch import Tensor

from physnet._checks import require_choice, require_memory, require_physical
from physnet.errors import SolveError
from physnet.graphs.graph import Graph, require_graph
from physnet.networks import spice
from physnet.networks.base import Network
from physnet.networks.flow.matrices import Circuit
from physnet.networks.flow.rig import FlowRecipe
from physnet.networks.flow.state import SINGULAR_BELOW, TOO_WIDE, FlowEquilibrium, FlowState, weakest_pivot
from physnet.networks.readout import read_out
from physnet.networks.state import FreeState
from physnet.networks.terminals import (
    SCALAR_SOURCES,
    SCALAR_TARGETS,
    as_nodes,
    as_terminals,
    ends,
    held_rows,
    require_distinct,
)
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import per_edge
from physnet.networks.wiring import Wiring
from physnet.solvers.linear import choose
from physnet.solvers.linear.base import Factor
from physnet.solvers.linear.dense import require_dense_fits
from physnet.terminals import Current


class FlowNetwork(Network[FlowEquilibrium], kind="flow"):
    """Pressures that minimise `0.5 * sum(k * drop**2)`, which is Kirchhoff's law.

    Args:
        sources, targets: Terminals. A node `i` stands for its pressure, and a pair `(i, j)`, joined by
            an edge or not, for `p[i] - p[j]`. `terminals.Current` and `terminals.Differential` work too.
        ground: Nodes held at zero. An island with no ground and no node source has one node set to zero.
        conductance: One value, or one for each edge.
        solver: `"sparse"`, `"dense"`, `"cg"`, `"multigrid"`, or `"auto"` to choose by size and device.
        dtype: Of the parameter. Solves are in float64 either way.
    """

    DROP_KINDS = ("conductance",)
    SAVED = ("graph", "sources", "targets", "ground", "solver")
    is_linear = True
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
        self.sources = as_terminals(sources, "sources", graph, SCALAR_SOURCES)
        self.targets = as_terminals(targets, "targets", graph, SCALAR_TARGETS)
        self.ground = as_nodes(ground, "ground", graph)
        require_distinct(sources=self.sources, targets=self.targets, ground=self.ground)
        require_choice(solver, "solver", choose.ALL)
        super().__init__(len(self.sources), len(self.targets), dtype)
        self.solver = solver
        self.add_weight("conductance", per_edge(conductance, "conductance", graph.num_edges, dtype, device))
        require_physical(self.conductance.detach(), "conductance")
        wiring = self._wiring()
        self._references = wiring.references
        if solver == "dense":
            require_dense_fits(wiring.size, self.conductance.device)

    def _wiring(self, live: Tensor | None = None) -> Wiring:
        edges = self.graph.edges if live is None else self.graph.edges[live.cpu()]
        return Wiring(self.graph.num_nodes, edges.numpy(), self.sources, self.targets, self.ground)

    def _circuit(self, live: Tensor | None = None) -> Circuit:
        """The analysed pattern. `live` marks the edges that conduct, if any do not."""
        slot, wiring = "circuit", None if live is None else self._wiring(live)
        key: tuple[Any, ...] = self.solver, self.first_weight.device
        # Edges that do not conduct change the pattern only if they cut off new islands.
        if wiring is not None and wiring.references != self._references:
            slot, key = "cut circuit", (*key, wiring.references)
        cached = self._cache.get(slot)
        if cached is None or cached[0] != key:
            require_choice(self.solver, "solver", choose.ALL)
            cached = self._cache[slot] = key, Circuit(self.graph, wiring or self._wiring(), *key[:2])
        return cached[1]

    def _factored(self) -> tuple[Circuit, Tensor, Factor, float]:
        k = self.weight_values()["conductance"][:, None].to(torch.float64)
        # Values are compared because edits through `.data` leave no other trace.
        cached = self._cache.get("factor")
        if cached and cached[0] == (self.solver, k.device) and torch.equal(cached[2], k):
            return cached[1:]
        self._cache["factor"] = cached = None  # Frees the old factor before the new one is made.
        lowest, _ = require_physical(k[:, 0], "conductance")
        circuit = self._circuit(None if lowest > 0 else k[:, 0] > 0)
        factor = circuit.solver.factor(circuit.assemble(k)[:, 0])
        if factor is None or (weakest := weakest_pivot(factor, k)) < SINGULAR_BELOW:
            raise SolveError(f"The network is singular: {TOO_WIDE}")
        self._cache["factor"] = cached = (self.solver, k.device), circuit, k.clone(), factor, weakest
        return cached[1:]

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        size = 32 * len(inputs) * (self.graph.num_edges + self.graph.num_nodes)
        require_memory(size, "A batch this large", "Pass fewer samples at once.", inputs.device)
        return read_out(FlowState(*self._factored(), inputs.T.to(torch.float64)), self.targets)

    def rig_recipe(self) -> FlowRecipe | None:
        if self.solver not in ("auto", "sparse"):
            return None
        recipe = self._cache.get("recipe")
        if recipe is None or recipe.key[0] != self.solver:
            edges = self.graph.num_nodes, self.graph.edges.numpy().tobytes()
            key = self.solver, "flow", *edges, self.sources, self.targets, self.ground
            recipe = self._cache["recipe"] = FlowRecipe(key, self.targets, self.graph.num_edges, self._circuit)
        return recipe

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        k = self.weight_values()["conductance"]
        require_physical(k, "conductance")
        sources = spice.source_cards(self.sources, x.tolist(), (*self.ground, *self._wiring(k > 0).references))
        pipes = spice.resistor_cards(self.graph.edges.tolist(), k.tolist())
        return [*spice.name_cards(self.graph), *pipes, *sources], spice.readings(self.targets)

    def energy_hessian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        k, size = self.weight_values()["conductance"].double(), self.graph.num_nodes
        require_memory(48 * size**2, f"A dense Hessian of {size:,} unknowns", "Use a smaller network.", k.device)
        i, j = self.graph.edges.to(k.device).T
        places = torch.cat([i, j, i, j]), torch.cat([i, j, j, i])
        hessian = k.new_zeros(size, size).index_put_(places, torch.cat([k, k, -k, -k]), accumulate=True)
        return hessian, held_rows((*self.sources, *self.ground), size).to(k.device)

    def out_of_range(self, x: Tensor, y: Tensor) -> Tensor:
        if any(isinstance(source, Current) for source in self.sources):  # A narrow enough pipe gives any pressure.
            return torch.zeros_like(y, dtype=torch.bool)
        roles = self.sources, self.targets
        paired, across = (torch.tensor([len(ends(t)) == 2 for t in role], device=x.device) for role in roles)
        held = x[..., ~paired]
        if self.ground or not held.shape[-1]:
            held = torch.nn.functional.pad(held, (0, 1))
        lift = x[..., paired].abs().sum(-1, keepdim=True)
        low, high = held.aminmax(dim=-1, keepdim=True)
        return torch.where(across, y.abs() > high - low + lift, (y < low - lift) | (y > high + lift))

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.num_sources} sources, {self.num_targets} targets"
