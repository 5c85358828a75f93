"""A kernel that differs from torch is caught at the states that it meets, and the plain path gives
the answer.
"""

import warnings

import numpy as np
import pytest
import torch
from numba.core.caching import NullCache

import physnet
from physnet import CoupledLearningOptimizer, EnergyNetwork, Term, rules
from physnet.elements import Element
from physnet.tracing import check, derived
from physnet.tracing.operations import ELEMENTWISE
from physnet.tracing.recorder import trace
from physnet.tracing.reference import by_torch, differences
from tests.helpers import close, flat
from tests.tracing.expressions import by_kernel

GRAPH = physnet.graphs.lattice(3)
X = torch.tensor([[1.0, 0.0], [0.5, 0.1], [0.2, 0.9], [0.7, -0.3]], dtype=torch.float64)
Y = torch.tensor([[0.2], [0.5], [0.6], [0.1]], dtype=torch.float64)
OPTIONS = {"steps": 40, "lr": 0.05, "batch_size": 3, "noise": 1e-6, "drift": 1e-4, "seed": 1}
WRONG = {
    "value": "a: asinh(a) * 1.000001",
    "slope": "a: sloped(asinh(a), 1.001 * asinh(a))",
    "curvature": "a: asinh(a) + (a - detach(a)) ** 2",
}


@pytest.fixture
def plant(monkeypatch):
    """Gives `asinh` a wrong formula. No cache sees the kernels that come of it."""
    monkeypatch.setattr(derived, "cache_for", lambda _: NullCache())
    derived._compiled.cache_clear()
    yield lambda formula: monkeypatch.setitem(ELEMENTWISE, "asinh", formula)
    derived._compiled.cache_clear()


def valve(p, q, k):
    return k * ((p - q) ** 2 + (p - q).asinh() ** 2)


def energies(solver="auto"):
    return EnergyNetwork(GRAPH, [0, 8], [1], Term(valve, k=1.0), solver=solver)


def circuit(solver="auto"):
    element = Element(lambda a, b, k: k * (a - b + (a - b).asinh()), k=1.0)
    return physnet.CircuitNetwork(GRAPH, [0, 8], [1], element, ground=[6], solver=solver)


def flow(solver="auto"):
    return physnet.FlowNetwork(GRAPH, [0, 8], [1], solver=solver)


class Compressed(rules.Rule):
    def rate(self, probe):
        return (probe.contrast(0, probe.eta) / probe.eta).asinh()


class LinearCompressed(Compressed):
    linear = True


class Squeezed(rules.Coupled):
    def project(self, values, floor, ceiling):
        return values.asinh().sinh()


class Late(rules.Rule):
    def rate(self, probe):
        return probe.contrast(0, probe.eta) / probe.eta * probe.step.asinh() / 4


@pytest.mark.parametrize("order", WRONG)
@pytest.mark.parametrize("batch", [1, 4])
def test_a_wrong_formula_is_caught_in_a_solve(plant, order, batch):
    plant(WRONG[order])
    net = energies()
    with pytest.warns(UserWarning, match=f"valve cannot be compiled.*{order} differs") as said:
        outputs = [net(X[:batch]) for _ in range(2)]
    assert len(said) == 1
    for found in outputs:
        close(found, energies("dense")(X[:batch]), 1e-12)


@pytest.mark.parametrize("make", [energies, circuit])
@pytest.mark.parametrize("inputs", [[30.0, 0.0], [-30.0, 0.0]])
def test_a_formula_that_is_wrong_only_far_away_is_caught_when_a_solve_goes_there(
    plant, make, inputs
):
    plant("a: where(lt(2, abs(a)), 2 * asinh(a), asinh(a))")
    net = make()
    with warnings.catch_warnings(action="error"):
        for _ in range(50):
            net(X[0])
    with pytest.warns(UserWarning, match="differs from torch"):
        close(net(inputs), make("dense")(inputs), 1e-10)


def assert_trains_as_plain(make, **options):
    net, plain = make(), make("dense")
    with pytest.warns(UserWarning, match="differs from torch") as said:
        history = physnet.train(net, X, Y, **OPTIONS | options)
    assert (history.compiled, len(said)) == (False, 1)
    close(history.loss, physnet.train(plain, X, Y, **OPTIONS | options).loss, 1e-9)
    close(flat(net), flat(plain), 1e-8)


@pytest.mark.parametrize(
    ("make", "rule"),
    [
        *((make, rule) for make in (energies, circuit) for rule in ("coupled", "gradient")),
        *((flow, rule()) for rule in (Compressed, LinearCompressed, Squeezed)),
    ],
)
def test_a_wrong_formula_is_caught_in_train(plant, make, rule):
    plant(WRONG["value"])
    assert_trains_as_plain(make, rule=rule, noise=0.0)


@pytest.mark.parametrize(
    "optimizer", [{}, {"momentum": 0.5}, {"base": torch.optim.Adam, "amsgrad": True, "eps": 1e-3}]
)
def test_steps_that_fail_a_check_are_taken_again_with_the_same_samples_noise_and_memory(
    plant, optimizer
):
    plant("a: where(lt(30, a), 0, asinh(a))")
    assert_trains_as_plain(flow, rule=Late(), **optimizer)


def test_a_wrong_formula_is_caught_in_the_optimizer(plant):
    plant(WRONG["value"])
    net, plain = flow(), flow("dense")
    optimizer = CoupledLearningOptimizer(net, 0.1, rule=Compressed())
    with pytest.warns(UserWarning, match="Compressed cannot be compiled") as said:
        for _ in range(2):
            optimizer.backward(X, Y)
    assert len(said) == 1
    CoupledLearningOptimizer(plain, 0.1, rule=Compressed()).backward(X, Y)
    close(net.conductance.grad, 2 * plain.conductance.grad, 1e-12)


def test_a_wrong_formula_is_caught_in_an_ensemble(plant):
    plant(WRONG["value"])
    nets, plain = [energies() for _ in range(4)], energies("dense")
    with pytest.warns(UserWarning, match="differs from torch"):
        physnet.train_ensemble(nets, [X] * 4, [Y] * 4, steps=3, lr=0.1, n_jobs=1)
    physnet.train(plain, X, Y, steps=3, lr=0.1)
    for net in nets:
        close(flat(net), flat(plain), 1e-10)


@pytest.mark.filterwarnings("ignore:.*plain path")
def test_a_wrong_formula_is_refused_by_simulate(plant):
    plant(WRONG["value"])
    with pytest.raises(physnet.errors.UnsupportedError, match="valve.*differs from torch"):
        physnet.simulate(energies(), X[0], Y[0], duration=1.0, rate=0.1)


def test_an_edit_that_the_tracer_cannot_see_is_caught():
    def energy(p, q, k):
        k.data.add_(1)
        return k * (p - q) ** 2

    net = EnergyNetwork(physnet.Graph([(0, 1), (1, 2)]), [0, 2], [1], Term(energy, k=[1.0, 3.0]))
    with pytest.warns(UserWarning, match="differs from torch"):
        close(net([1.0, 0.0]), [2 / 6])


def test_checks_thin_out_change_no_result_and_skip_what_is_built_in(monkeypatch):
    calls = []
    monkeypatch.setattr(
        check, "differences", lambda found, *_: calls.append(1) or np.zeros(found.shape, bool)
    )
    physnet.train(flow(), X, Y, **OPTIONS)
    assert not calls
    net = energies()
    first = net(X[0])
    assert calls
    assert all(net(X[0]).equal(first) for _ in range(600))
    assert len(calls) < 50


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a.tanh() * a.cosh() - a.sinh(),
        lambda a: a.float().exp().double(),
        lambda a: a**7 / a**7,
    ],
)
def test_rounding_that_a_formula_amplifies_is_no_difference(function):
    def source(inputs):
        return [function(inputs.variable())]

    variables, wanted = np.linspace(0.1, 3, 50)[None], [(0,), (0, 0), (0, 0, 0)]
    found = by_kernel(trace(source, 50), variables, wanted)
    assert not np.allclose(found, by_torch(source, variables, wanted), rtol=1e-9, atol=0)
    assert not differences(found, source, variables, wanted).any()
    assert differences(found + 0.1, source, variables, wanted).all()
