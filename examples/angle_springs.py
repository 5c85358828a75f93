"""Three-body springs.

A square lattice is floppy without them; here they alone learn to pass a strain on.
"""

import itertools

import torch

import physnet


def bond(a, b, stiffness):
    return 0.5 * stiffness * ((a - b).norm(dim=-1) - 1) ** 2


def corner(centre, a, b, bending, rest_cosine):
    cosine = torch.cosine_similarity(a - centre, b - centre, dim=-1)
    return 0.5 * bending * (cosine - rest_cosine) ** 2


graph = physnet.graphs.lattice((5, 5))
neighbours = graph.to_networkx()
corners = [
    (centre, a, b)
    for centre in neighbours
    for a, b in itertools.combinations(neighbours[centre], 2)
    if a + b != 2 * centre  # Not the straight ones.
]
terms = [
    physnet.Term(bond, stiffness=1.0),
    physnet.Term(corner, corners, bending=0.1, rest_cosine=0.0),
]
net = physnet.EnergyNetwork(
    graph, [(0, 6)], [(18, 24)], terms, field="position", learn="rest_cosine"
)

history = physnet.train(net, [0.1], [-0.05], steps=30, lr=2.0)
print(f"error: {history.loss[-1]:.1e}")
