"""Older names for what `terminal_functions` holds. Users who wrote a `motion` import them."""

from physnet.networks.terminal_functions import Frame, Motion
from physnet.networks.terminal_functions import TerminalFunctions as Gauges

__all__ = ["Frame", "Gauges", "Motion"]
