"""Layers of resistors and ideal diodes, after Scellier (ICML 2024)."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physnet._checks import as_count, as_device, as_number, as_seed, require_finite, require_memory, require_physical
from physnet.errors import InputError, SolveError
from physnet.networks import spice
from physnet.networks.base import Network
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.warm import WarmStarts
from physnet.terminals import Current

Layers = list[Tensor]  # A `(batch, width)` tensor for each layer after the inputs.
Limits = list[tuple[Tensor, Tensor]]  # The lowest and highest voltage in each hidden layer.

MAX_SWEEPS = 10_000


class LayeredNetwork(Network[Equilibrium], kind="layered"):
    """Fully joined layers of resistors, with an ideal diode from each hidden node to ground.

    The energy is `0.5 * sum(g_ij * (v_i - v_j)**2) - sum(b_j * v_j)`. Inputs are held at
    `gain * (x, -x)`. The first half of each hidden layer stays at `v >= 0`, the rest at `v <= 0`.

    Args:
        sizes: The number of inputs, of nodes in each hidden layer, and of outputs.
        gain: Amplifies the inputs, since each layer of resistors averages, and so shrinks, its signal.
        tolerance: Sweeps stop when no node is further from its own minimum than this share of its
            layer's largest voltage. By default 1e-12 in float64 and 1e-5 in float32.
        seed: Of the starting conductances, `max(0, U(-1, 1) / sqrt(fan_in))`.

    Attributes:
        conductance: A matrix for each pair of adjacent layers. The first has `2 * sizes[0]` rows.
        bias: The currents fed into each layer after the inputs.
    """

    SAVED = ("sizes", "gain", "tolerance")
    conductance: torch.nn.ParameterList
    bias: torch.nn.ParameterList

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        gain: float = 1.0,
        tolerance: float | None = None,
        seed: int | None = 0,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
    ) -> None:
        if np.ndim(sizes) != 1 or len(sizes) < 2:
            raise InputError(f"sizes is {sizes!r}; list the inputs, any hidden layers and the outputs.")
        self.sizes = tuple(as_count(size, "Each of sizes") for size in sizes)
        super().__init__(self.sizes[0], self.sizes[-1], dtype)
        self.gain = as_number(gain, "gain", above=True)
        self.tolerance = None if tolerance is None else as_number(tolerance, "tolerance", above=True)
        device, rng = as_device(device), np.random.default_rng(as_seed(seed))
        shapes = list(itertools.pairwise((2 * self.sizes[0], *self.sizes[1:])))
        require_memory(24 * sum(map(math.prod, shapes)), f"A network of sizes {self.sizes}", "Narrow it.")
        for layer, (fan_in, width) in enumerate(shapes):
            start = rng.uniform(-1, 1, (fan_in, width)).clip(min=0) / math.sqrt(fan_in)
            start[0, ~start.any(0)] = 1 / math.sqrt(fan_in)  # In a narrow layer, a node could float.
            self.add_weight(f"conductance.{layer}", torch.from_numpy(start).to(device, dtype), (0.0, math.inf))
            self.add_weight(f"bias.{layer}", torch.zeros(width, dtype=dtype, device=device), (-math.inf, math.inf))

    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> "LayeredState":
        return LayeredState(self, inputs)

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        """A diode that conducts holds its node."""
        state, weights, firsts = (
            self.settle(inputs),
            self.weight_values(),
            np.cumsum([0, 2 * self.sizes[0], *self.sizes[1:]]),
        )
        size, nodes, hessian, forces = int(firsts[-1]), state.equilibrium().nodes.double(), 0.0, {}
        require_room(len(inputs), size, sum(weights[name].numel() for name in names), nodes.device)
        for layer, g in enumerate(state.g):
            pairs, g = (
                torch.cartesian_prod(*(torch.arange(*firsts[at : at + 2]) for at in (layer, layer + 1))),
                g.double().view(1, -1),
            )
            hessian = hessian + conductance_matrix(pairs, g, -g, size)  # type: ignore[assignment]
            if f"conductance.{layer}" in names:
                forces[f"conductance.{layer}"] = outflows(pairs, nodes[:, pairs[:, 0]] - nodes[:, pairs[:, 1]], size)
            forces[f"bias.{layer}"] = (
                -torch.eye(size).to(nodes)[:, firsts[layer + 1] : firsts[layer + 2]].expand(len(nodes), -1, -1)
            )
        blocked = [torch.ones_like(nodes[:, : firsts[1]]), *(u != v for u, v in zip(state.unclipped, state.voltage))]
        return Linearised(
            torch.as_tensor(hessian), torch.cat(blocked, 1).diag_embed(), {name: forces[name] for name in names}
        )

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        """Nodes are numbered as `solve` lists them. An ideal diode is one that turns on within a microvolt."""
        weights, firsts = list(self.weight_values().values()), np.cumsum([0, 2 * self.sizes[0], *self.sizes[1:]])
        held = torch.cat([self.gain * x.double(), -self.gain * x.double()]).tolist()
        fed = [Current(node) for node in range(firsts[1], firsts[-1])]
        cards = spice.source_cards([*range(firsts[1]), *fed], [*held, *torch.cat(weights[1::2]).tolist()], ())
        for layer, matrix in enumerate(weights[::2]):
            require_physical(matrix, f"conductance.{layer}")
            pairs = matrix.nonzero().cpu().numpy() + firsts[layer : layer + 2]
            cards += spice.resistor_cards(pairs.tolist(), matrix[matrix != 0].tolist(), len(cards))
        for first, width in zip(firsts[1:], self.sizes[1:-1]):
            for node in range(first, first + width):
                cards.append(
                    f"D{node} 0 n{node} ideal" if node - first < (width + 1) // 2 else f"D{node} n{node} 0 ideal"
                )
        return [*cards, ".model ideal D(IS=1e-14 N=1e-6)", spice.OPTIONS], spice.readings(range(firsts[-2], firsts[-1]))

    def weight_image(self) -> tuple[Tensor, str]:
        plus, minus = self.weight_values()["conductance.0"].chunk(2)
        weights, side = (plus - minus).T[:64], math.isqrt(self.num_sources)
        weights = weights / weights.abs().amax(1, keepdim=True).clamp(min=1e-30)
        tiles = weights.unflatten(1, (side, side)) if side**2 == self.num_sources else weights[None]
        return tiles, "net input conductance of each hidden node"

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}, gain={self.gain:g}"


class LayeredState(FreeState[Layers]):
    """The voltages of a layered network. Nothing here has the size batch by edges."""

    def __init__(self, net: LayeredNetwork, inputs: Tensor) -> None:
        weights = list(net.weight_values().values())
        self.g, self.bias = weights[::2], weights[1::2]
        self.gain, self.held = net.gain, net.gain * inputs.to(self.g[0].dtype)
        self.tolerance = net.tolerance or (1e-12 if self.held.dtype == torch.float64 else 1e-5)
        self.total = self._total_conductance()
        plus, minus = self.g[0].chunk(2)
        self.feed = plus - minus
        drive = [torch.addmm(self.bias[0], self.held, self.feed), *self.bias[1:]]
        diodes = [self._diodes(len(total)) for total in self.total[:-1]]
        self.voltage, self.unclipped = self._relax(drive, diodes)
        self.outputs, self.drive, self.diodes = self.voltage[-1], drive, diodes

    def _total_conductance(self) -> Layers:
        totals = [matrix.sum(0) for matrix in self.g]
        for layer, matrix in enumerate(self.g):
            if not (matrix.min().item() >= 0 and math.isfinite(totals[layer].sum().item())):
                require_physical(matrix, f"conductance.{layer}")
            require_finite(self.bias[layer], f"bias.{layer}")
        self._require_tied(totals)
        return [total + matrix.sum(1) for total, matrix in zip(totals, self.g[1:])] + totals[-1:]

    def _require_tied(self, from_below: Layers) -> None:
        """A node that no chain of resistors ties to an input has no voltage of its own."""
        if all(total.all() for total in from_below):
            return
        tied = [from_below[0] > 0] + [torch.zeros_like(total, dtype=torch.bool) for total in from_below[1:]]
        reached = -1
        while (count := sum(int(mask.sum()) for mask in tied)) > reached:
            reached = count
            for layer, matrix in enumerate(self.g[1:], 1):
                tied[layer] |= tied[layer - 1].to(matrix.dtype) @ matrix > 0
                tied[layer - 1] |= matrix @ tied[layer].to(matrix.dtype) > 0
        for layer, mask in enumerate(tied):
            if not mask.all():
                raise SolveError(
                    f"Node {int((~mask).nonzero()[0])} of layer {layer + 1} is cut off from every input by zero "
                    "conductances. Lower the learning rate, or set net.bounds['conductance'] = (1e-6, math.inf)."
                )

    def _diodes(self, width: int) -> tuple[Tensor, Tensor]:
        low, high = self.held.new_zeros(width), self.held.new_zeros(width)
        low[(width + 1) // 2 :], high[: (width + 1) // 2] = -math.inf, math.inf
        return low, high

    def _current(self, layer: int, drive: Sequence[Tensor | None], voltage: Sequence[Tensor | None]) -> Tensor:
        """What would flow into `layer` if it were grounded."""
        current = drive[layer]
        if current is None:
            current = self.held.new_zeros(())
        if layer > 0 and (below := voltage[layer - 1]) is not None:
            current = torch.addmm(current, below, self.g[layer])
        if layer + 1 < len(voltage) and (above := voltage[layer + 1]) is not None:
            current = torch.addmm(current, above, self.g[layer + 1].T)
        return current.expand(len(self.held), len(self.total[layer]))

    def _relax(
        self, drive: Sequence[Tensor | None], limits: Limits, outputs: Tensor | None = None
    ) -> tuple[Layers, Layers]:
        """Move each layer in turn to its exact minimum, until none moves.

        Returns the voltages, and what they would be without their diodes. `outputs` holds the last layer.
        """
        depth = len(self.g)
        moving = depth - (outputs is not None)
        voltage: list[Any] = [None] * (depth - 1) + [outputs]
        unclipped = list(voltage)
        order = list(range(moving))
        if drive[0] is None:  # A nudge enters at the outputs, so sweep from there.
            order.reverse()
        for _ in range(MAX_SWEEPS):
            worst = 0.0
            for layer in order:
                new = unclipped[layer] = self._current(layer, drive, voltage) / self.total[layer]
                if layer < len(limits):
                    new = new.clamp(*limits[layer])
                old, voltage[layer] = voltage[layer], new
                if worst <= self.tolerance and new.numel():
                    worst = math.inf if old is None else _relative_change(old, new)
            if worst <= self.tolerance or moving == 1:
                require_finite(voltage[0], "The voltage of the first layer", "Scale the inputs down.")
                return voltage, unclipped
            if math.isnan(worst):
                break
        raise SolveError(
            f"The voltages did not settle in {MAX_SWEEPS} sweeps (residual {worst:.1e}). "
            "Raise tolerance, use float64, or scale the inputs down."
        )

    @functools.cached_property
    def _room(self) -> tuple[list[Tensor | None], Limits]:
        """The problem for the change from the free state: a blocked diode must first be unloaded."""
        slack = [(u - v) * total for u, v, total in zip(self.unclipped[:-1], self.voltage, self.total)]
        return [*slack, None], [(low - v, high - v) for (low, high), v in zip(self.diodes, self.voltage)]

    def clamp(self, shift: Tensor) -> Layers:
        return self._relax(*self._room, outputs=shift)[0]

    def push(self, force: Tensor) -> Layers:
        slack, limits = self._room
        return self._relax([*slack[:-1], force], limits)[0]

    def _bilinear(self, name: str, state: Layers, change: Layers, samples: slice) -> Tensor:
        """The sum over samples of (drop in `state`) * (drop of `change`), expanded into matrix products."""
        kind, _, index = name.partition(".")
        layer = int(index)
        v, dv = state[layer][samples], change[layer][samples]
        if kind == "bias":
            return -dv.sum(0)
        column = (v * dv).sum(0)
        if layer == 0:  # Held inputs do not move, and their two halves differ only in sign.
            result = torch.empty_like(self.g[0])
            plus, minus = result.chunk(2)
            torch.mm(self.held[samples].T, dv, out=minus)
            torch.sub(column, minus, out=plus)
            minus += column
            return result
        u, du = state[layer - 1][samples], change[layer - 1][samples]
        row = (u * du).sum(0)
        return torch.addmm(row[:, None] + column, u.T, dv, alpha=-1).addmm_(du.T, v, alpha=-1)

    def contrast(self, name: str, first: Layers | None, second: Layers | None, samples: slice) -> Tensor:
        layer = int(name.partition(".")[2])
        middle, change = list(self.voltage), list(self.voltage)
        for at in range(layer if name.startswith("bias") else max(layer - 1, 0), layer + 1):
            a, b = (torch.zeros_like(middle[at]) if state is None else state[at] for state in (first, second))
            middle[at], change[at] = a.lerp(b, 0.5).add_(middle[at]), a - b
        return self._bilinear(name, middle, change, samples)

    def slope(self, name: str, at: Layers | None, samples: slice) -> Tensor:
        kind, _, index = name.partition(".")
        state = self.voltage if at is None else [v + dv for v, dv in zip(self.voltage, at)]
        v = state[int(index)][samples]
        if kind == "bias":
            return -v.sum(0)
        u = [torch.cat([self.held, -self.held], 1), *state][int(index)][samples]
        return 0.5 * (u.square().sum(0)[:, None] + v.square().sum(0)) - u.T @ v

    def respond(self, force: Tensor) -> Layers:
        # This is the linear circuit in which each blocked node is grounded.
        room = [torch.zeros_like(v).masked_fill_(u == v, math.inf) for u, v in zip(self.unclipped[:-1], self.voltage)]
        return self._relax([*[None] * len(room), force], [(-r, r) for r in room])[0]

    def slope_change(self, name: str, response: Layers) -> Tensor:
        return self._bilinear(name, self.voltage, response, slice(None))

    def reaction(self, response: Layers) -> Tensor:
        return -self.gain * response[0] @ self.feed.T

    def equilibrium(self) -> Equilibrium:
        layers = [torch.cat([self.held, -self.held], 1), *self.voltage]
        energy = residual = self.held.new_zeros(len(self.held))
        for layer, (u, v) in enumerate(itertools.pairwise(layers)):
            g, total = self.g[layer], self.total[layer]
            energy = energy + 0.5 * (u.square() @ g.sum(1) + v.square() @ g.sum(0))
            energy = energy - ((u @ g + self.bias[layer]) * v).sum(1)
            best = self._current(layer, self.drive, self.voltage) / total
            if layer < len(self.diodes):
                best = best.clamp(*self.diodes[layer])
            residual = residual.maximum(((best - v) * total).abs().amax(1))
        return Equilibrium(torch.cat(layers, 1), self.outputs, energy, residual)


def _relative_change(old: Tensor, new: Tensor) -> float:
    """The largest move, as a share of the largest voltage, in the worst sample."""
    scale = new.abs().amax(1).clamp(min=torch.finfo(new.dtype).tiny)
    return ((new - old).abs_().amax(1) / scale).max().item()
