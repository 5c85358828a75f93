"""Alternating circuits and springs, against dense solves, finite differences and ngspice."""

import copy
import math
import re
import subprocess

import numpy as np
import pytest
import torch

import physnet
from benchmarks import alternating as benchmark
from physnet.elements import Capacitor, Diode, Inductor, Resistor
from physnet.errors import InputError, SolveError
from physnet.terminals import Current, Differential, Displacement, Force
from tests.helpers import (
    close,
    flat,
    grads,
    jammed,
    needs,
    randn,
    take_plain_path,
    update,
)

HERTZ = [0.05, 0.13, 0.21, 0.4]
CHAIN = physnet.Graph([(0, 1), (1, 2), (2, 3)])


def circuit(frequency=HERTZ, **options):
    graph = jammed(32)
    values = (0.3 * randn(graph.num_edges)).exp()
    parts = [
        Resistor(graph.edges[0::3], conductance=values[0::3]),
        Capacitor(graph.edges[1::3], capacitance=values[1::3]),
        Inductor(graph.edges[2::3], inductance=values[2::3]),
    ]
    sources = [0, Current(1), (2, 3)]
    targets = [10, Differential(11, 12), Current(20)]
    return physnet.AlternatingCircuit(
        graph,
        sources,
        targets,
        parts,
        ground=[31],
        supplies={7: 0.3j},
        frequency=frequency,
        **options,
    )


def springs(frequency=HERTZ, **options):
    graph = jammed(32)
    return physnet.AlternatingSprings(
        graph,
        [tuple(graph.edges[0].tolist()), Force(9, 1), Displacement(5, 0)],
        [Displacement(20, 0), Displacement(21, 1), tuple(graph.edges[30].tolist())],
        frequency=frequency,
        mass=(0.3 * randn(32)).exp(),
        damping=0.1,
        pinned=[31],
        learn=("stiffness", "damping", "mass"),
        **options,
    )


def task(net):
    x = randn(2, 3)
    return x, 0.7 * net.solve(x).outputs.roll(1, -1)


each_physics = pytest.mark.parametrize("build", [circuit, springs])
each_output = pytest.mark.parametrize("magnitude", [False, True])


def parts(values):
    return (
        torch.view_as_real(torch.as_tensor(values)) if np.iscomplexobj(values.detach()) else values
    )


@needs("ngspice")
@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_a_circuit_agrees_with_ngspice(tmp_path, solver):
    net = circuit(solver=solver)
    x = [1.0, -0.4, 0.7]
    (tmp_path / "net.cir").write_text(physnet.to_spice(net, x))
    done = subprocess.run(
        ["ngspice", "-b", "net.cir"], cwd=tmp_path, capture_output=True, text=True
    )
    printed = re.findall(r"(?m)^[vi]\(\S+\) = (\S+),(\S+)$", done.stdout)
    close(parts(net(x)), np.array(printed, float).reshape(4, 3, 2), 1e-9)


def test_springs_agree_with_a_dense_solve_also_above_resonance():
    graph = jammed(32)
    net = physnet.AlternatingSprings(
        graph,
        [Force(9, 1)],
        [Displacement(20, 0)],
        frequency=[0.02, 0.2, 1.0],
        mass=2.0,
        damping=0.3,
    )
    along = (graph.vectors() / graph.vectors().norm(dim=1, keepdim=True)).numpy()
    extensions = np.zeros((graph.num_edges, 32, 2))
    for row, (i, j), unit in zip(extensions, graph.edges.tolist(), along):
        row[i] = -unit
        row[j] = unit
    stiffness = np.einsum("eia,ejb->iajb", extensions, extensions).reshape(64, 64)
    force = np.eye(64)[19]
    state = net.solve([1.0])
    for at, omega in enumerate(2 * np.pi * np.array(net.frequency)):
        moves = np.linalg.solve((1 + 0.3j * omega) * stiffness - 2 * omega**2 * np.eye(64), force)
        close(parts(state.nodes[at].flatten()), parts(torch.from_numpy(moves)))
        assert state.outputs[at].item() == pytest.approx(moves[40])
        assert state.energy[at].item() == pytest.approx(0.5 * (1j * omega * moves[19]).real)


@each_physics
@each_output
@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_the_exact_gradient_is_that_of_finite_differences(build, magnitude, solver):
    net = build(magnitude=magnitude, solver=solver)
    x, y = task(net)
    x.requires_grad_()

    def loss():
        return (net(x) - y).abs().square().sum()

    loss().backward()
    for seed, values in enumerate([x, *net.parameters()]):
        step = 1e-6 * randn(*values.shape, seed=seed)
        with torch.no_grad():
            values += step
            above = loss()
            values -= 2 * step
            below = loss()
            values += step
        assert (values.grad * step).sum().item() == pytest.approx((above - below).item() / 2, 1e-5)


@each_physics
@each_output
def test_a_small_push_gives_the_exact_gradient(build, magnitude):
    net = build(magnitude=magnitude)
    x, y = task(net)
    exact = update(net, x, y, rule="gradient")
    misses = [
        (update(net, x, y, eta, rule="equilibrium_propagation") - exact).norm() / exact.norm()
        for eta in (1e-4, 1e-6)
    ]
    assert misses[1] < 1e-4
    assert misses[0] / misses[1] == pytest.approx(100, 1e-3)


def test_the_coupled_rule_follows_the_gradient_too():
    net = springs()
    assert physnet.analysis.alignment(net, *task(net), eta=1e-7) == pytest.approx(1, abs=1e-9)


@each_physics
@each_output
@pytest.mark.parametrize("frequency", [0.13, HERTZ, np.geomspace(0.05, 0.4, 9)], ids=np.size)
def test_the_compiled_loop_is_the_plain_one(build, magnitude, frequency, monkeypatch):
    net = build(frequency, magnitude=magnitude)
    x, y = task(net)
    plain = copy.deepcopy(net)
    options = {
        "steps": 4,
        "lr": 1e-5,
        "eta": 0.1,
        "rule": physnet.rules.Centered(power_penalty=0.1),
    }
    history = physnet.train(net, x, y, **options)
    take_plain_path(plain, monkeypatch)
    assert history.compiled
    assert history.factorisations[0] == np.size(frequency)
    close(history.loss / physnet.train(plain, x, y, **options).loss, [1] * 4, 1e-9)
    close(flat(net), flat(plain), 1e-10)


@each_physics
@each_output
def test_every_loop_gives_the_same_update_and_training_needs_no_rate(build, magnitude):
    net = build(magnitude=magnitude)
    x, y = task(net)
    direct = update(net, x, y)
    close(update(net, x.clone().requires_grad_(), y), direct, 1e-9)
    net.zero_grad()
    (0.25 * (net(x) - y).abs().square().sum()).backward()
    close(grads(net), direct, 1e-9)
    history = physnet.train(net, x, y, steps=200)
    assert history.loss[-1] < 0.5 * history.loss[0]


def test_the_benchmarks_scipy_script_takes_the_same_step():
    net, x, y = benchmark.task(128, 3)
    theirs = benchmark.SciPyCircuit(net, x.numpy(), y.numpy())
    theirs.step()
    physnet.train(net, x, y, steps=1, lr=benchmark.RATE, rule="equilibrium_propagation")
    close(flat(net), theirs.values)


@pytest.mark.parametrize("solver", ["sparse", "dense"])
@pytest.mark.parametrize("capacitance", [1.0, 3.3e-7])
def test_a_lossless_resonance_is_refused_by_name(solver, capacitance):
    tank = [Inductor([(0, 1)], inductance=1.0), Capacitor([(1, 3)], capacitance=capacitance)]
    hertz = 1 / (2 * math.pi * math.sqrt(capacitance))
    net = physnet.AlternatingCircuit(
        CHAIN, [0], [1], tank, ground=[3], frequency=[hertz / 2, hertz], solver=solver
    )
    with pytest.raises(SolveError, match=f"{hertz:.9g} Hz.*lossless resonance"):
        net([1.0])
    assert net.at(hertz / 2)([1.0]).item() == pytest.approx(4 / 3)


def test_a_notch_is_no_resonance_though_a_pivot_vanishes():
    trap = [
        Resistor([(0, 1)], conductance=1.0),
        Inductor([(1, 2)], inductance=1.0),
        Capacitor([(2, 3)], capacitance=1.0),
    ]
    for target, expected in {1: 0, 2: -1j}.items():
        net = physnet.AlternatingCircuit(
            CHAIN, [0], [target], trap, ground=[3], frequency=0.5 / math.pi
        )
        assert net([1.0]).item() == pytest.approx(expected, abs=1e-12)


@each_physics
def test_it_is_saved_drawn_and_logged(build, tmp_path):
    net = build(dtype=torch.float32)
    x = randn(3).float()
    physnet.save(net, tmp_path / "net.pt")
    assert physnet.load(tmp_path / "net.pt")(x).equal(net(x))
    assert net.solve(x).outputs.dtype == net(x).dtype == torch.complex64
    curves = physnet.plot.response(net, x, HERTZ).axes[0].lines
    close(np.transpose([line.get_ydata() for line in curves]), net(x).abs(), 1e-5)
    assert physnet.plot.network(net.at(0.1), x=x).axes[1].get_ylabel() == "amplitude"
    assert len(physnet.plot.show(net.at(0.1), x).figure.frames) > 1
    with physnet.Monitor(net, tmp_path) as monitor:
        monitor.log(0, x=x)
        monitor.snapshot(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: circuit(0.0), "positive number of hertz"),
        (lambda: physnet.train(circuit(), [1, 0, 0], np.ones((4, 3)), steps=1), "magnitude=True"),
        (lambda: physnet.train(circuit(), [1, 0, 0], [1j] * 3, steps=1), r"\(4, 3\)"),
        (lambda: physnet.AlternatingCircuit(CHAIN, [0], [1], Diode(), frequency=1), "linear"),
        (lambda: physnet.CircuitNetwork(CHAIN, [0], [1], Capacitor(capacitance=1)), "Alternating"),
        (lambda: physnet.plot.network(circuit(), x=[1, 0, 0]), "one frequency"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
