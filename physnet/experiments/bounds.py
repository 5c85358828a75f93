"""The flags `--floor` and `--ceiling`."""

import math
from collections.abc import Sequence

from physnet._checks import require_choice
from physnet.errors import InputError
from physnet.networks.base import Network

Bounds = Sequence[
    tuple[str, float]
]  # Each names a kind of parameter, or "" for all that learn and have a floor.


def set_bounds(net: Network, floor: Bounds, ceiling: Bounds) -> None:
    usual = [kind for kind in net.learned_kinds() if net.bounds[kind][0] > -math.inf]
    for flag, given in {"--floor": floor, "--ceiling": ceiling}.items():
        for named, value in given:
            for kind in [named] if named else usual:
                require_choice(kind, f"The kind in {flag}", net.bounds)
                low, high = net.bounds[kind]
                if low >= 0 > value:
                    raise InputError(f"{flag} is {value:g}, but {kind} cannot be negative.")
                net.bounds[kind] = (value, high) if flag == "--floor" else (low, value)
    for kind, (low, high) in net.bounds.items():
        if not low <= high:
            raise InputError(
                f"The floor of {kind}, {low:g}, is not below its ceiling, {high:g}; check the flags."
            )
