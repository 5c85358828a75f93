from physnet import graphs, rules
from physnet.graphs import Graph
from physnet.networks.flow import FlowNetwork
from physnet.optim import CoupledLearningOptimizer
__version__ = "0.1.0"
