"""A network's terms and terminals in the solver's language."""

import functools
from collections.abc import Sequence
from typing import Any

from physnet.networks.gauges import Gauges
from physnet.solvers.nonlinear.layout import Layout, Terms
from physnet.solvers.nonlinear.relax import Relaxer


class Model:
    """`overreach` is positive for a pair that spans more than half of a box that deforms."""

    def __init__(self, net: Any, terms: Sequence[Terms], gauges: Gauges, overreach: Terms | None, braced: bool) -> None:
        self.gauges, self.overreach, self.braced, graph = gauges, overreach, braced, net.graph
        self.layout = Layout(
            terms,
            gauges.terms,
            pinned=gauges.pinned,
            sources=gauges.sources,
            strain=gauges.strain.cpu(),
            length=gauges.frame.length,
            solver=net.solver,
            device=gauges.zero.device,
        )
        self.relaxer = Relaxer(self.layout)
        places = [values for values in (graph.positions, graph.box) if gauges.frame.length and values is not None]
        self._arrays = [*places, *(term.nodes for term in terms)]
        self._settings = net.sources, net.targets, net.pinned, graph.num_nodes, *(term.parameters for term in terms)

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        """All but the terms' functions and their parameters' values."""
        return *(values.numpy().tobytes() for values in self._arrays), self._settings, self.braced
