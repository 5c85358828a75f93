"""A rule of your own is one small class. This one saturates, as a real material would."""

import physnet


class Saturating(physnet.rules.Rule):
    def __init__(self, limit):
        self.limit = limit

    def rate(self, probe):
        signal = probe.contrast(0, probe.eta) / probe.eta
        return self.limit * (signal / self.limit).tanh()


graph = physnet.graphs.jammed(64)
task = physnet.datasets.spring_task(graph, sources=3, targets=2)
net = physnet.SpringNetwork(graph, task.sources, task.targets, learn="rest_length")
history = physnet.train(net, task.x, task.y, steps=100, lr=0.2, rule=Saturating(0.01))
print(f"error: {history.loss[-1]:.1e}")
