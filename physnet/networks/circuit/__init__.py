"""Circuits of any two-terminal elements: Kirchhoff's law, with no energy."""

from physnet.networks.circuit.network import CircuitNetwork
from physnet.networks.circuit.state import CircuitEquilibrium

__all__ = ["CircuitEquilibrium", "CircuitNetwork"]
