"""`FlowNetwork`: Kirchhoff's laws as a linear system in the graph's weighted Laplacian.

With `D` the matrix that takes pressures to drops, `D.T @ diag(k) @ D @ p` is what leaves each node.
It is zero at every node that no terminal holds or feeds. `wiring.py` eliminates the held ones.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import Values, require_physical
from physnet.elements.linear import resistor_cards
from physnet.graphs.graph import Graph
from physnet.networks import spice
from physnet.networks.cache import Slot
from physnet.networks.flow.state import PRECISION, FlowEquilibrium, FlowState
from physnet.networks.linear.spec import LinearSpec
from physnet.networks.linear.system import Factored, System, kept_factor
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
from physnet.networks.maximum_principle import beyond_sources
from physnet.networks.on_graph import GraphNetwork
from physnet.networks.terminal_functions import Frame, Motion, TerminalFunctions
from physnet.networks.terminals import GivenTerminals, as_nodes, held_rows, require_distinct
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import per_edge
from physnet.networks.wiring import Wiring
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear import choose
from physnet.solvers.linear.dense import require_dense_fits

_SYSTEM = Slot[System]()
_CUT_SYSTEM = Slot[System]()  # For when edges that do not conduct cut off new islands.
_SPEC = Slot[LinearSpec]()


class FlowNetwork(GraphNetwork[FlowEquilibrium], kind="flow"):
    """Pressures that minimise `0.5 * sum(k * drop**2)`, which is Kirchhoff's law.

    Calling it on the sources' values, `(..., sources)`, returns the targets', `(..., targets)`.

    Args:
        sources, targets: Terminals. A node `i` stands for its pressure, and a pair `(i, j)`,
            joined by an edge or not, for `p[i] - p[j]`. `terminals.Current` and
            `terminals.Differential` work too.
        ground: Nodes held at zero. In an island with no ground and no node source, one node is
            set to zero.
        conductance: One value, or one for each edge.
        solver: `"sparse"`, `"dense"`, `"cg"`, `"multigrid"`, or `"auto"` to choose by size and
            device.
        dtype: That of the parameter. Solves are in float64 either way.

    Raises:
        InputError: If terminals contradict each other, a target is cut off from every source, or
            a conductance is negative.

    Example:
        Two equal pipes in a row halve the pressure.

        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.FlowNetwork(chain, sources=[0], targets=[1], ground=[2])
        >>> round(net([3.0]).item(), 6)
        1.5
    """

    DROP_KINDS = ("conductance",)
    SAVED = ("graph", "sources", "targets", "ground", "solver")
    SOLVERS = choose.ALL
    is_linear = True
    conductance: torch.nn.Parameter

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        *,
        ground: GivenTerminals = (),
        conductance: Values = 1.0,
        solver: str = "auto",
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__(graph, sources, targets, solver=solver, dtype=dtype)
        self.ground = as_nodes(ground, "ground", graph)
        require_distinct(
            graph.names, sources=self.sources, targets=self.targets, ground=self.ground
        )
        values = per_edge(conductance, "conductance", graph.num_edges, dtype, device)
        self.add_weight("conductance", values)
        require_physical(values, "conductance")
        wiring = self._wiring()
        self._references = wiring.references
        if solver == "dense":
            require_dense_fits(wiring.size, values.device)

    def _wiring(self, conducts: Tensor | None = None) -> Wiring:
        edges = self.graph.edges if conducts is None else self.graph.edges[conducts.cpu()]
        return Wiring(self.graph, edges.numpy(), self.sources, self.targets, self.ground)

    def _circuit(self, conducts: Tensor | None = None) -> System:
        """The analysed system. `conducts` is a mask of the edges, if any do not."""
        key = self._solver_key()
        if conducts is not None:
            # Edges that do not conduct change the pattern only if they cut off new islands.
            wiring = self._wiring(conducts)
            if wiring.references != self._references:
                cut_key = key, wiring.references
                return self._cache.get(_CUT_SYSTEM, cut_key, lambda: self._analyse(wiring))
        return self._cache.get(_SYSTEM, key, lambda: self._analyse(self._wiring()))

    def _analyse(self, wiring: Wiring) -> System:
        self._require_known_solver()
        i, j = self.graph.edges.numpy().T
        return System(
            drops=wiring.pressures[i] - wiring.pressures[j],
            nodes=wiring.pressures,
            feeds=wiring.feeds,
            tail=wiring.tail,
            solver=self.solver,
            device=self.first_weight.device,
            precision=PRECISION,
        )

    def _factored(self) -> Factored:
        k = self.weight_values()["conductance"].to(torch.float64)

        def system() -> System:
            smallest, _ = require_physical(k, "conductance")
            return self._circuit(None if smallest > 0 else k > 0)

        return kept_factor(self._cache, (self.solver, k.device), k[:, None], system)

    def linear_state(self, inputs: Tensor) -> FlowState:
        return FlowState(self._factored(), inputs)

    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> FlowState:
        return self.linear_state(inputs)

    def rig_recipe(self) -> LinearSpec | None:
        if self.solver not in ("auto", "sparse"):
            return None
        return self._cache.get(_SPEC, self.solver, self._make_spec)

    def _make_spec(self) -> LinearSpec:
        graph = self.graph.num_nodes, self.graph.edges.numpy().tobytes()
        key = self.solver, "flow", *graph, self.sources, self.targets, self.ground
        return LinearSpec(key, self.targets, self._circuit, self._names, self.graph.num_edges)

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        k = self.weight_values()["conductance"]
        require_physical(k, "conductance")
        at_zero = (*self.ground, *self._wiring(k > 0).references)
        cards = [
            *spice.name_cards(self.graph),
            *resistor_cards(self.graph.edges.tolist(), k.tolist()),
            *spice.source_cards(self.sources, x.tolist(), at_zero),
        ]
        return [*cards, spice.OPTIONS], spice.readings(self.targets)

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        k = self.weight_values()["conductance"].double()[None]
        size = self.graph.num_nodes
        edges = self.graph.edges
        require_room(len(inputs), size, len(names) * len(edges), k.device)
        forces = {name: outflows(edges, self.linear_state(inputs).drops.T, size) for name in names}
        held = [*self.sources, *self.ground]
        if names:  # A fit needs the nodes that `solve` puts at zero. A spectrum does not.
            held += self._references
        laplacian = conductance_matrix(edges, k, -k, size).expand(len(inputs), -1, -1)
        return Linearised(laplacian, held_rows(held, size).to(k.device)[None], forces)

    def motion(self) -> Motion:
        frame = Frame(self.graph.num_nodes)
        terminals = TerminalFunctions(
            self.graph, self.sources, self.targets, self.ground, frame, self.first_weight.device
        )
        return Motion([Terms(_power, self.graph.edges, ("conductance",))], terminals)

    def out_of_range(self, x: Tensor, y: Tensor) -> Tensor:
        return beyond_sources(self.sources, self.targets, bool(self.ground), x, y)


def _power(local: Tensor, conductance: Tensor) -> Tensor:
    return 0.5 * conductance * (local[:, 0, 0] - local[:, 1, 0]) ** 2
