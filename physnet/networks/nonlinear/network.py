"""`NonlinearNetwork`: the terminals and the solver for the energies that a subclass gives."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from physnet._checks import Values, first_offender
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.graphs.names import quoted_label
from physnet.kernels.lanes import Floats
from physnet.loop.protocol import CompiledSpec
from physnet.networks.base import Report
from physnet.networks.cache import Slot
from physnet.networks.iterative.compiled import TermsSpec
from physnet.networks.linearised import Linearised, require_room
from physnet.networks.nonlinear.compiled import CompiledNonlinearState
from physnet.networks.nonlinear.model import EnergyModel
from physnet.networks.nonlinear.state import NonlinearState
from physnet.networks.nonlinear.support import require_balanced, require_elastic, unresisted
from physnet.networks.on_graph import GraphNetwork
from physnet.networks.terminal_functions import Frame, Motion, TerminalFunctions
from physnet.networks.terminals import (
    GivenTerminals,
    as_nodes,
    as_pairs,
    describe,
    ends,
    ports,
    require_distinct,
)
from physnet.networks.warm import WarmStarts
from physnet.solvers.batch.terms import Terms
from physnet.terminals import BoxStrain

_HALF_BOX = 0.5 + 1e-9  # The most that a pair may span, with room for rounding.
_COINCIDENT = 1e-12  # Of the longest distance.

_MOTION = Slot[Motion]()
_MODEL = Slot[EnergyModel]()
_UNRESISTED = Slot[Tensor]()


class NonlinearNetwork(GraphNetwork[Report]):
    """A network whose energy is minimised by Newton's method.

    Its solver must be a direct one, since only a factor can prove that a state is a minimum.
    """

    PHYSICAL = False  # Whether no parameter may be negative.
    TAKES_BATCHES = True
    _braced = False  # Whether a term joins each target's two nodes, so that none can be floppy.

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        pinned: GivenTerminals,
        *,
        elastic: bool,
        solver: str,
        warm_start: bool,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(graph, sources, targets, solver=solver, dtype=dtype, elastic=elastic)
        self.pinned = as_nodes(pinned, "pinned", graph)
        require_distinct(
            graph.names, sources=self.sources, targets=self.targets, pinned=self.pinned
        )
        self.warm_start = warm_start
        self._elastic = elastic
        terminals = (*self.sources, *ports(self.targets))
        for terminal in terminals:
            if ends(terminal) and set(ends(terminal)) <= set(self.pinned):
                raise InputError(
                    f"Terminal {describe(terminal, graph.names)} is pinned, so it cannot move. "
                    "Unpin a node."
                )
        self._length = 1.0  # A typical distance.
        if elastic:
            require_elastic(graph, terminals)
            pairs = as_pairs([t for t in terminals if isinstance(t, tuple)], "pairs", graph)
            lengths = torch.cat([distances(graph, graph.edges), distances(graph, pairs)])
            self._length = lengths.median().item()

    @abstractmethod
    def _make_terms(self, device: torch.device) -> list[Terms]:
        """The energies, as functions of the unknowns of `_frame`."""

    @abstractmethod
    def _describe(self, state: NonlinearState) -> Report:
        """What `solve` reports."""

    def _links(self) -> Tensor:
        """The pairs of nodes that terms join."""
        return self.graph.edges

    def _anchors(self) -> Sequence[int]:
        """The nodes that keep their piece of the network from sliding."""
        return self.pinned

    @property
    def _frame(self) -> Frame:
        boxed = any(isinstance(terminal, BoxStrain) for terminal in (*self.sources, *self.targets))
        return Frame(self.graph.num_nodes, self._length if self._elastic else 0.0, boxed)

    def motion(self) -> Motion:
        return self._cache.get(_MOTION, self.first_weight.device, self._make_motion)

    @torch.inference_mode(False)  # Autograd cannot use what is made in inference mode.
    def _make_motion(self) -> Motion:
        device = self.first_weight.device
        terminals = TerminalFunctions(
            self.graph, self.sources, self.targets, self.pinned, self._frame, device
        )
        return Motion(self._make_terms(device), terminals)

    def _model(self) -> EnergyModel:
        return self._cache.get(_MODEL, self._solver_key(), self._make_model)

    def _make_model(self) -> EnergyModel:
        self._require_known_solver()
        terms, terminals, _ = self.motion()
        return EnergyModel(
            self.graph,
            terms,
            terminals,
            overreach=self._overreach_terms(terminals.frame),
            braced=self._braced,
            physical=frozenset(self._names if self.PHYSICAL else ()),
            linear_solver=self.solver,
            roles=(self.sources, self.targets, self.pinned),
        )

    def _overreach_terms(self, frame: Frame) -> Terms | None:
        if not frame.boxed or self.graph.box is None:
            return None
        device = self.first_weight.device
        links = self._links()
        spans = self.graph.vectors(links).to(device)
        function = functools.partial(_overreach, frame, spans, self.graph.box.to(device))
        return Terms(function, frame.grouped(links))

    def _unresisted(self) -> Tensor:
        """Rows of weights on the sources. Inputs are balanced if each weighted sum is zero."""

        def make() -> Tensor:
            links = self._links()
            return unresisted(self.graph, links, self.sources, self.targets, self._anchors())

        return self._cache.get(_UNRESISTED, None, make)

    def _placed(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each node's displacement, and the box's strain if it has one."""
        positions = self.graph.positions
        assert positions is not None
        u = u.unflatten(1, (-1, positions.shape[1]))
        frame = self._frame
        if not frame.boxed:
            return u, None
        strain = frame.strain(u)
        return u[:, :-1] + positions.to(u) * strain[:, None], strain

    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> NonlinearState:
        weights, positive = self._checked_weights(self._names if self.PHYSICAL else ())
        model = self._model()
        cannot_be_floppy = model.braced and self.PHYSICAL and positive
        return NonlinearState(
            model,
            weights,
            inputs.double(),
            warm if self.warm_start else None,
            self._describe,
            firm=not cannot_be_floppy,
        )

    def rig_recipe(self) -> CompiledSpec | None:
        model = self._model()
        traces = model.solver.traces()
        if traces is None:
            return None
        return TermsSpec(model, traces, self.warm_start, CompiledNonlinearState)

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        size = self._model().layout.size
        weights = self.named_weights()
        require_room(len(inputs), size, sum(weights[name].size for name in names), inputs.device)
        found = self._port_state(inputs).linearised(names)
        if not self._frame.boxed:
            return found
        displacements, _ = self._placed(torch.eye(size, device="cpu").to(found.hessian))
        return found._replace(to_nodes=displacements.flatten(1).T)

    def admits(self, x: Floats, y: Floats) -> bool:
        finite = super().admits(x, y)
        if not (finite and self._elastic):
            return finite
        try:
            if min(x.min(), y.min()) <= -1 or len(self._unresisted()):
                self.checked_examples(torch.from_numpy(x), torch.from_numpy(y))
        except InputError:
            return False
        return True

    def _checked(self, values: Values, name: str, width: int, terminal: str) -> Tensor:
        values = super()._checked(values, name, width, terminal)
        if not self._elastic:
            return values
        if values.numel() and values.min().item() <= -1:
            terminals = self.sources if terminal == "source" else self.targets
            is_strain = [isinstance(each, tuple | BoxStrain) for each in terminals]
            crushed = (values <= -1) & values.new_tensor(is_strain).bool()
            if crushed.any():
                raise InputError(
                    f"{first_offender(name, values, crushed)}, "
                    "but a strain of -1 or less leaves no length."
                )
        if terminal == "source":
            require_balanced(self._unresisted(), values, self.sources, self.graph.names)
        return values

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_pairs", None)  # Version 0.1 kept its terminals twice.
        super().__setstate__(state)


def _overreach(frame: Frame, spans: Tensor, box: Tensor, local: Tensor) -> Tensor:
    """How far each pair reaches beyond half of the deformed box, along its worst axis."""
    reach = (spans + frame.stretch(spans, local)).abs()
    return (reach - box * (1 + frame.strain(local)) * _HALF_BOX).amax(-1)


def distances(graph: Graph, pairs: Tensor) -> Tensor:
    """The distance across each pair, none of which may be zero."""
    lengths = graph.vectors(pairs).norm(dim=1)
    if not len(lengths):
        return lengths
    coincide = lengths <= _COINCIDENT * lengths.max()
    if coincide.any():
        i, j = (quoted_label(node, graph.names) for node in pairs[coincide][0].tolist())
        raise InputError(
            f"Nodes {i} and {j} are joined but coincide, so the pair has no direction. "
            "Move or merge them."
        )
    return lengths
