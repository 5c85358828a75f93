"""The module: terminals, and the layout of the terms that a subclass gives."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import first_offender, require_choice, require_finite, require_physical
from physnet.errors import InputError
from physnet.graphs.graph import Graph, require_graph
from physnet.kernels.lanes import Floats
from physnet.loop.protocol import CompiledSpec
from physnet.networks.base import Network, Report
from physnet.networks.gauges import Frame, Gauges, Motion
from physnet.networks.iterative.compiled import TermsSpec
from physnet.networks.linearised import Linearised, require_room
from physnet.networks.nonlinear.compiled import CompiledNonlinearState
from physnet.networks.nonlinear.model import EnergyModel
from physnet.networks.nonlinear.state import NonlinearState
from physnet.networks.nonlinear.support import require_balanced, require_elastic, unresisted
from physnet.networks.readout import read_out
from physnet.networks.state import FreeState
from physnet.networks.terminals import (
    ELASTIC_SOURCES,
    ELASTIC_TARGETS,
    SCALAR_SOURCES,
    SCALAR_TARGETS,
    as_nodes,
    as_pairs,
    as_terminals,
    describe,
    ends,
    ports,
    require_distinct,
)
from physnet.networks.warm import WarmStarts
from physnet.solvers.batch.terms import Terms
from physnet.solvers.linear import choose
from physnet.terminals import BoxStrain


class NonlinearNetwork(Network[Report]):
    """A network solved by Newton's method. If it is `elastic`, its nodes have positions, and otherwise values."""

    PHYSICAL = False  # Whether no parameter may be negative.
    TAKES_BATCHES = True
    _braced = (
        False  # Whether a term joins the two nodes of each target, so that none can be floppy.
    )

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
        self.sources = as_terminals(
            sources, "sources", graph, ELASTIC_SOURCES if elastic else SCALAR_SOURCES
        )
        self.targets = as_terminals(
            targets, "targets", graph, ELASTIC_TARGETS if elastic else SCALAR_TARGETS
        )
        self.pinned = as_nodes(pinned, "pinned", graph)
        require_distinct(sources=self.sources, targets=self.targets, pinned=self.pinned)
        # Only a direct solver can prove that a state is a minimum.
        require_choice(solver, "solver", choose.DIRECT)
        super().__init__(len(self.sources), len(self.targets), dtype)
        self.solver, self.warm_start, self._elastic = solver, warm_start, elastic
        terminals = (*self.sources, *ports(self.targets))
        for terminal in terminals:
            if ends(terminal) and set(ends(terminal)) <= set(self.pinned):
                raise InputError(
                    f"Terminal {describe(terminal)} is pinned, so it cannot move. Unpin a node."
                )
        self._length = 1.0
        if elastic:
            require_elastic(graph, terminals)
            pairs = [terminal for terminal in terminals if isinstance(terminal, tuple)]
            spans = distances(graph, graph.edges), distances(graph, as_pairs(pairs, "pairs", graph))
            self._length = torch.cat(spans).median().item()

    @abstractmethod
    def _make_terms(self, device: torch.device) -> list[Terms]:
        """The energies, of the unknowns of `_frame`."""

    @abstractmethod
    def _describe(self, state: NonlinearState) -> Report: ...

    def _links(self) -> Tensor:
        """The pairs of nodes that terms join."""
        return self.graph.edges

    @property
    def _frame(self) -> Frame:
        boxed = any(isinstance(terminal, BoxStrain) for terminal in (*self.sources, *self.targets))
        return Frame(self.graph.num_nodes, self._length * self._elastic, boxed)

    def motion(self) -> Motion:
        device = self.first_weight.device
        if self._cache.get("device") != device:
            with torch.inference_mode(False):  # Autograd cannot use what is made in it.
                gauges = Gauges(
                    self.graph, self.sources, self.targets, self.pinned, self._frame, device
                )
                self._cache.update(device=device, motion=Motion(self._make_terms(device), gauges))
        return self._cache["motion"]

    def _model(self) -> EnergyModel:
        key = self.solver, self.first_weight.device
        if self._cache.get("key") != key:
            require_choice(self.solver, "solver", choose.DIRECT)
            (terms, gauges, _), overreach = self.motion(), None
            if gauges.frame.boxed and self.graph.box is not None:
                spans, box = self.graph.vectors(self._links()).to(key[1]), self.graph.box.to(key[1])
                overreach = Terms(
                    functools.partial(_overreach, gauges.frame, spans, box),
                    gauges.frame.grouped(self._links()),
                )
            model = EnergyModel(
                self.graph,
                terms,
                gauges,
                overreach=overreach,
                braced=self._braced,
                physical=frozenset(self._names if self.PHYSICAL else ()),
                linear_solver=self.solver,
                roles=(self.sources, self.targets, self.pinned),
            )
            self._cache.update(key=key, model=model)
        return self._cache["model"]

    def _unresisted(self) -> Tensor:
        """Rows of weights on the sources. Nothing would balance inputs whose sum by one of those is not zero."""
        if "unresisted" not in self._cache:
            self._cache["unresisted"] = unresisted(
                self.graph, self._links(), self.sources, self.targets, self._anchors()
            )
        return self._cache["unresisted"]

    def _anchors(self) -> Sequence[int]:
        return self.pinned

    def _placed(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each node's displacement, and the box's strain if it has one."""
        assert self.graph.positions is not None
        u, frame = u.unflatten(1, (-1, self.graph.positions.shape[1])), self._frame
        if not frame.boxed:
            return u, None
        return u[:, :-1] + self.graph.positions.to(u) * frame.strain(u)[:, None], frame.strain(u)

    def _weights(self) -> tuple[dict[str, Tensor], bool]:
        """The parameters, checked, and whether all are known to be positive."""
        weights = {
            name: values.to(torch.float64, copy=True)
            for name, values in self.weight_values().items()
        }
        positive = self.PHYSICAL
        for name, values in weights.items():
            if self.PHYSICAL:
                positive &= require_physical(values, name)[0] > 0
            else:
                require_finite(values, name)
        return weights, positive

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return read_out(self._port_state(inputs, warm), self.targets)

    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> NonlinearState:
        weights, positive = self._weights()
        warm, model = warm if self.warm_start else None, self._model()
        return NonlinearState(
            model,
            weights,
            inputs.double(),
            warm,
            self._describe,
            firm=not (model.braced and positive),
        )

    def rig_recipe(self) -> CompiledSpec | None:
        model = self._model()
        traces = model.solver.traces()
        return (
            None
            if traces is None
            else TermsSpec(model, traces, self.warm_start, CompiledNonlinearState)
        )

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        size, weights = self._model().layout.size, self.named_weights()
        require_room(len(inputs), size, sum(weights[name].size for name in names), inputs.device)
        found = self._port_state(inputs).linearised(names)
        if not self._frame.boxed:
            return found
        return found._replace(
            to_nodes=self._placed(torch.eye(size, device="cpu").to(found.hessian))[0].flatten(1).T
        )

    def admits(self, x: Floats, y: Floats) -> bool:
        if not (self._elastic and super().admits(x, y)):
            return super().admits(x, y)
        try:
            if min(x.min(), y.min()) <= -1 or len(self._unresisted()):
                self.checked_examples(torch.from_numpy(x), torch.from_numpy(y))
        except InputError:
            return False
        return True

    def _checked(self, values: Any, name: str, width: int, terminal: str) -> Tensor:
        values = super()._checked(values, name, width, terminal)
        if self._elastic and values.numel() and values.min().item() <= -1:
            strains = [
                isinstance(t, tuple | BoxStrain)
                for t in (self.sources if terminal == "source" else self.targets)
            ]
            if (crushed := (values <= -1) & values.new_tensor(strains).bool()).any():
                raise InputError(
                    f"{first_offender(name, values, crushed)}, but a strain of -1 or less leaves no length."
                )
        if self._elastic and terminal == "source" and len(rows := self._unresisted()):
            require_balanced(rows, values, self.sources)
        return values

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_pairs", None)  # Version 0.1 kept its terminals twice.
        super().__setstate__(state)

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.num_sources} sources, {self.num_targets} targets"


def _overreach(frame: Frame, spans: Tensor, box: Tensor, local: Tensor) -> Tensor:
    return (
        (spans + frame.stretch(spans, local)).abs() - box * (1 + frame.strain(local)) * (0.5 + 1e-9)
    ).amax(-1)


def distances(graph: Graph, pairs: Tensor) -> Tensor:
    """The distance across each pair, none of which may be zero."""
    lengths = graph.vectors(pairs).norm(dim=1)
    if len(lengths) and (short := lengths <= 1e-12 * lengths.max()).any():
        i, j = pairs[short][0].tolist()
        raise InputError(
            f"Nodes {i} and {j} are joined but coincide, so the pair has no direction. Move or merge them."
        )
    return lengths
