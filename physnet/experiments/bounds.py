"""The flags `--floor` and `--ceiling`."""

import math
from collections.abc import Sequence

from physnet._checks import require_choice
from physnet.errors import InputError
from physnet.networks.base import Network

# Pairs of a kind of parameter and a value. The kind "" means all that learn and have a floor.
Bounds = Sequence[tuple[str, float]]


def set_bounds(net: Network, floor: Bounds, ceiling: Bounds) -> None:
    usual = [kind for kind in net.learned_kinds() if net.bounds[kind][0] > -math.inf]
    for flag, given in {"--floor": floor, "--ceiling": ceiling}.items():
        for named, value in given:
            kinds = [named] if named else usual
            for kind in kinds:
                require_choice(kind, f"The kind in {flag}", net.bounds)
                low, high = net.bounds[kind]
                if low >= 0 and value < 0:
                    raise InputError(f"{flag} is {value:g}, but {kind} cannot be negative.")
                net.bounds[kind] = (value, high) if flag == "--floor" else (low, value)
    for kind, (low, high) in net.bounds.items():
        if not low <= high:
            raise InputError(
                f"The floor of {kind}, {low:g}, is not below its ceiling, {high:g}; "
                f"check the flags."
            )
