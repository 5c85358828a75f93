"""The gain, and each layer's unit of conductance, from the wiring alone.

A node takes the weighted mean of its neighbours. So each layer shrinks the signal, and the gain
must make up for them all. A layer also draws current from the one before, which blurs that one and
slows the sweeps, unless it conducts far less.
"""

import itertools
import math
import operator
from collections.abc import Sequence

from physnet.networks.layered.joints import Joint

# The outputs' size at the start, for inputs of size 1.
OUTPUT = 0.5
MIRRORED_OUTPUT = 1.5
# The share of a hidden node's conductance that leads onward. With so little, one sweep is usually
# enough in float32.
LOAD = 1e-5
SPAN = 1e20  # Of the scales. Beyond it, a nudge would underflow float32 on its way back.


def _transmissions(joints: Sequence[Joint], mirrored: bool) -> list[float]:
    """Each layer's size over that of the one before.

    At each node, `n` conductances start at `max(0, U(-1, 1))`. Their root sum of squares, over
    their sum, is `1.6 / sqrt(n)`. A diode halves the power, and mirrored nodes leave a third of it.
    """
    losses = [3] + [6 if mirrored else 2] * (len(joints) - 1)
    return [1.6 / math.sqrt(joint.fan_in * loss) for joint, loss in zip(joints, losses)]


def automatic_gain(joints: Sequence[Joint], mirrored: bool) -> float:
    output = MIRRORED_OUTPUT if mirrored else OUTPUT
    return _two_digits(output / math.prod(_transmissions(joints, mirrored)))


def automatic_scales(joints: Sequence[Joint]) -> tuple[float, ...]:
    """Units of conductance with which each layer barely loads the one before. The last is 1."""
    load = max(LOAD, SPAN ** (-1 / max(1, len(joints) - 1)))
    scales = [1.0]
    for here, onward in reversed(list(itertools.pairwise(joints))):
        outward = onward.above / onward.below * math.sqrt(onward.fan_in)
        scales.insert(0, _two_digits(scales[0] * outward / math.sqrt(here.fan_in) / load))
    return tuple(scales)


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def bias_units(
    joints: Sequence[Joint], mirrored: bool, gain: float, scales: Sequence[float]
) -> list[float]:
    """Each layer's unit of conductance, times the typical voltage below it.

    With biases in these units, one learning rate suits them and the conductances alike.
    Saved networks rely on this, and so on `_transmissions`.
    """
    volts = itertools.accumulate(_transmissions(joints, mirrored), operator.mul, initial=gain)
    return [scale * size for scale, size in zip(scales, volts)]
