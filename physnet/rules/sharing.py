"""Noise and resolution for a parameter that has a unit of its own, or that several edges share."""

import math

import numpy as np
from torch import Tensor

from physnet.networks.state import Sharing
from physnet.rules.base import NudgedState, NudgedStates, Probe, Rail


def probe_for(
    states: NudgedStates, name: str, samples: slice, noise: float, rng: np.random.Generator
) -> Probe:
    imperfect = noise or states.flaws.resolution
    if imperfect and states.free.sharing(name) != Sharing():
        return SharedProbe(states, name, samples, noise, rng)
    return Probe(states, name, samples, noise, rng)


class SharedProbe(Probe):
    """Each physical edge is measured, and a reading is `unit` times the sum of the results.

    Independent noise can be drawn for the sum at once. Rounding needs each edge's own reading.
    """

    def __init__(
        self,
        states: NudgedStates,
        name: str,
        samples: slice,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        unit, copies = states.free.sharing(name)
        summed = 1 if states.flaws.resolution else copies
        super().__init__(states, name, samples, noise * unit * math.sqrt(summed), rng)
        self._resolution *= unit
        self._shape = states.net.frozen(name).shape

    def slope(self, nudge: float | Tensor, *, force: bool = False) -> Tensor:
        return self._sum(super().slope(nudge, force=force))

    def contrast(
        self,
        first: float | Tensor,
        second: float | Tensor,
        *,
        force: bool = False,
        rail: Rail = None,
    ) -> Tensor:
        return self._sum(super().contrast(first, second, force=force, rail=rail))

    def _sum(self, readings: Tensor) -> Tensor:
        return readings.reshape(-1, *self._shape).sum(0)

    def _state(self, nudge: float, force: bool, rail: Rail) -> NudgedState:
        copy, response = super()._state(nudge, force, rail)
        return NudgedState(copy.unshared if self._resolution else copy, response)
