"""Springs classify irises.

Four forces press down, and the node that moves furthest sideways names the species.
"""

import numpy as np
import torch
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split

import physnet
from physnet.terminals import Displacement, Force

features, species = load_iris(return_X_y=True)
loads = -0.05 * features / features.max(0)  # Newtons.
lattice = physnet.graphs.lattice(7, kind="triangular")
graph = physnet.Graph(lattice.edges, positions=0.016 * lattice.positions)  # Metres.
SOFTNESS = 2e-6  # Metres. A species that leads by this much is e times as likely.


def accuracy(seed: int) -> float:
    parts = train_test_split(loads, species, test_size=0.3, stratify=species, random_state=seed)
    x, test_x, labels, test_labels = map(torch.from_numpy, parts)
    forces, readings = (
        [Force(node, 1) for node in (29, 31, 33, 17)],
        [Displacement(node, 0) for node in (8, 10, 12)],
    )
    net = physnet.SpringNetwork(
        graph, forces, readings, pinned=[42, 48], stiffness=137.5, linear=True
    )
    net.bounds["stiffness"] = (10.0, 500.0)
    optimizer = physnet.CoupledLearningOptimizer(
        net, lr=1.0, eta=0.1, base=torch.optim.Adam, eps=1e-20
    )
    for _ in range(500):
        optimizer.zero_grad()
        (
            SOFTNESS**2 * torch.nn.functional.cross_entropy(net(x) / SOFTNESS, labels.long())
        ).backward()
        optimizer.step()
    return (net(test_x).argmax(1) == test_labels).double().mean().item()


found = np.array([accuracy(seed) for seed in range(5)])
print(f"error: {1 - found.mean():.3f} on test flowers; the accuracies are {found.round(3)}")
