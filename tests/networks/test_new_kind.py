"""A physics from outside the package trains, saves, draws and exports by the protocol alone."""

import torch

import physnet
from physnet.networks import Equilibrium, FreeState, Network, gauges
from tests.helpers import close, flat, jammed


class Leaky(Network, kind="leaky"):
    """Pipes in which every node also leaks to the ground."""

    SAVED = ("graph", "sources", "targets", "leak")

    def __init__(self, graph, sources, targets, leak):
        super().__init__(len(sources), len(targets))
        self.graph, self.sources, self.targets, self.leak = graph, sources, targets, leak
        self.add_weight("width", torch.ones(graph.num_edges, dtype=torch.float64))

    def settle(self, inputs, warm=None):
        return LeakyState(self, inputs)


class LeakyState(FreeState):
    """A response is the change in every pressure."""

    def __init__(self, net, inputs):
        nodes = torch.eye(net.graph.num_nodes, dtype=torch.float64)
        self.net, self.drops = net, nodes[net.graph.edges[:, 0]] - nodes[net.graph.edges[:, 1]]
        self.matrix = self.drops.T * net.weight_values()["width"] @ self.drops + net.leak * nodes
        self.nodes = self.solved(net.sources, net.sources, inputs)
        self.outputs = self.nodes[:, net.targets]

    def solved(self, held, driven, values):
        system, rhs = self.matrix.clone(), values.new_zeros(len(values), len(self.matrix))
        system[held], rhs[:, driven] = torch.eye(len(system), dtype=torch.float64)[held], values
        return torch.linalg.solve(system, rhs.T).T

    def clamp(self, shift):
        return self.solved(self.net.sources + self.net.targets, self.net.targets, shift)

    def push(self, force):
        return self.solved(self.net.sources, self.net.targets, force)

    respond = push

    def slope(self, name, at, samples):
        return 0.5 * (
            (self.nodes if at is None else self.nodes + at)[samples] @ self.drops.T
        ).square().sum(0)

    def slope_change(self, name, response):
        return (self.nodes @ self.drops.T * (response @ self.drops.T)).sum(0)

    def reaction(self, response):
        return (response @ self.matrix)[:, self.net.sources]

    def equilibrium(self):
        energy = 0.5 * (self.nodes @ self.matrix * self.nodes).sum(1)
        return Equilibrium(self.nodes, self.outputs, energy, torch.zeros_like(energy))


def test_it_trains_saves_draws_and_exports(tmp_path):
    net, x, y = Leaky(jammed(32), [0, 1], [10], 0.01), torch.tensor([1.0, 0.0]).double(), [0.6]
    assert torch.autograd.gradcheck(net, x.clone().requires_grad_())
    assert physnet.analysis.alignment(net, x, y) > 0.999
    history = physnet.train(net, x, y, steps=200, lr=1.0)
    assert history.loss[-1] < 1e-4 * history.loss[0]

    physnet.save(net, tmp_path / "net.pt")
    close(physnet.load(tmp_path / "net.pt")(x), net(x))
    physnet.to_csv(net, tmp_path / "net.csv")
    close(physnet.load_graph(tmp_path / "net.csv").data["width"], flat(net))
    assert physnet.to_networkx(net).number_of_edges() == net.graph.num_edges
    assert (
        len(physnet.plot.network(net).axes[0].collections[0].get_segments()) >= net.graph.num_edges
    )
    with physnet.Monitor(net, tmp_path / "log") as monitor:
        monitor.log(1, x=x)
        monitor.snapshot(1)


def test_motion_keeps_its_older_names():
    net = physnet.FlowNetwork(jammed(32), [0, 1], [10])
    terms, terminals, _ = motion = net.motion()
    assert isinstance(terminals, gauges.Gauges)
    assert motion.gauges is terminals
    assert gauges.Motion(terms, gauges=terminals) == motion
    assert motion._replace(gauges=None).terminals is None
