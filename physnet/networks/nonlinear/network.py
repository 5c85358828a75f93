"""The module: terminals, and the layout of the terms that a subclass gives."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from physnet._checks import first_offender, require_choice, require_finite, require_memory, require_physical
from physnet.errors import InputError
from physnet.graphs.graph import Graph, require_graph
from physnet.kernels.lanes import Floats
from physnet.networks.base import Network, Report
from physnet.networks.nonlinear.model import Model
from physnet.networks.nonlinear.rig import NonlinearRecipe
from physnet.networks.nonlinear.state import NonlinearState
from physnet.networks.readout import read_out
from physnet.networks.state import FreeState
from physnet.networks.terminals import (
    SCALAR_SOURCES,
    SCALAR_TARGETS,
    as_nodes,
    as_terminals,
    describe,
    ends,
    probes,
    require_distinct,
)
from physnet.networks.warm import WarmStarts
from physnet.solvers.linear import choose
from physnet.solvers.nonlinear.layout import Terms


class NonlinearNetwork(Network[Report]):
    """A network solved by Newton's method. Its terminals are strains if it is `elastic`, else values."""

    PHYSICAL = False  # Whether no parameter may be negative.
    _braced = False  # Whether a term joins the two nodes of each target, so that none can be floppy.

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        pinned: Any,
        *,
        elastic: bool,
        solver: str,
        warm_start: bool,
        dtype: torch.dtype,
    ) -> None:
        self.graph = require_graph(graph)
        self.sources = as_terminals(sources, "sources", graph, () if elastic else SCALAR_SOURCES)
        self.targets = as_terminals(targets, "targets", graph, () if elastic else SCALAR_TARGETS)
        self.pinned = as_nodes(pinned, "pinned", graph)
        require_distinct(sources=self.sources, targets=self.targets, pinned=self.pinned)
        # Only a direct solver can prove that a state is a minimum.
        require_choice(solver, "solver", choose.DIRECT)
        super().__init__(len(self.sources), len(self.targets), dtype)
        self.solver, self.warm_start, self._elastic = solver, warm_start, elastic
        terminals = (*self.sources, *probes(self.targets))
        for terminal in terminals:
            if elastic and isinstance(terminal, int):
                raise InputError(f"A strain needs a pair of nodes (i, j), but {describe(terminal)} is alone.")
            if set(ends(terminal)) <= set(self.pinned):
                raise InputError(f"Terminal {describe(terminal)} is pinned, so it cannot move. Unpin a node.")
        self._pairs = torch.tensor([(ends(terminal) * 2)[:2] for terminal in terminals], device="cpu")
        self._length = 1.0
        if elastic:
            lengths = torch.cat([distances(graph, graph.edges), distances(graph, self._pairs)])
            self._length = lengths.median().item()

    @abstractmethod
    def _make_terms(self, device: torch.device) -> list[Terms]:
        """The energies, whose unknowns are values, or else displacements from the graph's positions."""

    @abstractmethod
    def _describe(self, state: NonlinearState) -> Report: ...

    def _model(self) -> Model:
        key = self.solver, self.first_weight.device
        if self._cache.get("key") != key:
            require_choice(self.solver, "solver", choose.DIRECT)
            model = Model(self, self._make_terms(key[1]), self._length if self._elastic else 0.0, self._braced)
            self._cache.update(key=key, model=model)
        return self._cache["model"]

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return read_out(self._probed(inputs, warm), self.targets)

    def _probed(self, inputs: Tensor, warm: WarmStarts | None = None) -> NonlinearState:
        weights = {name: values.to(torch.float64, copy=True) for name, values in self.weight_values().items()}
        positive = self.PHYSICAL
        for name, values in weights.items():
            if self.PHYSICAL:
                positive &= require_physical(values, name)[0] > 0
            else:
                require_finite(values, name)
        warm, model = warm if self.warm_start else None, self._model()
        return NonlinearState(
            model, weights, inputs.double(), warm, self._describe, firm=not (model.braced and positive)
        )

    def rig_recipe(self) -> NonlinearRecipe | None:
        model = self._model()
        traces = model.relaxer.traces()
        return None if traces is None else NonlinearRecipe(model, traces, self.warm_start, self.PHYSICAL)

    def energy_hessian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self._model().layout.size
        require_memory(48 * size**2, f"A dense Hessian of {size:,} unknowns", "Use a smaller network.", x.device)
        return self._probed(x[None]).curvature()

    def admits(self, x: Floats, y: Floats) -> bool:
        return super().admits(x, y) and not (self._elastic and min(x.min(), y.min()) <= -1)

    def _checked(self, values: Any, name: str, width: int, terminal: str) -> Tensor:
        values = super()._checked(values, name, width, terminal)
        if self._elastic and values.numel() and values.min().item() <= -1:
            raise InputError(
                f"{first_offender(name, values, values <= -1)}, but a strain of -1 or less leaves no length."
            )
        return values

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.num_sources} sources, {self.num_targets} targets"


def distances(graph: Graph, pairs: Tensor) -> Tensor:
    """The distance across each pair, none of which may be zero."""
    lengths = graph.vectors(pairs).norm(dim=1)
    if len(lengths) and (short := lengths <= 1e-12 * lengths.max()).any():
        i, j = pairs[short][0].tolist()
        raise InputError(
            f"Nodes {i} and {j} are joined but coincide, so the pair has no direction. Move or merge them."
        )
    return lengths
