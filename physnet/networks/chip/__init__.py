"""Crossbars of real devices with amplifiers between them, in volts and siemens."""

from physnet.networks.chip.devices import Devices
from physnet.networks.chip.network import ChipNetwork

__all__ = ["ChipNetwork", "Devices"]
