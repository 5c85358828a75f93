"""The module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import require_choice, require_physical
from physnet.graphs.graph import Graph, require_graph
from physnet.networks import spice
from physnet.networks.base import Network
from physnet.networks.flow.state import PRECISION, FlowEquilibrium, FlowState
from physnet.networks.gauges import Frame, Gauges, Motion
from physnet.networks.linear.spec import LinearSpec
from physnet.networks.linear.system import Factored, System, kept_factor
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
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
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear import choose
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
        self.add_weight(
            "conductance", per_edge(conductance, "conductance", graph.num_edges, dtype, device)
        )
        require_physical(self.conductance.detach(), "conductance")
        wiring = self._wiring()
        self._references = wiring.references
        if solver == "dense":
            require_dense_fits(wiring.size, self.conductance.device)

    def _wiring(self, live: Tensor | None = None) -> Wiring:
        edges = self.graph.edges if live is None else self.graph.edges[live.cpu()]
        return Wiring(self.graph.num_nodes, edges.numpy(), self.sources, self.targets, self.ground)

    def _circuit(self, live: Tensor | None = None) -> System:
        """The analysed pattern. `live` marks the edges that conduct, if any do not."""
        slot, wiring = "circuit", None if live is None else self._wiring(live)
        key: tuple[Any, ...] = self.solver, self.first_weight.device
        # Edges that do not conduct change the pattern only if they cut off new islands.
        if wiring is not None and wiring.references != self._references:
            slot, key = "cut circuit", (*key, wiring.references)
        cached = self._cache.get(slot)
        if cached is None or cached[0] != key:
            require_choice(self.solver, "solver", choose.ALL)
            wiring, (i, j) = wiring or self._wiring(), self.graph.edges.numpy().T
            matrices = wiring.pressures[i] - wiring.pressures[j], wiring.pressures, wiring.feeds
            cached = self._cache[slot] = (
                key,
                System(*matrices, wiring.tail, self.solver, key[1], PRECISION),
            )
        return cached[1]

    def _factored(self) -> Factored:
        k = self.weight_values()["conductance"].to(torch.float64)

        def system() -> System:
            return self._circuit(None if require_physical(k, "conductance")[0] > 0 else k > 0)

        return kept_factor(self._cache, (self.solver, k.device), k[:, None], system)

    def linear_state(self, inputs: Tensor) -> FlowState:
        return FlowState(self._factored(), inputs)

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return read_out(self.linear_state(inputs), self.targets)

    def rig_recipe(self) -> LinearSpec | None:
        if self.solver not in ("auto", "sparse"):
            return None
        spec = self._cache.get("spec")
        if spec is None or spec.key[0] != self.solver:
            edges = self.graph.num_nodes, self.graph.edges.numpy().tobytes()
            key = self.solver, "flow", *edges, self.sources, self.targets, self.ground
            spec = self._cache["spec"] = LinearSpec(
                key, self.targets, self._circuit, self._names, self.graph.num_edges
            )
        return spec

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        k = self.weight_values()["conductance"]
        require_physical(k, "conductance")
        sources = spice.source_cards(
            self.sources, x.tolist(), (*self.ground, *self._wiring(k > 0).references)
        )
        pipes = spice.resistor_cards(self.graph.edges.tolist(), k.tolist())
        return [*spice.name_cards(self.graph), *pipes, *sources], spice.readings(self.targets)

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        k = self.weight_values()["conductance"].double()[None]
        size, edges = self.graph.num_nodes, self.graph.edges
        require_room(len(inputs), size, len(names) * len(edges), k.device)
        forces = {name: outflows(edges, self.linear_state(inputs).drops.T, size) for name in names}
        # A fit needs the nodes that `solve` puts at zero; a spectrum does not.
        held = held_rows((*self.sources, *self.ground, *self._references * bool(names)), size).to(
            k.device
        )
        return Linearised(
            conductance_matrix(edges, k, -k, size).expand(len(inputs), -1, -1), held[None], forces
        )

    def motion(self) -> Motion:
        def power(local: Tensor, conductance: Tensor) -> Tensor:
            return 0.5 * conductance * (local[:, 0, 0] - local[:, 1, 0]) ** 2

        gauges = Gauges(
            self.graph,
            self.sources,
            self.targets,
            self.ground,
            Frame(self.graph.num_nodes),
            self.first_weight.device,
        )
        return Motion([Terms(power, self.graph.edges, ("conductance",))], gauges)

    def out_of_range(self, x: Tensor, y: Tensor) -> Tensor:
        if any(
            isinstance(source, Current) for source in self.sources
        ):  # A narrow enough pipe gives any pressure.
            return torch.zeros_like(y, dtype=torch.bool)
        roles = self.sources, self.targets
        paired, across = (
            torch.tensor([len(ends(t)) == 2 for t in role], device=x.device) for role in roles
        )
        held = x[..., ~paired]
        if self.ground or not held.shape[-1]:
            held = torch.nn.functional.pad(held, (0, 1))
        lift = x[..., paired].abs().sum(-1, keepdim=True)
        low, high = held.aminmax(dim=-1, keepdim=True)
        return torch.where(
            across, y.abs() > high - low + lift, (y < low - lift) | (y > high + lift)
        )

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.num_sources} sources, {self.num_targets} targets"
