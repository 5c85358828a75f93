from physnet import graphs, rules
from physnet.graphs import Graph
from physnet.errors import *
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork
from physnet.networks.energy import EnergyNetwork, Term
from physnet.optim import CoupledLearningOptimizer
from physnet.training.single import train
from physnet.training.ensemble import train_ensemble
__version__ = "0.1.0"
