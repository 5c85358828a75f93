"""A network's energies and terminals, in the minimiser's language."""

import functools
from collections.abc import Hashable, Sequence

from physnet.graphs.graph import Graph
from physnet.networks.iterative.model import TermsModel
from physnet.networks.terminal_functions import TerminalFunctions
from physnet.solvers.batch.terms import Terms
from physnet.solvers.nonlinear.layout import Layout
from physnet.solvers.nonlinear.minimiser import Minimiser


class EnergyModel(TermsModel):
    """The model of a `NonlinearNetwork`.

    Args:
        overreach: If the box deforms, a function that is positive for a pair of nodes that spans
            more than half of it.
        braced: Whether a term joins the two nodes of each target, so that none can be floppy.
        roles: The sources, targets and pinned nodes, for the key.
    """

    solver: Minimiser

    def __init__(
        self,
        graph: Graph,
        terms: Sequence[Terms],
        terminals: TerminalFunctions,
        *,
        overreach: Terms | None,
        braced: bool,
        physical: frozenset[str],
        linear_solver: str,
        roles: Hashable,
    ) -> None:
        self.terms = terms
        self.terminals = terminals
        self.readout = terminals.readout
        self.overreach = overreach
        self.braced = braced
        self.physical = physical
        self.layout = Layout(
            terms,
            terminals.terms,
            pinned=terminals.pinned,
            sources=terminals.sources,
            strain=terminals.strain.cpu(),
            length=terminals.frame.length,
            solver=linear_solver,
            device=terminals.zero.device,
        )
        self.size = self.layout.size
        self.solver = Minimiser(self.layout)
        self._graph = graph
        self._roles = roles

    @functools.cached_property
    def key(self) -> Hashable:
        geometry = [self._graph.positions, self._graph.box] if self.terminals.frame.length else []
        arrays = [*geometry, *(term.nodes for term in self.terms)]
        return (
            tuple(values.numpy().tobytes() for values in arrays if values is not None),
            tuple(term.parameters for term in self.terms),
            self._graph.num_nodes,
            self._roles,
            self.braced,
            self.physical,
        )
