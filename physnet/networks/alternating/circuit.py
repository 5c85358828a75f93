"""`AlternatingCircuit`: resistors, capacitors and inductors at a frequency."""

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.types import Device

from physnet._checks import Values, as_tensor, require_physical
from physnet.elements import Capacitor, Inductor, Resistor
from physnet.elements.fixed import FixedResistor
from physnet.errors import InputError, InputTypeError
from physnet.graphs.graph import Graph
from physnet.networks import spice
from physnet.networks.alternating.network import AlternatingNetwork
from physnet.networks.alternating.system import Admittance, PhasorSystem
from physnet.networks.base import Arguments, UserFunction
from physnet.networks.circuit.controlled import as_terminal, differences
from physnet.networks.circuit.nodal import pair_of, with_ammeters
from physnet.networks.named_cards import NamedCards
from physnet.networks.terminals import (
    SCALAR_SOURCES,
    GivenTerminals,
    Terminal,
    as_nodes,
    as_pairs,
    as_terminals,
    describe,
    recorded,
    require_distinct,
)
from physnet.networks.weights import per_edge
from physnet.networks.wiring import Wiring
from physnet.terminals import Current, Differential

Part = Resistor | Capacitor | Inductor | FixedResistor

FIXED = "fixed"  # In place of a parameter's name: conductances that never learn.
# For each parameter: its element, its card's letter, and the two exponents of its admittance.
_LAWS = {
    "conductance": (Resistor, "R", 0, 1),
    "capacitance": (Capacitor, "C", 1, 1),
    "inductance": (Inductor, "L", -1, -1),
}


class AlternatingCircuit(NamedCards, AlternatingNetwork, kind="alternating circuit"):
    """The complex voltages of a linear circuit that is driven at one frequency, or at each of many.

    Calling it on the sources' amplitudes, `(..., sources)`, returns the targets' complex ones:
    `(..., targets)`, or `(..., frequencies, targets)`. Its parameters are `conductance`,
    `capacitance` and `inductance`.

    Args:
        sources, targets, ground: As for `CircuitNetwork`.
        elements: Any of `Resistor`, `Capacitor` and `Inductor`.
        frequency: In hertz: one number, or a list.
        magnitude: Make the outputs magnitudes, to train towards those whatever their phase.
        learn: The parameters that learn. By default, all.
        supplies: Sources that never change, each with its complex amplitude.
        solver: `"sparse"`, `"dense"` (pure torch), or `"auto"` to choose by device.

    Raises:
        InputError: If terminals contradict each other, or an element is of another kind.

    Example:
        At its corner frequency, a low-pass filter lags by 45 degrees.

        >>> import math
        >>> from physnet.elements import Capacitor, Resistor
        >>> parts = [Resistor([(0, 1)], conductance=1e-3), Capacitor([(1, 2)], capacitance=1e-6)]
        >>> chain = physnet.Graph([(0, 1), (1, 2)])
        >>> corner = 1e3 / (2 * math.pi)
        >>> net = physnet.AlternatingCircuit(chain, [0], [1], parts, ground=[2], frequency=corner)
        >>> net.solve([1.0]).outputs
        tensor([0.5000-0.5000j], dtype=torch.complex128)
    """

    SAVED = ("graph", "sources", "targets", "ground", "frequency", "magnitude", "solver")
    TARGET_KINDS = (Differential, Current)

    def __init__(
        self,
        graph: Graph,
        sources: GivenTerminals,
        targets: GivenTerminals,
        elements: Part | Sequence[Part],
        *,
        frequency: Values,
        magnitude: bool = False,
        ground: GivenTerminals = (),
        learn: str | Sequence[str] | None = None,
        supplies: Mapping[Any, complex] | None = None,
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
        )
        self.ground = as_nodes(ground, "ground", graph)
        supplied = as_terminals(supplies or {}, "supplies", graph, SCALAR_SOURCES)
        amplitudes = as_tensor(list((supplies or {}).values()), "supplies", may_be_complex=True)
        if not amplitudes.isfinite().all():
            raise InputError("Every supply's amplitude must be finite.")
        self._supplies = list(zip(supplied, map(complex, amplitudes.tolist())))
        require_distinct(graph.names, sources=self.sources, supplies=supplied, ground=self.ground)
        require_distinct(graph.names, targets=self.targets)

        self._pairs: dict[str, Tensor] = {}
        self._fixed = torch.zeros(0, dtype=torch.float64, device="cpu")
        for name, (pairs, values) in _sorted_by_parameter(elements, graph).items():
            self._pairs[name] = pairs
            require_physical(values, name)
            if name == FIXED:
                self._fixed = values
            else:
                self.add_weight(name, per_edge(values, name, len(values), dtype, device))
        if not self._names:
            raise InputError(
                "The circuit has no elements; give at least one, on at least one edge."
            )
        self.learn_only(self._names if learn is None else learn)
        self._system()  # It checks the terminals.

    @property
    def supplies(self) -> dict[Terminal, complex]:
        return dict(self._supplies)

    def _wiring(self) -> tuple[Wiring, list[Terminal], list[int]]:
        """With all its sources, and its grounds."""
        given = [*self.sources, *(terminal for terminal, _ in self._supplies)]
        ammeters, ground = with_ammeters(given, self.targets, self.ground)
        sources = [*given, *ammeters]
        pairs = torch.cat(list(self._pairs.values())).numpy()
        return Wiring(self.graph, pairs, sources, (), ground, self.num_sources), sources, ground

    def _amplitudes(self, sources: int) -> list[complex]:
        """Those of the supplies, and then of the ammeters."""
        given = [value for _, value in self._supplies]
        return given + [0j] * (sources - self.num_sources - len(given))

    def _make_system(self) -> PhasorSystem:
        wiring, sources, _ = self._wiring()
        count = self.graph.num_nodes
        nodes = wiring.pressures
        island = np.r_[wiring.island, wiring.earth_island]
        voltmeters = differences(list(map(pair_of, self.targets)), count) @ nodes
        is_current = np.array([isinstance(each, Current) for each in self.targets])
        ammeters = sp.lil_array(voltmeters.shape)
        for at, target in enumerate(self.targets):
            i, j = pair_of(target)
            if is_current[at]:
                ammeters[at, wiring.size + sources.index(as_terminal(i, j))] = 1.0
            elif island[i] != island[j]:
                raise InputError(
                    f"Nothing fixes the voltage at target {describe(target, self.graph.names)}: "
                    "it floats. Connect it, or add ground=[node]."
                )

        admittances = {}
        fixed: list[float] = []
        for name, pairs in self._pairs.items():
            rows = len(fixed) + np.arange(len(pairs))
            fixed += self._fixed.tolist() if name == FIXED else [0.0] * len(pairs)
            if name != FIXED:
                admittances[name] = Admittance(rows[:, None], *_LAWS[name][2:])
        first, second = torch.cat(list(self._pairs.values())).numpy().T
        is_fed = np.array([isinstance(each, Current) for each in sources], float)
        across = differences(list(map(pair_of, sources)), count) @ nodes
        return PhasorSystem(
            drops=sp.csr_array(nodes[first] - nodes[second]),
            size=wiring.size,
            held=1 - is_fed,
            supplies=np.array(self._amplitudes(len(sources)), complex),
            feeds=sp.csr_array(across.T @ sp.diags_array(is_fed)),
            voltmeters=sp.csr_array(sp.diags_array(1.0 - is_current) @ voltmeters),
            ammeters=sp.csr_array(ammeters),
            nodes=nodes,
            admittances=admittances,
            fixed=np.array(fixed),
        )

    def saved_arguments(self) -> Arguments:
        supplies = [(recorded(each), value.real, value.imag) for each, value in self._supplies]
        own = {"pairs": self._pairs, "fixed": self._fixed, "supplies": supplies}
        return super().saved_arguments() | own

    @classmethod
    def from_saved(cls, arguments: Arguments, functions: Sequence[UserFunction]) -> Self:
        arguments = dict(arguments)
        fixed = arguments.pop("fixed")
        elements = [
            FixedResistor(pairs, conductance=fixed)
            if name == FIXED
            else _LAWS[name][0](pairs, **{name: 1.0})
            for name, pairs in arguments.pop("pairs").items()
        ]
        supplies = {}
        for record, real, imag in arguments.pop("supplies"):
            (terminal,) = as_terminals([record], "supplies", arguments["graph"], SCALAR_SOURCES)
            supplies[terminal] = complex(real, imag)
        return cls(**arguments, elements=elements, supplies=supplies)

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The rows are the edges of each kind of element in turn."""
        pairs = torch.cat(list(self._pairs.values()))
        columns = {}
        for name, values in self.weight_values().items():
            columns[name] = values.new_full((len(pairs),), math.nan)
            columns[name][self._system().admittances[name].rows[:, 0].tolist()] = values
        return pairs, columns

    def element_kinds(self) -> list[str]:
        kinds = {name: law[0].__name__.lower() for name, law in _LAWS.items()}
        return [
            kinds.get(name, "fixed resistor")
            for name, pairs in self._pairs.items()
            for _ in range(len(pairs))
        ]

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        values = {**self.weight_values(), FIXED: self._fixed}
        cards = spice.name_cards(self.graph)
        for name, pairs in self._pairs.items():
            letter = "RF" if name == FIXED else _LAWS[name][1]
            for e, ((i, j), value) in enumerate(zip(pairs.tolist(), values[name].tolist())):
                if value and i != j:
                    cards.append(f"{letter}{e} n{i} n{j} {1 / value if 'R' in letter else value!r}")
        wiring, sources, ground = self._wiring()
        steady = spice.source_cards(sources, [0.0] * len(sources), (*ground, *wiring.references))
        for s, amplitude in enumerate([*x.tolist(), *self._amplitudes(len(sources))]):
            size, phase = cmath.polar(amplitude)
            steady[s] += f" AC {size!r} {math.degrees(phase)!r}"
        # A linear circuit needs no operating point, and with only capacitors at a node it has none.
        return [*cards, *steady, f"{spice.OPTIONS} noopac"], spice.readings(self.targets, sources)


def _sorted_by_parameter(elements: object, graph: Graph) -> dict[str, tuple[Tensor, Tensor]]:
    """The pairs of nodes and the values."""
    found: dict[str, list[tuple[Tensor, Tensor]]] = {name: [] for name in (*_LAWS, FIXED)}
    for element in elements if isinstance(elements, Sequence) else [elements]:
        if isinstance(element, Capacitor):
            name, value = "capacitance", element.capacitance
        elif isinstance(element, Inductor):
            name, value = "inductance", element.inductance
        elif isinstance(element, FixedResistor):
            name, value = FIXED, element.constants["conductance"]
        elif isinstance(element, Resistor) and element.built_in_kind():
            name, value = "conductance", element.parameters["conductance"]
        else:
            raise InputTypeError(
                f"elements holds a {type(element).__name__}, but an alternating circuit is linear. "
                "Use Resistor, Capacitor and Inductor."
            )
        pairs = graph.edges
        if element.edges is not None:
            pairs = as_pairs(element.edges, "An element's edges", graph)
        if len(pairs):
            found[name].append((pairs, per_edge(value, name, len(pairs), torch.float64, "cpu")))
    return {
        name: (torch.cat([pairs for pairs, _ in own]), torch.cat([values for _, values in own]))
        for name, own in found.items()
        if own
    }
