"""Elements for circuits, in volts, amperes and siemens.

An element has a law, which gives its current, and a co-content, which stands for its energy:

    content(drop) = the integral of current(v) dv, from 0 to drop.

A learning rule reads the slope of the co-content by each parameter.
"""

from physnet.elements import fixed as fixed  # So that saved circuits find its kinds.
from physnet.elements.base import Element
from physnet.elements.linear import Amplifier, Capacitor, Inductor, Resistor
from physnet.elements.linear import _ohm as _ohm  # Pickled circuits name these laws here.
from physnet.elements.semiconductors import THERMAL_VOLTAGE as THERMAL_VOLTAGE
from physnet.elements.semiconductors import Diode, Transistor
from physnet.elements.semiconductors import _level_one as _level_one
from physnet.elements.semiconductors import _shockley as _shockley

__all__ = ["Amplifier", "Capacitor", "Diode", "Element", "Inductor", "Resistor", "Transistor"]
