"""A circuit in the solver's language."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from physnet.networks.circuit.parts import Part
from physnet.networks.readout import Readout
from physnet.networks.terminals import Terminal, probes
from physnet.networks.wiring import Wiring
from physnet.solvers.nonlinear.autodiff import Batched, require_independent
from physnet.solvers.steady.equations import Equations
from physnet.solvers.steady.settle import Settler


class Model:
    def __init__(
        self, net: Any, parts: Sequence[Part], wiring: Wiring, supplies: Sequence[tuple[Terminal, float]]
    ) -> None:
        device, weights = net.first_weight.device, net.weight_values()
        self.terms = currents = [part.terms() for part in parts]
        for term in currents:
            if term.label:
                require_independent(term, 1, 1.0, [weights[name].double() for name in term.parameters], device)
        passive = all(part.kind for part in parts)
        sparse = net.solver != "dense" and device.type == "cpu"
        self.equations = Equations(currents, wiring.pressures, wiring.feeds, wiring.tail, passive, sparse, device)
        self.settler = Settler(self.equations)
        self.readout = Readout(net.targets)
        self.targets = probes(net.targets)
        self.meters = [Batched(term.content or term.function, term.nodes.to(device), 1) for term in currents]
        self.supplies = torch.tensor([value for _, value in supplies], dtype=torch.float64, device="cpu").to(device)
        self.physical = {name for part in parts for name in part.names if name in part.element.PHYSICAL}
        self.names = net.graph.names
        self._settings = net.sources, net.targets, net.ground, tuple(supplies), *(part.names for part in parts)

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        """All but the elements' functions and their parameters' values."""
        return "circuit", self.equations.pairs.tobytes(), self.equations.voltages.shape, self._settings

    def owner(self, name: str) -> int:
        return next(i for i, term in enumerate(self.terms) if name in term.parameters)
