"""The flow network, written as an energy."""

import physnet


def pipe(p, q, conductance):
    return 0.5 * conductance * (p - q) ** 2


net = physnet.EnergyNetwork(
    physnet.graphs.jammed(64), [0, 1], [40], physnet.Term(pipe, conductance=1.0)
)
history = physnet.train(net, [1.0, 0.0], [0.8], steps=150, lr=2.0)
print(f"error: {history.loss[-1]:.1e}")
