"""Linear networks that are driven at a frequency. `system.py` has the equations and the rule."""

from physnet.networks.alternating.circuit import AlternatingCircuit
from physnet.networks.alternating.network import AlternatingNetwork
from physnet.networks.alternating.springs import AlternatingSprings

__all__ = ["AlternatingCircuit", "AlternatingNetwork", "AlternatingSprings"]
