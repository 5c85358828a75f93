"""Elements that only netlists need. They have constants and no parameters, so they never learn."""

import torch
from torch import Tensor

from physnet._checks import Values
from physnet.elements.base import Edges, Element
from physnet.elements.semiconductors import THERMAL_VOLTAGE, exponential_current


class _Fixed(Element):
    def __init__(self, edges: Edges = None, **constants: Values) -> None:
        super().__init__(self.current, edges)
        self.constants = constants

    def content(self, a: Tensor, b: Tensor, *sensed: Tensor, **constants: Tensor) -> Tensor:
        return torch.zeros_like(a)

    def feels_absolute_voltage(self) -> bool:
        return False


class FixedResistor(_Fixed, kind="fixed resistor"):
    """A part's own series resistance, or a shunt."""

    @staticmethod
    def current(a: Tensor, b: Tensor, conductance: Tensor) -> Tensor:
        return conductance * (a - b)


class Junction(_Fixed, kind="junction"):
    """That between a transistor's bulk and one end of its channel."""

    @staticmethod
    def current(a: Tensor, b: Tensor, saturation_current: Tensor, leak: Tensor) -> Tensor:
        return exponential_current(saturation_current, (a - b) / THERMAL_VOLTAGE) + leak * (a - b)


class Rectifier(_Fixed, kind="ideal diode"):
    """Two straight lines, which meet at the drop `knee`. Their slopes are not negative."""

    @staticmethod
    def current(
        a: Tensor, b: Tensor, knee: Tensor, at_knee: Tensor, below: Tensor, above: Tensor
    ) -> Tensor:
        beyond = a - b - knee
        return at_knee + torch.where(beyond > 0, above, below) * beyond

    def obeys_maximum_principle(self) -> bool:
        return False  # Its knee may hide a battery.


class Transconductor(_Fixed, kind="transconductor"):
    """A current that follows the voltage between two other nodes."""

    MOST_SENSED = 2

    @staticmethod
    def current(a: Tensor, b: Tensor, plus: Tensor, minus: Tensor, gain: Tensor) -> Tensor:
        return gain * (plus - minus)

    def is_passive(self) -> bool:
        return False
