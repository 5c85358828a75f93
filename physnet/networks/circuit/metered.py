"""Steady states with targets that cannot be clamped: currents, and voltages that amplifiers fix.

A current is read where it passes through a voltage source. It is the slope of the circuit's
co-content by that source's voltage. So to nudge a current, that voltage is moved a little, the way
in which the current should go. An ideal amplifier's output cannot be nudged at all.
"""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from physnet.errors import UnsupportedError
from physnet.networks.circuit.controlled import differences
from physnet.networks.circuit.model import CircuitModel
from physnet.networks.circuit.nodal import pair_of
from physnet.networks.circuit.state import CircuitState
from physnet.networks.iterative.state import first_failure, solve_error
from physnet.networks.terminals import describe
from physnet.networks.warm import WarmStarts
from physnet.solvers.steady.plain import as_operator
from physnet.solvers.steady.system import FLOATING, Drive


class Meters:
    """The ammeters read `-edges @ currents + fed @ sources`, and the voltmeters `across @ z`."""

    def __init__(self, model: CircuitModel) -> None:
        nodal = model.nodal
        equations = model.equations
        operator = functools.partial(as_operator, device=equations.device)
        first, second = equations.pairs.T
        edges = (nodal.metered_currents[first] - nodal.metered_currents[second]).T
        fed = nodal.metered_currents.T @ nodal.injections
        pairs = [pair_of(nodal.ports[at]) for at in nodal.voltmeters]
        across = differences(pairs, equations.voltages.shape[0]) @ equations.voltages

        self.edges = operator(edges)
        self.edges_transposed = operator(edges.T)
        self.sum_over_edges = operator(abs(edges))
        self.fed = operator(fed)
        self.fed_transposed = operator(fed.T)
        self.across = operator(across)
        self.across_transposed = operator(across.T)
        self.sum_across = operator(abs(across))
        self.unknown_ends = operator(equations.ends[:, : equations.size].T)


class MeteredState(CircuitState):
    """The response of `respond` is the adjoint, and then the force that it answers."""

    def __init__(
        self,
        model: CircuitModel,
        meters: Meters,
        weights: dict[str, Tensor],
        inputs: Tensor,
        warm: WarmStarts | None,
    ) -> None:
        super().__init__(model, weights, inputs, warm)
        self.meters = meters
        self.nodal = nodal = model.nodal
        currents, self.slopes = self.matrices.flow(self.voltages, weights)
        clamped = self.outputs[:, : len(nodal.clamped)]
        self.outputs = self.z.new_zeros(len(inputs), len(nodal.ports))
        self.outputs[:, nodal.clamped] = clamped
        self.outputs[:, nodal.ammeters] = meters.fed(self.z[:, self.size :]) - meters.edges(
            currents
        )
        self.outputs[:, nodal.voltmeters] = meters.across(self.z)
        if failure := first_failure(meters.sum_across(self._as_coordinates(self.marks)) > FLOATING):
            sample, meter = failure
            target = describe(nodal.ports[nodal.voltmeters[meter]], model.node_names)
            cause = f"target {target} follows a node that floats. Give that a path to the ground"
            raise solve_error(sample, "free", cause)

    def _on_tail(self, on_ports: Tensor) -> Tensor:
        own = on_ports[:, self.nodal.clamped]
        return pad(own, (0, self.size - self.lead - own.shape[1]))

    def _with_moved_ammeters(self, volts: Tensor) -> Tensor:
        if self.nodal.voltmeters:
            target = describe(self.nodal.ports[self.nodal.voltmeters[0]], self.model.node_names)
            raise UnsupportedError(
                f"Target {target} is an ideal amplifier's output, which no nudge can move. Make "
                "the amplifier's input the target, or use rule='gradient'."
            )
        end = self.z.clone()
        end[:, [self.size + source for source in self.nodal.metered_sources]] += volts
        return end

    def clamp(self, shift: Tensor) -> Tensor:
        """An ammeter moves by the voltage that would drive `shift` through the edges beside it."""
        by_first = self.slopes[:, : len(self.model.equations.pairs)]
        conductance = self.meters.sum_over_edges(by_first.abs()).mean(0)
        volts = shift[:, self.nodal.ammeters] / conductance.where(conductance > 0, torch.inf)
        end = self._with_moved_ammeters(volts)
        end[:, self.lead : self.size] += self._on_tail(shift)
        found = self._settle("clamped", Drive(self.z, end, self.unloaded, self.lead))
        return self.matrices.voltages(found.z)

    def push(self, force: Tensor) -> Tensor:
        end = self._with_moved_ammeters(force[:, self.nodal.ammeters])
        found = self._settle("pushed", Drive(self.z, end, self._on_tail(force), self.size))
        return self.matrices.voltages(found.z)

    def respond(self, force: Tensor) -> Tensor:
        meters = self.meters
        on_edges = meters.edges_transposed(force[:, self.nodal.ammeters])
        on_unknowns = pad(self._on_tail(force), (self.lead, 0))
        on_unknowns += meters.across_transposed(force[:, self.nodal.voltmeters])[:, : self.size]
        on_unknowns -= meters.unknown_ends(self.slopes * on_edges[:, self.matrices.end_edges])
        drive = Drive(self.z, self.z, self.unloaded, self.size)
        return torch.cat([self._settle("adjoint", drive, force=on_unknowns).response, force], 1)

    def _adjoint_drops(self, response: Tensor) -> Tensor:
        force = response[:, self.size :]
        direct = self.meters.edges_transposed(force[:, self.nodal.ammeters])
        return super()._adjoint_drops(response) + direct

    def reaction(self, response: Tensor) -> Tensor:
        force = response[:, self.size :]
        direct = self.meters.fed_transposed(force[:, self.nodal.ammeters])
        direct += self.meters.across_transposed(force[:, self.nodal.voltmeters])[:, self.size :]
        return super().reaction(response) - direct[:, : self.sources]
