"""`net(x)` and `loss.backward()` run in kernels, and give what the plain path gives."""

import concurrent.futures
import copy

import pytest
import torch
from torch import nn

import physnet
from physnet.errors import SolveError
from tests.helpers import COMPILED_KINDS, close, grads, make, squared, take_plain_path

pytestmark = pytest.mark.parametrize("kind", COMPILED_KINDS)


def model_around(net):
    torch.manual_seed(0)
    before = nn.Linear(3, 3, bias=False, dtype=torch.float64)
    return nn.Sequential(before, net, nn.Linear(2, 2, dtype=torch.float64))


def gradients_of(net, x, y, rule):
    """Those of a loss that is not the squared error, through layers on both sides of `net`."""
    model = model_around(copy.deepcopy(net))
    optimizer = rule and physnet.CoupledLearningOptimizer(model, 0.1, rule=rule)
    nn.functional.huber_loss(model(x), y, delta=0.3).backward()
    del optimizer
    return grads(model)


@pytest.mark.parametrize("batch", [1, 11])
@pytest.mark.parametrize("rule", [None, "coupled", "centered", "equilibrium_propagation"])
def test_it_equals_the_plain_path_inside_a_larger_model(kind, batch, rule, monkeypatch):
    net, x, y = make(kind, batch)
    with monkeypatch.context() as patch:
        patch.setattr(type(net), "free_state", lambda *_: pytest.fail("took the plain path"))
        compiled = gradients_of(net, x, y, rule)
    take_plain_path(net, monkeypatch)
    plain = gradients_of(net, x, y, rule)
    assert plain.abs().max() > 1e-4
    close(compiled, plain, 1e-9)


@pytest.mark.parametrize("batch", [1, 11])
def test_what_comes_between_the_two_passes_changes_no_bit(kind, batch):
    net, x, y = make(kind, batch)
    optimizer = physnet.CoupledLearningOptimizer(net, 0.1)
    squared(net(x), y).backward()
    undisturbed = grads(net)

    optimizer.zero_grad()
    loss = squared(net(x), y)
    net(0.5 * x)
    optimizer.backward(-x, y)
    optimizer.zero_grad()
    loss.backward()
    assert grads(net).equal(undisturbed)


def test_the_gradient_of_the_inputs_leaves_the_update_as_it_is(kind):
    net, x, y = make(kind)
    optimizer = physnet.CoupledLearningOptimizer(net, 0.1)
    squared(net(x), y).backward()
    alone = grads(net)
    optimizer.zero_grad()
    squared(net(x.requires_grad_()), y).backward()
    # A circuit's nudged solve then starts from a newer factor, and so rounds otherwise.
    close(grads(net), alone, 1e-11 if kind == "circuit" else 0.0)


def test_a_kept_graph_can_be_walked_twice(kind):
    net, x, y = make(kind)
    optimizer = physnet.CoupledLearningOptimizer(net, 0.1)
    loss = squared(net(x), y)
    loss.backward(retain_graph=True)
    once = grads(net)
    optimizer.zero_grad()
    loss.backward()
    assert grads(net).equal(once)


def test_outputs_are_the_callers_own(kind):
    net, x, _ = make(kind)
    with torch.no_grad():
        first = net(x)
        kept = first.clone()
        net(0.5 * x)
        assert first.equal(kept)
        first.zero_()
        assert net(x).equal(kept)


def test_an_edit_behind_torchs_back_is_seen(kind):
    net, x, _ = make(kind)
    before = net(x)
    next(net.parameters()).data[::2] *= 1.2
    close(net(x), net.solve(x).outputs, 1e-10)
    assert not net(x).allclose(before)


def test_threads_may_evaluate_one_network(kind):
    net, x, _ = make(kind, 16)
    wanted = torch.stack([net(sample) for sample in x])
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = torch.stack(list(pool.map(net, [*x, *x, *x])))
    assert found.equal(wanted.repeat(3, 1))


def test_a_failure_is_named_and_spoils_nothing(kind):
    net, x, y = make(kind)
    optimizer = physnet.CoupledLearningOptimizer(net, 0.1)
    squared(net(x), y).backward()
    wanted = grads(net)

    optimizer.zero_grad()
    with pytest.raises(physnet.PhysnetError, match="gradient at outputs"):
        (net(x) * torch.inf).sum().backward()
    values = next(net.parameters())
    kept = values.detach().clone()
    values.data[3] = torch.nan
    with pytest.raises((SolveError, ValueError), match="nan"):
        net(x)
    values.data.copy_(kept)
    squared(net(x), y).backward()
    assert grads(net).equal(wanted)
