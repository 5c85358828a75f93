"""`lr` and `eta` as functions of the step."""

import copy

import pytest
import torch

import physnet
from physnet.errors import InputError
from tests.helpers import close, make


def rate(step):
    return 0.05 / (1 + step)


def nudge(step):
    return 0.05 * (1 + step % 3)


def by_hand(net, x, y, steps, **options):
    """A new optimizer's loop, with both set before each step."""
    optimizer = physnet.CoupledLearningOptimizer(net, rate(0), **options)
    for step in range(steps):
        optimizer.eta = nudge(step)
        for group in optimizer.param_groups:
            group["lr"] = rate(step)
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()


def weights(net):
    return torch.cat([values.flatten() for values in net.parameters()])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("flow", {}),
        ("flow", {"base": torch.optim.Adam}),
        ("flow", {"rule": "centered"}),
        ("flow", {"hardware": physnet.Hardware(bias={"conductance": 1e-3})}),
        ("spring", {}),
        ("circuit", {}),
        ("layered", {}),
    ],
)
def test_a_schedule_is_the_loop_that_sets_each_value(kind, options):
    net, x, y = make(kind)
    reference = copy.deepcopy(net)
    history = physnet.train(net, x, y, steps=7, lr=rate, eta=nudge, **options)
    by_hand(reference, x, y, 7, **options)
    close(weights(net), weights(reference), 1e-8)
    assert history.compiled == (kind != "layered")
    assert history.lr == rate(6)


def test_each_member_of_an_ensemble_follows_the_schedule():
    net, x, y = make("flow")
    nets = [copy.deepcopy(net) for _ in range(9)]
    physnet.train_ensemble(nets, [x] * 9, [y] * 9, steps=7, lr=rate, eta=nudge)
    by_hand(net, x, y, 7)
    for member in nets:
        close(member.conductance, net.conductance)


def test_a_callback_does_not_restart_the_count():
    net, x, y = make("flow")
    reference = copy.deepcopy(net)
    physnet.train(net, x, y, steps=7, lr=rate, eta=nudge, callback=len, every=2)
    by_hand(reference, x, y, 7)
    close(net.conductance, reference.conductance)


@pytest.mark.parametrize(
    "options",
    [
        {"lr": lambda step: 0.1 - step / 10},
        {"lr": lambda step: float("nan") if step == 2 else 0.1},
        {"lr": 0.1, "eta": lambda step: 0.2 - step / 10},
    ],
)
def test_a_bad_value_is_refused_before_any_step(options):
    net, x, y = make("flow")
    with pytest.raises(InputError, match="At step 2 of its schedule"):
        physnet.train(net, x, y, steps=5, **options)
    assert (net.conductance == 1).all()
