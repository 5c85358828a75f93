"""Updates and gradients of users' formulas that have kinks, against closed forms."""

import pytest
import torch

import physnet
from physnet.elements import Element, Resistor
from physnet.errors import UnsupportedError

each_solver = pytest.mark.parametrize("solver", ["sparse", "dense"])
CHAIN = physnet.Graph([(0, 1), (1, 2)])


def offset_diode(a, b, size, on):
    return size * torch.relu(a - b - on)


def diode_and_load(solver="auto", learn=("size", "on")):
    parts = [Element(offset_diode, [(0, 1)], size=1.0, on=0.7), Resistor([(1, 2)], conductance=1.0)]
    return physnet.CircuitNetwork(CHAIN, [0], [1], parts, ground=[2], learn=learn, solver=solver)


@each_solver
@pytest.mark.parametrize("volts", [0.72, 0.8, 1.0, 2.1, 5.0])
def test_a_kinked_current_is_read_as_its_exact_co_content(solver, volts):
    net = diode_and_load(solver)
    output = (volts - 0.7) / 2
    eta = 1e-3
    physnet.CoupledLearningOptimizer(net, 1.0, eta).backward([volts], [output / 2])

    # The co-content is size * excess**2 / 2, where the excess is the drop less `on`.
    free = output
    clamped = free + eta * output / 2
    assert net.size.grad.item() == pytest.approx((clamped**2 - free**2) / (2 * eta), rel=1e-7)
    assert net.on.grad.item() == pytest.approx((free - clamped) / eta, rel=1e-7)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_diode_learns_its_forward_drop(continuous):
    net = diode_and_load(learn="on")
    if continuous:
        physnet.simulate(net, [1.5], [0.2], duration=600.0, rate=0.1)
    else:
        physnet.train(net, [1.5], [0.2], steps=600, lr=0.1)
    assert net.on.item() == pytest.approx(1.1, abs=1e-5)


@each_solver
@pytest.mark.parametrize("power", [1.3, 1.5, 1.54])
def test_a_dead_end_on_its_kink_leaves_the_gradient_alone(solver, power):
    term = physnet.Term(lambda a, b, k: k * (a - b).abs() ** power, k=1.0)
    graph = physnet.Graph([(0, 1), (1, 2), (1, 3)])
    net = physnet.EnergyNetwork(graph, [0], [1], term, pinned=[2], solver=solver)
    # Round inputs put the target on a power of two, whose two sides are rounded differently.
    x = torch.tensor([[0.25], [0.5], [1.0], [2.0], [0.7]], dtype=torch.float64, requires_grad=True)
    net(x).sum().backward()
    assert x.grad.flatten().tolist() == pytest.approx([0.5] * 5, rel=1e-4)


@each_solver
@pytest.mark.parametrize("circuit", [False, True])
def test_a_formula_that_changes_before_the_backward_pass_is_refused(solver, circuit):
    scale = torch.tensor(1.0, dtype=torch.float64)
    if circuit:
        element = Element(lambda a, b, k: k * scale * (a - b), k=1.0)
        net = physnet.CircuitNetwork(CHAIN, [0], [1], element, ground=[2], solver=solver)
    else:
        term = physnet.Term(lambda a, b, k: k * scale * (a - b) ** 2, k=1.0)
        net = physnet.EnergyNetwork(CHAIN, [0], [1], term, pinned=[2], solver=solver)

    first = net([1.0])
    scale.fill_(3.0)
    second = net([1.0])
    with pytest.raises(UnsupportedError, match="has changed since this forward pass"):
        first.backward()
    assert net.k.grad is None
    second.backward()
    assert net.k.grad.tolist() == pytest.approx([0.25, -0.25])
