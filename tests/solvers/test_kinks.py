"""Formulas whose derivatives autograd loses, or finds infinite, where a drop is exactly zero."""

import numpy as np
import pytest
import torch
from scipy.optimize import root

import physnet
from physnet import CircuitNetwork, EnergyNetwork, Graph, PhysnetError, Term
from physnet.elements import Element, Resistor, Transistor
from physnet.terminals import Current, Displacement
from tests.helpers import close, randn

each_solver = pytest.mark.parametrize("solver", ["sparse", "dense"])

# A bridge that is balanced when its sizes are equal, and a dead end of two pipes.
BRIDGE = Graph([[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [1, 4], [4, 5]])


def energy_by_abs(a, b, size, power):
    return size * (a - b).abs() ** power / power


def energy_by_square(a, b, size, power):
    return size * ((a - b) ** 2) ** (power / 2) / power


def current_by_sign(a, b, size, power):
    return size * (a - b).sign() * (a - b).abs() ** (power - 1)


def current_by_ratio(a, b, size, power):
    return size * (a - b) / (a - b).abs() ** (2 - power)


LAWS = [energy_by_abs, energy_by_square, current_by_sign, current_by_ratio]


def pipes(law, graph, sources, targets, ground, solver="sparse", **parameters):
    options = {"learn": "size", "solver": solver}
    if law.__name__.startswith("energy"):
        return EnergyNetwork(
            graph, sources, targets, Term(law, **parameters), pinned=ground, **options
        )
    return CircuitNetwork(
        graph, sources, targets, Element(law, **parameters), ground=ground, **options
    )


@each_solver
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("power", [1.2, 1.5, 1.54, 1.85])
def test_power_laws_with_idle_pipes_match_their_closed_form(law, power, solver):
    """Each arm carries half of the flow, and a pipe's drop is `flow**(1 / (power - 1))`."""
    net = pipes(law, BRIDGE, [Current(0)], [0, 1, 5], [3], solver, size=1.0, power=power)
    flows = torch.tensor([[3.0], [0.0], [-1.0], [2.0]], dtype=torch.float64)
    drops = flows.sign() * (flows / 2).abs() ** (1 / (power - 1))
    close(net(flows), drops * torch.tensor([2, 1, 1]), 1e-9)


@pytest.mark.parametrize("law", [energy_by_abs, current_by_sign])
@pytest.mark.parametrize("power", [1.3, 1.5, 1.54])
@pytest.mark.parametrize("head", [1.0, 3e5])
def test_a_grid_of_power_laws_matches_a_solve_for_its_flows(law, power, head):
    """In the flows, the law is smooth: the drop is `abs(flow / size)**(1 / (power - 1))`."""
    grid = physnet.graphs.lattice(5)
    edges = np.r_[grid.edges.numpy(), [[7, 25], [25, 26], [13, 27]]]
    sizes = randn(len(edges)).mul(0.5).exp().numpy()
    incidence = np.eye(28)[edges[:, 0]] - np.eye(28)[edges[:, 1]]
    inner = np.r_[1:24, 25:28]

    def faults(unknowns):
        flows, pressures = np.split(unknowns, [len(edges)])
        drops = incidence[:, inner] @ pressures + incidence[:, 0]
        return np.r_[
            drops - np.sign(flows) * np.abs(flows / sizes) ** (1 / (power - 1)),
            flows @ incidence[:, inner],
        ]

    expected = root(faults, np.full(len(edges) + len(inner), 0.3), tol=1e-14).x
    close(faults(expected), 0 * expected)
    net = pipes(law, Graph(edges), [0], [26], [24], size=sizes, power=power)
    close(net.solve([head]).nodes[inner] / head, expected[len(edges) :], 1e-10)


@pytest.mark.parametrize("law", LAWS)
def test_power_laws_learn_and_give_their_gradient(law):
    net = pipes(law, BRIDGE, [0], [5], [3], size=[1.0, 2, 1, 1, 1, 1, 1], power=1.54)
    x = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
    output = net(x)
    output.backward()
    close(x.grad, output / x, 1e-9)  # Pressures scale with the head.
    history = physnet.train(net, [2.0], [0.8], steps=100, lr=0.5, eta=0.01)
    assert history.compiled
    close(net([2.0]), [0.8], 1e-4)


def link(a, b, conductance):
    return 0.5 * conductance * (a - b) ** 2


SQUARES = [
    lambda v: v.abs() ** 2,
    lambda v: v.relu() ** 2 + (-v).relu() ** 2,
    lambda v: 0.9 * torch.stack([v, 0 * v], 1).norm(dim=1) ** 2 + 0.1 * v**2,
]


@each_solver
@pytest.mark.parametrize("square", SQUARES)
def test_a_hilltop_on_a_kink_is_left(square, solver):
    """The energy is `v**4 - 1.5 * v**2`."""
    well = Term(lambda v, depth: v**4 - depth * square(v), [[1]], depth=2.0)
    net = EnergyNetwork(
        Graph([[0, 1]]), [0], [1], [Term(link, conductance=1.0), well], solver=solver
    )
    close(net([0.0]).abs(), [0.75**0.5])


@each_solver
def test_a_hilltop_of_positions_is_left(solver):
    """Two nodes that start together push each other apart, to where `r**4 - 2 * r**2` is least."""
    graph = Graph([[0, 1]], positions=[[40.0, 7.0], [41.0, 7.0], [41.0, 7.0], [50.0, 7.0]])

    def pair(a, b, depth):
        distance = (a - b).norm(dim=1)
        return distance**4 - depth * distance**2 + (a - b)[:, 1] ** 2

    terms = Term(pair, [[1, 2]], depth=2.0)
    net = EnergyNetwork(
        graph, [(0, 3)], [Displacement(2, 0)], terms, field="position", pinned=[0, 1], solver=solver
    )
    close(net([0.0]).abs(), [1.0])


@each_solver
@pytest.mark.parametrize("kind", ["energy", "current"])
def test_the_gradient_crosses_an_idle_edge(kind, solver):
    """The centre of a star of equal resistors is the mean of its tips."""
    star = Graph([[0, 3], [1, 3], [2, 3]])
    if kind == "energy":
        term = Term(lambda a, b, k: k * (a - b).abs() ** 2, k=1.0)
        net = EnergyNetwork(star, [0, 1, 2], [3], term, solver=solver)
    else:
        element = Element(lambda a, b, k: k * (a - b).sign() * (a - b).abs(), k=1.0)
        net = CircuitNetwork(star, [0, 1, 2], [3], element, solver=solver)
    x = torch.tensor([0.5, -0.5, 0.0], dtype=torch.float64, requires_grad=True)
    net(x).backward()
    close(x.grad, [1 / 3] * 3)


@each_solver
def test_the_body_effect_has_its_slope_at_zero_volts(solver):
    parts = [Transistor([(0, 1)], gate=2.0, body_effect=0.8), Resistor([(1, 2)], conductance=1e-3)]
    net = CircuitNetwork(Graph([(0, 1), (1, 2)]), [0, 2], [1], parts, solver=solver)
    assert torch.autograd.gradcheck(
        net, torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True), rtol=1e-5
    )


@each_solver
def test_a_power_law_that_nothing_grounds_is_refused(solver):
    net = pipes(energy_by_abs, BRIDGE, [(0, 3)], [5], [], solver, size=1.0, power=1.3)
    with pytest.raises(PhysnetError, match="nothing holds target"):
        net([1.0])
