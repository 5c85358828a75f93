"""`load_spice`: a circuit from a netlist.

Every card, parameter and option is modelled, or is on a list of those known not to matter, or is
refused by its line. The text goes through `statements`, `cards` and `hierarchy`. Then `devices`
reads each one's numbers, and `steady` or `alternating` builds the network. `rewrite` exports it.
"""

import warnings
from collections.abc import Sequence
from typing import Any

from physnet._checks import Values
from physnet.errors import FileWarning, InputError
from physnet.graphs.names import checked_numbers
from physnet.io.files import PathLike, existing_file
from physnet.io.spice.alternating import LinearCircuit
from physnet.io.spice.hierarchy import Hierarchy
from physnet.io.spice.statements import Deck
from physnet.io.spice.steady import SteadyCircuit
from physnet.networks.alternating import AlternatingCircuit
from physnet.networks.circuit import CircuitNetwork


def load_spice(
    path: PathLike,
    sources: Sequence[str],
    targets: Sequence[object],
    *,
    frequency: Values | None = None,
    ground: Sequence[str] = (),
    encoding: str | None = None,
    **options: Any,
) -> CircuitNetwork | AlternatingCircuit:
    """Read a netlist, and the files that it includes. Nothing in them is run.

    Args:
        sources: The voltage and current sources that are inputs, such as `"V1"`. The others keep
            their values, as `supplies`. One that holds only gates becomes those transistors'
            `gate`.
        targets: Nodes by name, pairs of them, a `terminals.Differential` of two, or the current
            through a voltage source, as `"I(V2)"`. Names ignore case.
        frequency: In hertz: one number, or a list. With it, the result is an `AlternatingCircuit`,
            whose inputs are the sources' AC amplitudes.
        ground: Nodes to hold at 0 V, beside node 0.
        options: For the network. `learn` may name cards too, with `*` as a wildcard.

    Returns:
        A circuit whose graph has the netlist's names for its nodes.

    Raises:
        FileError: If a card is not supported, or is malformed. The message gives its line.
        InputError: If a source or a target is not in the netlist.

    Example:
        >>> from pathlib import Path
        >>> cards = ["A divider", "V1 in 0 1", "R1 in out 1k", "R2 out 0 3k"]
        >>> _ = Path("divider.cir").write_text("\\n".join(cards))
        >>> net = physnet.load_spice("divider.cir", sources=["V1"], targets=["out"])
        >>> round(net.solve([2.0]).outputs.item(), 6)
        1.5
    """
    deck = Deck.from_path(existing_file(path), encoding)
    hierarchy = Hierarchy(deck)
    net: CircuitNetwork | AlternatingCircuit
    with checked_numbers():
        if frequency is not None:
            net = LinearCircuit(hierarchy, sources).network(
                targets, ground, frequency=frequency, **options
            )
        elif "magnitude" in options:
            raise InputError("magnitude= is for an alternating response; give frequency= too.")
        else:
            net = SteadyCircuit(hierarchy, sources, targets).network(targets, ground, **options)
    for note in deck.notes:
        warnings.warn(note, FileWarning, stacklevel=2)
    return net
