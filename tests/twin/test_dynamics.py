import copy

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import physnet
from benchmarks.baseline import RelaxingBaseline
from physnet import PhysnetError, SpringNetwork, elements, simulate
from physnet.experiments.machine.dynamics import task
from tests.helpers import close, flat, make


@pytest.mark.parametrize("rate", [0.1, 30.0])
def test_flow_matches_an_independent_integration(rate):
    net, x, y = task(0, 24)
    y = net.solve(x).outputs.numpy() + 0.1 * y  # The plain equations know no floor.
    plain = RelaxingBaseline(
        net.graph.edges.numpy(), net.sources + net.ground, net.targets, np.r_[x, 0], y, rate, 0.1
    )
    path = simulate(net, x, y, duration=5.0, rate=rate, eta=0.1, records=6, accuracy=1e-9)
    expected = solve_ivp(
        plain.velocity, (0, 5), plain.start, "DOP853", path.time.numpy(), rtol=1e-11, atol=1e-12
    ).y.T
    close(path.parameters["conductance"], expected[:, -net.graph.num_edges :], 1e-7)
    close(path.free[:, 0], expected[:, : net.graph.num_nodes], 1e-7)
    assert net.conductance.equal(path.parameters["conductance"][-1])


def test_a_transistor_circuit_matches_an_independent_integration():
    def velocity(_, state):
        free, clamped, gates = (
            state[:2],
            np.r_[state[2], state[1] + 0.5 * (0.1 - state[1])],
            state[3:],
        )
        copies = [np.r_[0.45, nodes, 0.0] for nodes in (free, clamped)]
        flows = [0.5 * ((gates - 0.62 - v[1:]) ** 2 - (gates - 0.62 - v[:-1]) ** 2) for v in copies]
        return np.r_[
            -np.diff(flows[0]),
            -np.diff(flows[1])[0],
            20 * (np.diff(copies[0]) ** 2 - np.diff(copies[1]) ** 2),
        ]

    chain = physnet.Graph([(0, 1), (1, 2), (2, 3)])
    net = physnet.CircuitNetwork(
        chain, [0], [2], elements.Transistor(gate=3.0, strength=1.0), ground=[3]
    )
    free = net.solve([0.45]).nodes[1:3].numpy()
    middle = 2.38 - np.sqrt((1.93**2 + (2.38 - free[1] - 0.5 * (0.1 - free[1])) ** 2) / 2)
    expected = solve_ivp(
        velocity, (0, 4), np.r_[free, middle, 3, 3, 3], "DOP853", rtol=1e-11, atol=1e-12
    ).y[3:, -1]
    simulate(net, [0.45], [0.1], duration=4.0, rate=20.0, eta=0.5, accuracy=1e-9, records=2)
    close(net.gate, expected, 1e-7)


@pytest.mark.parametrize("kind", ["flow", "spring", "linear", "energy", "circuit"])
def test_slow_learning_tends_to_train(kind):
    net, x, y = make(kind, 2)
    start, stepped, gaps = flat(net), copy.deepcopy(net), []
    physnet.train(stepped, x, y, steps=200, lr=1e-4, eta=0.1)
    for rate in 1e-2, 1e-6:
        simulate(
            slow := copy.deepcopy(net),
            x,
            y,
            duration=0.02 / rate,
            rate=rate,
            eta=0.1,
            records=2,
            accuracy=1e-6,
        )
        gaps.append((flat(slow) - flat(stepped)).norm() / (flat(stepped) - start).norm())
    assert gaps[1] < min(2e-3, gaps[0])


def test_thermal_springs_obey_equipartition():
    graph, temperature = physnet.graphs.lattice(3, kind="triangular"), 1e-5
    net = SpringNetwork(graph, [(4, 8)], [(5, 7)], pinned=[0, 1, 2])
    path = simulate(
        net, [0.0], [0.0], duration=2000.0, rate=0.0, temperature=temperature, records=300, seed=0
    )
    places = graph.positions + path.free[10:, 0].view(-1, 9, 2)
    lengths = (places[:, graph.edges[:, 0]] - places[:, graph.edges[:, 1]]).norm(dim=2)
    freedoms = 2 * 6 - 1
    assert 0.5 * (lengths - 1).square().sum(1).mean() == pytest.approx(
        freedoms * temperature / 2, rel=0.08
    )


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("layered", {}, "no equations of motion"),
        ("circuit", {"temperature": 1.0}, "no temperature"),
        ("flow", {"duration": 0}, "duration"),
        ("flow", {"temperature": 1.0, "time_step": 50.0, "duration": 1e4}, "unstable"),
    ],
)
def test_what_fails_is_named_and_changes_nothing(kind, options, message):
    net, x, y = make(kind)
    before = flat(net)
    with pytest.raises(PhysnetError, match=message):
        simulate(net, x, y, **{"duration": 1.0, "rate": 1.0, **options})
    assert torch.equal(flat(net), before)


def test_fast_learning_holds_the_floor_and_is_self_similar():
    """Conductances grow as the root of the rate, and time shrinks so."""
    found = []
    for rate in 1e6, 1e8:
        net, x, y = task(0, 24)
        path = simulate(net, x, y, duration=20 / rate**0.5, rate=rate, records=5, accuracy=1e-5)
        assert path.parameters["conductance"].min() == 1e-6
        found.append(net.conductance.detach() / rate**0.5)
    assert (found[0] - found[1]).norm() < 0.05 * found[0].norm()


def test_a_power_law_reaches_the_closed_form_and_a_dead_end_on_its_kink_changes_nothing():
    def power_law(p, q, conductance):
        return conductance * (p - q).abs() ** 1.5

    def learned(edges, duration):
        term = physnet.Term(power_law, conductance=[1.0, 2.0, 1.0][: len(edges)])
        net = physnet.EnergyNetwork(physnet.Graph(edges), [0, 2], [1], term)
        path = simulate(net, [1.0, 0.0], [0.3], duration=duration, rate=0.2)
        # At first, equal flows need sqrt(1 - p) = 2 * sqrt(p), so p = 0.2.
        assert path.loss[0].item() == pytest.approx(0.5 * 0.1**2, rel=1e-6)
        return net.conductance.tolist()[:2]

    series = [(0, 1), (1, 2)]
    first, second = learned(series, 400.0)
    assert second / first == pytest.approx((0.7 / 0.3) ** 0.5, rel=1e-4)
    # The dead end has a capacitance of its own, which delays the nodes a little.
    assert learned([*series, (1, 3)], 10.0) == pytest.approx(learned(series, 10.0), rel=0.02)
