import _thread
import threading

import pytest
import torch

import physnet
from physnet import PhysnetError, rules
from physnet.training import plain as runs
from tests.helpers import close, flat, make, run

OPTIONS = [
    {},
    {"rule": "centered", "noise": 1e-4},
    {"rule": "equilibrium_propagation", "batch_size": 1},
    {"rule": "gradient", "batch_size": 5},
    {"rule": rules.Coupled(power_penalty=1e-4)},
    {"noise": 1e-4, "drift": 1e-3, "batch_size": 2},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_the_compiled_loop_equals_the_plain_one(options, monkeypatch):
    def trained(solver):
        net, x, y = make("flow", 11, solver=solver)
        net.freeze([1, 5])
        net.bounds["conductance"] = (0.7, 1.2)
        return net, physnet.train(
            net, x, y, steps=40, lr=0.3, eta=0.01, seed=3, callback=len, every=7, **options
        )

    plain, expected = trained("dense")
    monkeypatch.setattr(runs.PlainLoop, "advance", None)
    fast, history = trained("sparse")
    close(flat(fast), flat(plain), 1e-11)
    close(history.loss, expected.loss, 1e-11)
    close(history.update, expected.update, 1e-11)


def test_train_is_the_optimizer_loop_and_leaves_no_trace(kind):
    (net, x, y), (twin, _, _) = make(kind), make(kind)
    history = physnet.train(net, x, y, steps=4, lr=0.02, noise=1e-6, drift=1e-5, seed=5)
    close(
        history.loss,
        run(physnet.CoupledLearningOptimizer(twin, 0.02, noise=1e-6, drift=1e-5, seed=5), x, y, 4),
    )
    close(flat(net), flat(twin))
    assert net.rule is None
    assert all(values.grad is None for values in net.parameters())


@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_tolerance_callback_and_epochs(solver):
    (net, x, y), seen = make("flow", 1, solver=solver), []
    history = physnet.train(
        net,
        x,
        y,
        steps=9999,
        lr=1,
        tolerance=1e-4,
        callback=lambda h: seen.append(len(h)),
        every=10,
    )
    assert history.loss[-1] <= 1e-4 < history.loss[:-1].min()
    assert seen == [*range(10, len(history), 10), len(history)]
    net, x, y = make("flow", 6, solver=solver)
    losses = physnet.train(net, x, y, steps=12, lr=0, batch_size=1).loss.view(2, 6)
    close(losses.sort(1).values, (0.5 * (net(x) - y).square().sum(1)).sort().values.expand(2, 6))


@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_divergence_raises_and_keeps_the_last_good_step(solver):
    net, x, y = make("flow", solver=solver)
    with pytest.raises(PhysnetError, match=r"At step \d"):
        physnet.train(net, x, y, steps=50, lr=1e30)
    assert flat(net).isfinite().all()


def test_a_step_that_overflows_is_undone(kind):
    net, x, y = make(kind)
    if kind == "chip":  # Its ceiling would stop the step.
        net.bounds["conductance"] = (1e-3, float("inf"))
    before = flat(net)
    with pytest.raises(PhysnetError, match=r"At step 0.*overflowed"):
        physnet.train(net, x, y, steps=1, lr=1e300)
    assert flat(net).equal(before)


def test_ctrl_c_reaches_a_compiled_run_and_leaves_a_whole_step():
    net, x, y = make("flow")
    physnet.train(net, x, y, steps=1, lr=0.0)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        physnet.train(net, x, y, steps=10**7, lr=1e-3)
    assert 1e-6 <= flat(net).min() < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps"),
        ({"steps": 1e3}, "whole"),
        ({"batch_size": 0}, "batch_size"),
        ({"eta": 0}, "eta"),
        ({"typo": 1}, "typo"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(PhysnetError, match=message):
        physnet.train(*make("flow"), **{"steps": 1, "lr": 1, **options})
    with pytest.raises(PhysnetError, match="one physical network"):
        physnet.train(torch.nn.Linear(1, 1), [1], [1], steps=1, lr=1)
