"""A circuit in the solver's language."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from physnet.networks.circuit.parts import Part
from physnet.networks.functions import vet
from physnet.networks.readout import Readout
from physnet.networks.terminals import Terminal, probes
from physnet.networks.wiring import Wiring
from physnet.solvers.nonlinear.kinks import batched_for
from physnet.solvers.nonlinear.layout import Terms
from physnet.solvers.steady.equations import Equations
from physnet.solvers.steady.settle import Settler


class Model:
    def __init__(
        self, net: Any, parts: Sequence[Part], wiring: Wiring, supplies: Sequence[tuple[Terminal, float]]
    ) -> None:
        device, weights = net.first_weight.device, net.weight_values()
        self.terms = currents = [part.terms() for part in parts]
        for part, term in zip(parts, currents):
            if term.label:
                vet(part.element.current, term, 1, 1.0, [weights[name].double() for name in term.parameters], device)
        passive = all(part.kind for part in parts)
        sparse = net.solver != "dense" and device.type == "cpu"
        self.equations = Equations(currents, wiring.pressures, wiring.feeds, wiring.tail, passive, sparse, device)
        self.settler = Settler(self.equations)
        self.readout = Readout(net.targets)
        self.targets = probes(net.targets)
        self.meters = [batched_for(term, term.content or term.function, device) for term in currents]
        self.unread = {name for term in currents if term.label for name in _unread(term, weights)}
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


@torch.inference_mode(False)
@torch.enable_grad()
def _unread(term: Terms, weights: Mapping[str, Tensor]) -> list[str]:
    """The parameters that an element's content ignores, so that a rule would read zero for them."""
    assert term.content is not None
    own = [weights[name].detach().double().clone().requires_grad_() for name in term.parameters]
    if not own:
        return []
    content = term.content(own[0].new_tensor([[1e-2], [0.0]]).repeat(len(term.nodes), 1, 1), *own)
    if not content.requires_grad:
        return list(term.parameters)
    slopes = torch.autograd.grad(content.sum(), own, allow_unused=True)
    return [name for name, slope in zip(term.parameters, slopes) if slope is None]
