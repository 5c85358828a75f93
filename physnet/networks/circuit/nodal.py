"""A circuit's terminals and controlled sources, as the matrices of nodal analysis."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch

from physnet.errors import InputError
from physnet.graphs.graph import Graph, components
from physnet.kernels.lanes import Ints
from physnet.networks.circuit.controlled import (
    EARTH,
    Controls,
    as_terminal,
    differences,
    with_controlled_currents,
    with_controlled_voltages,
)
from physnet.networks.circuit.parts import Part
from physnet.networks.terminals import Terminal, describe, ends, ports
from physnet.networks.wiring import Wiring
from physnet.solvers.steady.equations import NodalMatrices
from physnet.terminals import Current


def pair_of(terminal: Terminal) -> tuple[int, int]:
    first, second, *_ = (*ends(terminal), EARTH)
    return first, second


def with_ammeters(
    sources: Sequence[Terminal], targets: Sequence[Terminal], ground: Sequence[int]
) -> tuple[list[Terminal], list[int]]:
    """The sources at 0 V that `Current` targets add, and the grounds that are not among those."""
    held = [each for each in sources if not isinstance(each, Current)]
    metered = [as_terminal(*pair_of(each)) for each in targets if isinstance(each, Current)]
    added = [each for each in metered if each not in held]
    return added, [node for node in ground if node not in added]


class Nodal:
    """The coordinates are the hidden unknowns, the ports that can be clamped, and the `sources`.

    Two kinds of port are only *metered*: a current through a voltage source, and a voltage that
    controlled sources fix.

    Args:
        sources: The inputs, and then the supplies.
        inputs: How many are inputs.

    Attributes:
        sources: Those that were given, and then any ammeters.
        clamped, ammeters, voltmeters: The numbers of the ports of each kind.
        metered_sources: For each ammeter, the number of its source.
        metered_currents: Nodes by ammeters: each reads minus this times the nodes' outflows.
        injections: Nodes by sources: the currents that are fed in.
    """

    def __init__(
        self,
        graph: Graph,
        parts: Sequence[Part],
        controls: Controls,
        sources: Sequence[Terminal],
        inputs: int,
        targets: Sequence[Terminal],
        ground: Sequence[int],
    ) -> None:
        self._graph = graph
        ammeters, self.ground = with_ammeters(sources, targets, ground)
        self.sources = [*sources, *ammeters]
        self.ports = ports(targets)
        driven = [*self.sources, *(each.terminal for each in controls.voltages)]
        self._sort_ports(driven)

        edges = torch.cat([part.pairs for part in parts]).numpy()
        clamped = [self.ports[at] for at in self.clamped]
        sensing = _sensing(parts, controls)
        self.wiring = wiring = Wiring(graph, edges, driven, clamped, self.ground, inputs, sensing)
        self._require_references(parts, controls, driven)

        # The solver needs a port. If there is none, it gets one that belongs to no node.
        spare = sp.csr_array((graph.num_nodes, 0 if clamped else 1))
        size = wiring.size + spare.shape[1]
        hidden_and_ports = wiring.pressures[:, : wiring.size]
        pressures = sp.hstack([hidden_and_ports, spare, wiring.pressures[:, wiring.size :]]).tocsr()

        column = {terminal: size + at for at, terminal in enumerate(driven)}
        sensed = [
            column[as_terminal(each.sense_plus, each.sense_minus)] for each in controls.currents
        ]
        balance = with_controlled_currents(pressures, controls.currents, pressures[:, sensed])
        is_current = [float(isinstance(each, Current)) for each in self.sources]
        across = differences(list(map(pair_of, self.sources)), graph.num_nodes)
        self.injections = sp.csr_array(across.T @ sp.diags_array(is_current))
        self.matrices = NodalMatrices(
            voltages=with_controlled_voltages(pressures, controls.voltages),
            balance=balance[:, :size],
            charged=pressures[:, :size],
            feeds=sp.csr_array(balance[:, :size].T @ self.injections),
            tail=max(1, wiring.tail),
        )
        metered = [column[as_terminal(*pair_of(self.ports[at]))] for at in self.ammeters]
        self.metered_sources = [each - size for each in metered]
        self.metered_currents = balance[:, metered]

    def _sort_ports(self, driven: Sequence[Terminal]) -> None:
        plain = self._held_together([*self.sources, *self.ground])
        with_controlled = self._held_together([*driven, *self.ground])
        self.clamped: list[int] = []
        self.ammeters: list[int] = []
        self.voltmeters: list[int] = []
        for at, port in enumerate(self.ports):
            i, j = pair_of(port)
            if isinstance(port, Current):
                self.ammeters.append(at)
            elif with_controlled[i] == with_controlled[j] and plain[i] != plain[j]:
                self.voltmeters.append(at)
            else:
                self.clamped.append(at)

    def _held_together(self, terminals: Sequence[Terminal]) -> Ints:
        """For each node, and last for the earth, its tree of voltage sources."""
        count = self._graph.num_nodes + 1
        pairs = [pair_of(each) for each in terminals if not isinstance(each, Current)]
        return components(count, np.reshape(pairs, (-1, 2)) % count)

    def _require_references(
        self, parts: Sequence[Part], controls: Controls, driven: Sequence[Terminal]
    ) -> None:
        """An island with no ground has one node put at zero. Nothing may depend on which."""
        wiring = self.wiring
        island = np.r_[wiring.island, wiring.earth_island]
        if any(part.element.feels_absolute_voltage() for part in parts):
            has_source = {island[node] for source in driven for node in ends(source)}
            for node in wiring.references:
                if island[node] in has_source:
                    raise self._unfixed(node, "a transistor or an Element may feel it")

        compared = [(each.sense_plus, each.sense_minus) for each in controls.voltages]
        compared += [(each.plus, each.minus) for each in controls.currents]
        compared += [pair_of(self.ports[at]) for at in self.voltmeters]
        for part in parts:
            if part.sensed is not None and part.element.feels_absolute_voltage():
                compared += [(node, EARTH) for node in part.sensed.flatten().tolist()]
            elif part.sensed is not None:
                compared += list(map(tuple, part.sensed.tolist()))
        for i, j in compared:
            if island[i] != island[j]:
                node = j if island[i] == wiring.earth_island else i
                raise self._unfixed(node, "a gate or a controlled source needs it")

    def _unfixed(self, node: int, reason: str) -> InputError:
        return InputError(
            f"Nothing fixes the voltage at {describe(node, self._graph.names)}, and {reason}. "
            "Add ground=[node], or a path to the ground."
        )


def _sensing(parts: Sequence[Part], controls: Controls) -> list[tuple[int, int]]:
    """Each node that acts from afar, paired with each on which it acts."""
    rows: list[Sequence[int]] = [each[:4] for each in (*controls.voltages, *controls.currents)]
    for part in parts:
        rows += [] if part.sensed is None else part.nodes.tolist()
    return [(end, sensed) for row in rows for end in row[:2] for sensed in row[2:]]
