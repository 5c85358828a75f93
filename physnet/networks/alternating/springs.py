"""`AlternatingSprings`: masses, springs and dashpots in linear response, at a frequency."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import Values, require_physical
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.networks.alternating.network import AlternatingNetwork
from physnet.networks.alternating.state import AlternatingEquilibrium
from physnet.networks.alternating.system import Admittance, PhasorSystem
from physnet.networks.nonlinear import distances
from physnet.networks.nonlinear.support import require_elastic
from physnet.networks.spring.linear import eliminate, linear_map
from physnet.networks.state import Equilibrium
from physnet.networks.terminal_functions import Frame, TerminalFunctions
from physnet.networks.terminals import (
    GivenTerminals,
    as_nodes,
    as_pairs,
    describe,
    ends,
    require_distinct,
)
from physnet.networks.weights import per_edge
from physnet.solvers.batch.terms import Terms


class AlternatingSprings(AlternatingNetwork, kind="alternating springs"):
    """Small vibrations of masses that springs join, with a dashpot beside each spring.

    The dynamic stiffness is `K + 1j * omega * C - omega**2 * M`. Calling it on the sources'
    amplitudes, `(..., sources)`, returns the targets', which are complex: `(..., targets)`, or
    `(..., frequencies, targets)`. The springs are unstressed at rest.

    Args:
        sources, targets: Pairs of nodes, for their strains, or `terminals.Displacement`. A source
            may also be a `terminals.Force`.
        frequency: In hertz: one number, or a list.
        mass: One value, or one for each node.
        stiffness, damping: One value, or one for each edge. In SI units, damping is in N s/m.
        magnitude: Make the outputs magnitudes, to train towards those whatever their phase.
        learn: Any of `"stiffness"`, `"damping"` and `"mass"`.
        pinned: Nodes that cannot move.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.

    Raises:
        InputError: If the graph has no positions, or terminals contradict each other.

    Example:
        Above its resonance, a mass moves against the force on it.

        >>> import math
        >>> from physnet.terminals import Displacement, Force
        >>> rod = physnet.Graph([(0, 1)], positions=[(0, 0), (1, 0)])
        >>> ends = [Force(1, 0)], [Displacement(1, 0)]
        >>> net = physnet.AlternatingSprings(rod, *ends, pinned=[0], frequency=1 / math.pi)
        >>> round(net.solve([3.0]).outputs.item().real, 6)
        -1.0
    """

    SAVED = ("graph", "sources", "targets", "pinned", "frequency", "magnitude", "solver")

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        *,
        frequency: Values,
        mass: Values = 1.0,
        stiffness: Values = 1.0,
        damping: Values = 0.0,
        magnitude: bool = False,
        learn: str | Sequence[str] = ("stiffness",),
        pinned: GivenTerminals = (),
        solver: str = "auto",
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__(
            graph,
            sources,
            targets,
            frequency=frequency,
            magnitude=magnitude,
            solver=solver,
            dtype=dtype,
            elastic=True,
        )
        self.pinned = as_nodes(pinned, "pinned", graph)
        require_distinct(
            graph.names, sources=self.sources, targets=self.targets, pinned=self.pinned
        )
        require_elastic(graph, (*self.sources, *self.targets))
        for terminal in (*self.sources, *self.targets):
            if set(ends(terminal)) <= set(self.pinned):
                raise InputError(
                    f"Terminal {describe(terminal, graph.names)} is pinned, or is the box, so it "
                    "cannot vibrate. Choose another."
                )
        for name, value in {"stiffness": stiffness, "damping": damping, "mass": mass}.items():
            count = graph.num_nodes if name == "mass" else graph.num_edges
            values = per_edge(value, name, count, dtype, device)
            require_physical(values, name)
            self.add_weight(name, values)
        self.learn_only(learn)
        self._system()  # It checks the terminals.

    @torch.inference_mode(False)  # In it, autograd would find every slope zero.
    def _make_system(self) -> PhasorSystem:
        graph = self.graph
        pairs = [each for each in (*self.sources, *self.targets) if isinstance(each, tuple)]
        lengths = distances(
            graph, torch.cat([graph.edges, as_pairs(np.array(pairs), "pairs", graph)])
        )
        frame = Frame(
            graph.num_nodes, lengths.median().item() if len(lengths) else 1.0, linear=True
        )
        cpu = torch.device("cpu")
        terminals = TerminalFunctions(graph, self.sources, self.targets, self.pinned, frame, cpu)
        spans = graph.vectors()
        springs = Terms(lambda local: frame.separation(spans, local), graph.edges)
        extensions = linear_map(springs.function, springs, terminals)
        rows = linear_map(terminals.terms.function, terminals.terms, terminals)

        sources = self.num_sources
        unit = terminals.unit.numpy()
        is_held = terminals.free.numpy()[:sources]
        held = np.flatnonzero(is_held)
        nodes = eliminate(rows[held], np.diag(unit[:sources])[held], ~terminals.pinned.ravel())
        voltmeters = sp.csr_array(sp.diags_array(1 / unit[sources:]) @ rows[sources:] @ nodes)
        edges = np.arange(graph.num_edges)[:, None]
        masses = graph.num_edges + np.arange(nodes.shape[0]).reshape(graph.num_nodes, -1)
        return PhasorSystem(
            drops=sp.csr_array(sp.vstack([extensions @ nodes, nodes])),
            size=nodes.shape[1] - sources,
            held=is_held,
            supplies=np.zeros(0, complex),
            feeds=sp.csr_array((sp.diags_array(1 - is_held) @ rows[:sources] @ nodes).T),
            voltmeters=voltmeters,
            ammeters=sp.csr_array(voltmeters.shape),
            nodes=nodes,
            admittances={
                "stiffness": Admittance(edges, 0),
                "damping": Admittance(edges, 1),
                "mass": Admittance(masses, 2),
            },
            fixed=np.zeros(graph.num_edges + nodes.shape[0]),
        )

    def _losses(self, omega: Tensor) -> Tensor:
        return -1j * omega

    def shaped_report(self, state: Equilibrium, batch: torch.Size) -> AlternatingEquilibrium:
        state = super().shaped_report(state, batch)
        springs = slice(self.graph.num_edges)  # The other branches are the masses.
        return dataclasses.replace(
            state,
            nodes=state.nodes.unflatten(-1, (self.graph.num_nodes, -1)),
            drop=state.drop[..., springs],
            current=state.current[..., springs],
            power=state.power[..., springs],
        )

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        weights = self.weight_values()
        return self.graph.edges, {name: weights[name] for name in ("stiffness", "damping")}
