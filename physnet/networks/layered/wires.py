"""A stack of layers written out resistor by resistor, for analysis and export. Nodes are in the order of `solve`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physnet._checks import require_physical
from physnet.elements import resistor_cards
from physnet.networks import spice
from physnet.networks.layered.joints import GROUND
from physnet.networks.layered.stage import Stage
from physnet.networks.layered.state import LayeredState
from physnet.networks.linearised import Linearised, conductance_matrix, outflows, require_room
from physnet.terminals import Current


class Wires(NamedTuple):
    pairs: Tensor  # The nodes of each resistor.
    places: Tensor  # Its place in the stage's flattened `g`.
    nodes: Tensor  # The stage's own, `(rails, width)`.


def _wires(stages: Sequence[Stage], rails: int) -> Iterator[Wires]:
    before = torch.arange(2 * stages[0].joint.below, device="cpu").view(2, -1)
    for stage in stages:
        nodes = (
            before[-1, -1]
            + 1
            + torch.arange(rails * stage.joint.above, device="cpu").view(rails, -1)
        )
        below, above, place = stage.joint.ends().T
        halves = (
            torch.arange(stage.g.numel(), device="cpu")
            .view(stage.g.shape)
            .chunk(stage.rails, stage.joint.axis)
        )
        pairs, places = [], []
        for rail, half in itertools.product(range(rails), range(stage.rails)):
            pairs.append(
                torch.stack(
                    [before[rail ^ half, below].where(below != GROUND, GROUND), nodes[rail, above]],
                    1,
                )
            )
            places.append(halves[half].flatten()[place])
        yield Wires(torch.cat(pairs), torch.cat(places).to(stage.g.device), before := nodes)


def linearised(state: LayeredState, names: Sequence[str]) -> Linearised:
    """A diode that conducts holds its node."""
    v = torch.nn.functional.pad(state.equilibrium().nodes.double(), (0, 1))  # Ground comes last.
    size, hessian, forces = v.shape[1], v.new_zeros(()), {}
    resistors = state.rails * sum(
        stage.rails * stage.joint.above * stage.joint.fan_in for stage in state.stages
    )
    require_room(len(v), size, resistors * bool(names), v.device)
    for layer, (stage, (pairs, places, nodes)) in enumerate(
        zip(state.stages, _wires(state.stages, state.rails))
    ):
        pairs, g = pairs % size, stage.scale * stage.g.double().flatten()[None, places]
        hessian = hessian + conductance_matrix(pairs, g, -g, size)
        if (name := f"conductance.{layer}") in names:
            each = outflows(pairs, stage.scale * (v[:, pairs[:, 0]] - v[:, pairs[:, 1]]), size)
            forces[name] = each.new_zeros(len(v), size, stage.g.numel()).index_add_(2, places, each)
        fed = v.new_zeros(size, len(stage.bias))
        for own, sign in zip(nodes, (-1, 1)):
            fed[own, (own - own[0]) % len(stage.bias)] = sign * stage.bias_unit
        forces[f"bias.{layer}"] = fed.expand(len(v), -1, -1)
    blocked = [
        (free != now).repeat(1, state.rails) for free, now in zip(state.unclipped, state.voltage)
    ]
    held = torch.cat([torch.ones_like(state.held).repeat(1, 2), *blocked], 1).double().diag_embed()
    return Linearised(hessian[:, :-1, :-1], held, {name: forces[name][:, :-1] for name in names})


def spice_cards(stages: Sequence[Stage], rails: int, held: Tensor) -> tuple[list[str], list[str]]:
    """An ideal diode is one that turns on within a microvolt."""
    wires = list(_wires(stages, rails))
    values = torch.cat([held, -held]).tolist()
    resistors = list[str]()
    diodes = []
    for layer, (stage, (pairs, places, nodes)) in enumerate(zip(stages, wires)):
        require_physical(stage.g, f"conductance.{layer}")
        g = stage.scale * stage.g.double().flatten()[places]
        resistors += resistor_cards(
            pairs[g.cpu() != 0].tolist(), g[g != 0].tolist(), len(resistors)
        )
        for own, sign in zip(nodes.tolist(), (1, -1)):
            values += (
                (sign * stage.bias_unit * stage.bias.double())
                .repeat(len(own) // len(stage.bias))
                .tolist()
            )
            for place, node in enumerate(own if layer + 1 < len(stages) else ()):
                rises = (place % stage.joint.channels < (stage.joint.channels + 1) // 2) == (
                    sign > 0
                )
                diodes.append(f"D{node} 0 n{node} ideal" if rises else f"D{node} n{node} 0 ideal")
    inputs = 2 * len(held)
    sources = spice.source_cards(
        [*range(inputs), *map(Current, range(inputs, len(values)))], values, ()
    )
    resistors = [card.replace(f" n{GROUND} ", " 0 ") for card in resistors]
    cards = [*sources, *resistors, *diodes, ".model ideal D(IS=1e-14 N=1e-6)", spice.OPTIONS]
    return cards, spice.readings(wires[-1].nodes[0].tolist())
