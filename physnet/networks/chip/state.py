"""A chip at rest, and what its meters read.

A device's reading is made of the measured voltages of its row and its column, and of nothing else.
Each state is measured once, so all the devices on a wire see the same noise. The first rows are
held by the inputs in every state, and so are measured once for all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from physnet.errors import UnsupportedError
from physnet.networks.chip.nodes import NodeValues
from physnet.networks.chip.solver import Solver, Voltages, with_supplies
from physnet.networks.chip.tiles import Multiport
from physnet.networks.state import Equilibrium, FreeState, LayerValues
from physnet.networks.weights import layer_of


class Meter(NamedTuple):
    """It adds noise to a voltage, and then rounds it."""

    noise: float
    resolution: float
    generator: torch.Generator | None  # With noise, there is one.

    def read(self, volts: Tensor) -> Tensor:
        if self.noise:
            draws = torch.empty(volts.shape, dtype=volts.dtype, device="cpu")
            volts = draws.normal_(0.0, self.noise, generator=self.generator).to(volts).add_(volts)
        if self.resolution:
            volts = (volts / self.resolution).round_().mul_(self.resolution)
        return volts


class Reading:
    """One state's voltages, which are measured when a rule first asks for them."""

    def __init__(self, true: Voltages, supply: float, meter: Meter) -> None:
        self.true = true
        self._supply = supply
        self._meter = meter

    def true_rows(self) -> list[Tensor]:
        """Those of each crossbar after the first."""
        return [with_supplies(layer.output, self._supply) for layer in self.true.hidden]

    @functools.cached_property
    def outputs(self) -> Tensor:
        return self._meter.read(self.true.outputs)

    @functools.cached_property
    def rows(self) -> list[Tensor]:
        return [self._meter.read(volts) for volts in self.true_rows()]

    @functools.cached_property
    def columns(self) -> list[Tensor]:
        return [*(self._meter.read(layer.input) for layer in self.true.hidden), self.outputs]


class ChipState(FreeState[Reading]):
    """The free state.

    Args:
        volts: That of an input of 1, and of the rows that make the biases.
        sensitivity: For a layer, the derivative of each device's conductance by its weight.
    """

    def __init__(
        self,
        solver: Solver,
        inputs: Tensor,
        volts: float,
        meter: Meter,
        sensitivity: Callable[[int], Tensor],
    ) -> None:
        self.solver = solver
        self.volts = volts
        self.meter = meter
        self.sensitivity = sensitivity
        across = solver.crossbars[0].across
        # Each input has two rows side by side, at plus and minus its voltage.
        self.signed = across[0::2] - across[1::2]
        self.held = volts * torch.nn.functional.pad(inputs.to(across.dtype), (0, 1), value=1.0)
        self.fed = self.held @ self.signed
        self.free = Reading(solver.relax(solver.node_law, self.fed, volts), volts, meter)
        self.outputs = self.free.outputs

    def true_rows(self) -> list[Tensor]:
        """Those of each crossbar, in the free state."""
        return [torch.stack([self.held, -self.held], 2).flatten(1), *self.free.true_rows()]

    @functools.cached_property
    def _first_rows(self) -> Tensor:
        return self.meter.read(self.true_rows()[0])

    def _nudged(self, **nudge: Tensor) -> Reading:
        solver = self.solver
        true = solver.relax(solver.node_law, self.fed, self.volts, self.free.true, **nudge)
        return Reading(true, self.volts, self.meter)

    def clamp(self, shift: Tensor) -> Reading:
        return self._nudged(held=self.outputs + shift.to(self.outputs))

    def push(self, force: Tensor) -> Reading:
        return self._nudged(force=force.to(self.outputs))

    def respond(self, force: Tensor) -> Reading:
        def law(layer: int, fed_in: Tensor, fed_out: Tensor) -> NodeValues:
            free = self.free.true.hidden[layer]
            return self.solver.nodes[layer].solve_adjoint(free, fed_in, fed_out)

        force = force.to(self.outputs)
        adjoint = self.solver.relax(law, torch.zeros_like(self.fed), 0.0, force=force)
        return Reading(adjoint, 0.0, self.meter)

    def _ends(self, name: str, at: Reading | None, samples: slice) -> tuple[Tensor, Tensor]:
        layer = layer_of(name)
        state = at or self.free
        rows = state.rows[layer - 1] if layer else self._first_rows
        return rows[samples], state.columns[layer][samples]

    def slope(self, name: str, at: Reading | None, samples: slice) -> Tensor:
        rows, columns = self._ends(name, at, samples)
        return _drop_products(rows, columns, rows, columns, 0.5)

    def contrast(
        self, name: str, first: Reading | None, second: Reading | None, samples: slice
    ) -> Tensor:
        return self._contrast(name, first, second, samples, 1.0)

    def scaled_contrast(
        self, name: str, first: Reading | None, second: Reading | None, factor: float
    ) -> Tensor:
        return self._contrast(name, first, second, slice(None), factor)

    def _contrast(
        self,
        name: str,
        first: Reading | None,
        second: Reading | None,
        samples: slice,
        factor: float,
    ) -> Tensor:
        """`(a**2 - b**2) / 2` is `(a + b) * (a - b) / 2`."""
        v, u = self._ends(name, first, samples)
        other_v, other_u = self._ends(name, second, samples)
        if layer_of(name) == 0:
            return _drop_products(v, (u + other_u) / 2, None, u - other_u, factor)
        return _drop_products(v + other_v, u + other_u, v - other_v, u - other_u, factor / 2)

    def slope_change(self, name: str, response: Reading) -> Tensor:
        layer = layer_of(name)
        if self.solver.crossbars[layer].between_rows is not None:
            raise UnsupportedError(
                "A chip with resistive wires has no exact gradient by its devices. Train it by a "
                "local rule, with CoupledLearningOptimizer."
            )
        free = self.true_rows()[layer], self.free.true.columns()[layer]
        adjoint = [None, *response.true_rows()][layer], response.true.columns()[layer]
        return _drop_products(*free, *adjoint, 1.0) * self.sensitivity(layer)

    def reaction(self, response: Reading) -> Tensor:
        return -self.volts * response.true.columns()[0] @ self.signed[:-1].T

    def layer_values(self, shift: Tensor) -> list[LayerValues]:
        """With the outputs clamped `shift` away."""
        free = self.free.true.columns()
        changes = map(torch.sub, self.clamp(shift).true.columns(), free)
        devices = (crossbar.devices for crossbar in self.solver.crossbars)
        return list(map(LayerValues, free, changes, devices, self._layer_power()))

    def _layer_power(self) -> list[Tensor]:
        """For each sample, the watts in each crossbar, and in the diodes that follow it."""
        true = self.free.true
        ends = zip(self.solver.crossbars, self.true_rows(), true.columns())
        watts = []
        for crossbar, v, u in ends:
            into_rows, into_columns = _terminal_currents(crossbar, v, u)
            watts.append((v * into_rows).sum(1) + (u * into_columns).sum(1))
        for layer, (nodes, values) in enumerate(zip(self.solver.nodes, true.hidden)):
            watts[layer] += (values.output * nodes.diode_current(values.output)).sum(1)
        return watts

    def equilibrium(self) -> Equilibrium:
        true = self.free.true
        nodes = self.true_rows()[:1]
        for layer in true.hidden:
            nodes += [layer.input, layer.output]
        energy = torch.stack(self._layer_power()).sum(0) / 2
        residual = torch.cat(self._imbalance(), 1).abs().amax(1)
        return Equilibrium(torch.cat([*nodes, true.outputs], 1), true.outputs, energy, residual)

    def _imbalance(self) -> tuple[Tensor, ...]:
        """The current that is unaccounted for at each column."""
        solver = self.solver
        true = self.free.true
        ends = zip(solver.crossbars, self.true_rows(), true.columns())
        into_rows, into_columns = zip(*(_terminal_currents(*each) for each in ends))
        for layer, (nodes, values) in enumerate(zip(solver.nodes, true.hidden)):
            supplied = into_rows[layer + 1][:, :-2] + nodes.diode_current(values.output)
            into_columns[layer].add_(supplied, alpha=solver.circuitry.feedback)
        return into_columns


def _terminal_currents(crossbar: Multiport, v: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    into_rows = crossbar.row_totals() * v - u @ crossbar.across.T
    into_columns = crossbar.column_totals() * u - v @ crossbar.across
    if crossbar.between_rows and crossbar.between_columns:
        into_rows -= crossbar.between_rows.inflow(v)
        into_columns -= crossbar.between_columns.inflow(u)
    return into_rows, into_columns


def _drop_products(v: Tensor, u: Tensor, dv: Tensor | None, du: Tensor, factor: float) -> Tensor:
    """`factor * (v_i - u_j) * (dv_i - du_j)` for each row and column, summed over the samples.

    `None` stands for zero.
    """
    result = torch.addmm((u * du).sum(0), v.T, du, beta=factor, alpha=-factor)
    if dv is not None:
        result.add_((v * dv).sum(0)[:, None], alpha=factor).addmm_(dv.T, u, alpha=-factor)
    return result
