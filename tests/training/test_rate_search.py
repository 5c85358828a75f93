"""Training with no `lr`, and `suggest_lr`."""

import copy
import pickle

import numpy as np
import pytest
import torch

import physnet
from benchmarks import rates
from physnet.errors import InputError, SolveError
from tests.helpers import KINDS, close, make


def error(net, x, y):
    return (net.solve(x).outputs - y).abs().square().sum().item()


def vessels():
    return rates.vessels(np.random.default_rng(7))


@pytest.mark.parametrize("family", rates.FAMILIES)
def test_a_learnable_task_is_learned_in_its_own_units(family):
    assert rates.error_left(family(np.random.default_rng(7))) < 5e-2


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_network_improves(kind):
    net, x, y = make(kind)
    first = error(net, x, y)
    history = physnet.train(net, x, y, steps=30)
    assert error(net, x, y) < first
    assert len(history) == 30
    assert history.lr


@pytest.mark.parametrize(
    "options",
    [
        {"base": torch.optim.Adam},
        {"base": torch.optim.RMSprop},
        {"momentum": 0.9},
        {"rule": "centered"},
        {"rule": "sign"},
        {"batch_size": 1, "seed": 0},
    ],
)
def test_every_rule_and_optimizer_gets_a_rate(options):
    net, x, y = vessels()
    first = error(net, x, y)
    physnet.train(net, x, y, steps=200, **options)
    assert error(net, x, y) < 0.2 * first


def test_the_units_do_not_change_the_course():
    net, x, y = make("flow")
    scaled, _, _ = make("flow", conductance=2.0**-50)
    plain = physnet.train(net, x, y, steps=60)
    other = physnet.train(scaled, 2**12 * x, 2**12 * y, steps=60)
    close(other.loss / 2**24 / plain.loss, torch.ones(60), 1e-6)
    assert other.lr == pytest.approx(plain.lr * 2.0**-74)


@pytest.mark.parametrize("options", [{}, {"batch_size": 2, "noise": 1e-3, "seed": 3}])
def test_a_callback_sees_only_kept_steps_and_changes_nothing(options):
    net, x, y = vessels()
    watched = copy.deepcopy(net)
    seen = []
    quiet = physnet.train(net, x, y, steps=90, **options)
    physnet.train(
        watched, x, y, steps=90, every=4, callback=lambda h: seen.append(h.loss.clone()), **options
    )
    assert torch.equal(watched.conductance, net.conductance)
    assert all(torch.equal(losses, quiet.loss[: len(losses)]) for losses in seen)


def test_the_trials_leave_no_trace():
    """With noise the rate is constant, so a run at that rate must be the same run."""
    net, x, y = vessels()
    given = copy.deepcopy(net)
    options = {"steps": 25, "batch_size": 2, "noise": 1e-3, "seed": 3}
    state = torch.get_rng_state()
    found = physnet.train(net, x, y, **options)
    physnet.train(given, x, y, lr=found.lr, **options)
    close(net.conductance / given.conductance, torch.ones_like(net.conductance))
    assert torch.equal(state, torch.get_rng_state())
    assert net.rule is None
    assert net.conductance.grad is None


def test_each_member_of_an_ensemble_gets_its_own_rate():
    _, x, y = make("flow")
    nets = [make("flow", conductance=10.0**-power)[0] for power in (0, 8, 16)]
    alone = [physnet.train(copy.deepcopy(net), x, y, steps=40) for net in nets]
    for together, single in zip(physnet.train_ensemble(nets, [x] * 3, [y] * 3, steps=40), alone):
        close(together.loss / single.loss, torch.ones(40), 1e-6)


def test_a_failure_under_a_given_rate_names_suggest_lr():
    net, x, y = vessels()
    with pytest.raises(SolveError, match="suggest_lr"):
        physnet.train(net, x, y, steps=50, lr=2.0)


def test_suggest_lr_serves_a_users_loop():
    net, x, y = vessels()
    before = net.conductance.detach().clone()
    optimizer = physnet.CoupledLearningOptimizer(net, physnet.suggest_lr(net, x, y))
    assert torch.equal(net.conductance, before)
    first = error(net, x, y)
    for _ in range(100):
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()
    assert error(net, x, y) < 0.2 * first


def test_a_solved_task_suggests_no_rate_and_is_left_alone():
    net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)]), [0], [1], ground=[2])
    y = net.solve([1.0]).outputs
    with pytest.raises(InputError, match="first update is zero"):
        physnet.suggest_lr(net, [1.0], y)
    physnet.train(net, [1.0], y, steps=50)
    close(net.conductance, [1, 1])


def test_a_push_that_does_not_suit_the_units_is_named():
    net, x, y = vessels()
    with pytest.warns(RuntimeWarning, match="does not suit the network's units.*Pass eta="):
        physnet.train(net, x, y, steps=1, rule="equilibrium_propagation")


def test_a_history_from_an_earlier_release_has_no_rate():
    history = physnet.train(*make("flow"), steps=1, lr=0.1)
    del vars(history)["lr"]
    assert pickle.loads(pickle.dumps(history)).lr is None
