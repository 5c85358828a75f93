"""The module."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from physnet._checks import as_number, require_choice, require_finite, require_physical
from physnet.elements import Element
from physnet.errors import InputError, UnsupportedError
from physnet.graphs.graph import Graph, require_graph
from physnet.networks import spice
from physnet.networks.base import Network
from physnet.networks.circuit.cards import element_cards
from physnet.networks.circuit.compiled import CompiledCircuitState
from physnet.networks.circuit.model import CircuitModel
from physnet.networks.circuit.parts import BUILT_IN, place
from physnet.networks.circuit.state import CircuitEquilibrium, CircuitState
from physnet.networks.gauges import Frame, Gauges, Motion
from physnet.networks.iterative.compiled import TermsSpec
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
from physnet.networks.readout import read_out
from physnet.networks.state import FreeState
from physnet.networks.terminals import (
    SCALAR_SOURCES,
    SCALAR_TARGETS,
    as_nodes,
    as_terminals,
    ends,
    held_rows,
    recorded,
    require_distinct,
)
from physnet.networks.warm import WarmStarts
from physnet.networks.wiring import Wiring
from physnet.solvers.linear import choose


class CircuitNetwork(Network[CircuitEquilibrium], kind="circuit"):
    """Voltages at which the elements' currents balance at every node.

    Each of the elements' parameters becomes an attribute, with a value for each of its edges. Several built-in
    elements of one kind share their attributes, in order.

    Args:
        sources, targets, ground: As for `FlowNetwork`.
        elements: One of `physnet.elements`, or several.
        learn: The parameters that learn. By default: gates, conductances, and all of a user's `Element`.
        supplies: Sources that never change, each with its value.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.
        warm_start: Let `optimizer.backward` and `train` start each sample from its last steady state.
    """

    SAVED = ("graph", "sources", "targets", "ground", "solver", "warm_start")
    TAKES_BATCHES = True

    def __init__(
        self,
        graph: Graph,
        sources: Any,
        targets: Any,
        elements: Element | Sequence[Element],
        *,
        ground: Any = (),
        learn: str | Sequence[str] | None = None,
        supplies: Mapping[Any, float] | None = None,
        solver: str = "auto",
        warm_start: bool = True,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
    ) -> None:
        self.graph, self.ground = require_graph(graph), as_nodes(ground, "ground", graph)
        self.sources = as_terminals(sources, "sources", graph, SCALAR_SOURCES)
        self.targets = as_terminals(targets, "targets", graph, SCALAR_TARGETS)
        supplied = as_terminals(supplies := supplies or {}, "supplies", graph, SCALAR_SOURCES)
        self._supplies = [
            (t, as_number(v, "A supply's value", -math.inf))
            for t, v in zip(supplied, supplies.values())
        ]
        require_distinct(
            sources=self.sources,
            supplies=tuple(self.supplies),
            targets=self.targets,
            ground=self.ground,
        )
        require_choice(solver, "solver", choose.DIRECT)
        super().__init__(len(self.sources), len(self.targets), dtype)
        self.solver, self.warm_start, self._parts, usual = solver, warm_start, [], list[str]()
        for part, parameters in place(elements, graph, dtype, device):
            self._parts.append(part)
            usual += part.names if part.element.LEARNS is None else part.element.LEARNS
            for name, values in parameters.items():
                self.require_unused(name)
                physical = name in part.element.PHYSICAL
                self.add_weight(
                    name, values, None if physical or (values > 0).all() else (-math.inf, math.inf)
                )
        if not self._names:
            raise InputError(
                "No element has a parameter; give one as Element(current, name=value)."
            )
        self.learn_only(usual if learn is None else learn)
        self.DROP_KINDS = tuple(
            part.names[0] for part in self._parts if part.kind in ("resistor", "transistor")
        )
        self._wiring()

    @property
    def supplies(self) -> dict[Any, float]:
        return dict(self._supplies)

    def _wiring(self) -> Wiring:
        pairs = torch.cat([part.pairs for part in self._parts]).numpy()
        sources = [*self.sources, *self.supplies]
        wiring = Wiring(self.graph.num_nodes, pairs, sources, self.targets, self.ground)
        if any(part.kind not in ("resistor", "diode") for part in self._parts):
            driven = {wiring.island[node] for source in sources for node in ends(source)}
            for node in (node for node in wiring.references if wiring.island[node] in driven):
                raise InputError(
                    f"Nothing fixes the voltage at node {node}, and a transistor or an Element may feel it. "
                    "Add ground=[node]."
                )
        return wiring

    def _model(self) -> CircuitModel:
        key = self.solver, self.first_weight.device
        if self._cache.get("key") != key:
            require_choice(self.solver, "solver", choose.DIRECT)
            if self.solver == "sparse" and key[1].type != "cpu":
                raise UnsupportedError(
                    f"solver='sparse' runs on the CPU only; on {key[1]}, use solver='auto'."
                )
            model = CircuitModel(
                self._parts,
                self._wiring(),
                self.weight_values(),
                targets=self.targets,
                supplies=list(self.supplies.values()),
                node_names=self.graph.names,
                linear_solver=self.solver,
                roles=(self.sources, self.targets, self.ground, tuple(self._supplies)),
            )
            self._cache.update(key=key, model=model)
        return self._cache["model"]

    def _port_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> CircuitState:
        model = self._model()
        weights = {name: v.to(torch.float64, copy=True) for name, v in self.weight_values().items()}
        for name, values in weights.items():
            (require_physical if name in model.physical else require_finite)(values, name)
        return CircuitState(model, weights, inputs.double(), warm if self.warm_start else None)

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        return read_out(self._port_state(inputs, warm), self.targets)

    def rig_recipe(self) -> TermsSpec | None:
        model = self._model()
        weights = self.named_weights()
        if any(weights[name].values.requires_grad for name in model.unread):
            return None  # The plain path refuses a rule that would read one.
        traces = model.solver.traces()
        return (
            None
            if traces is None
            else TermsSpec(model, traces, self.warm_start, CompiledCircuitState)
        )

    def saved_arguments(self) -> dict[str, Any]:
        elements = [(part.kind, part.pairs, part.names) for part in self._parts]
        if any(part.kind is None and type(part.element) is not Element for part in self._parts):
            raise UnsupportedError(
                "A file cannot hold a subclass of Element. Use torch.save(net.state_dict(), path)."
            )
        supplies = [(recorded(terminal), value) for terminal, value in self._supplies]
        return {**super().saved_arguments(), "elements": elements, "supplies": supplies}

    def user_functions(self) -> list[Callable[..., Tensor]]:
        return [part.element.current for part in self._parts if part.kind is None]

    def saved_functions(self) -> list[str]:
        return [part.title for part in self._parts if part.kind is None]

    @classmethod
    def from_saved(cls, arguments: dict[str, Any], functions: Sequence[Callable[..., Any]]) -> Self:
        own, elements = iter(functions), []
        for kind, pairs, names in arguments["elements"]:
            start = dict.fromkeys(names, 1.0)
            elements.append(
                BUILT_IN[kind](pairs, **start) if kind else Element(next(own), pairs, **start)
            )
        terminals = as_terminals(
            [t for t, _ in arguments["supplies"]], "supplies", arguments["graph"], SCALAR_SOURCES
        )
        supplies = {
            terminal: value for terminal, (_, value) in zip(terminals, arguments["supplies"])
        }
        return cls(**{**arguments, "elements": elements, "supplies": supplies})

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Each kind of element's edges in turn."""
        weights, columns, first = self.weight_values(), dict[str, Tensor](), 0
        pairs = torch.cat([part.pairs for part in self._parts])
        for part in self._parts:
            gaps, first = (first, len(pairs) - first - len(part.pairs)), first + len(part.pairs)
            columns |= {
                name: torch.nn.functional.pad(weights[name], gaps, value=math.nan)
                for name in part.names
            }
        return pairs, columns

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        terminals = [*self.sources, *self.supplies]
        values = [*x.tolist(), *(v for _, v in self._supplies)]
        sources = spice.source_cards(terminals, values, (*self.ground, *self._wiring().references))
        elements = [
            card for part in self._parts for card in element_cards(part, self.weight_values())
        ]
        return [*spice.name_cards(self.graph), *elements, *sources, spice.OPTIONS], spice.readings(
            self.targets
        )

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        """With transistors, the Jacobian that stands for the Hessian is not symmetric."""
        size, state, model = self.graph.num_nodes, self._port_state(inputs), self._model()
        require_room(len(inputs), size, len(names) * len(model.equations.pairs), inputs.device)
        held = held_rows(
            [*self.sources, *self.supplies, *self.ground, *self._wiring().references * bool(names)],
            size,
        )
        slopes = state.matrices.flow(state.voltages, state.weights)[1].chunk(2, 1)
        forces = {
            n: outflows(model.terms[model.locate(n)[0]].nodes, state.current_slope(n), size)
            for n in names
        }
        hessian = conductance_matrix(
            torch.from_numpy(model.equations.pairs), slopes[0], slopes[1], size
        )
        return Linearised(hessian, held.to(inputs.device)[None], forces)

    def motion(self) -> Motion:
        sources, frame = [*self.sources, *self.supplies], Frame(self.graph.num_nodes)
        gauges = Gauges(
            self.graph, sources, self.targets, self.ground, frame, self.first_weight.device
        )
        return Motion(self._model().terms, gauges, [value for _, value in self._supplies])

    def extra_repr(self) -> str:
        parts = ", ".join(f"{len(part.pairs)} of {part.title}" for part in self._parts)
        return f"{self.graph}, {parts}, {self.num_sources} sources, {self.num_targets} targets"
