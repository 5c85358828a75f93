"""Layers of resistors and ideal diodes, after Scellier (ICML 2024)."""

from physnet.networks.layered.convolutional import ConvolutionalNetwork
from physnet.networks.layered.network import LayeredNetwork

__all__ = ["ConvolutionalNetwork", "LayeredNetwork"]
