import numpy as np
import pytest
import torch

import physnet
from benchmarks.circuits import hard_circuit, mixed_circuit
from physnet import CircuitNetwork, EnergyNetwork, FlowNetwork, Graph, PhysnetError, Term
from physnet.elements import Diode, Element, Resistor, Transistor
from physnet.solvers.steady import continuation
from physnet.terminals import Current, Differential, Force
from tests.helpers import close, flat, jammed, make, needs, ngspice, randn, soft_pipe, update

each_solver = pytest.mark.parametrize("solver", ["sparse", "dense"])
PATH = Graph([[0, 1], [1, 2]])
RULES = ["coupled", "centered_equilibrium_propagation", "gradient", "overclamp"]


@needs("ngspice")
def test_mixed_circuits_agree_with_ngspice(tmp_path):
    regimes = np.zeros(3)
    for seed in range(200):
        net, x = mixed_circuit(seed)
        nodes = net.solve(x).nodes
        close(ngspice(net, x, tmp_path)[0], nodes, 1e-8)
        on = net.gate - net.threshold > nodes[net.edge_table()[0][: len(net.gate)]].T
        regimes += np.bincount(on.sum(0), minlength=3)
    assert regimes.min() > 300  # Off, saturated and ohmic.


@each_solver
def test_a_transistor_and_a_diode_by_hand(solver):
    """In saturation, the current is strength / 2 * (gate - threshold)**2 at any drain voltage."""
    parts = [Resistor([(0, 1)], conductance=1e-3), Transistor([(1, 2)], gate=1.62)]
    state = CircuitNetwork(PATH, [0], [1], parts, ground=[2], solver=solver).solve([5.0])
    close(state.nodes, [5, 5 - 0.425, 0])
    close(state.current, [4.25e-4] * 2, 1e-16)
    diode = CircuitNetwork(Graph([[0, 1]]), [Current(0)], [0], Diode(), ground=[1], solver=solver)
    close(diode([1e-3]), [0.0258649 * np.log1p(1e11)], 1e-6)


@each_solver
@pytest.mark.parametrize("seed", range(12))
def test_hard_cold_starts_balance(seed, solver):
    net, x = hard_circuit(seed, solver=solver)
    state = net.solve(x)
    assert state.residual < 1e-11 * state.current.abs().max()


@each_solver
@pytest.mark.parametrize("rule", RULES)
def test_resistors_equal_a_flow_network_and_an_energy(solver, rule):
    graph, x, y = jammed(32), randn(5, 4), randn(5, 3, seed=1)
    task = graph, [0, Current(1), (2, 3), Current(5, out_of=6)], [Differential(10, 1), (11, 12), 5]
    k = randn(graph.num_edges).exp()
    flow = FlowNetwork(*task, ground=[20], conductance=k, solver=solver)
    expected = flow.solve(x), update(flow, x, y, 0.1, rule=rule)
    for net in (
        CircuitNetwork(*task, Resistor(conductance=k), ground=[20], solver=solver),
        CircuitNetwork(
            *task, Element(lambda a, b, g: g * (a - b), g=k), ground=[20], solver=solver
        ),
        EnergyNetwork(
            *task, Term(lambda a, b, g: 0.5 * g * (a - b) ** 2, g=k), pinned=[20], solver=solver
        ),
    ):
        close(net.solve(x).nodes, expected[0].nodes, 1e-11)
        close(update(net, x, y, 0.1, rule=rule), expected[1], 1e-10)
    close(net.solve(x).energy, expected[0].energy, 1e-11)
    for each in (flow, net):
        each.rule = None
        assert torch.autograd.gradcheck(each, x[:1].clone().requires_grad_())


def test_an_element_reads_the_slope_of_its_own_energy():
    energy, x, y = make("energy")
    element = Element(
        lambda a, b, conductance: conductance * ((a - b) + (a - b) ** 3), conductance=1.0
    )
    close(
        update(CircuitNetwork(energy.graph, energy.sources, energy.targets, element), x, y),
        update(energy, x, y),
        1e-9,
    )


@each_solver
def test_a_differential_clamp_holds_both_nodes(solver):
    """The free pressures are 3, 2, 1, 0. A nudge of 1 moves the middle two to 2.5 and 0.5."""
    net = FlowNetwork(
        Graph([[0, 1], [1, 2], [2, 3]]), [0], [Differential(1, 2)], ground=[3], solver=solver
    )
    close(
        update(net, torch.tensor([3.0]), torch.tensor([2.0]), 1.0),
        [(0.25 - 1) / 2, (4 - 1) / 2, (0.25 - 1) / 2],
    )


def test_a_gate_reads_half_the_squared_drop():
    net = CircuitNetwork(PATH, [0], [1], Transistor(gate=[2.0, 3.0]), ground=[2])
    free = net([0.4]).item()
    held = free + 0.5 * (0.3 - free)
    close(
        -update(net, [0.4], [0.3], 0.5), [(0.4 - free) ** 2 - (0.4 - held) ** 2, free**2 - held**2]
    )


@each_solver
def test_a_floating_node_stops_training_only_if_it_is_a_target(solver):
    graph = Graph([[0, 1], [1, 2], [1, 3]], names="abcd")
    nets = [
        CircuitNetwork(graph, ["a"], [t], Transistor(gate=[2, 2, 0.1]), ground=["c"], solver=solver)
        for t in "bd"
    ]
    assert nets[0].solve([0.4]).floating.tolist() == [0, 0, 0, 1]
    assert physnet.train(nets[0], [0.4], [0.25], steps=200, lr=5.0).loss[-1] < 1e-8
    with pytest.raises(PhysnetError, match="Sample 0.*target node 'd' floats"):
        physnet.train(nets[1], [0.4], [0.25], steps=2, lr=1.0)
    follower = CircuitNetwork(Graph([[0, 1]]), [0], [1], Transistor(gate=2.0), solver=solver)
    with pytest.raises(PhysnetError, match="Sample 1.*node 1 floats"):
        follower([[1.0], [3.0]])


@each_solver
@pytest.mark.parametrize(
    ("element", "message"),
    [
        (Transistor(gate=1.0), "Sample 1.*no steady state.*node 0.*nowhere to go"),
        (Diode([(1, 0), (2, 1)]), "Sample 1.*no steady state.*node 0"),
        (Element(lambda a, b, k: k * (a - b).tanh(), k=1e-3), "Sample 1.*no steady state.*node 0"),
        (Element(lambda a, b, k: k * (a - b) / (a < 0.5), k=1.0), r"Sample 1.*node [01]"),
        (
            Element(lambda a, b, k: k * (a - b - 1).sqrt(), k=1.0),
            r"Sample 0.*current at node \d.*not finite",
        ),
        (Element(lambda a, b, k: (k * (a - b)).sum(), k=1.0), "a current an edge"),
        (Element(lambda a, b, k: k * (a - b.mean()), k=1.0), "mixes groups"),
    ],
)
def test_a_circuit_with_no_answer_is_named_and_unchanged(solver, element, message):
    net = CircuitNetwork(
        PATH,
        [Current(0)],
        [1],
        element,
        ground=[2],
        learn=next(iter(element.parameters)),
        solver=solver,
    )
    before, x = flat(net), torch.tensor([[1e-15], [1.0]]).double()
    with pytest.raises(PhysnetError, match=message):
        physnet.train(net, x, 0 * x, steps=2, lr=1.0)
    assert flat(net).equal(before)


def test_an_unconverged_solve_raises(monkeypatch):
    monkeypatch.setattr(continuation, "MAX_ITERATIONS", 1)
    net, x, _ = make("circuit")
    with pytest.raises(PhysnetError, match=r"Sample 0.*did not converge at node \d"):
        net(x)


@each_solver
def test_of_several_steady_states_a_stable_one_is_found_and_a_steep_element_is_ramped(solver):
    """The current v**3 - v is zero at -1, 0 and 1."""
    parts = [
        Resistor([(0, 1)], conductance=1e-3),
        Element(lambda a, b: (a - b) ** 3 - (a - b), [(1, 2)]),
    ]
    net = CircuitNetwork(PATH, [0], [1], parts, ground=[2], solver=solver)
    close(net([[1.0], [-1.0]]), [[1], [-1]])
    with pytest.raises(PhysnetError, match="unstable"):
        net([0.0])
    parts = [
        Element(lambda a, b: ((a - b) / 0.05).exp(), [(0, 1)]),
        Resistor([(1, 2)], conductance=1.0),
    ]
    out = CircuitNetwork(PATH, [0], [1], parts, ground=[2], solver=solver)([60.0])
    close(((60 - out) / 0.05).exp(), out, 1e-8)


@pytest.mark.parametrize(
    ("sources", "targets", "parts", "options", "message"),
    [
        ([Current(0)], [(1, 2)], Diode(), {}, "nowhere to go from node 0"),
        ([Current(2)], [1], Diode(), {"ground": [2]}, "feeds a node that is held"),
        ([(0, 2)], [(0, 1)], Transistor(gate=1), {}, "Add ground"),
        ([0], [Force(1, 0)], Diode(), {}, "targets cannot hold Force"),
        ([0], [Differential(0, 1)], Diode(), {}, "both sources and targets"),
        ([0], [1], [], {}, "no elements"),
        ([0], [1], torch.add, {}, "use physnet.elements"),
        ([0], [1], Resistor(conductance=-1), {}, r"conductance\[0\] is -1"),
        ([0], [1], Resistor([0, 1, 2], conductance=1), {}, "a pair of nodes"),
        ([0], [1], [Resistor(conductance=1), Element(soft_pipe, conductance=1)], {}, "taken"),
        ([0], [1], Diode(), {"supplies": {0: 1.0}}, "sources and supplies"),
    ],
)
def test_bad_circuits(sources, targets, parts, options, message):
    with pytest.raises(PhysnetError, match=message):
        CircuitNetwork(PATH, sources, targets, parts, **options)


def test_supplies_and_users_elements_are_saved(tmp_path):
    def cubic(a, b, k):
        return k * ((a - b) + (a - b) ** 3)

    parts = [
        Resistor([(0, 1)], conductance=1.0),
        Element(cubic, [(1, 2)], k=2.0),
        Resistor([(1, 2)], conductance=3.0),
    ]
    net = CircuitNetwork(PATH, [0], [1], parts, supplies={2: 0.5, Current(1): 0.1})
    close(net([0.4]), [0.5])
    physnet.save(net, tmp_path / "net.pt")
    assert physnet.load(tmp_path / "net.pt", energies=cubic)([1.0]).equal(net([1.0]))
    physnet.to_csv(net, tmp_path / "net.csv")
    assert (tmp_path / "net.csv").read_text().split()[1:] == [
        '0,1,1.0,""',
        '1,2,3.0,""',
        '1,2,"",2.0',
    ]
