"""What a programmable resistor can hold, and how it changes."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from physnet._checks import as_count, as_number, require_choice, require_finite
from physnet.errors import InputError

MOST_BITS = 20  # Finer levels would be lost to rounding in float32.
NO_CEILING = 1e30  # Siemens. An infinite one would spoil torch's averaging of buffers.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Devices:
    """The programmable resistors of a `ChipNetwork`.

    Args:
        low, high: The range of conductance, in siemens.
        bits: There are `2**bits` even levels. `None` allows any value in the range.
        levels: Measured conductances, in rising order. They replace `low`, `high` and `bits`.
        spread: The standard deviation of a device's conductance, as a share of its level. It is one
            number, or one for each of `levels`. A device always errs by the same share of it.
        stuck: The share of the devices that never change. Half are at `low`, and half at `high`.
        pulsed: Keep no digital copy of the weights. Each update is rounded, up or down at random,
            to whole pulses, and a pulse moves a device by one level.
        pulse_noise: The standard deviation of one pulse's effect, in levels.
        asymmetry: From 0 to 1: how much a pulse shrinks towards the bound that it approaches, and
            grows away from it. At 1, it vanishes at that bound.
        transfer: Above 0, each weight gets a second device, which takes the pulses. At each step,
            this share of its distance from mid-range is pulsed into the first. That is Tiki-Taka
            (Gokmen and Haensch, 2020), a remedy for `asymmetry`.

    Raises:
        InputError: If a value is out of its range, or needs `pulsed=True`.

    Example:
        >>> physnet.Devices(levels=[2e-6, 9e-6, 30e-6], spread=[0.2, 0.1, 0.05]).high
        3e-05
    """

    low: float = 1e-6
    high: float = 100e-6
    bits: int | None = 6
    levels: Sequence[float] = ()
    spread: float | Sequence[float] = 0.05
    stuck: float = 0.01
    pulsed: bool = False
    pulse_noise: float = 0.0
    asymmetry: float = 0.0
    transfer: float = 0.0

    def __post_init__(self) -> None:
        if np.ndim(self.levels) != 1 or len(self.levels):
            self._take_levels()
        self._set("low", as_number(self.low, "low", above=True))
        self._set("high", as_number(self.high, "high", self.low, above=True))
        if self.bits is not None:
            self._set("bits", as_count(self.bits, "bits"))
            as_number(self.bits, "bits", 1, MOST_BITS)
        if np.ndim(self.spread) == 0:
            self._set("spread", as_number(self.spread, "spread", high=1.0))
        else:
            self._take_spreads()
        for name in ("stuck", "asymmetry", "transfer"):
            self._set(name, as_number(getattr(self, name), name, high=1.0))
        self._set("pulse_noise", as_number(self.pulse_noise, "pulse_noise"))
        self._check_pulses()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _take_levels(self) -> None:
        levels = np.ravel(self.levels).tolist()
        levels = tuple(as_number(level, "Each of levels", above=True) for level in levels)
        if len(levels) < 2 or any(a >= b for a, b in itertools.pairwise(levels)):
            raise InputError("levels must be two or more conductances, in rising order.")
        self._set("levels", levels)
        self._set("low", levels[0])
        self._set("high", levels[-1])
        self._set("bits", None)

    def _take_spreads(self) -> None:
        spreads = np.ravel(self.spread).tolist()
        if not spreads or len(spreads) != len(self.levels):
            raise InputError(
                f"spread has {len(spreads)} values, and levels {len(self.levels)}. "
                "Give one number, or one for each level."
            )
        self._set("spread", tuple(as_number(s, "Each of spread", above=True) for s in spreads))

    def _check_pulses(self) -> None:
        require_choice(self.pulsed, "pulsed", (False, True))
        if self.pulsed and self.bits is None:
            raise InputError(
                "A pulse moves a device by one even level, so pulsed=True needs bits, and cannot "
                "take measured levels."
            )
        for name in ("pulse_noise", "asymmetry", "transfer"):
            if getattr(self, name) and not self.pulsed:
                raise InputError(f"{name} is a property of pulses; add pulsed=True.")
        if self.transfer and not self.asymmetry:
            raise InputError(
                "transfer relies on asymmetry to bring the second device back to mid-range. "
                "Give both, or neither."
            )

    @classmethod
    def phase_change(cls) -> Self:
        """Phase-change memory, just after it is programmed and verified.

        The range of 25 µS and the spread at each level are the fit of Nandakumar et al. (ICECS
        2019) to IBM's devices, as aihwkit gives it. The 32 levels are our choice. Drift is left
        out.
        """
        shares = np.arange(1, 33) / 32
        microsiemens = 0.26348 + 1.9650 * shares - 1.1731 * shares**2
        spread = microsiemens / (25 * shares)
        return cls(levels=(25e-6 * shares).tolist(), spread=spread.tolist(), stuck=0.0)

    @property
    def step(self) -> float:
        """From one even level to the next, in siemens."""
        assert self.bits is not None
        return (self.high - self.low) / (2**self.bits - 1)

    @property
    def first_step(self) -> float:
        """From the lowest level to the next."""
        if self.levels:
            return self.levels[1] - self.levels[0]
        return 0.0 if self.bits is None else self.step

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def nearest(self, weights: Tensor) -> Tensor:
        """The level that each weight is written as, in a new tensor."""
        if self.levels:
            return weights.new_tensor(self.levels)[self._level_numbers(weights)]
        weights = weights.clamp(self.low, self.high)
        if self.bits is None:
            return weights
        return weights.sub_(self.low).div_(self.step).round_().mul_(self.step).add_(self.low)

    def _level_numbers(self, weights: Tensor) -> Tensor:
        levels = weights.new_tensor(self.levels)
        return torch.bucketize(weights.contiguous(), (levels[1:] + levels[:-1]) / 2)

    def errors(self, weights: Tensor, at_top: Tensor) -> Tensor:
        """Each device's relative error at its present level, from that at the top level."""
        if not isinstance(self.spread, Sequence):
            return at_top
        growth = weights.new_tensor(self.spread) / self.spread[-1]
        return at_top * growth[self._level_numbers(weights)]

    def after_pulses(self, state: Tensor, change: Tensor, generator: torch.Generator) -> Tensor:
        """The devices in `state`, once `change` has been sent to them as whole pulses."""
        chance = torch.rand(state.shape, generator=generator, dtype=state.dtype, device="cpu")
        pulses = chance.to(state.device).add_(change, alpha=1 / self.step).floor_()
        where = pulses.nonzero(as_tuple=True)  # Most devices get none.
        pulses = pulses[where]
        start = state[where]

        count = pulses.abs()
        size = pulses.sign() * self.step
        if self.asymmetry:
            # Each pulse is smaller than the last by one ratio, so they sum as a geometric series.
            shrinkage = self.asymmetry * self.step / (self.high - self.middle)
            size = size - shrinkage * (start - self.middle)
            count = (1 - (1 - shrinkage) ** count) / shrinkage
        if self.pulse_noise:
            noise = torch.randn(count.shape, generator=generator, dtype=state.dtype, device="cpu")
            count = count + self.pulse_noise * count.sqrt() * noise.to(state.device)
        return state.index_put(where, (start + count * size).clamp(self.low, self.high))


class Crossbar(nn.Module):
    """The flaws of one layer's parts. Write measured values into them.

    Attributes:
        error: Each device's conductance is its level times `1 + error`, at the top level.
        floor, ceiling: The least and the most that each device conducts. If it is stuck, they are
            equal.
        offset: That of the amplifier on each column, in volts. The outputs have none.
        second: With `transfer`, the conductance of each weight's second device.
    """

    error: Tensor
    floor: Tensor
    ceiling: Tensor
    offset: Tensor
    second: Tensor

    def __init__(
        self,
        shape: tuple[int, int],
        devices: Devices,
        offset: float | None,
        seed: np.random.SeedSequence,
    ) -> None:
        super().__init__()
        # Whatever the sizes of the flaws, a seed gives the same draws.
        rng = np.random.default_rng(seed)
        error = np.ravel(devices.spread)[-1] * rng.standard_normal(shape)
        bound = rng.choice([devices.low, devices.high], shape)
        stuck = rng.random(shape) < devices.stuck
        offsets = np.zeros(0) if offset is None else offset * rng.standard_normal(shape[1])
        buffers = {
            "error": error,
            "floor": np.where(stuck, bound, 0.0),
            "ceiling": np.where(stuck, bound, NO_CEILING),
            "offset": offsets,
            "second": np.full(shape if devices.transfer else 0, devices.middle),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.from_numpy(values))

    def require_sound(self, name: str) -> None:
        """Refuse flaws that no part could have."""
        require_finite(self.error, f"{name}.error")
        require_finite(self.offset, f"{name}.offset")
        if not (self.floor.min() >= 0 and (self.ceiling - self.floor).min() >= 0):
            raise InputError(f"In {name}, each floor must lie between 0 and its ceiling.")

    def conductance(self, weights: Tensor, devices: Devices) -> Tensor:
        """What the devices conduct, once `weights` are written to them."""
        if devices.pulse_noise or devices.asymmetry:  # Such pulses leave the levels.
            g = weights.clamp(devices.low, devices.high)
        else:
            g = devices.nearest(weights)
        return g.addcmul_(g, devices.errors(weights, self.error)).clamp_(self.floor, self.ceiling)

    def sensitivity(self, weights: Tensor, devices: Devices) -> Tensor:
        """The derivative of `conductance`, as if the levels were infinitely fine."""
        g = self.conductance(weights, devices)
        return (1 + devices.errors(weights, self.error)) * ((self.floor < g) & (g < self.ceiling))

    def updated(
        self, state: Tensor, change: Tensor, devices: Devices, generator: torch.Generator
    ) -> Tensor:
        """Pulsed devices, after a step that asks for `change`."""
        if devices.transfer:
            self.second.copy_(devices.after_pulses(self.second, change, generator))
            change = devices.transfer * (self.second - devices.middle)
        return devices.after_pulses(state, change, generator)
