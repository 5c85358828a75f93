import copy

import pytest
import torch

import physnet
from physnet import CoupledLearningOptimizer, FlowNetwork, Graph, Hardware, PhysnetError
from tests.helpers import COMPILED_KINDS, close, flat, make, run, squared


def flawed(net, count=1, resolution=1e-13):
    spreads = dict.fromkeys(net.learned_kinds(), 1e-05)
    return Hardware.sample(
        net, count, bias=spreads, mismatch=spreads, clamp_offset=1e-4, resolution=resolution
    )


def test_each_flaw_on_a_divider_has_its_closed_form():
    def step(**flaws):
        net = FlowNetwork(Graph([(0, 1), (1, 2), (2, 3)]), [0], [1], ground=[3])
        physnet.train(net, [3.0], [2.5], steps=1, lr=0.1, eta=0.2, hardware=Hardware(**flaws))
        return net.conductance - 1

    def contrast(*clamped):
        return (1 - torch.tensor(clamped, dtype=torch.float64) ** 2) / 2

    close(step(), 0.5 * contrast(0.9, 1.05, 1.05))
    close(step(bias={"conductance": [0.25, 0, -0.5]}) - step(), [0.25, 0, -0.5])
    close(step(clamp_offset=0.25), 0.5 * contrast(0.65, 1.175, 1.175))
    close(step(mismatch={"conductance": [0, 1, 0]}), 0.5 * contrast(0.9, 0.7, 1.4))
    close(step(resolution=0.04), [0.04, -0.02, -0.02])


def test_both_loops_and_train_agree_and_resume(kind):
    net, x, y = make(kind)
    net.bounds.update(dict.fromkeys(net.bounds.keys() & {"conductance"}, (1e-4, 10.0)))
    net.clip_()
    options = {"lr": 0.05, "eta": 0.1, "hardware": flawed(net)[0]}
    ideal, looped, trained, resumed = (copy.deepcopy(net) for _ in range(4))
    optimizer = CoupledLearningOptimizer(net, **options)
    run(optimizer, x, y, 2)
    states = copy.deepcopy((net.state_dict(), optimizer.state_dict()))
    run(optimizer, x, y, 2)
    optimizer = CoupledLearningOptimizer(looped, **options)
    for _ in range(4):
        optimizer.zero_grad()
        squared(looped(x), y).backward()
        optimizer.step()
    assert physnet.train(trained, x, y, steps=4, **options).compiled == (kind in COMPILED_KINDS)
    optimizer = CoupledLearningOptimizer(resumed, **options)
    resumed.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    run(optimizer, x, y, 2)
    physnet.train(ideal, x, y, steps=4, lr=0.05, eta=0.1)
    for other in looped, trained:
        close(flat(other), flat(net), 1e-8)
    assert flat(resumed).equal(flat(net))
    assert (flat(ideal) - flat(net)).abs().max() > 1e-5


def test_an_ensemble_gives_each_member_its_own_machine():
    net, x, y = make("flow")
    machines, nets = flawed(net, 3), [copy.deepcopy(net) for _ in range(3)]
    physnet.train_ensemble(nets, [x] * 3, [y] * 3, steps=5, lr=0.1, eta=0.1, hardware=machines)
    for member, machine in zip(nets, machines):
        physnet.train(alone := copy.deepcopy(net), x, y, steps=5, lr=0.1, eta=0.1, hardware=machine)
        close(flat(member), flat(alone), 1e-10)
    assert not flat(nets[0]).allclose(flat(nets[1]), 0, 1e-6)


def test_machines_are_drawn_with_the_stated_spread():
    spreads = {"bias": {"conductance": 0.02}, "mismatch": {"conductance": 0.3}, "clamp_offset": 4.0}
    machines = Hardware.sample(make("flow")[0], 2000, **spreads)
    drawn = {
        0.02: [each.bias["conductance"] for each in machines],
        0.3: [each.mismatch["conductance"] for each in machines],
        4.0: [each.clamp_offset for each in machines],
    }
    for spread, values in drawn.items():
        assert torch.stack(values).std() == pytest.approx(spread, rel=0.05)
        assert torch.stack(values).mean().abs() < 0.1 * spread


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ({"bias": {"gate": 1.0}}, "no parameter"),
        ({"mismatch": {"conductance": [1.0, 2.0]}}, "shape"),
        ({"mismatch": {"conductance": -2.0}}, "above the hardware's mismatch"),
        ({"bias": 0.1}, "must name"),
        ({"clamp_offset": float("nan")}, "clamp_offset"),
        ({"resolution": -1}, "resolution"),
    ],
)
def test_bad_flaws_are_named(flaws, message):
    net, x, y = make("flow")
    with pytest.raises(PhysnetError, match=message):
        physnet.train(net, x, y, steps=1, lr=1.0, hardware=Hardware(**flaws))
    assert (net.conductance == 1).all()
