"""The gain, and each layer's unit of conductance, from the wiring alone.

A node takes the weighted mean of its neighbours, so each layer shrinks the signal, and the gain must make up for all.
A layer also draws current from the one before, which blurs it and slows the sweeps, unless it conducts far less.
"""

import itertools
import math
import operator
from collections.abc import Sequence

from physnet.networks.layered.joints import Joint

OUTPUT = {
    False: 0.5,
    True: 1.5,
}  # Its size at the start, for inputs of size 1, without and with twins.
LOAD = 1e-5  # The share of a hidden node's conductance that leads on. At this, one sweep is usually enough in float32.
SPAN = 1e20  # Of the scales. Beyond it, a nudge would underflow float32 on its way back.


def _transmissions(joints: Sequence[Joint], mirrored: bool) -> list[float]:
    """Each layer's size over that of the one before, for `n` conductances of `max(0, U(-1, 1))` at each node.

    Their root sum of squares over their sum is `1.6 / sqrt(n)`. A diode halves the power, and twins leave a third.
    """
    losses = [3] + [6 if mirrored else 2] * (len(joints) - 1)
    return [1.6 / math.sqrt(joint.fan_in * loss) for joint, loss in zip(joints, losses)]


def automatic_gain(joints: Sequence[Joint], mirrored: bool) -> float:
    return float(f"{OUTPUT[mirrored] / math.prod(_transmissions(joints, mirrored)):.2g}")


def automatic_scales(joints: Sequence[Joint]) -> tuple[float, ...]:
    """The last is 1."""
    load, scales = max(LOAD, SPAN ** (-1 / max(1, len(joints) - 1))), [1.0]
    for here, onward in reversed(list(itertools.pairwise(joints))):
        outward = onward.above / onward.below * math.sqrt(onward.fan_in)
        scales.insert(0, float(f"{scales[0] * outward / math.sqrt(here.fan_in) / load:.2g}"))
    return tuple(scales)


def bias_units(
    joints: Sequence[Joint], mirrored: bool, gain: float, scales: Sequence[float]
) -> list[float]:
    """A unit of conductance times the typical voltage below, so that one rate suits biases and conductances alike.

    Saved networks rely on this, and so on `_transmissions`.
    """
    volts = itertools.accumulate(_transmissions(joints, mirrored), operator.mul, initial=gain)
    return [scale * size for scale, size in zip(scales, volts)]
