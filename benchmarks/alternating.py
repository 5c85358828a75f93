"""A step of an alternating circuit, against the same step by SciPy's complex `splu`."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

import physnet
from benchmarks.timing import in_turns, optimizer_step, repeated, report, training
from physnet.elements import Capacitor, Inductor, Resistor

SOURCES = [0, 1, 2]
TARGETS = [40, 90]
GROUND = [3]
ETA = 1e-3
RATE = 1e-3


def circuit(nodes: int, hertz: np.ndarray) -> physnet.AlternatingCircuit:
    """A third of a packing's edges are resistors, a third capacitors and a third inductors."""
    graph = physnet.graphs.jammed(nodes, seed=0)
    parts = [
        Resistor(graph.edges[0::3], conductance=1.0),
        Capacitor(graph.edges[1::3], capacitance=1.0),
        Inductor(graph.edges[2::3], inductance=1.0),
    ]
    return physnet.AlternatingCircuit(
        graph, SOURCES, TARGETS, parts, ground=GROUND, frequency=hertz
    )


class SciPyCircuit:
    """It keeps its incidence matrices, and factors once a frequency for both states."""

    def __init__(self, net: physnet.AlternatingCircuit, x: np.ndarray, y: np.ndarray) -> None:
        pairs = net.edge_table()[0].numpy()
        rows = np.arange(len(pairs)).repeat(2)
        incidence = sp.csc_array((np.tile([1.0, -1.0], len(pairs)), (rows, pairs.ravel())))
        free = np.setdiff1d(np.arange(net.graph.num_nodes), SOURCES + GROUND)
        self.drops = incidence[:, free].tocsr()
        self.outflow = self.drops.T.tocsr()
        self.driven = incidence[:, SOURCES] @ x
        self.targets = np.searchsorted(free, TARGETS)
        self.desired = y
        self.omega = 2 * np.pi * np.array(net.frequency)
        self.values = np.concatenate([each.detach().numpy() for each in net.parameters()])
        self.order = np.repeat([0, 1, -1], [len(each) for each in net.parameters()])
        self.power = np.where(self.order < 0, -1, 1)

    def step(self) -> None:
        rate = np.zeros(len(self.values))
        for omega, desired in zip(self.omega, self.desired):
            y = np.array([1, 1j * omega, 1 / (1j * omega)])[self.order] * self.values**self.power
            factor = splu((self.outflow @ sp.diags_array(y) @ self.drops).tocsc())
            voltages = factor.solve(-(self.outflow @ (y * self.driven)))
            push = np.zeros(len(voltages), complex)
            push[self.targets] = ETA * np.conj(desired - voltages[self.targets])
            free = self.drops @ voltages + self.driven
            nudged = free + self.drops @ factor.solve(push)
            rate += (self.power * y / self.values * (free**2 - nudged**2)).real / (2 * ETA)
        self.values = np.maximum(self.values + RATE * rate, 1e-6)


def task(
    nodes: int, frequencies: int
) -> tuple[physnet.AlternatingCircuit, torch.Tensor, torch.Tensor]:
    net = circuit(nodes, np.geomspace(0.1, 0.4, frequencies))
    x = torch.tensor([1.0, 0.5, -1.0], dtype=torch.float64)
    return net, x, torch.full((frequencies, 2), 0.1 + 0.1j, dtype=torch.complex128)


def main() -> None:
    for frequencies in (1, 8):
        net, x, y = task(512, frequencies)
        theirs = SciPyCircuit(net, x.numpy(), y.numpy())
        works = {
            "scipy": repeated(theirs.step, 40 // frequencies),
            "train": training(net, x, y, 1000 // frequencies, RATE, rule="equilibrium_propagation"),
            "loop": repeated(optimizer_step(net, x, y, RATE), 400 // frequencies),
        }
        times = in_turns(works)
        for ours, name in {"train": "`train`", "loop": "the optimizer's loop"}.items():
            what = f"SciPy / {name}, 512 nodes, at {frequencies} frequencies"
            report(what, times["scipy"], times[ours])
