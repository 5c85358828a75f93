"""In a passive network, every pressure or voltage lies between those that are held."""

from collections.abc import Sequence

import torch
from torch import Tensor

from physnet.networks.terminals import Terminal, ends
from physnet.terminals import Current


def beyond_sources(
    sources: Sequence[Terminal], targets: Sequence[Terminal], grounded: bool, x: Tensor, y: Tensor
) -> Tensor:
    """A mask of the desired values `y` that lie outside that range.

    A source on a pair may widen the range by its own drop.
    """
    if any(isinstance(source, Current) for source in sources):
        return torch.zeros_like(y, dtype=torch.bool)  # A narrow pipe gives any pressure.
    pair_source = torch.tensor([len(ends(t)) == 2 for t in sources], device=x.device)
    pair_target = torch.tensor([len(ends(t)) == 2 for t in targets], device=x.device)
    held = x[..., ~pair_source]
    if grounded or not held.shape[-1]:
        held = torch.nn.functional.pad(held, (0, 1))
    low, high = held.aminmax(dim=-1, keepdim=True)
    widening = x[..., pair_source].abs().sum(-1, keepdim=True)
    drop_outside = y.abs() > high - low + widening
    pressure_outside = (y < low - widening) | (y > high + widening)
    return torch.where(pair_target, drop_outside, pressure_outside)
