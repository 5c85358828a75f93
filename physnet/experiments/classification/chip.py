"""The flags of `physnet mnist --model chip`, and the chip that they describe."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from physnet._checks import as_number
from physnet.errors import InputError
from physnet.experiments.frame import Keywords
from physnet.networks.chip import ChipNetwork, Devices

# The wires are solved exactly after each epoch, to score the chip. An epoch has fewer steps.
WIRE_REFRESH = 500
TEMPERATURE = 0.05  # Of the softmax, as a share of `volts`.
# A small error must still move the hidden nodes by about as much as the read noise.
NUDGE_GAIN = 4.0
# For each optimizer: the first crossbar's rate, for a range of 1 S and inputs of 1 V, and that of
# the later ones as a multiple of it.
RATES = {"adam": (0.02, 2.0), "sgd": (100.0, 0.003)}
_OF_EVEN_LEVELS = ("low", "high", "bits", "spread")


@dataclasses.dataclass(frozen=True)
class ChipSettings:
    """They are the arguments of `Devices` and `ChipNetwork`, except that 0 stands for `None`."""

    low: float = 1e-6
    high: float = 100e-6
    bits: int = 6
    spread: float = 0.05
    stuck: float = 0.01
    phase_change: bool = False
    pulsed: bool = False
    pulse_noise: float = 0.0
    asymmetry: float = 0.0
    transfer: float = 0.0
    volts: float = 1.0
    feedback: float = 1.0
    rail: float = 3.0
    offset: float = 1e-3
    saturation_current: float = 1e-9
    read_noise: float = 1e-3
    read_resolution: float = 0.0
    tile: int = 0
    wire_resistance: float = 0.0

    def devices(self) -> Devices:
        options: Keywords = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(Devices)
            if field.name != "levels"
        }
        if not self.phase_change:
            options["bits"] = self.bits or None
            return Devices(**options)
        for name in (*_OF_EVEN_LEVELS, "pulsed"):
            if getattr(self, name) != getattr(ChipSettings, name):
                raise InputError(f"--phase-change has its own levels, so drop --{name}.")
        others = {name: value for name, value in options.items() if name not in _OF_EVEN_LEVELS}
        return dataclasses.replace(Devices.phase_change(), **others)

    def usual_rate(self, optimizer: str) -> float:
        devices = self.devices()
        as_number(self.volts, "volts", above=True)
        rate = RATES[optimizer][0] * (devices.high - devices.low)
        return float(f"{rate if optimizer == 'adam' else rate / self.volts**2:.2g}")

    def amplified(self, nudges: Tensor) -> Tensor:
        """The outputs' nudges, made larger, but no larger than an amplifier's rail."""
        nudges = NUDGE_GAIN * nudges
        return nudges / (nudges.abs().amax(1, keepdim=True) / self.rail).clamp_min(1.0)

    def chip(
        self, sizes: Sequence[int], gain: float, seed: int, device: torch.device
    ) -> ChipNetwork:
        return ChipNetwork(
            sizes,
            devices=self.devices(),
            volts=self.volts,
            gain=gain,
            feedback=self.feedback,
            rail=self.rail,
            offset=self.offset,
            saturation_current=self.saturation_current,
            read_noise=self.read_noise,
            read_resolution=self.read_resolution,
            tile=self.tile or None,
            wire_resistance=self.wire_resistance,
            wire_refresh=WIRE_REFRESH,
            seed=seed,
            dtype=torch.float32,
            device=device,
        )


CHIP_FLAGS = tuple(field.name for field in dataclasses.fields(ChipSettings))
