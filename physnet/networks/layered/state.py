"""The voltages of a stack of layers, by projected block Gauss-Seidel, and their contrast.

No resistor joins two nodes of one layer. So with its neighbours fixed, a whole layer has an exact
minimum of the energy:

    v = clip((current + bias) / total).

Here `current` is what the layers below and above would drive into it if it were grounded, `total`
is the conductance that meets at each node, and the diodes do the clipping. A sweep moves each layer
in turn to that minimum, which is exact coordinate descent on a convex quadratic program.

Nudged states are solved for as changes from the free one. Readings expand each squared drop into
products of layers, so that no array has the size of the batch times the edges.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from physnet._checks import require_finite, require_physical
from physnet._effort import count
from physnet.errors import SolveError
from physnet.networks.layered.joints import Joint
from physnet.networks.layered.stage import Stage
from physnet.networks.state import Equilibrium, FreeState, LayerValues, Sharing
from physnet.networks.weights import kind_of, layer_of

Layers = list[Tensor]  # A `(batch, width)` tensor for each layer after the inputs.
Minimum = Callable[[int, Tensor], Tensor]  # A layer's voltages, from its number and its `current`.

MAX_SWEEPS = 10_000


class _Room(NamedTuple):
    """What a hidden layer's diodes allow, as changes from the free state."""

    excess: Tensor  # How far each node would move without its diode.
    fall: Tensor
    rise: Tensor


class _Contrasted(NamedTuple):
    """Two states, their mean, and `factor` times the first less the second."""

    first: Layers | None
    second: Layers | None
    factor: float
    middle: Layers
    change: Layers


class LayeredState(FreeState[Layers]):
    """Mirrored nodes follow by symmetry, so only one of the `rails` is solved for.

    Attributes:
        held: The inputs' voltages.
        signed: For each stage, the conductances less those from the mirrored nodes below.
        unclipped: Where each node would be without its diode.
        read_stages: Those by whose parameters the readings are taken.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        inputs: Tensor,
        gain: float,
        tolerance: float | None,
        rails: int,
    ) -> None:
        self.stages = stages
        self.rails = rails
        self.gain = gain
        self.held = gain * inputs.to(stages[0].g.dtype)
        self.tolerance = tolerance or (1e-12 if self.held.dtype == torch.float64 else 1e-5)
        self.signed = [stage.combined(-1) for stage in stages]
        self.total, self.onward_share = self._total_conductance()
        self.diodes = [self._diodes(stage.joint) for stage in stages[:-1]]
        self.input_current = stages[0].joint.up(self.signed[0], self.held)
        self.unclipped: list[Any] = [None] * len(stages)  # The first sweep fills it.
        self.voltage = self._relax(self._free_minimum, input_current=self.input_current)
        self.outputs = self.voltage[-1]
        self.read_stages = stages
        self._contrasted: _Contrasted | None = None
        self._offset: tuple[Layers, Layers] | None = None  # A copy's voltages, and ours less those.

    def _total_conductance(self) -> tuple[Layers, list[float]]:
        """That at each node, and for each hidden layer the largest share that leads onward."""
        totals = [stage.joint.total_above(stage.g) for stage in self.stages]
        for layer, stage in enumerate(self.stages):
            # This is a quicker test than `require_physical`, which then names the fault.
            if not (stage.g.min().item() >= 0 and math.isfinite(totals[layer].sum().item())):
                require_physical(stage.g, f"conductance.{layer}")
            require_finite(stage.bias, f"bias.{layer}")
        self._require_tied(totals)
        shares = []
        for layer, (stage, above) in enumerate(zip(self.stages, self.stages[1:])):
            onward = above.joint.total_below(above.combined(1)) * (above.scale / stage.scale)
            totals[layer] = totals[layer] + onward
            shares.append((onward / totals[layer]).max().item())
        return totals, shares

    def _require_tied(self, from_below: Layers) -> None:
        """A node that no chain of resistors ties to an input has no voltage of its own."""
        if all(total.all() for total in from_below):
            return
        tied = [torch.zeros_like(total[None], dtype=torch.bool) for total in from_below]
        tied[0] = from_below[0][None] > 0
        reached = -1
        while (total := sum(int(mask.sum()) for mask in tied)) > reached:
            reached = total
            for layer, stage in enumerate(self.stages[1:], 1):
                g = stage.combined(1)
                tied[layer] |= stage.joint.up(g, tied[layer - 1].to(g.dtype)) > 0
                tied[layer - 1] |= stage.joint.down(g, tied[layer].to(g.dtype)) > 0
        for layer, mask in enumerate(tied):
            if not mask.all():
                raise SolveError(
                    f"Node {int((~mask[0]).nonzero()[0])} of layer {layer + 1} is cut off from "
                    "every input by zero conductances. Lower the learning rate, or set "
                    "net.bounds['conductance'] = (1e-6, math.inf)."
                )

    def _diodes(self, joint: Joint) -> tuple[Tensor, Tensor]:
        """The lowest and the highest voltage of each node."""
        low, high = self.held.new_zeros(2, joint.above // joint.channels, joint.channels)
        low[:, joint.positive_channels :] = -math.inf
        high[:, : joint.positive_channels] = math.inf
        return low.flatten(), high.flatten()

    # Sweeps.

    def _free_minimum(self, layer: int, current: Tensor) -> Tensor:
        inverse = self.total[layer].reciprocal()
        unclipped = torch.addcmul(self.stages[layer].fed() * inverse, current, inverse)
        self.unclipped[layer] = unclipped
        return unclipped.clamp(*self.diodes[layer]) if layer < len(self.diodes) else unclipped

    def _current(
        self, layer: int, voltage: Sequence[Tensor | None], input_current: Tensor | None
    ) -> Tensor:
        """What would flow into `layer` if it were grounded. `None` is a layer at zero."""
        stage = self.stages[layer]
        below = voltage[layer - 1] if layer > 0 else None
        above = voltage[layer + 1] if layer + 1 < len(voltage) else None
        current = input_current if layer == 0 else None
        if below is not None:
            current = stage.joint.up(self.signed[layer], below)
        if above is not None:
            onward = self.stages[layer + 1]
            if onward.scale != stage.scale:
                above = above * (onward.scale / stage.scale)
            back = onward.joint.down(self.signed[layer + 1], above)
            current = back if current is None else back.add_(current)
        if current is None:
            return self.held.new_zeros(len(self.held), stage.joint.above)
        return current

    def _relax(
        self,
        minimum: Minimum,
        *,
        input_current: Tensor | None = None,
        outputs: Tensor | None = None,
    ) -> Layers:
        """Sweep until every layer is at its minimum. `outputs` holds the last layer.

        A node's minimum is a weighted mean of its neighbours. So their largest move, times their
        share of its conductance, bounds how far it lags behind that minimum. A layer whose lag is
        within the tolerance is skipped, and no last sweep is needed as a check.
        """
        layers = len(self.stages)
        moving = layers if outputs is None else layers - 1
        voltage: list[Any] = [None] * (layers - 1) + [outputs]
        # These have a value for each sample. A plain zero stands for none yet.
        lags: list[Any] = [0.0] * layers
        sizes: list[Any] = [0.0] * layers
        # A nudge enters at the outputs, so it is swept from there.
        order = range(moving) if input_current is not None else range(moving - 1, -1, -1)

        def is_settled(layer: int) -> bool:
            if voltage[layer] is None:
                return False
            lag = lags[layer]
            return not (torch.is_tensor(lag) and (lag > self.tolerance * sizes[layer]).any())

        for sweep in range(MAX_SWEEPS):
            moved = False
            for layer in order:
                if is_settled(layer):
                    continue
                old = voltage[layer]
                voltage[layer] = minimum(layer, self._current(layer, voltage, input_current))
                moved = True
                lags[layer] = 0.0
                sizes[layer] = _largest(voltage[layer])
                move = sizes[layer] if old is None else _largest(voltage[layer] - old)
                if layer > 0:
                    lags[layer - 1] = lags[layer - 1] + self.onward_share[layer - 1] * move
                if layer + 1 < moving:
                    lags[layer + 1] = lags[layer + 1] + move
            if not moved:
                if moving and not torch.stack(sizes[:moving]).isfinite().all():
                    raise SolveError(
                        "The voltages are not finite. Scale the inputs, the gain or the nudge down."
                    )
                count(iterations=sweep * len(self.held))
                return voltage
        worst = max((lags[layer] / sizes[layer]).nan_to_num().max().item() for layer in order)
        raise SolveError(
            f"The voltages did not settle in {MAX_SWEEPS} sweeps (residual {worst:.1e}). Raise "
            "tolerance, use float64, or let each layer conduct less than the one before, as "
            "scales='auto' does."
        )

    # Nudges, as changes from the free state.

    @functools.cached_property
    def _room(self) -> list[_Room]:
        layers = zip(self.unclipped, self.voltage, self.diodes)
        return [_Room(u - v, low - v, high - v) for u, v, (low, high) in layers]

    def _nudged_minimum(self, layer: int, current: Tensor) -> Tensor:
        excess, fall, rise = self._room[layer]
        change = torch.addcmul(excess, current, self.total[layer].reciprocal(), out=current)
        return change.clamp_(fall, rise)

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
        hidden = zip(self.unclipped[:-1], self.voltage, self.total)
        inverse = [total.reciprocal().where(u == v, 0.0) for u, v, total in hidden]
        return self._under_force(force, lambda layer, current: current.mul_(inverse[layer]))

    # A copy of the network with other parameters, as a change from it.

    def _offset_from(self, other: Self) -> Layers:
        """Our voltages less `other`'s, solved for as such.

        An early layer's nudge can be 1e-17 of its voltage, so a difference of two solves would
        hide it. Without its diode, a node of `other` is at `u = current(v) / total`. With primes
        for ours,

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
            excess, fall, rise = room[layer]
            return (excess + change).clamp(fall, rise)

        self._offset = other.voltage, self._relax(minimum)
        return self._offset[1]

    def _surplus(self, other: Self) -> Layers:
        """What our extra conductances and biases would feed in, at `other`'s voltages."""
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
        return self.stages[layer_of(name)].sharing(kind_of(name))

    @functools.cached_property
    def unshared(self) -> Self:
        state = copy.copy(self)
        state.read_stages = [stage.unshared() for stage in self.stages]
        return state

    def _bilinear(self, name: str, state: Layers, change: Layers, samples: slice) -> Tensor:
        """The sum over samples of each resistor's drop in `state` times its drop in `change`.

        With `u` below and `v` above, `(u - v) * (du - dv) = u*du + v*dv - (u*dv + du*v)`.
        """
        layer = layer_of(name)
        stage = self.read_stages[layer]
        joint = stage.joint
        v = state[layer][samples]
        dv = change[layer][samples]
        if name.startswith("bias"):
            return stage.by_bias(dv)
        own = joint.spread_above((v * dv).sum(0) * stage.scale)
        if layer == 0:  # Held inputs do not move.
            return stage.by_resistor(own, joint.outer(self.held[samples], dv))
        u = state[layer - 1][samples]
        du = change[layer - 1][samples]
        own = own + joint.spread_below((u * du).sum(0) * stage.scale)
        return stage.by_resistor(own, joint.outer(u, dv).add_(joint.outer(du, v)))

    def contrast(
        self, name: str, first: Layers | None, second: Layers | None, samples: slice
    ) -> Tensor:
        contrasted = self._midpoint_and_change(first, second, 1.0)
        return self._bilinear(name, contrasted.middle, contrasted.change, samples)

    def scaled_contrast(
        self, name: str, first: Layers | None, second: Layers | None, factor: float
    ) -> Tensor:
        # There are far fewer voltages to scale than conductances.
        contrasted = self._midpoint_and_change(first, second, factor)
        return self._bilinear(name, contrasted.middle, contrasted.change, slice(None))

    def _midpoint_and_change(
        self, first: Layers | None, second: Layers | None, factor: float
    ) -> _Contrasted:
        """`(a**2 - b**2) / 2` is `a - b` times the midpoint."""
        known = self._contrasted  # Every parameter asks about the same two states.
        if known and known.first is first and known.second is second and known.factor == factor:
            return known
        unchanged = [v.new_zeros(()) for v in self.voltage]
        middle = []
        change = []
        for a, b, v in zip(first or unchanged, second or unchanged, self.voltage):
            difference = (a - b).expand_as(v)
            change.append(difference if factor == 1 else difference * factor)
            middle.append(v.add(difference, alpha=0.5).add_(b))
        self._contrasted = _Contrasted(first, second, factor, middle, change)
        return self._contrasted

    def contrast_with(self, other: Self, name: str, at: Layers, samples: slice) -> Tensor:
        # No reading depends on a parameter, so the other's state can be read as a change from ours.
        change = [offset + nudge for offset, nudge in zip(other._offset_from(self), at)]
        return self.contrast(name, None, change, samples)

    def slope(self, name: str, at: Layers | None, samples: slice) -> Tensor:
        layer = layer_of(name)
        stage = self.read_stages[layer]
        joint = stage.joint
        state = self.voltage if at is None else [v + dv for v, dv in zip(self.voltage, at)]
        u = [self.held, *state][layer][samples]
        v = state[layer][samples]
        if name.startswith("bias"):
            return stage.by_bias(v)
        squares = joint.spread_below(u.square().sum(0)) + joint.spread_above(v.square().sum(0))
        return stage.by_resistor(0.5 * stage.scale * squares, joint.outer(u, v))

    def slope_change(self, name: str, response: Layers) -> Tensor:
        return self._bilinear(name, self.voltage, response, slice(None))

    def reaction(self, response: Layers) -> Tensor:
        first = self.stages[0]
        return -self.gain * first.scale * first.joint.down(self.signed[0], response[0])

    def layer_values(self, shift: Tensor) -> list[LayerValues]:
        """With the outputs clamped `shift` away."""
        found = []
        ends = zip([self.held, *self.voltage], self.voltage, self.clamp(shift))
        for stage, signed, (u, v, change) in zip(self.stages, self.signed, ends):
            dissipated = _squares(stage, u, v) - 2 * (stage.joint.up(signed, u) * v).sum(1)
            watts = self.rails * stage.scale * dissipated.double()
            found.append(LayerValues(v, change, stage.scale * stage.g.double(), watts))
        return found

    def equilibrium(self) -> Equilibrium:
        energy = residual = self.held.new_zeros(len(self.held))
        below = [self.held, *self.voltage]
        for layer, (stage, u, v) in enumerate(zip(self.stages, below, self.voltage)):
            joint = stage.joint
            bias = stage.fed()
            products = ((joint.up(self.signed[layer], u) + bias) * v).sum(1)
            energy = energy + stage.scale * (0.5 * _squares(stage, u, v) - products)

            current = self._current(layer, self.voltage, self.input_current)
            best = (current + bias) / self.total[layer]
            if layer < len(self.diodes):
                best = best.clamp(*self.diodes[layer])
            residual = residual.maximum(stage.scale * _largest((best - v) * self.total[layer]))
        nodes = [self.held, -self.held]
        for v in self.voltage:
            nodes += [v, -v] if self.rails == 2 else [v]
        return Equilibrium(torch.cat(nodes, 1), self.outputs, self.rails * energy, residual)


def _squares(stage: Stage, u: Tensor, v: Tensor) -> Tensor:
    """The sum of `g * (u**2 + v**2)` over the stage's resistors."""
    below = u.square() @ stage.joint.total_below(stage.combined(1))
    return below + v.square() @ stage.joint.total_above(stage.g)


def _largest(values: Tensor) -> Tensor:
    """The largest size in each sample. Two passes that only read beat one that writes."""
    return values.amax(1).maximum(values.amin(1).neg_())
