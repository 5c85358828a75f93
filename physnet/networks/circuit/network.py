"""`CircuitNetwork`: Kirchhoff's current law, for elements whose currents need have no energy."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.types import Device

from physnet._checks import as_number
from physnet.elements import Amplifier
from physnet.elements.base import BUILT_IN, Element
from physnet.errors import InputError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.networks import spice
from physnet.networks.base import Arguments, UserFunction
from physnet.networks.cache import Slot
from physnet.networks.circuit.compiled import CompiledCircuitState
from physnet.networks.circuit.controlled import (
    ControlledCurrent,
    ControlledVoltage,
    Controls,
    controlled_cards,
    split_controls,
)
from physnet.networks.circuit.metered import MeteredState, Meters
from physnet.networks.circuit.model import CircuitModel
from physnet.networks.circuit.nodal import Nodal
from physnet.networks.circuit.parts import Part, place
from physnet.networks.circuit.state import CircuitEquilibrium, CircuitState
from physnet.networks.iterative.compiled import TermsSpec
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
from physnet.networks.maximum_principle import beyond_sources
from physnet.networks.named_cards import NamedCards
from physnet.networks.on_graph import GraphNetwork
from physnet.networks.terminal_functions import Frame, Motion, TerminalFunctions
from physnet.networks.terminals import (
    SCALAR_SOURCES,
    GivenTerminals,
    Terminal,
    as_nodes,
    as_terminals,
    held_rows,
    recorded,
    require_distinct,
)
from physnet.networks.warm import WarmStarts
from physnet.networks.weights import default_bounds
from physnet.terminals import Current, Differential

_MODEL = Slot[CircuitModel]()
_METERS = Slot[Meters]()


class CircuitNetwork(NamedCards, GraphNetwork[CircuitEquilibrium], kind="circuit"):
    """Voltages at which the elements' currents balance at every node.

    Calling it on the sources' values, `(..., sources)`, returns the targets', `(..., targets)`.
    Each of the elements' parameters becomes an attribute, with a value for each of its edges.
    Several built-in elements of one kind share their attributes, in order.

    Args:
        sources, targets, ground: As for `FlowNetwork`. A target may also be a `terminals.Current`:
            what leaves the circuit at that node, through the source that holds it, or else through
            an ammeter to the ground.
        elements: One of `physnet.elements`, or several.
        learn: The parameters that learn. By default they are gates, conductances, and all those
            of a user's `Element`.
        supplies: Sources that never change, each with its value.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.
        warm_start: Let `optimizer.backward` and `train` start each sample from its last steady
            state.

    Raises:
        InputError: If terminals contradict each other, two kinds of element share a parameter's
            name, or an element that feels absolute voltages has no ground.

    Example:
        A diode to the ground clips what a resistor of 1 kΩ passes.

        >>> from physnet.elements import Diode, Resistor
        >>> parts = [Resistor([(0, 1)], conductance=1e-3), Diode([(1, 2)])]
        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> net = physnet.CircuitNetwork(chain, [0], [1], parts, ground=[2], solver="dense")
        >>> [round(volts, 2) for volts in net([[0.3], [5.0]]).flatten().tolist()]
        [0.3, 0.69]
    """

    SAVED = ("graph", "sources", "targets", "ground", "solver", "warm_start")
    TAKES_BATCHES = True
    TARGET_KINDS = (Differential, Current)

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        elements: Element | Sequence[Element | Amplifier],
        *,
        ground: GivenTerminals = (),
        learn: str | Sequence[str] | None = None,
        supplies: Mapping[Any, float] | None = None,
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__(graph, sources, targets, solver=solver, dtype=dtype)
        self.warm_start = warm_start
        self.ground = as_nodes(ground, "ground", graph)
        supplies = supplies or {}
        supplied = as_terminals(supplies, "supplies", graph, SCALAR_SOURCES)
        voltages = [as_number(value, "A supply's value", -math.inf) for value in supplies.values()]
        self._supplies = list(zip(supplied, voltages))
        require_distinct(
            graph.names,
            sources=self.sources,
            supplies=tuple(self.supplies),
            targets=self.targets,
            ground=self.ground,
        )

        self._parts: list[Part] = []
        with_laws, self._controls = split_controls(elements, graph)
        for part, parameters in place(with_laws, graph, dtype, device):
            self._parts.append(part)
            for name, values in parameters.items():
                self.require_unused(name)
                bounds = None if name in part.element.PHYSICAL else default_bounds(values)
                self.add_weight(name, values, bounds)
        if not self._names:
            raise InputError(
                "No element has a parameter; give one as Element(current, name=value)."
            )
        if learn is None:
            learn = [name for part in self._parts for name in part.learned]
        self.learn_only(learn)
        self.DROP_KINDS = tuple(name for part in self._parts for name in part.drop_parameters)
        self._nodal()  # It checks the terminals.

    @property
    def supplies(self) -> dict[Terminal, float]:
        return dict(self._supplies)

    def _all_sources(self) -> list[Terminal]:
        return [*self.sources, *self.supplies]

    def _nodal(self) -> Nodal:
        return Nodal(
            self.graph,
            self._parts,
            self._controls,
            self._all_sources(),
            self.num_sources,
            self.targets,
            self.ground,
        )

    def _model(self) -> CircuitModel:
        return self._cache.get(_MODEL, self._solver_key(), self._make_model)

    def _make_model(self) -> CircuitModel:
        self._require_known_solver()
        return CircuitModel(
            self._parts,
            self._nodal(),
            self.weight_values(),
            inputs=self.num_sources,
            targets=self.targets,
            supplies=list(self.supplies.values()),
            node_names=self.graph.names,
            linear_solver=self.solver,
            roles=(self.sources, self.targets, self.ground, tuple(self._supplies), self._controls),
        )

    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> CircuitState:
        model = self._model()
        weights, _ = self._checked_weights(model.physical)
        warm = warm if self.warm_start else None
        if not self._is_metered():
            return CircuitState(model, weights, inputs.double(), warm)
        meters = self._cache.get(_METERS, self._solver_key(), lambda: Meters(model))
        return MeteredState(model, meters, weights, inputs.double(), warm)

    def _is_metered(self) -> bool:
        nodal = self._model().nodal
        return bool(nodal.ammeters or nodal.voltmeters)

    def rig_recipe(self) -> TermsSpec | None:
        model = self._model()
        if any(self.named_weights()[name].values.requires_grad for name in model.unread):
            return None  # The plain path refuses a rule that would read one.
        if self._is_metered():
            return None
        traces = model.solver.traces()
        if traces is None:
            return None
        return TermsSpec(model, traces, self.warm_start, CompiledCircuitState)

    def saved_arguments(self) -> Arguments:
        if not all(part.can_be_saved for part in self._parts):
            raise UnsupportedError(
                "A file cannot hold a subclass of Element with a law or a reading of its own. "
                "Use torch.save(net.state_dict(), path)."
            )
        elements = [
            (part.kind, part.nodes, part.names, dict(part.element.constants))
            for part in self._parts
        ]
        supplies = [(recorded(terminal), value) for terminal, value in self._supplies]
        own = {"elements": elements, "supplies": supplies, "controls": self._controls}
        return super().saved_arguments() | own

    def user_functions(self) -> list[UserFunction]:
        return [part.element.current for part in self._parts if part.kind is None]

    def saved_functions(self) -> list[str]:
        return [part.element.describe() for part in self._parts if part.kind is None]

    @classmethod
    def from_saved(cls, arguments: Arguments, functions: Sequence[UserFunction]) -> Self:
        currents = iter(functions)
        elements: list[object] = []
        for kind, nodes, names, constants in arguments["elements"]:
            start = dict.fromkeys(names, 1.0)
            build: Callable[..., Element] = (
                BUILT_IN[kind] if kind else partial(Element, next(currents))
            )
            element = build(nodes, **start)
            element.constants = constants
            elements.append(element)
        arguments = dict(arguments)
        voltages, copies = arguments.pop("controls")
        elements += [ControlledVoltage(*each) for each in voltages]
        elements += [ControlledCurrent(*each) for each in copies]
        supplies = {}
        for record, value in arguments["supplies"]:
            (terminal,) = as_terminals([record], "supplies", arguments["graph"], SCALAR_SOURCES)
            supplies[terminal] = value
        return cls(**{**arguments, "elements": elements, "supplies": supplies})

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The rows are the edges of each kind of element in turn."""
        weights = self.weight_values()
        pairs = torch.cat([part.pairs for part in self._parts])
        columns = {}
        before = 0
        for part in self._parts:
            after = len(pairs) - before - len(part.pairs)
            for name in part.names:
                columns[name] = pad(weights[name], (before, after), value=math.nan)
            before += len(part.pairs)
        return pairs, columns

    def element_kinds(self) -> list[str]:
        return [part.element.describe() for part in self._parts for _ in range(len(part.pairs))]

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        weights = self.weight_values()
        cards = spice.name_cards(self.graph)
        for part in self._parts:
            own = {name: weights[name] for name in part.names}
            cards += part.element.spice_cards(part.nodes.tolist(), own)
        nodal = self._model().nodal
        values = [*x.tolist(), *self._model().supplies.tolist()]
        cards += spice.source_cards(
            nodal.sources, values, (*nodal.ground, *nodal.wiring.references)
        )
        source_cards = {terminal: f"V{s}" for s, terminal in enumerate(nodal.sources)}
        cards += controlled_cards(self._controls, source_cards)
        return [*cards, spice.OPTIONS], spice.readings(self.targets, nodal.sources)

    @property
    def has_one_way_parts(self) -> bool:
        return any(part.sensed is not None for part in self._parts) or any(self._controls)

    def _require_two_terminals(self, what: str) -> None:
        if self.has_one_way_parts or self._is_metered():
            raise UnsupportedError(
                f"{what} needs a circuit of two-terminal elements, with voltages as targets. This "
                "one has controlled sources, a gate or a bulk on a node, or a current as a target."
            )

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        """With transistors, the Jacobian that stands for the Hessian is not symmetric."""
        self._require_two_terminals("This analysis")
        size = self.graph.num_nodes
        state = self._port_state(inputs)
        model = self._model()
        pairs = torch.from_numpy(model.equations.pairs)
        require_room(len(inputs), size, len(names) * len(pairs), inputs.device)
        held = [*self._all_sources(), *self.ground]
        if names:  # A fit needs the nodes that `solve` puts at zero. A spectrum does not.
            held += model.nodal.wiring.references

        forces = {}
        for name in names:
            index, _ = model.locate(name)
            forces[name] = outflows(model.terms[index].nodes, state.current_slope(name), size)
        _, slopes = state.matrices.flow(state.voltages, state.weights)
        by_first, by_second = slopes.chunk(2, 1)
        jacobian = conductance_matrix(pairs, by_first, by_second, size)
        return Linearised(jacobian, held_rows(held, size).to(inputs.device)[None], forces)

    def out_of_range(self, x: Tensor, y: Tensor) -> Tensor:
        is_bounded = all(part.element.obeys_maximum_principle() for part in self._parts)
        if not is_bounded or any(self._controls) or self._is_metered():
            return super().out_of_range(x, y)
        supplied = x.new_tensor(list(self.supplies.values())).expand(*x.shape[:-1], -1)
        held = torch.cat([x, supplied], -1)
        return beyond_sources(self._all_sources(), self.targets, bool(self.ground), held, y)

    def motion(self) -> Motion:
        self._require_two_terminals("A simulation")
        frame = Frame(self.graph.num_nodes)
        device = self.first_weight.device
        terminals = TerminalFunctions(
            self.graph, self._all_sources(), self.targets, self.ground, frame, device
        )
        return Motion(self._model().terms, terminals, [value for _, value in self._supplies])

    def _contents(self) -> str:
        parts = [f"{len(part.pairs)} of {part.element.describe()}" for part in self._parts]
        return ", ".join([str(self.graph), *parts])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_controls": Controls(), **state})
