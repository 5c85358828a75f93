"""The voltages of a stack of layers, by sweeps, and their contrast. Nothing here has the size batch by edges."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from physnet._checks import require_finite, require_physical
from physnet.errors import SolveError
from physnet.networks.layered.joints import Joint
from physnet.networks.layered.stage import Stage
from physnet.networks.state import Equilibrium, FreeState, Sharing
from physnet.networks.weights import kind_of

Layers = list[Tensor]  # A `(batch, width)` tensor for each layer after the inputs.
Minimum = Callable[
    [int, Tensor], Tensor
]  # A layer's voltages, from the current that its neighbours would drive in.

MAX_SWEEPS = 10_000


class LayeredState(FreeState[Layers]):
    """Twins follow by symmetry, so only one rail is solved for."""

    def __init__(
        self,
        stages: Sequence[Stage],
        inputs: Tensor,
        gain: float,
        tolerance: float | None,
        rails: int,
    ) -> None:
        self.stages, self.rails, self.gain = stages, rails, gain
        self.held = gain * inputs.to(stages[0].g.dtype)
        self.tolerance = tolerance or (1e-12 if self.held.dtype == torch.float64 else 1e-5)
        self.feed = [stage.combined(-1) for stage in stages]
        self.total, self.onward_share = self._total_conductance()
        self.diodes = [self._diodes(stage.joint) for stage in stages[:-1]]
        self.fed = stages[0].joint.up(self.feed[0], self.held)
        self.unclipped: list[Any] = [None] * len(stages)
        self.voltage = self._relax(self._free_minimum, fed=self.fed)
        self.outputs = self.voltage[-1]
        self.read_stages = stages  # Those whose parameters the readings are by.
        self._products: tuple[Any, ...] = ()
        self._offset: tuple[Layers, Layers] | None = None  # A twin's voltages, and ours less those.

    def _total_conductance(self) -> tuple[Layers, list[float]]:
        """At each node; and for each hidden layer, the largest share of it that leads to the next."""
        totals, shares = [stage.joint.total_above(stage.g) for stage in self.stages], []
        for layer, stage in enumerate(self.stages):
            if not (stage.g.min().item() >= 0 and math.isfinite(totals[layer].sum().item())):
                require_physical(stage.g, f"conductance.{layer}")
            require_finite(stage.bias, f"bias.{layer}")
        self._require_tied(totals)
        for layer, (stage, above) in enumerate(zip(self.stages, self.stages[1:])):
            onward = above.joint.total_below(above.combined(1)) * (above.scale / stage.scale)
            totals[layer] = totals[layer] + onward
            shares.append((onward / totals[layer]).max().item())
        return totals, shares

    def _require_tied(self, from_below: Layers) -> None:
        """A node that no chain of resistors ties to an input has no voltage of its own."""
        if all(total.all() for total in from_below):
            return
        tied = [total[None] > (math.inf if layer else 0) for layer, total in enumerate(from_below)]
        reached = -1
        while (count := sum(int(mask.sum()) for mask in tied)) > reached:
            reached = count
            for layer, stage in enumerate(self.stages[1:], 1):
                joint, g = stage.joint, stage.combined(1)
                tied[layer] |= joint.up(g, tied[layer - 1].to(g.dtype)) > 0
                tied[layer - 1] |= joint.down(g, tied[layer].to(g.dtype)) > 0
        for layer, mask in enumerate(tied):
            if not mask.all():
                raise SolveError(
                    f"Node {int((~mask[0]).nonzero()[0])} of layer {layer + 1} is cut off from every input by zero "
                    "conductances. Lower the learning rate, or set net.bounds['conductance'] = (1e-6, math.inf)."
                )

    def _diodes(self, joint: Joint) -> tuple[Tensor, Tensor]:
        """The lowest and the highest voltage of each node."""
        limits = self.held.new_zeros(2, joint.above // joint.channels, joint.channels)
        half = (joint.channels + 1) // 2
        limits[0, :, half:], limits[1, :, :half] = -math.inf, math.inf
        return limits[0].flatten(), limits[1].flatten()

    # Sweeps.

    def _free_minimum(self, layer: int, current: Tensor) -> Tensor:
        inverse = self.total[layer].reciprocal()
        free = self.unclipped[layer] = torch.addcmul(
            self.stages[layer].fed() * inverse, current, inverse
        )
        return free.clamp(*self.diodes[layer]) if layer < len(self.diodes) else free

    def _current(self, layer: int, voltage: Sequence[Tensor | None], fed: Tensor | None) -> Tensor:
        """What would flow into `layer` if it were grounded. `None` is a layer at zero."""
        stage, current = self.stages[layer], fed if layer == 0 else None
        if layer > 0 and (below := voltage[layer - 1]) is not None:
            current = stage.joint.up(self.feed[layer], below)
        if layer + 1 < len(voltage) and (above := voltage[layer + 1]) is not None:
            onward = self.stages[layer + 1]
            above = above if onward.scale == stage.scale else above * (onward.scale / stage.scale)
            back = onward.joint.down(self.feed[layer + 1], above)
            current = back if current is None else back.add_(current)
        return (
            self.held.new_zeros(len(self.held), stage.joint.above) if current is None else current
        )

    def _relax(
        self, minimum: Minimum, *, fed: Tensor | None = None, outputs: Tensor | None = None
    ) -> Layers:
        """Move each layer in turn to its exact minimum, until all are there. `outputs` holds the last layer.

        A node's minimum is a weighted mean of its neighbours. So their largest move, times their share of its
        conductance, bounds how far it `lags`, and the last sweep need not be repeated to check it.
        """
        moving = len(self.stages) - (outputs is not None)
        voltage: list[Any] = [None] * (len(self.stages) - 1) + [outputs]
        lags: list[Any] = [0.0] * len(voltage)
        sizes = list(lags)
        # A nudge enters at the outputs, so it is swept from there.
        order = range(moving) if fed is not None else range(moving - 1, -1, -1)
        for _ in range(MAX_SWEEPS):
            moved = False
            for layer in order:
                old = voltage[layer]
                if old is None or (
                    torch.is_tensor(lags[layer])
                    and (lags[layer] > self.tolerance * sizes[layer]).any()
                ):
                    new = voltage[layer] = minimum(layer, self._current(layer, voltage, fed))
                    moved, lags[layer], sizes[layer] = True, 0.0, _largest(new)
                    move = sizes[layer] if old is None else _largest(new - old)
                    if layer > 0:
                        lags[layer - 1] = lags[layer - 1] + self.onward_share[layer - 1] * move
                    if layer + 1 < moving:
                        lags[layer + 1] = lags[layer + 1] + move
            if not moved:
                if moving and not torch.stack(sizes[:moving]).isfinite().all():
                    raise SolveError(
                        "The voltages are not finite. Scale the inputs, the gain or the nudge down."
                    )
                return voltage
        worst = max((lags[layer] / sizes[layer]).nan_to_num().max().item() for layer in order)
        raise SolveError(
            f"The voltages did not settle in {MAX_SWEEPS} sweeps (residual {worst:.1e}). Raise tolerance, use float64, "
            "or let each layer conduct less than the one before, as scales='auto' does."
        )

    # Nudges, as changes from the free state.

    @functools.cached_property
    def _room(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """How hard each blocked diode is loaded, and how far each node may fall and rise."""
        return [
            (u - v, low - v, high - v)
            for u, v, (low, high) in zip(self.unclipped, self.voltage, self.diodes)
        ]

    def _nudged_minimum(self, layer: int, current: Tensor) -> Tensor:
        load, fall, rise = self._room[layer]
        return torch.addcmul(load, current, self.total[layer].reciprocal(), out=current).clamp_(
            fall, rise
        )

    def _under_force(self, force: Tensor, hidden: Minimum) -> Layers:
        def minimum(layer: int, current: Tensor) -> Tensor:
            if layer < len(self.diodes):
                return hidden(layer, current)
            return (current + force / self.stages[-1].scale) / self.total[-1]

        return self._relax(minimum)

    def clamp(self, shift: Tensor) -> Layers:
        return self._relax(self._nudged_minimum, outputs=shift)

    def clamp_like(self, other: Self, shift: Tensor) -> Layers:
        return self.clamp(shift - self._offset_from(other)[-1])

    def push(self, force: Tensor) -> Layers:
        return self._under_force(force, self._nudged_minimum)

    def respond(self, force: Tensor) -> Layers:
        # This is the linear circuit in which each blocked node is grounded.
        inverse = [
            (u == v) / total for u, v, total in zip(self.unclipped[:-1], self.voltage, self.total)
        ]
        return self._under_force(force, lambda layer, current: current.mul_(inverse[layer]))

    # A twin with other parameters, as a change from it.

    def _offset_from(self, other: Self) -> Layers:
        """Our voltages less `other`'s, solved for as such.

        An early layer's nudge can be 1e-17 of its voltage, so a difference of two solves would hide it.
        Without its diode, a node of `other` is at `u = current(v) / total`. With primes for ours,

            u' - u = (current'(v' - v) + surplus) / total',
            surplus = (current' - current)(v) - (total' - total) * u.
        """
        if self._offset is not None and self._offset[0] is other.voltage:
            return self._offset[1]
        surplus = self._surplus(other)
        room = other._room

        def minimum(layer: int, current: Tensor) -> Tensor:
            change = (current + surplus[layer]) / self.total[layer]
            if layer == len(self.diodes):
                return change
            load, fall, rise = room[layer]
            return (load + change).clamp(fall, rise)

        self._offset = other.voltage, self._relax(minimum)
        return self._offset[1]

    def _surplus(self, other: Self) -> Layers:
        """What our extra conductances and biases would feed into each node, at `other`'s voltages."""
        extras = [
            ours._replace(g=ours.g - theirs.g, bias=ours.bias - theirs.bias)
            for ours, theirs in zip(self.stages, other.stages)
        ]
        surplus = []
        for extra, below, u in zip(extras, [other.held, *other.voltage], other.unclipped):
            inflow = extra.joint.up(extra.combined(-1), below) + extra.fed()
            surplus.append(inflow - extra.joint.total_above(extra.g) * u)
        for layer, onward in enumerate(extras[1:]):
            inflow = onward.joint.down(onward.combined(-1), other.voltage[layer + 1])
            outflow = onward.joint.total_below(onward.combined(1)) * other.unclipped[layer]
            surplus[layer] += (inflow - outflow) * (onward.scale / extras[layer].scale)
        return surplus

    # Readings.

    def sharing(self, name: str) -> Sharing:
        return self.stages[_layer_of(name)].sharing(kind_of(name))

    @functools.cached_property
    def unshared(self) -> Self:
        state = copy.copy(self)
        state.read_stages = [stage.unshared() for stage in self.stages]
        return state

    def _bilinear(self, name: str, state: Layers, change: Layers, samples: slice) -> Tensor:
        """The sum over samples of (drop in `state`) * (drop of `change`), expanded into products of layers."""
        layer = _layer_of(name)
        stage = self.read_stages[layer]
        joint, v, dv = stage.joint, state[layer][samples], change[layer][samples]
        if name.startswith("bias"):
            return stage.by_bias(dv)
        own = joint.spread_above((v * dv).sum(0) * stage.scale)
        if layer == 0:  # Held inputs do not move.
            return stage.by_resistor(own, joint.outer(self.held[samples], dv))
        u, du = state[layer - 1][samples], change[layer - 1][samples]
        own = own + joint.spread_below((u * du).sum(0) * stage.scale)
        return stage.by_resistor(own, joint.outer(u, dv).add_(joint.outer(du, v)))

    def contrast(
        self, name: str, first: Layers | None, second: Layers | None, samples: slice
    ) -> Tensor:
        if not (self._products and self._products[0] is first and self._products[1] is second):
            pairs = list(
                zip(
                    *(state or [v.new_zeros(()) for v in self.voltage] for state in (first, second))
                )
            )
            change = [(a - b).expand_as(v) for (a, b), v in zip(pairs, self.voltage)]
            middle = [
                v.add(dv, alpha=0.5).add_(b) for (_, b), dv, v in zip(pairs, change, self.voltage)
            ]
            self._products = first, second, middle, change
        return self._bilinear(name, self._products[2], self._products[3], samples)

    def contrast_with(self, twin: Self, name: str, at: Layers, samples: slice) -> Tensor:
        # No reading depends on a parameter, so the twin's state can be read as a change from ours.
        change = [offset + nudge for offset, nudge in zip(twin._offset_from(self), at)]
        return self.contrast(name, None, change, samples)

    def slope(self, name: str, at: Layers | None, samples: slice) -> Tensor:
        layer = _layer_of(name)
        stage = self.read_stages[layer]
        state = self.voltage if at is None else [v + dv for v, dv in zip(self.voltage, at)]
        joint, u, v = stage.joint, [self.held, *state][layer][samples], state[layer][samples]
        if name.startswith("bias"):
            return stage.by_bias(v)
        squares = joint.spread_below(u.square().sum(0)) + joint.spread_above(v.square().sum(0))
        return stage.by_resistor(0.5 * stage.scale * squares, joint.outer(u, v))

    def slope_change(self, name: str, response: Layers) -> Tensor:
        return self._bilinear(name, self.voltage, response, slice(None))

    def reaction(self, response: Layers) -> Tensor:
        return (
            -self.gain * self.stages[0].scale * self.stages[0].joint.down(self.feed[0], response[0])
        )

    def equilibrium(self) -> Equilibrium:
        energy = residual = self.held.new_zeros(len(self.held))
        for layer, (stage, u, v) in enumerate(
            zip(self.stages, [self.held, *self.voltage], self.voltage)
        ):
            joint = stage.joint
            bias = stage.fed()
            squares = u.square() @ joint.total_below(
                stage.combined(1)
            ) + v.square() @ joint.total_above(stage.g)
            energy = energy + stage.scale * (
                0.5 * squares - ((joint.up(self.feed[layer], u) + bias) * v).sum(1)
            )
            best = (self._current(layer, self.voltage, self.fed) + bias) / self.total[layer]
            if layer < len(self.diodes):
                best = best.clamp(*self.diodes[layer])
            residual = residual.maximum(stage.scale * _largest((best - v) * self.total[layer]))
        nodes = [
            self.held,
            -self.held,
            *(sign * v for v in self.voltage for sign in (1, -1)[: self.rails]),
        ]
        return Equilibrium(torch.cat(nodes, 1), self.outputs, self.rails * energy, residual)


def _layer_of(name: str) -> int:
    return int(name.partition(".")[2])


def _largest(values: Tensor) -> Tensor:
    """The largest size in each sample. Two passes that only read are faster than one that writes."""
    return values.amax(1).maximum(values.amin(1).neg_())
