"""Networks of pipes, resistors and springs that learn by physics."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from physnet import analysis, datasets, elements, errors, graphs, rules, terminals
from physnet._version import __version__ as __version__
from physnet.dynamics.simulate import simulate
from physnet.errors import PhysnetError
from physnet.graphs import Graph
from physnet.io.export import to_csv, to_networkx, to_spice
from physnet.io.readers import load_graph
from physnet.io.saving import load, save
from physnet.io.spice import load_spice
from physnet.monitor import Monitor
from physnet.networks.alternating import AlternatingCircuit, AlternatingSprings
from physnet.networks.chip import ChipNetwork, Devices
from physnet.networks.circuit import CircuitNetwork
from physnet.networks.energy import EnergyNetwork, Term
from physnet.networks.flow import FlowNetwork
from physnet.networks.layered import ConvolutionalNetwork, LayeredNetwork
from physnet.networks.spring import SpringNetwork
from physnet.optim import CoupledLearningOptimizer
from physnet.optim.rates import suggest_lr
from physnet.rules.hardware import Hardware
from physnet.training.ensemble import train_ensemble
from physnet.training.history import History
from physnet.training.pruning import prune
from physnet.training.single import train
from physnet.twin.flaws import calibrate_hardware
from physnet.twin.nodes import calibrate
from physnet.twin.replay import Recording

if TYPE_CHECKING:
    from physnet import estimators as estimators
    from physnet import plot as plot

__all__ = [
    "AlternatingCircuit",
    "AlternatingSprings",
    "ChipNetwork",
    "CircuitNetwork",
    "ConvolutionalNetwork",
    "CoupledLearningOptimizer",
    "Devices",
    "EnergyNetwork",
    "FlowNetwork",
    "Graph",
    "Hardware",
    "History",
    "LayeredNetwork",
    "Monitor",
    "PhysnetError",
    "Recording",
    "SpringNetwork",
    "Term",
    "analysis",
    "calibrate",
    "calibrate_hardware",
    "datasets",
    "elements",
    "errors",
    "graphs",
    "load",
    "load_graph",
    "load_spice",
    "prune",
    "rules",
    "save",
    "simulate",
    "suggest_lr",
    "terminals",
    "to_csv",
    "to_networkx",
    "to_spice",
    "train",
    "train_ensemble",
]


def __getattr__(name: str) -> ModuleType:
    # These two import matplotlib and scikit-learn, so they load on first use.
    if name in ("plot", "estimators"):
        return importlib.import_module(f"physnet.{name}")
    raise AttributeError(f"module 'physnet' has no attribute {name!r}")
