"""A subclass of a built-in element is treated as its parent is, unless it changes the law."""

import copy

import pytest
import torch

import physnet
from physnet.elements import Diode, Resistor, Transistor
from physnet.errors import UnsupportedError

CHAIN = physnet.Graph([(0, 1), (1, 2), (2, 3)])
X = torch.tensor([[0.4]], dtype=torch.float64)
Y = torch.tensor([[0.1]], dtype=torch.float64)


class Named(Transistor):
    def __init__(self, edges=None, gate=3.0):
        super().__init__(edges, gate=gate, threshold=0.7)


class Signal(Diode):
    pass


class Carbon(Resistor):
    pass


class Cubic(Resistor):
    def current(self, a, b, conductance):
        return super().current(a, b, conductance) * (a - b) ** 2


class OwnReading(Resistor):
    def content(self, a, b, conductance):
        return conductance * (a - b) ** 2


def circuit(elements):
    return physnet.CircuitNetwork(CHAIN, [0], [2], elements, ground=[3], solver="dense")


def netlist(net):
    return physnet.to_spice(net, X[0])


def test_subclasses_train_export_and_save_as_their_parents_do(tmp_path):
    net = circuit(
        [
            Named([(0, 1)]),
            Transistor([(1, 2)], gate=2.0),
            Carbon([(2, 3)], conductance=1e-3),
            Signal([(2, 3)]),
        ]
    )
    parent = circuit(
        [
            Transistor([(0, 1), (1, 2)], gate=[3.0, 2.0], threshold=[0.7, 0.62]),
            Resistor([(2, 3)], conductance=1e-3),
            Diode([(2, 3)]),
        ]
    )
    assert net.learned_kinds() == ["gate", "conductance"]
    assert net.DROP_KINDS == parent.DROP_KINDS
    net.freeze(parameter="conductance")
    parent.freeze(parameter="conductance")
    history = physnet.train(net, X, Y, steps=10, lr=10.0)
    physnet.train(parent, X, Y, steps=10, lr=10.0)
    assert history.loss[-1] < history.loss[0]
    assert net.gate.equal(parent.gate)
    assert netlist(net) == netlist(parent)
    physnet.save(net, tmp_path / "net.pt")
    assert physnet.load(tmp_path / "net.pt")(X).equal(net(X))


def test_a_changed_law_is_solved_but_is_not_exported_or_saved_as_the_old_one(tmp_path):
    net = circuit(Cubic(conductance=[8.0, 8.0, 1.0]))
    assert net(X).item() == pytest.approx(0.2)  # The drops are as 1 to 1 to 2.
    assert copy.deepcopy(net)(X).item() == pytest.approx(0.2)
    with pytest.raises(UnsupportedError, match="no card"):
        netlist(net)
    with pytest.raises(UnsupportedError, match="cannot hold a subclass"):
        physnet.save(net, tmp_path / "net.pt")


def test_a_changed_reading_is_exported_but_is_not_saved(tmp_path):
    net = circuit(OwnReading(conductance=2.0))
    assert "R1 n1 n2 0.5" in netlist(net)
    with pytest.raises(UnsupportedError, match="cannot hold a subclass"):
        physnet.save(net, tmp_path / "net.pt")
