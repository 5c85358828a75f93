"""One physics a file or a folder, behind the protocol of `Network` and `FreeState`."""

from physnet.networks.base import Network
from physnet.networks.state import Equilibrium, FreeState

__all__ = ["Equilibrium", "FreeState", "Network"]
