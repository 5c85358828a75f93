"""Masses on springs learn to pass a vibration of 30 Hz, and to block one of 50 Hz."""

import physnet
from physnet.terminals import Displacement

graph = physnet.graphs.lattice((6, 4), kind="triangular")
along = graph.positions[:, 0]
near, far = along.argmin().item(), along.argmax().item()
net = physnet.AlternatingSprings(
    graph,
    sources=[Displacement(near, 0)],
    targets=[Displacement(far, 0)],
    frequency=[30.0, 50.0],
    mass=0.01,  # kg
    stiffness=2e3,  # N/m
    damping=0.2,  # N s/m
    magnitude=True,
)
shake = [1e-3]  # m
desired = [[1e-3], [0.0]]

figure = physnet.plot.response(net, shake, label="untrained")
physnet.train(net, shake, desired, steps=2000)
physnet.plot.response(net, shake, label="trained", ax=figure.axes[0])
figure.savefig("vibration_filter.png")

passed, blocked = (net(shake).flatten() / shake[0]).tolist()
print(f"It passes {passed:.4f} of 30 Hz, and {blocked:.0e} of 50 Hz.")
print(f"error: {max(abs(passed - 1), blocked):.1e}")
