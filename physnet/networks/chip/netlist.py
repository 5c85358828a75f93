"""A chip written out part by part. Nodes are numbered as `solve` lists them."""

import itertools
from collections.abc import Iterator, Sequence

from torch import Tensor

from physnet.networks import spice
from physnet.networks.chip.nodes import Circuitry, directions


def spice_cards(
    conductances: Sequence[Tensor],
    offsets: Sequence[Tensor],
    circuitry: Circuitry,
    held: Sequence[float],
    tile: int | None,
    resistance: float,
) -> tuple[list[str], list[str]]:
    """The cards with the first rows at `held`, and an expression for each output."""
    numbers = itertools.count()

    def new_nodes(count: int) -> list[str]:
        return [f"n{number}" for number in itertools.islice(numbers, count)]

    rows = new_nodes(len(held))
    supplies = rows[-2:]
    cards = spice.source_cards(range(len(held)), held, ())
    for layer, g in enumerate(conductances):
        columns = new_nodes(g.shape[1])
        cards += _crossbar(layer, g, rows, columns, tile if resistance else None, resistance)
        if layer + 1 < len(conductances):
            outputs = new_nodes(len(columns))
            cards += _hidden_nodes(columns, outputs, offsets[layer], circuitry)
            rows = outputs + supplies
    cards += [f".model diode D(IS={circuitry.saturation_current!r})", spice.OPTIONS]
    return cards, [f"v({node})" for node in columns]


def _crossbar(
    layer: int,
    g: Tensor,
    rows: Sequence[str],
    columns: Sequence[str],
    tile: int | None,
    resistance: float,
) -> Iterator[str]:
    for i, values in enumerate(g.tolist()):
        for j, conductance in enumerate(values):
            place = f"{layer}_{i}_{j}"
            ends = f"{rows[i]} {columns[j]}"
            if tile:
                left = f"r{layer}_{i}_{j - 1}" if j % tile else rows[i]
                above = f"c{layer}_{i - 1}_{j}" if i % tile else columns[j]
                yield f"Rrow{place} {left} r{place} {resistance!r}"
                yield f"Rcolumn{place} {above} c{place} {resistance!r}"
                ends = f"r{place} c{place}"
            if conductance:
                yield f"R{place} {ends} {1 / conductance!r}"


def _hidden_nodes(
    inputs: Sequence[str], outputs: Sequence[str], offsets: Tensor, circuitry: Circuitry
) -> Iterator[str]:
    gain, feedback, rail, _ = circuitry
    signs = directions(len(inputs), offsets).tolist()
    for u, a, offset, sign in zip(inputs, outputs, offsets.tolist(), signs):
        yield f"B{a} b{a} 0 V=max({-rail!r}, min({rail!r}, {gain!r}*(v({u})+({offset!r}))))"
        yield f"Vsense{a} b{a} {a} 0"
        yield f"F{a} {u} 0 Vsense{a} {feedback!r}"
        yield f"D{a} {a} 0 diode" if sign > 0 else f"D{a} 0 {a} diode"


def first_guess(nodes: Tensor, sizes: Sequence[int]) -> Iterator[str]:
    """Cards that start the amplifiers' inputs near `nodes`.

    From zero, Newton's method can swing between an amplifier's two rails for ever.
    """
    first = 2 * sizes[0] + 2
    for size in sizes[1:-1]:
        for node in range(first, first + size):
            yield f".nodeset v(n{node})={nodes[node].item():.3g}"
        first += 2 * size
