"""Central-force springs, which minimise their elastic energy in full or in linear response."""

from physnet.networks.spring.network import SpringEquilibrium, SpringNetwork

__all__ = ["SpringEquilibrium", "SpringNetwork"]
