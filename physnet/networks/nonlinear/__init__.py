"""What springs and users' energies share: a sum of local terms, relaxed by Newton's method."""

from physnet.networks.nonlinear.network import NonlinearNetwork, distances
from physnet.networks.nonlinear.state import NonlinearState

__all__ = ["NonlinearNetwork", "NonlinearState", "distances"]
