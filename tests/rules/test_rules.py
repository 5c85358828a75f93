import math

import numpy as np
import pytest
import torch

import physnet
from physnet import CoupledLearningOptimizer, FlowNetwork, Graph, PhysnetError, SpringNetwork, rules
from physnet.rules.local import RULES
from tests.helpers import (
    close,
    flat,
    grads,
    jammed,
    laplacian,
    make,
    randn,
    run,
    squared,
    take_plain_path,
    update,
)


def divider(solver="auto"):
    """At x = 4 the free drops are (3, 1).

    With y = 3 and eta = 1/4, the clamped ones are (2.5, 1.5).
    """
    net = FlowNetwork(
        Graph([[0, 1], [1, 2]]), [0], [1], ground=[2], conductance=[1, 3], solver=solver
    )
    return net, torch.tensor([4.0]).double(), torch.tensor([3.0]).double()


@pytest.mark.parametrize("solver", ["sparse", "dense"])
@pytest.mark.parametrize(
    ("rule", "rate"),
    [
        ("coupled", [2 * (9 - 6.25), 2 * (1 - 2.25)]),
        ("centered", [3.5**2 - 2.5**2, 0.5**2 - 1.5**2]),
        (
            "equilibrium_propagation",
            [2 * (9 - 2.875**2), 2 * (1 - 1.125**2)],
        ),  # A current of 1/2 into a conductance of 4.
        ("centered_equilibrium_propagation", [3.125**2 - 2.875**2, 0.875**2 - 1.125**2]),
        (
            rules.Overclamp(rail=(0, 5), scale=4),
            [9 - 2**2, 1 - 2**2],
        ),  # Held at 2, with an error of 2.
        ("gradient", [2 * 4 * 3 / 16, -2 * 4 / 16]),
        ("sign_of_flow", [8 * 0.5, -8 * 0.5]),
        ("one_sided", [0, -8 * 0.5]),
        ("sign", [1, -1]),
        ("aging", [-0.5, -4.5]),
        (rules.Coupled(power_penalty=0.1), [2 * (0.9 * 9 - 6.25), 2 * (0.9 - 2.25)]),
        (rules.Intermittent("centered", probability=1), [6, -2]),
    ],
)
def test_pipes_by_hand(solver, rule, rate):
    close(-update(*divider(solver), 0.25, rule=rule), rate)


@pytest.mark.parametrize(
    ("rule", "stiffness", "rest_length"),
    [
        ("coupled", [0.09 - 0.35**2, 0.01 - 0.05**2], [2 * 0.05, -2 * 3 * 0.05]),
        ("centered", [(0.25**2 - 0.35**2) / 2, (0.15**2 - 0.05**2) / 2], [0.1, -0.3]),
        ("equilibrium_propagation", [0.09 - 0.3125**2, 0.01 - 0.0875**2], [0.025, -0.075]),
        ("aging", [-0.08, 0], [0.4, 0]),
    ],
)
def test_springs_by_hand(rule, stiffness, rest_length):
    """A stretched chain: free extensions (0.3, 0.1), desired (0.4, 0), and eta = 1/2."""
    chain = Graph([[0, 1], [1, 2]], positions=[[0, 0], [1, 0], [2, 0]])
    net = SpringNetwork(
        chain, [(0, 2)], [(0, 1)], stiffness=[1, 3], learn=("stiffness", "rest_length")
    )
    close(-update(net, [0.2], [0.4], 0.5, rule=rule), stiffness + rest_length, 1e-11)


def test_oscillating_aging():
    net, x, y = divider()
    optimizer = CoupledLearningOptimizer(net, 0.0, rule=rules.Aging(period=12))
    for step in range(12):
        run(optimizer, x, y, 1)
        held = 1 + 2 * math.sin(math.pi * step / 6)
        close(grads(net), [(4 - held) ** 2 / 2, held**2 / 2])


def test_coupled_learning_descends_the_error_weighted_by_the_schur_complement():
    graph, sources, targets = jammed(32), [0, 1, 2], [10, 20, 25]
    net, x, y = (
        FlowNetwork(graph, sources, targets, conductance=randn(graph.num_edges).exp()),
        randn(3),
        randn(3, seed=1),
    )
    inverse = np.linalg.inv(laplacian(graph, net.conductance.detach())[3:, 3:])
    schur = torch.from_numpy(np.linalg.inv(inverse[np.ix_(*[np.array(targets) - 3] * 2)]))
    error = net(x) - y
    (expected,) = torch.autograd.grad(0.5 * error @ schur @ error, net.conductance)
    close(update(net, x, y, 1e-12), expected, 1e-10)
    assert physnet.analysis.alignment(net, x, y) < 0.9999
    assert physnet.analysis.alignment(
        FlowNetwork(graph, sources, [10]), x, y[:1], eta=1e-9
    ) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "kind", ["flow", "spring", "energy", "layered", "convolutional"]
)  # Transistors are not reciprocal.
def test_equilibrium_propagation_tends_to_the_gradient_at_first_order(kind):
    net, x, y = make(kind)
    exact = update(net, x, y, rule="gradient")
    coarse, fine = (
        (update(net, x, y, eta, rule="equilibrium_propagation") - exact).norm()
        for eta in (1e-3, 1e-4)
    )
    assert coarse / fine == pytest.approx(10, rel=0.05)
    assert fine < 1e-3 * exact.norm()


@pytest.mark.parametrize("kind", ["spring", "energy"])
@pytest.mark.parametrize(("rule", "order"), [("coupled", 1), ("centered", 2)])
def test_order_of_the_bias(kind, rule, order):
    net, x, y = make(kind)
    limit = update(net, x, y, 1e-3, rule="centered")
    coarse, fine = ((update(net, x, y, eta, rule=rule) - limit).norm() for eta in (0.1, 0.05))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize(
    "rule", ["coupled", "centered", "equilibrium_propagation", "gradient", "sign"]
)
def test_both_loop_forms_and_single_samples_agree(kind, rule):
    net, x, y = make(kind, 3)
    singles = torch.stack([update(net, *sample, 0.01, rule=rule) for sample in zip(x, y)])
    batch = update(net, x, y, 0.01, rule=rule)
    close(batch, singles.mean(0), 1e-9)
    net.zero_grad()
    squared(net(x), y).backward()
    close(grads(net), batch, 1e-9)


def test_any_loss_sets_the_clamp():
    net, x, y = make("flow")
    expected = update(net, x, net(x).detach() - (net(x).detach() - y).sign() / 2, 0.1)
    net.zero_grad()
    torch.nn.L1Loss()(net(x), y).backward()
    close(grads(net), expected)


@pytest.mark.parametrize("rule", ["coupled", "centered", "equilibrium_propagation", "sign"])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 100.0])
def test_upstream_layers_get_the_gradient_of_the_loss(kind, rule, scale):
    net, x, y = make(kind)
    for name, values in net.named_parameters():
        values.data *= (
            scale
            if name.startswith(("conductance", "stiffness", "bias", "strength", "saturation"))
            else 1
        )
    x[:, 1] *= scale if kind == "circuit" else 1
    direction = 1e-6 * x.abs().amax(0) * randn(*x.shape, seed=2)
    expected = (squared(net(x + direction), y) - squared(net(x - direction), y)).item() / 2
    CoupledLearningOptimizer(net, 0.1, 0.5, rule=rule)
    (found,) = torch.autograd.grad(squared(net.requires_grad_(False)(x.requires_grad_()), y), x)
    assert (found * direction).sum().item() == pytest.approx(expected, rel=1e-5)


def test_the_gradient_of_the_inputs_never_reaches_a_local_rule(kind, monkeypatch):
    net, x, y = make(kind)
    state = type(net.settle(x))
    take_plain_path(net, monkeypatch)  # The compiled one would pass by these methods.
    monkeypatch.setattr(
        state, "slope_change", lambda *_: pytest.fail("an edge was given the adjoint")
    )
    CoupledLearningOptimizer(net, 0.1)
    squared(net(x.clone().requires_grad_()), y).backward()
    beside = grads(net)
    net.zero_grad()
    monkeypatch.setattr(state, "respond", lambda *_: pytest.fail("the adjoint was solved"))
    squared(net(x), y).backward()
    assert grads(net).any()
    assert grads(net).equal(beside)


def test_noise_drift_and_participation_have_the_stated_size_and_follow_the_seed():
    def fresh():
        return FlowNetwork(physnet.graphs.lattice(50), [0, 60], [700]), randn(1, 2), randn(1, 1)

    clean = update(*fresh(), 0.1)
    noisy = update(*fresh(), 0.1, noise=0.3, seed=1)
    assert (noisy - clean).std() == pytest.approx(0.3 / (2 * 0.1), rel=0.05)
    assert noisy.equal(update(*fresh(), 0.1, noise=0.3, seed=1))
    assert not noisy.equal(update(*fresh(), 0.1, noise=0.3, seed=2))
    assert update(*fresh(), rule="one_sided", noise=0.3).min() >= 0
    assert update(*fresh(), rule="sign", noise=0.3).abs().eq(1).all()

    some = update(*fresh(), 0.1, rule=rules.Intermittent(probability=0.3), seed=0)
    assert (some != 0).double().mean() == pytest.approx(0.3, abs=0.03)
    close(some[some != 0], clean[some != 0])

    net, x, y = fresh()
    run(CoupledLearningOptimizer(net, 0.0, drift=0.01, seed=0), x, y, 4)
    assert flat(net).std() == pytest.approx(0.02, rel=0.05)


def test_discrete_levels():
    net, x, y = make("flow", 1)
    with pytest.raises(PhysnetError, match="bounds"):
        CoupledLearningOptimizer(net, 0.25, rule=rules.Sign(levels=8))
    net.bounds["conductance"] = (0.25, 2.0)
    run(CoupledLearningOptimizer(net, 0.2, rule=rules.Sign(levels=8)), x, y, 6)
    assert {0.25, 2.0} < set(flat(net).tolist()) <= {0.25 * level for level in range(1, 9)}


def test_a_potentiometer_moves_one_level_of_resistance_a_step():
    net, x, y = divider()
    net.conductance.data[:] = 1 / 4
    net.bounds["conductance"] = (1 / 6, 1.0)
    optimizer, seen = CoupledLearningOptimizer(net, 1.0, rule=rules.Potentiometer(levels=6)), []
    for _ in range(4):
        run(optimizer, x, y + 0.9, 1)
        seen.append((1 / flat(net)).tolist())
    close(seen, [[3, 5], [2, 6], [1, 6], [1, 6]])


def test_centered_equilibrium_propagation_misses_the_gradient_at_second_order():
    net, x, y = make("energy")
    exact, rule = update(net, x, y, rule="gradient"), "centered_equilibrium_propagation"
    coarse, fine = ((update(net, x, y, eta, rule=rule) - exact).norm() for eta in (0.1, 0.01))
    assert coarse / fine == pytest.approx(100, rel=0.05)


def test_a_power_penalty_lowers_the_power():
    powers = []
    for penalty in (0, 1e-5):
        net, x, y = make("flow", 1)
        physnet.train(net, x, y, steps=500, lr=0.5, rule=rules.Coupled(power_penalty=penalty))
        powers.append(physnet.analysis.power(net, x))
    assert powers[1] < 0.8 * powers[0]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("spring", {"rule": "one_sided"}, "rest_length"),
        ("layered", {"rule": "one_sided"}, "LayeredNetwork"),
        ("energy", {"rule": "sign_of_flow"}, "EnergyNetwork"),
        ("layered", {"rule": "aging"}, "bias"),
        ("flow", {"rule": "gradient", "noise": 0.1}, "no noise"),
        ("flow", {"rule": "hebb"}, "choose from"),
        ("flow", {"rule": rules.Coupled}, "instance"),
    ],
)
def test_rules_are_refused_where_they_make_no_sense(kind, options, message):
    with pytest.raises(PhysnetError, match=message):
        CoupledLearningOptimizer(make(kind)[0], 0.1, **options)


@pytest.mark.parametrize("solver", ["sparse", "dense"])
@pytest.mark.parametrize("rule", ["coupled", "sign_of_flow"])
@pytest.mark.parametrize("batch", [1, 16])
def test_noise_averages_out_over_a_batch(solver, rule, batch):
    """With no input there is no signal, so a step is the mean of `batch` draws of deviation
    `noise / 2`.
    """
    graph = physnet.graphs.lattice(24)
    x = torch.zeros(batch, 1)
    noise = 1e-3
    eta = 0.5
    expected = (2 if rule == "sign_of_flow" else 1) / eta * noise / 2 / batch**0.5
    net = physnet.FlowNetwork(graph, [0], [5], ground=[99], solver=solver)
    by_optimizer = update(net, x, x, eta, rule=rule, noise=noise, seed=0)
    physnet.train(net, x, x, steps=1, lr=1.0, eta=eta, rule=rule, noise=noise, seed=1)
    for steps in by_optimizer, flat(net) - 1:
        assert steps.std().item() == pytest.approx(
            expected, rel=0.1
        )  # That is 4.7 standard errors.


@pytest.mark.parametrize("solver", ["sparse", "dense"])
@pytest.mark.parametrize(("desired", "held"), [(3.0, 2.0), (0.5, -1.0)])
def test_overclamping_goes_towards_either_rail_and_scales_by_half_their_span(solver, desired, held):
    """The target is at 1, and is held a quarter of the way to the rail."""
    net, x, _ = divider(solver)
    contrast = np.array([3**2 - (4 - held) ** 2, 1 - held**2]) / 2
    found = update(net, x, x.new_tensor([desired]), 0.25, rule=rules.Overclamp(rail=(-7, 5)))
    close(-found, contrast / 0.25 * abs(desired - 1) / 6)


@pytest.mark.parametrize("solver", ["sparse", "dense"])
@pytest.mark.parametrize(("rule", "rate"), [("sign_of_flow", [4, -4]), ("one_sided", [0, -4])])
def test_rules_that_read_a_drop_do_not_care_which_way_it_points(solver, rule, rate):
    net, x, y = divider(solver)
    close(-update(net, -x, -y, 0.25, rule=rule), rate)


@pytest.mark.parametrize("name", ["coupled", "centered", "centered_equilibrium_propagation"])
def test_an_ideal_contrast_in_one_pass_equals_the_rules_rate(kind, name, monkeypatch):
    net, x, y = make(kind)
    take_plain_path(net, monkeypatch)
    by_its_rate = type("Subclass", (RULES[name],), {"__module__": __name__})()
    close(update(net, x, y, rule=name), update(net, x, y, rule=by_its_rate), 1e-13)
