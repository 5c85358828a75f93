"""What each element of a circuit reads, against its formula at voltages that SciPy finds."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

import physnet
from physnet import CircuitNetwork, Graph, analysis
from physnet.elements import THERMAL_VOLTAGE, Diode, Resistor, Transistor
from tests.helpers import close, update

PATH = Graph([[0, 1], [1, 2]])
ETA = 0.5
each_solver = pytest.mark.parametrize("solver", ["sparse", "dense"])


def over_a_resistor(element, name, solver):
    """`element` leads from the source to the target, and 1 S from there to the ground."""
    parts = [element, Resistor([(1, 2)], conductance=1.0)]
    return CircuitNetwork(PATH, [0], [1], parts, ground=[2], learn=name, solver=solver)


def assert_learns_by(reading, current, net, source, desired):
    """`reading` takes the element's drop, and `current` the target's voltage."""
    free = brentq(lambda v: current(v) - v, 0, source, xtol=1e-15)
    clamped = free + ETA * (desired - free)
    expected = (reading(source - clamped) - reading(source - free)) / ETA
    assert update(net, [source], [desired], ETA).item() == pytest.approx(expected, rel=1e-7)

    (values,) = (values for values in net.parameters() if values.requires_grad)
    rate = 0.01 * values.item() / abs(expected)
    before = values.item()
    history = physnet.train(net, [source], [desired], steps=2, lr=rate, eta=ETA)
    assert history.update[0].item() == pytest.approx(0.01 * before, rel=1e-6)
    assert history.loss[1] < history.loss[0]


@each_solver
@pytest.mark.parametrize("name", ["saturation_current", "ideality"])
def test_a_diode_reads_the_slope_of_the_integral_of_its_current(name, solver):
    given = {"saturation_current": 1e-2, "ideality": 4.0}

    def shockley(drop, saturation_current, ideality):
        return saturation_current * np.expm1(drop / (ideality * THERMAL_VOLTAGE))

    def reading(drop):
        step = 1e-20  # Of the complex-step derivative.
        moved = given | {name: given[name] + step * 1j}
        return quad(lambda d: shockley(d, **moved).imag / step, 0, drop)[0]

    net = over_a_resistor(Diode([(0, 1)], **given), name, solver)
    assert_learns_by(reading, lambda v: shockley(0.6 - v, **given), net, 0.6, 0.35)


@each_solver
@pytest.mark.parametrize(
    ("name", "factor"), [("gate", 1.0), ("threshold", -1.0), ("strength", 2.5 / 0.4)]
)
def test_a_transistor_reads_as_a_resistor_over_its_strength(name, factor, solver):
    """The channel conducts `strength * (gate - threshold)`. Its slope is `factor * strength`."""

    def ohmic_region(v):
        return 0.4 * ((2.5 - v) * (0.4 - v) - (0.4 - v) ** 2 / 2)

    net = over_a_resistor(Transistor([(0, 1)], gate=3.0, threshold=0.5, strength=0.4), name, solver)
    assert_learns_by(lambda drop: factor * drop**2 / 2, ohmic_region, net, 0.4, 0.3)


def test_a_circuits_modes_are_those_of_its_jacobian_with_the_slowest_first():
    gates = torch.tensor([2.0, 3.5, 2.5, 4.0], dtype=torch.float64)
    chain = Graph([(0, 1), (1, 2), (2, 3), (3, 4)])
    net = CircuitNetwork(
        chain, [0], [2], Transistor(gate=gates, threshold=0.5, strength=1.0), ground=[4]
    )

    def outflows(inner):
        v = torch.cat([inner.new_ones(1), inner, inner.new_zeros(1)])
        currents = ((gates - 0.5 - v[1:]) ** 2 - (gates - 0.5 - v[:-1]) ** 2) / 2
        return currents.diff()

    jacobian = torch.autograd.functional.jacobian(outflows, net.solve([1.0]).nodes[1:4])
    assert (jacobian - jacobian.T).abs().max() > 0.1
    rates = np.sort(np.linalg.eigvals(jacobian.numpy()).real)
    values, modes = analysis.soft_modes(net, [1.0], count=2)
    close(values, rates[:2], 1e-9)
    close(modes[:, 1:4] @ jacobian.T, values[:, None] * modes[:, 1:4], 1e-9)
    close(modes[:, 1:4].norm(dim=1), [1, 1], 1e-9)
    assert analysis.relaxation_time(net, [1.0]) == pytest.approx(1 / rates[0])
