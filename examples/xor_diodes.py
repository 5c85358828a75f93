"""Pipes and diodes learn XOR. No linear network can: the best one has an error of 0.125."""

import itertools

import torch

import physnet


def pipe(p, q, conductance):
    return 0.5 * conductance * (p - q) ** 2


def diode(anode, cathode):
    return 5 * torch.nn.functional.softplus(anode - cathode, beta=5) ** 2


# Two inputs and their mirror images, two rails and a ground; then six hidden nodes and the output.
inputs, ground, hidden, output = range(6), 6, range(7, 13), 13
graph = physnet.Graph([*itertools.product(inputs, hidden), *itertools.product(hidden, [output])])
diodes = [(node, ground) if node % 2 else (ground, node) for node in hidden]
start = 0.05 + torch.rand(graph.num_edges, generator=torch.Generator().manual_seed(0)) ** 3
terms = [physnet.Term(pipe, conductance=start), physnet.Term(diode, diodes)]
net = physnet.EnergyNetwork(graph, inputs, [output], terms, pinned=[ground])

bits = torch.tensor([[-1.0, -1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, 1]])
x, y = 5 * torch.cat([bits, -bits], 1), torch.tensor([[0.0], [1], [1], [0]])
history = physnet.train(
    net, x, y, steps=100, lr=0.03, eta=0.01, base=torch.optim.Adam, betas=(0.7, 0.99)
)
print("outputs:", [round(value, 2) for value in net(x).flatten().tolist()])
print(f"error: {history.loss[-1]:.1e}")
