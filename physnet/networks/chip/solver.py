"""The voltages of a chip, by sweeps over its layers and Newton's method at its outputs.

In a sweep, each hidden layer is solved exactly, with its neighbours fixed. The outputs load the
last hidden layer heavily, so sweeps alone would creep. They take Newton's step instead, through the
Schur complement of that layer.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physnet._effort import count
from physnet.errors import SolveError
from physnet.networks.chip.nodes import Circuitry, Nodes, NodeValues
from physnet.networks.chip.tiles import Multiport

MAX_SWEEPS = 5000
NEWTON_SWEEPS = 30  # Newton's method can cycle between kinks. Plain sweeps then take over.
MOST_NEWTON_OUTPUTS = 64  # With more, its step costs more than the sweeps that it saves.

# A hidden layer's values, from its number and what would flow into its inputs and its outputs.
Law = Callable[[int, Tensor, Tensor], NodeValues]


class Voltages(NamedTuple):
    hidden: list[NodeValues]
    outputs: Tensor

    def columns(self) -> list[Tensor]:
        return [*(layer.input for layer in self.hidden), self.outputs]


def with_supplies(signals: Tensor, volts: float) -> Tensor:
    """The rows of a later crossbar: `signals`, and then the two rows that make its biases."""
    return torch.cat([signals, signals.new_tensor([volts, -volts]).expand(len(signals), 2)], 1)


class Solver:
    """A chip whose devices are written."""

    def __init__(
        self,
        crossbars: Sequence[Multiport],
        circuitry: Circuitry,
        offsets: Sequence[Tensor],
        tolerance: float,
    ) -> None:
        self.crossbars = crossbars
        self.circuitry = circuitry
        self.tolerance = tolerance
        self.totals = [crossbar.column_totals() for crossbar in crossbars]
        for layer, total in enumerate(self.totals):
            if not total.min().item() > 0:
                raise SolveError(
                    f"No device joins node {int(total.argmin())} of layer {layer + 1} to the layer "
                    f"before. Check the error and the ceiling in crossbars[{layer}]."
                )
        self.nodes = [
            Nodes(circuitry, offset, total, onward.row_totals()[:-2])
            for offset, total, onward in zip(offsets, self.totals, crossbars[1:])
        ]

    def node_law(self, layer: int, fed_in: Tensor, fed_out: Tensor) -> NodeValues:
        return self.nodes[layer].solve(fed_in.add(fed_out, alpha=self.circuitry.feedback))

    def relax(
        self,
        law: Law,
        fed: Tensor,
        supply: float,
        start: Voltages | None = None,
        *,
        force: Tensor | None = None,
        held: Tensor | None = None,
    ) -> Voltages:
        """Sweep until nothing moves.

        Args:
            fed: What the inputs would drive into the first columns, if those were grounded.
            supply: The voltage of the rows that make the biases.
            force: A current into each output.
            held: The outputs' voltages, if they are clamped.
        """
        state = start or self._at_zero(fed)
        state = Voltages(list(state.hidden), state.outputs if held is None else held)
        wired = self.crossbars[0].between_columns is not None
        one_is_enough = not len(fed) or (held is not None and len(self.nodes) < 2 and not wired)
        for sweep in range(MAX_SWEEPS):
            moves = []
            for layer, old in enumerate(state.hidden):
                fed_in = self._into_columns(layer, state, fed, supply)
                state.hidden[layer] = law(layer, fed_in, self._into_rows(layer + 1, state, supply))
                if not one_is_enough and (wired or len(self.nodes) > 1):
                    moves.append(_relative(state.hidden[layer].output - old.output, old.output))
                    moves.append(_relative(state.hidden[layer].input - old.input, old.output))
            if held is None:
                current = self._into_columns(len(self.nodes), state, fed, supply)
                current = current if force is None else current + force
                step = self._output_step(state, current, newton=sweep < NEWTON_SWEEPS)
                state = state._replace(outputs=state.outputs + step)
                if not one_is_enough:
                    sizes = [state.outputs, *(last.output for last in state.hidden[-1:])]
                    moves.append(_relative(step, *sizes))
            worst = torch.stack(moves).max().item() if moves else 0.0
            if worst <= self.tolerance:
                count(iterations=(sweep + 1) * len(fed))
                return state
            if not state.outputs.isfinite().all():
                raise SolveError("The voltages are not finite. Scale the inputs or the nudge down.")
        raise SolveError(
            f"The voltages did not settle in {MAX_SWEEPS} sweeps (the last moved them by "
            f"{worst:.1e} of their size). Raise tolerance, use float64, or lower feedback."
        )

    def _at_zero(self, fed: Tensor) -> Voltages:
        *hidden, outputs = (fed.new_zeros(len(fed), len(total)) for total in self.totals)
        return Voltages([NodeValues(zeros, zeros, zeros) for zeros in hidden], outputs)

    def _into_columns(self, layer: int, state: Voltages, fed: Tensor, supply: float) -> Tensor:
        _, across, _, coupling = self.crossbars[layer]
        if layer > 0:
            biases = supply * (across[-2] - across[-1])
            fed = torch.addmm(biases, state.hidden[layer - 1].output, across[:-2])
        return fed if coupling is None else fed + coupling.inflow(state.columns()[layer])

    def _into_rows(self, layer: int, state: Voltages, supply: float) -> Tensor:
        _, across, coupling, _ = self.crossbars[layer]
        current = state.columns()[layer] @ across[:-2].T
        if coupling is not None:
            rows = with_supplies(state.hidden[layer - 1].output, supply)
            current += coupling.inflow(rows)[:, :-2]
        return current

    def _output_step(self, state: Voltages, current: Tensor, *, newton: bool) -> Tensor:
        total = self.totals[-1]
        residual = current - total * state.outputs
        if not (newton and state.hidden and len(total) <= MOST_NEWTON_OUTPUTS):
            return residual / total
        returned = (state.hidden[-1].yielding @ self._row_products).unflatten(1, (-1, len(total)))
        jacobian = total.diag_embed() - returned
        return torch.linalg.solve_ex(jacobian, residual).result

    @functools.cached_property
    def _row_products(self) -> Tensor:
        """For each last hidden node, the product of its conductances to each pair of outputs."""
        rows = self.crossbars[-1].across[:-2]
        return (self.circuitry.feedback * rows[:, :, None] * rows[:, None, :]).flatten(1)


def _relative(move: Tensor, *layers: Tensor) -> Tensor:
    """The largest move in any sample, as a share of that sample's largest voltage in `layers`."""
    size = torch.stack([layer.abs().amax(1) for layer in layers]).amax(0)
    return (move.abs().amax(1) / size.clamp_min(torch.finfo(size.dtype).tiny)).max()
