"""Controlled sources, eliminated exactly, so that Newton's method needs no further unknowns.

`Wiring` takes each controlled voltage `s` for one more source. With `v = P @ (z, s)`, those obey
`s = gains @ v`, which is solved for `s` once. That gives the voltages in terms of `z` alone.

With `n` the currents that leave the nodes through elements, the current through the voltage source
with the column `P[:, k]` is `-P[:, k] @ n`. Controlled currents add `copies @ those` to `n`.
Solving for them gives `Q`, such that Kirchhoff's law is `Q.T @ n = 0`. Without them, `Q = P`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

from physnet._checks import require_finite
from physnet.elements import Amplifier
from physnet.errors import InputError
from physnet.graphs.graph import Graph
from physnet.networks.terminals import Terminal, as_pairs
from physnet.networks.weights import per_edge
from physnet.solvers.linear.base import with_int32_indices

EARTH = -1  # In place of a node.
_SOLVED_AT_ONCE = 256  # Columns.


class ControlledVoltage(NamedTuple):
    """SPICE's E card: `v[plus] - v[minus] = gain * (v[sense_plus] - v[sense_minus])`."""

    plus: int
    minus: int
    sense_plus: int
    sense_minus: int
    gain: float

    @property
    def terminal(self) -> Terminal:
        return as_terminal(self.plus, self.minus)


class ControlledCurrent(NamedTuple):
    """SPICE's F card. It takes from `plus`, and gives to `minus`, `gain` times another current.

    That is the one which enters the voltage source between the two `sense` nodes, at the first.
    """

    plus: int
    minus: int
    sense_plus: int
    sense_minus: int
    gain: float


class Controls(NamedTuple):
    voltages: tuple[ControlledVoltage, ...] = ()
    currents: tuple[ControlledCurrent, ...] = ()


def as_terminal(plus: int, minus: int) -> Terminal:
    return plus if minus == EARTH else (plus, minus)


def split_controls(elements: object, graph: Graph) -> tuple[list[object], Controls]:
    """The elements that have a law, and the controlled sources that the others stand for."""
    others = []
    voltages = []
    currents = []
    is_several = isinstance(elements, Sequence)
    for element in elements if is_several else [elements]:  # type: ignore[attr-defined]
        if isinstance(element, Amplifier):
            for into, out, gain, feedback in _amplifiers(element, graph):
                voltages.append(ControlledVoltage(out, EARTH, into, EARTH, gain))
                currents.append(ControlledCurrent(into, EARTH, out, EARTH, -feedback))
        elif isinstance(element, ControlledVoltage):
            voltages.append(element)
        elif isinstance(element, ControlledCurrent):
            currents.append(element)
        else:
            others.append(element)
    return others, Controls(tuple(voltages), tuple(currents))


def _amplifiers(amplifier: Amplifier, graph: Graph) -> list[tuple[int, int, float, float]]:
    pairs = graph.edges
    if amplifier.edges is not None:
        pairs = as_pairs(amplifier.edges, "An amplifier's edges", graph)
    gain = per_edge(amplifier.gain, "gain", len(pairs), torch.float64, "cpu")
    feedback = 1 / gain if amplifier.feedback is None else amplifier.feedback
    feedback = per_edge(feedback, "feedback", len(pairs), torch.float64, "cpu")
    require_finite(gain, "gain")
    require_finite(feedback, "feedback")
    return list(zip(*pairs.T.tolist(), gain.tolist(), feedback.tolist()))


def differences(pairs: Sequence[tuple[int, int]], nodes: int) -> sp.csr_array:
    """A row for each pair, which takes its first node's value less its second's."""
    ends = np.reshape(np.array(pairs, np.int64), (-1, 2)) % (nodes + 1)
    rows = np.arange(len(ends)).repeat(2)
    signs = np.tile([1.0, -1.0], len(ends))
    return sp.csr_array((signs, (rows, ends.ravel())), (len(ends), nodes + 1))[:, :nodes]


def with_controlled_voltages(
    pressures: sp.csr_array, voltages: Sequence[ControlledVoltage]
) -> sp.csr_array:
    """`P` without its last columns, which are those of the `voltages`."""
    if not voltages:
        return pressures
    kept = pressures[:, : -len(voltages)]
    own = pressures[:, -len(voltages) :]
    senses = [(each.sense_plus, each.sense_minus) for each in voltages]
    gains = sp.diags_array([each.gain for each in voltages]) @ differences(senses, kept.shape[0])
    identity = sp.eye_array(len(voltages))
    return sp.csr_array(kept + own @ _solved(identity - gains @ own, gains @ kept, "voltages"))


def with_controlled_currents(
    pressures: sp.csr_array, currents: Sequence[ControlledCurrent], sensed: sp.csr_array
) -> sp.csr_array:
    """`Q`. `sensed` has the column of `P` of the source that each of the `currents` senses."""
    if not currents:
        return pressures
    ends = [(each.plus, each.minus) for each in currents]
    copies = sp.diags_array([each.gain for each in currents]) @ differences(
        ends, pressures.shape[0]
    )
    identity = sp.eye_array(len(currents))
    solved = _solved(identity + copies @ sensed, copies @ pressures, "currents")
    return sp.csr_array(pressures - sensed @ solved)


def _solved(matrix: sp.sparray, rhs: sp.sparray, what: str) -> sp.csr_array:
    try:
        factor = splu(with_int32_indices(sp.csc_array(matrix)))
    except RuntimeError:
        raise InputError(
            f"Controlled {what} follow each other in a loop whose gain is exactly 1, so nothing "
            "fixes them. Change a gain."
        ) from None
    columns = sp.csc_array(rhs)
    used = np.flatnonzero(np.diff(columns.indptr))
    blocks = [sp.csr_array((matrix.shape[0], 0))]
    for start in range(0, len(used), _SOLVED_AT_ONCE):
        dense = columns[:, used[start : start + _SOLVED_AT_ONCE]].toarray()
        blocks.append(sp.csr_array(factor.solve(dense)))
    spread = sp.eye_array(columns.shape[1], format="csr")[used]
    return sp.csr_array(sp.hstack(blocks) @ spread)


def controlled_cards(controls: Controls, sources: dict[Terminal, str]) -> list[str]:
    """`sources` has the card of each constant voltage. A controlled one is sensed in series."""

    def node(number: int) -> str:
        return "0" if number == EARTH else f"n{number}"

    cards = []
    sensors = dict(sources)
    for e, each in enumerate(controls.voltages):
        senses = f"{node(each.sense_plus)} {node(each.sense_minus)}"
        cards.append(f"E{e} e{e} {node(each.minus)} {senses} {each.gain!r}")
        cards.append(f"VE{e} {node(each.plus)} e{e} DC 0")
        sensors[each.terminal] = f"VE{e}"
    for f, copy in enumerate(controls.currents):
        sensor = sensors[as_terminal(copy.sense_plus, copy.sense_minus)]
        cards.append(f"F{f} {node(copy.plus)} {node(copy.minus)} {sensor} {copy.gain!r}")
    return cards
