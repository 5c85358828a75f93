"""Each compiled run equals its plain twin, and nothing that a user changes goes stale."""

import itertools
import types

import numpy as np
import pytest
import torch

import physnet
from physnet import CoupledLearningOptimizer, EnergyNetwork, PhysnetError, Term, rules
from tests.helpers import COMPILED_KINDS, close, flat, jammed, make, run, soft_pipe


class Saturating(rules.Rule):
    limit = 0.01

    def rate(self, probe):
        signal = probe.contrast(-probe.eta, probe.eta) / probe.eta - 0.1 * probe.slope(0.5)
        return self.limit * (signal / self.limit).tanh() * 0.9**probe.step

    def project(self, values, floor, ceiling):
        return (values * 2**30).round() / 2**30


ADAM = {"base": torch.optim.Adam, "eps": 1e-4}
VARIATIONS = [
    {"rule": "coupled", "batch_size": 1, "momentum": 0.6, "dampening": 0.1},
    {
        "rule": "centered",
        "noise": 1e-5,
        "drift": 1e-4,
        "momentum": 0.5,
        "nesterov": True,
        "weight_decay": 0.01,
    },
    {"rule": "equilibrium_propagation", "repeat": 2, **ADAM, "weight_decay": 0.01},
    {"rule": "gradient", "batch_size": 5, **ADAM, "amsgrad": True, "betas": (0.5, 0.6)},
    {"rule": rules.Coupled(power_penalty=1e-3), "noise": 1e-5, **ADAM, "base": torch.optim.AdamW},
    {"rule": "sign_of_flow", "noise": 1e-5},
    {"rule": "one_sided", "batch_size": 2},
    {"rule": rules.Sign(levels=1001), "batch_size": 3},
    {"rule": rules.Aging(period=5)},
    {"rule": rules.Intermittent("centered", probability=0.6), "noise": 1e-5},
    {"rule": "centered_equilibrium_propagation"},
    {"rule": rules.Overclamp(rail=(-0.1, 0.2))},
    {"rule": rules.Overclamp(rail=(-0.1, 0.2)), "batch_size": 1},
    {"rule": rules.Potentiometer(levels=2001), "batch_size": 5},
    {"rule": Saturating()},
]


def twins(kind, options, **built):
    """The dense solver has no kernels, so it takes the plain path."""
    found = []
    if (
        kind in ("spring", "linear")
        and isinstance(options["rule"], str)
        and options["rule"] in ("sign_of_flow", "one_sided")
    ):
        built["learn"] = "stiffness"
    for solver in ("auto", "dense"):
        net, x, y = make(kind, 9, solver=solver, **built)
        net.freeze([1, 5])
        net.bounds.update(dict.fromkeys(net.learned_kinds(), (0.5, 4.5)))
        history = physnet.train(
            net,
            x,
            y,
            steps=5,
            lr=1.0 if isinstance(options["rule"], rules.Potentiometer) else 0.0049,
            eta=0.05,
            seed=3,
            callback=len,
            every=3,
            **options,
        )
        assert history.compiled == (solver == "auto")
        assert history.update.any()
        found.append(torch.cat([flat(net), history.loss, history.update]))
    return found


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (k, v)
        for k in COMPILED_KINDS
        for v in VARIATIONS
        if k != "energy" or v["rule"] not in ("sign_of_flow", "one_sided")
    ],
)
def test_every_physics_rule_and_optimizer(kind, options):
    close(*twins(kind, options), 1e-10)


@pytest.mark.parametrize("kind", COMPILED_KINDS)
def test_float32_parameters(kind):
    close(*twins(kind, VARIATIONS[0], dtype=torch.float32), 2e-6)


@pytest.mark.parametrize("kind", COMPILED_KINDS)
def test_ensembles_share_lanes_and_equal_their_members_alone(kind):
    options = {
        "steps": 6,
        "rule": rules.Intermittent(probability=0.7),
        "batch_size": 2,
        "drift": 1e-4,
        **ADAM,
    }
    (nets, xs, ys), rates = (
        zip(*(make(kind) for _ in range(5))),
        [0.001 * (i + 1) for i in range(5)],
    )
    histories = physnet.train_ensemble(nets, xs, ys, lr=rates, eta=rates, seed=0, **options)
    for i, net in enumerate(nets):
        alone = make(kind)[0]
        close(
            histories[i].loss,
            physnet.train(alone, xs[i], ys[i], lr=rates[i], eta=rates[i], seed=i, **options).loss,
        )
        close(flat(net), flat(alone), 1e-10)


def test_a_batch_in_threads_equals_its_samples_and_ignores_the_thread_count():
    graph = jammed(256)
    task = physnet.datasets.spring_task(graph)
    x, y = (values * torch.linspace(-1, 1, 19)[:, None] for values in task[2:])
    found = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        net = physnet.SpringNetwork(graph, task.sources, task.targets, learn="rest_length")
        history = physnet.train(net, x, y, steps=3, lr=0.1)
        found.append(torch.cat([flat(net), history.loss, net(x).flatten()]))
    assert found[0].equal(found[1])
    close(net(x), torch.stack([net(sample) for sample in x]), 1e-11)
    net = physnet.SpringNetwork(graph, task.sources, task.targets, learn="rest_length")
    optimizer = CoupledLearningOptimizer(net, 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        for sample in zip(x, y):
            optimizer.backward(*sample)
        net.rest_length.grad /= len(x)
        optimizer.step()
    close(flat(net), found[0][: len(flat(net))], 1e-10)


def test_repeat_shows_the_samples_in_order():
    net, x, y = make("flow", 3)
    each = 0.5 * (net(x) - y).square().sum(1)
    close(physnet.train(net, x, y, steps=8, lr=0, repeat=2).loss, each[[0, 0, 1, 1, 2, 2, 0, 0]])
    with pytest.raises(PhysnetError, match="drop batch_size"):
        physnet.train(net, x, y, steps=1, lr=0, repeat=2, batch_size=2)


def test_a_step_that_the_kernel_cannot_take_is_left_to_the_plain_path():
    """Conductances reach zero."""
    found = []
    for solver in ("auto", "dense"):
        net, x, y = make("flow", solver=solver)
        net.bounds["conductance"] = (0.0, 10.0)
        found.append((physnet.train(net, x, y, steps=4, lr=40.0, noise=1e-6, seed=0), flat(net)))
    assert found[0][0].compiled
    assert (found[0][1] == 0).any()
    close(found[0][1], found[1][1], 1e-9)


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_what_an_energy_closes_over_takes_effect_at_once(solver):
    battery = types.SimpleNamespace(
        volts=0.0, each=torch.zeros(2, dtype=torch.float64), reverse=False
    )

    def energy(p, q, k):
        return (
            0.5 * k * (p - q + (-1 if battery.reverse else 1) * battery.volts + battery.each) ** 2
        )

    net = EnergyNetwork(
        physnet.Graph([[0, 1], [1, 2]]), [0], [2], Term(energy, k=1.0), solver=solver
    )
    x = y = torch.ones(1, dtype=torch.float64)
    optimizer = CoupledLearningOptimizer(net, 0.0)
    changes = [
        lambda: None,
        lambda: setattr(battery, "volts", 1.0),
        lambda: battery.each.fill_(0.25),
    ]
    for change, lift in zip(
        [*changes, lambda: setattr(battery, "reverse", True)], [0, 2, 2.5, -1.5]
    ):
        change()
        close(net(x), [1 + lift])
        close(optimizer.backward(x, y), 0.5 * lift**2)
    history = physnet.train(
        net, x, y, steps=2, lr=0, callback=lambda _: setattr(battery, "volts", 0), every=1
    )
    close(history.loss, [0.5 * 1.5**2, 0.5 * 0.5**2])


def test_a_callback_may_change_the_formula_itself():
    found = []
    for solver in ("auto", "dense"):
        power = [2]
        term = Term(lambda p, q, k, power=power: k * ((p - q) ** 2 + (p - q) ** power[0]), k=1.0)
        net, (_, x, y) = (
            EnergyNetwork(jammed(32), [0, 1, 2], [10, 11], term, solver=solver),
            make("flow"),
        )
        physnet.train(
            net,
            x,
            y,
            steps=4,
            lr=0.1,
            momentum=0.5,
            callback=lambda _, p=power: p.insert(0, 4),
            every=2,
        )
        found.append(flat(net))
    close(*found, 1e-10)


@pytest.mark.parametrize(
    ("rule", "name"), [(Saturating, "limit"), (rules.Coupled, "power_penalty")]
)
def test_a_rules_attribute_takes_effect_at_the_next_step(rule, name):
    found = []
    for solver in ("auto", "dense"):
        net, x, y = make("flow", solver=solver)
        optimizer = CoupledLearningOptimizer(net, 0.01, 0.1, rule=rule())
        for value in (0.01, 0.02, 0.03):
            setattr(optimizer.rule, name, value)
            run(optimizer, x, y, 1)
        found.append(flat(net))
    close(*found, 1e-9)


CALLS, TICKS, MEMORY = [], itertools.count(), torch.zeros(())


class Counting(rules.Rule):
    calls = 0

    def rate(self, probe):
        self.calls += 1
        return probe.slope(0) * 0 + self.calls


class Logging(rules.Rule):
    def rate(self, probe):
        return probe.slope(0) * 0 + self.note()

    def note(self):
        CALLS.append(None)
        return len(CALLS)


class Ticking(rules.Rule):
    def rate(self, probe):
        return probe.slope(0) * 0 + (next(TICKS) + 1)


class Remembering(rules.Rule):
    def rate(self, probe):
        return probe.slope(0) * 0 + MEMORY.add_(1)


class Branching(rules.Rule):
    def rate(self, probe):
        return probe.slope(0) * 0 + (1 if probe.step == 0 else 2 if probe.step == 1 else 3)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (Counting, "calls"),
        (Logging, "append"),
        (Ticking, "next|count"),
        (Remembering, "add"),
        (Branching, "if"),
    ],
)
def test_a_rule_that_keeps_state_is_called_once_a_step_and_the_cause_is_said_once(rule, cause):
    net, x, y = make("flow", 1)
    with pytest.warns(UserWarning, match=f"{rule.__name__} cannot be compiled.*({cause})") as said:
        history = physnet.train(net, x, y, steps=3, lr=1.0, rule=rule())
    assert (history.compiled, len(said)) == (False, 1)
    close(flat(net), np.full(len(flat(net)), 1 + 1 + 2 + 3))


def test_an_energy_that_cannot_be_traced_takes_the_plain_path():
    def energy(p, q, conductance):
        assert (conductance > 0).all()
        return soft_pipe(p, q, conductance)

    twin, x, y = make("energy")
    net = EnergyNetwork(twin.graph, twin.sources, twin.targets, Term(energy, conductance=1.0))
    with pytest.warns(UserWarning, match="energy cannot be compiled") as said:
        history = physnet.train(net, x, y, steps=2, lr=0.1)
    assert (history.compiled, len(said)) == (False, 1)
    close(history.loss, physnet.train(twin, x, y, steps=2, lr=0.1).loss, 1e-10)


def test_names_are_never_code(tmp_path):
    def energy(p, q, **parameters):
        return sum(parameters.values()) * (p - q) ** 2

    energy.__name__ = energy.__qualname__ = f"x'); open({str(tmp_path / 'ran')!r}, 'w'); ('"
    term = Term(energy, **dict.fromkeys(["lambda", "exp", "variable0", "__import__"], 1.0))
    net = EnergyNetwork(physnet.Graph([[0, 1], [1, 2]]), [0], [1], term, pinned=[2])
    history = physnet.train(net, [1.0], [0.7], steps=2, lr=1.0)
    assert history.compiled
    close(history.loss[0], 0.5 * 0.2**2)
    assert not list(tmp_path.iterdir())
