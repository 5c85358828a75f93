"""What pipes, springs, circuits and users' energies share: a graph, terminals and a solver."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from physnet._checks import require_choice, require_finite, require_physical
from physnet.graphs.graph import Graph, require_graph
from physnet.networks.base import Network, Report
from physnet.networks.readout import read_out
from physnet.networks.state import FreeState
from physnet.networks.terminals import (
    ELASTIC_SOURCES,
    ELASTIC_TARGETS,
    SCALAR_SOURCES,
    SCALAR_TARGETS,
    GivenTerminals,
    as_terminals,
)
from physnet.networks.warm import WarmStarts
from physnet.solvers.linear import choose


class GraphNetwork(Network[Report]):
    """A network on a graph. If it is `elastic` its nodes have positions, and otherwise values.

    Attributes:
        solver: The name of the linear solver. A user may change it between solves.
        SOLVERS: The names that it may have.
        TARGET_KINDS: What a target may be, beside a node or a pair, if nodes have values.
    """

    SOLVERS: ClassVar[Sequence[str]] = choose.DIRECT
    TARGET_KINDS: ClassVar[tuple[type, ...]] = SCALAR_TARGETS

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        *,
        solver: str,
        dtype: torch.dtype,
        elastic: bool = False,
    ) -> None:
        self.graph = require_graph(graph)
        source_kinds = ELASTIC_SOURCES if elastic else SCALAR_SOURCES
        target_kinds = ELASTIC_TARGETS if elastic else self.TARGET_KINDS
        self.sources = as_terminals(sources, "sources", graph, source_kinds)
        self.targets = as_terminals(targets, "targets", graph, target_kinds)
        self.solver = solver
        self._require_known_solver()
        super().__init__(len(self.sources), len(self.targets), dtype)

    @abstractmethod
    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        """The free state, with an output for each port of the targets."""

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return read_out(self._port_state(inputs, warm), self.targets)

    def _require_known_solver(self) -> None:
        require_choice(self.solver, "solver", self.SOLVERS)

    def _solver_key(self) -> tuple[str, torch.device]:
        """What a cached analysis of the graph depends on."""
        return self.solver, self.first_weight.device

    def _checked_weights(self, physical: Collection[str]) -> tuple[dict[str, Tensor], bool]:
        """Copies of the parameters in float64, and whether the `physical` ones are all positive.

        Those cannot be negative, and the others must be finite.
        """
        weights = {}
        positive = True
        for name, values in self.weight_values().items():
            weights[name] = values.to(torch.float64, copy=True)
            if name in physical:
                smallest, _ = require_physical(weights[name], name)
                positive &= smallest > 0
            else:
                require_finite(weights[name], name)
        return weights, positive

    def _contents(self) -> str:
        """What the network is made of, for its `repr`."""
        return str(self.graph)

    def extra_repr(self) -> str:
        return f"{self._contents()}, {self.num_sources} sources, {self.num_targets} targets"
