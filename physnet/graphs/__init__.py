"""Graphs and their generators."""

from physnet.graphs.graph import Graph
from physnet.graphs.meshes import delaunay, lattice, within
from physnet.graphs.packing import jammed

__all__ = ["Graph", "delaunay", "jammed", "lattice", "within"]
