"""A stack of layers written out resistor by resistor, for analysis and export.

Nodes are numbered as `solve` lists them.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physnet._checks import require_physical
from physnet.elements.linear import resistor_cards
from physnet.networks import spice
from physnet.networks.layered.joints import GROUND, Joint
from physnet.networks.layered.stage import Stage
from physnet.networks.layered.state import LayeredState
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
from physnet.networks.terminals import Terminal
from physnet.terminals import Current


class Wires(NamedTuple):
    pairs: Tensor  # The nodes of each resistor.
    places: Tensor  # Its place in the stage's flattened `g`.
    nodes: Tensor  # The stage's own, `(rails, width)`.


def _wires(stages: Sequence[Stage], rails: int) -> Iterator[Wires]:
    previous = torch.arange(2 * stages[0].joint.below, device="cpu").view(2, -1)
    for stage in stages:
        first = previous[-1, -1] + 1
        nodes = first + torch.arange(rails * stage.joint.above, device="cpu").view(rails, -1)
        below, above, place = stage.joint.ends().T
        numbers = torch.arange(stage.g.numel(), device="cpu").view(stage.g.shape)
        halves = numbers.chunk(stage.rails, stage.joint.axis)
        pairs = []
        places = []
        for rail, half in itertools.product(range(rails), range(stage.rails)):
            # The first half of `g` joins each rail to itself, and the second to the other rail.
            start = previous[rail ^ half, below].where(below != GROUND, GROUND)
            pairs.append(torch.stack([start, nodes[rail, above]], 1))
            places.append(halves[half].flatten()[place])
        yield Wires(torch.cat(pairs), torch.cat(places).to(stage.g.device), nodes)
        previous = nodes


def linearised(state: LayeredState, names: Sequence[str]) -> Linearised:
    """A diode that conducts holds its node."""
    v = torch.nn.functional.pad(state.equilibrium().nodes.double(), (0, 1))  # Ground comes last.
    batch, size = v.shape
    stages = state.stages
    resistors = sum(stage.rails * stage.joint.above * stage.joint.fan_in for stage in stages)
    require_room(batch, size, state.rails * resistors if names else 0, v.device)

    hessian = v.new_zeros(())
    forces = {}
    for layer, (stage, wires) in enumerate(zip(stages, _wires(stages, state.rails))):
        pairs = wires.pairs % size
        g = stage.scale * stage.g.double().flatten()[None, wires.places]
        hessian = hessian + conductance_matrix(pairs, g, -g, size)
        name = f"conductance.{layer}"
        if name in names:
            drops = v[:, pairs[:, 0]] - v[:, pairs[:, 1]]
            by_resistor = outflows(pairs, stage.scale * drops, size)
            by_entry = by_resistor.new_zeros(batch, size, stage.g.numel())
            forces[name] = by_entry.index_add_(2, wires.places, by_resistor)
        by_bias = v.new_zeros(size, len(stage.bias))
        for rail, sign in zip(wires.nodes, (-1, 1)):
            by_bias[rail, (rail - rail[0]) % len(stage.bias)] = sign * stage.bias_unit
        forces[f"bias.{layer}"] = by_bias.expand(batch, -1, -1)

    inputs = torch.ones_like(state.held).repeat(1, 2)
    clipped = [(u != now).repeat(1, state.rails) for u, now in zip(state.unclipped, state.voltage)]
    held = torch.cat([inputs, *clipped], 1).double().diag_embed()
    return Linearised(hessian[:, :-1, :-1], held, {name: forces[name][:, :-1] for name in names})


def spice_cards(stages: Sequence[Stage], rails: int, held: Tensor) -> tuple[list[str], list[str]]:
    """The netlist with the inputs at `held`. An ideal diode turns on within a microvolt."""
    wires = list(_wires(stages, rails))
    values = torch.cat([held, -held]).tolist()  # The inputs' voltages, then the biases' currents.
    resistors: list[str] = []
    diodes = []
    for layer, (stage, (pairs, places, nodes)) in enumerate(zip(stages, wires)):
        require_physical(stage.g, f"conductance.{layer}")
        g = (stage.scale * stage.g.double().flatten()[places]).cpu()
        resistors += resistor_cards(pairs[g != 0].tolist(), g[g != 0].tolist(), len(resistors))
        for rail, sign in zip(nodes.tolist(), (1, -1)):
            currents = sign * stage.bias_unit * stage.bias.double()
            values += currents.repeat(len(rail) // len(currents)).tolist()
            if layer + 1 < len(stages):
                diodes += _diode_cards(stage.joint, rail, mirrored=sign < 0)
    inputs = 2 * len(held)
    terminals: list[Terminal] = [*range(inputs), *map(Current, range(inputs, len(values)))]
    sources = spice.source_cards(terminals, values, ())
    resistors = [card.replace(f" n{GROUND} ", " 0 ") for card in resistors]
    cards = [*sources, *resistors, *diodes, ".model ideal D(IS=1e-14 N=1e-6)", spice.OPTIONS]
    return cards, spice.readings(wires[-1].nodes[0].tolist())


def _diode_cards(joint: Joint, nodes: Sequence[int], *, mirrored: bool) -> list[str]:
    cards = []
    for place, node in enumerate(nodes):
        in_first_half = place % joint.channels < joint.positive_channels
        stays_positive = in_first_half != mirrored
        cards.append(f"D{node} 0 n{node} ideal" if stays_positive else f"D{node} n{node} 0 ideal")
    return cards
