"""A network of each built-in kind, with samples to train it on."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physnet import datasets, graphs
from physnet.elements import Capacitor, Diode, Element, Resistor, Transistor
from physnet.graphs import Graph
from physnet.kernels.lanes import WIDTH
from physnet.networks.alternating import AlternatingCircuit
from physnet.networks.base import Network
from physnet.networks.chip import ChipNetwork
from physnet.networks.circuit import CircuitNetwork
from physnet.networks.flow import FlowNetwork
from physnet.networks.layered import LayeredNetwork
from physnet.networks.spring import SpringNetwork

TERMINALS = 3  # Sources, and as many targets.


class Problem(NamedTuple):
    net: Network
    x: Tensor
    y: Tensor

    def batch(self, size: int) -> tuple[Tensor, Tensor]:
        """Samples of the task at different amplitudes, on the network's device."""
        amplitudes = torch.linspace(1.0, 0.5, size, dtype=torch.float64)
        device = next(self.net.parameters()).device
        x, y = (torch.tensordot(amplitudes, each.double(), 0) for each in (self.x, self.y))
        return x.to(device), y.to(device)


@functools.cache
def _packing(nodes: int, dim: int = 2) -> Graph:
    return graphs.jammed(nodes, dim=dim)


def _pipes(nodes: int) -> Problem:
    graph = _packing(nodes)
    task = datasets.flow_task(graph, TERMINALS, TERMINALS)
    return Problem(FlowNetwork(graph, task.sources, task.targets), task.x, task.y)


def _springs(nodes: int, dim: int, learn: str, linear: bool = False) -> Problem:
    graph = _packing(nodes, dim)
    task = datasets.spring_task(graph, 1, 1)
    net = SpringNetwork(graph, task.sources, task.targets, learn=learn, linear=linear)
    return Problem(net, 0.1 * task.x, 0.1 * task.y)


def _circuit(nodes: int, elements: Sequence[Element]) -> Problem:
    net = CircuitNetwork(_packing(nodes), [0, 1], [2], elements, ground=[3])
    return Problem(net, torch.tensor([0.4, 0.2]), torch.tensor([0.25]))


def _transistors(nodes: int) -> Problem:
    return _circuit(nodes, [Transistor(gate=2.0)])


def _resistors(nodes: int) -> Problem:
    return _circuit(nodes, [Resistor(conductance=1.0)])


def _resistors_and_diodes(nodes: int) -> Problem:
    return _circuit(nodes, [Resistor(conductance=1.0), Diode()])


def _layers(nodes: int) -> Problem:
    net = LayeredNetwork([nodes, nodes, TERMINALS])
    return Problem(net, torch.linspace(-1, 1, nodes), torch.linspace(0, 0.1, TERMINALS))


def _chip(nodes: int) -> Problem:
    _, x, y = _layers(nodes)
    return Problem(ChipNetwork([nodes, nodes, TERMINALS], dtype=torch.float32), x, y)


def _alternating(nodes: int, frequencies: int) -> Problem:
    parts: list[Resistor | Capacitor] = [Resistor(conductance=1.0), Capacitor(capacitance=1.0)]
    hertz = torch.linspace(0.1, 1.0, frequencies)
    net = AlternatingCircuit(
        _packing(nodes), [0, 1], [2], parts, frequency=hertz, magnitude=True, ground=[3]
    )
    return Problem(net, torch.tensor([0.4, 0.2]), torch.full((frequencies, 1), 0.25))


# Each takes about how many nodes the network should have.
PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "springs by stiffness": functools.partial(_springs, dim=2, learn="stiffness"),
    "transistors": _transistors,
    "pipes": _pipes,
    "springs by rest length": functools.partial(_springs, dim=2, learn="rest_length"),
    "resistors": _resistors,
    "resistors and diodes": _resistors_and_diodes,
    "linear springs": functools.partial(_springs, dim=2, learn="stiffness", linear=True),
    "3D springs by stiffness": functools.partial(_springs, dim=3, learn="stiffness"),
    "3D springs by rest length": functools.partial(_springs, dim=3, learn="rest_length"),
    "3D linear springs": functools.partial(_springs, dim=3, learn="stiffness", linear=True),
    "layers": _layers,
    "chip": _chip,
    "one frequency": functools.partial(_alternating, frequencies=1),
    "many frequencies": functools.partial(_alternating, frequencies=WIDTH),
}
