"""Pipes, or resistors: a network that minimises its dissipated power."""

from physnet.networks.flow.network import FlowNetwork
from physnet.networks.flow.state import FlowEquilibrium

__all__ = ["FlowEquilibrium", "FlowNetwork"]
