"""Circuits at the edge of what float64 resolves, and circuits that may be unstable."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import physnet
from physnet import CircuitNetwork, FlowNetwork, Graph, PhysnetError
from physnet.elements import THERMAL_VOLTAGE, Diode, Element, Resistor, Transistor
from tests.helpers import close, jammed

each_solver = pytest.mark.parametrize("solver", ["sparse", "dense"])
PATH = Graph([[0, 1], [1, 2]])
LONGER = Graph([[0, 1], [1, 2], [2, 3]])


@each_solver
@pytest.mark.parametrize(
    "conductance", [[1e3, 1e-9, 1e-9], [1e6, 1e-18, 1e-18], [1e-9, 1e3, 1e-9], [1e-9, 1e4, 3e-9]]
)
def test_a_divider_over_many_decades(conductance, solver):
    net = CircuitNetwork(
        LONGER, [0], [2], Resistor(conductance=conductance), ground=[3], solver=solver
    )
    resistance = 1 / np.array(conductance)
    share = resistance[2] / resistance.sum()
    x = torch.tensor([9.0], dtype=torch.float64, requires_grad=True)
    close(net(x), [9 * share], 1e-11)
    close(physnet.train(net, x, [0.0], steps=1, lr=0.0).loss, [0.5 * (9 * share) ** 2], 1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_resistors_over_twelve_decades_equal_a_flow_network(seed):
    graph = jammed(32)
    conductance = 10 ** np.random.default_rng(seed).choice(
        [-9.0, -3.0, 3.0], graph.num_edges, p=[0.7, 0.1, 0.2]
    )
    flow = FlowNetwork(graph, [0, 1], [10, 20], ground=[31], conductance=conductance)
    circuit = CircuitNetwork(
        graph, [0, 1], [10, 20], Resistor(conductance=conductance), ground=[31]
    )
    close(circuit.solve([1.0, -2.0]).nodes, flow.solve([1.0, -2.0]).nodes, 1e-10)
    assert not circuit.solve([1.0, -2.0]).floating.any()


@each_solver
def test_reversed_diodes_share_the_voltage_until_rounding_hides_it(solver):
    net = CircuitNetwork(Graph([[1, 0], [2, 1]]), [0], [1], Diode(), ground=[2], solver=solver)
    close(net([[0.2], [0.8]]), [[0.1], [0.4]], 1e-8)
    for volts in np.geomspace(1, 500, 12):
        try:
            close(net([volts]), [volts / 2], 1e-6 * volts)
        except PhysnetError as error:
            assert "floats" in str(error)
    with pytest.raises(PhysnetError, match="floats.*saturated"):
        net([5.0])


@each_solver
def test_of_two_reversed_diodes_the_tighter_takes_the_voltage(solver):
    """The other passes half of its saturation current. A nearby resistor sets no scale for them."""
    parts = [
        Diode([(1, 0), (2, 1)], saturation_current=[1e-14, 2e-14]),
        Resistor([(0, 2)], conductance=10.0),
    ]
    net = CircuitNetwork(PATH, [0], [1], parts, ground=[2], solver=solver)
    close(net([5.0]), [THERMAL_VOLTAGE * np.log(2)])


@each_solver
def test_two_saturated_elements_leave_their_middle_floating(solver):
    net = CircuitNetwork(
        PATH,
        [0],
        [1],
        Element(lambda a, b, k: k * (a - b).tanh(), k=1.0),
        ground=[2],
        solver=solver,
    )
    close(net([6.0]), [3.0], 1e-10)
    with pytest.raises(PhysnetError, match="floats"):
        physnet.train(net, [100.0], [1.0], steps=1, lr=0.0)


@each_solver
@pytest.mark.parametrize("volts", [4e2, 3e3, 5e4, 4e5, 1e7])
@pytest.mark.parametrize("side", ["low", "high"])
def test_a_diode_in_a_high_voltage_circuit(side, volts, solver):
    """A divider of 1 GΩ and 1 MΩ drives the diode through another megohm."""
    drive, resistance = volts / 1001, 1e6 + 1 / (1e-9 + 1e-6)
    drop = brentq(
        lambda v: (drive - v) / resistance - 1e-14 * np.expm1(v / THERMAL_VOLTAGE), 0, 2, xtol=1e-15
    )
    diode, x = (Diode([(2, 3)]), [volts, 0]) if side == "low" else (Diode([(3, 2)]), [0, volts])
    parts = [Resistor(conductance=[1e-9, 1e-6, 1e-6]), diode]
    net = CircuitNetwork(Graph([[0, 1], [1, 2], [1, 3]]), [0, 3], [2], parts, solver=solver)
    close((net(x) - x[1]).abs(), [drop], 1e-13 * volts + 1e-12)


def lopsided(a, b, p, q):
    return p * a - q * b


@pytest.mark.parametrize(
    ("target", "solver"), [(1, "sparse"), ((1, 2), "sparse"), ((3, 1), "dense")]
)
def test_stability_is_that_of_the_eigenvalues(target, solver):
    """For a linear circuit with a capacitance at each node, whichever node is the target."""
    graph = Graph([[0, 1], [1, 2], [2, 3], [3, 1], [3, 4]])
    first, second = np.eye(5)[graph.edges.numpy().T]
    verdicts = set()
    for seed in range(14):
        p, q = np.random.default_rng(seed).normal(1, 2, (2, 5))
        jacobian = (first - second).T @ (p[:, None] * first - q[:, None] * second)
        stable = np.linalg.eigvals(jacobian[1:4, 1:4]).real.min() > 0
        net = CircuitNetwork(
            graph, [0], [target], Element(lopsided, p=p, q=q), ground=[4], solver=solver
        )
        verdicts.add(stable)
        if stable:
            close(
                net.solve([1.0]).nodes[1:4],
                np.linalg.solve(jacobian[1:4, 1:4], -jacobian[1:4, 0]),
                1e-10,
            )
            history = physnet.train(net, [1.0], [0.0], steps=1, lr=0.0, rule="gradient")
            close(history.loss, 0.5 * net([1.0]) ** 2, 1e-8)
        else:
            with pytest.raises(PhysnetError, match="unstable"):
                net([1.0])
    assert verdicts == {True, False}


@each_solver
def test_a_negative_resistor_is_called_unstable_only_if_it_wins(solver):
    def circuit(size):
        parts = [
            Resistor(conductance=1.0),
            Element(lambda a, b, size: -size * (a - b), [(1, 2)], size=size),
        ]
        return CircuitNetwork(PATH, [0], [1], parts, ground=[2], solver=solver)

    close(circuit(1.5)([1.0]), [2.0])
    with pytest.raises(PhysnetError, match="unstable"):
        circuit(3.0)([1.0])


@pytest.mark.parametrize(
    "name", ["gate", "threshold", "strength", "modulation", "body_effect", "surface_potential"]
)
def test_each_of_a_transistors_parameters_learns(name):
    parts = Transistor(gate=[2.0, 2.5], body_effect=0.3, modulation=0.1)
    net = CircuitNetwork(PATH, [0], [1], parts, ground=[2], learn=name)
    assert physnet.analysis.alignment(net, [0.8], [0.2]) > 0.6


@each_solver
def test_a_parameter_that_the_content_ignores_is_refused(solver):
    class Leaky(Element):
        def content(self, a, b, conductance, offset):
            return 0.5 * conductance * (a - b) ** 2

    element = Leaky(
        lambda a, b, conductance, offset: conductance * (a - b) + offset,
        conductance=1.0,
        offset=0.1,
    )
    net = CircuitNetwork(PATH, [0], [1], element, ground=[2], solver=solver)
    with pytest.raises(PhysnetError, match="nothing to read for offset"):
        physnet.train(net, [1.0], [0.2], steps=2, lr=0.1)
    assert physnet.train(net, [1.0], [0.2], steps=2, lr=0.1, rule="gradient").update.all()
    net.offset.requires_grad_(False)
    assert physnet.train(net, [1.0], [0.2], steps=2, lr=0.1).update.all()
