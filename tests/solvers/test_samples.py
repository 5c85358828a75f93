"""Nothing of one sample reaches another: in the same batch, the next call, or an ensemble."""

import copy

import numpy as np
import pytest
import torch

import physnet
from physnet import CircuitNetwork, EnergyNetwork, Graph, PhysnetError, SpringNetwork, Term
from physnet.elements import Diode, Element, Resistor, Transistor
from physnet.terminals import Current
from tests.helpers import KINDS, close, flat, make


def beam(**options):
    """It buckles when it is squeezed. At a strain of 1e30, its solve fails."""
    graph = physnet.graphs.within([[i, y] for i in range(7) for y in (-0.125, 0.125)], cutoff=1.1)
    net = SpringNetwork(graph, [(0, 10)], [(1, 13)], **options)
    return net, [[0.0], [-0.1], [-0.05], [0.05], [0.3], [-0.3], [1e-9]], [[1e200]]


def wells(**options):
    """A double well that starts on its hilltop, and a link that breaks beyond a drop of 5."""
    link = Term(lambda a, b, k: -k * (25 - (a - b).abs() ** 2).log(), k=10.0)
    well = Term(lambda v, depth: depth * (v**2 - 1) ** 2, [[1]], depth=2.0)
    net = EnergyNetwork(Graph([[0, 1], [1, 2]]), [0], [1], [link, well], pinned=[2], **options)
    return net, [[0.0], [0.1], [-0.1], [3.0], [-4.0], [1e-9]], [[11.0], [1e200]]


def follower(**options):
    """Its target floats above 1.4 V, and one diode overflows."""
    parts = [Transistor([(0, 1)], gate=2.0), Diode([(0, 2)]), Resistor([(2, 3)], conductance=1e-3)]
    net = CircuitNetwork(Graph([[0, 1], [0, 2], [2, 3]]), [0], [1, 2], parts, ground=[3], **options)
    return net, [[0.0], [1.0], [-20.0], [0.6], [1e-9]], [[3.0], [1e305]]


def latch(**options):
    """It has two stable states, an unstable one at zero, and none for a large current."""
    element = Element(lambda a, b, k: k * (2 * (a - b).tanh() - (4 * (a - b)).tanh()), k=1.0)
    net = CircuitNetwork(Graph([[0, 1]]), [Current(0)], [0], element, ground=[1], **options)
    return net, [[0.1], [-0.1], [0.9], [-0.5], [1e-9]], [[0.0], [2.0]]


def ordinary(kind):
    net, x, _ = make(kind)
    return net, [*x.tolist(), [0.0] * 3, (1e-9 * x[0]).tolist()], []


CASES = {
    **{
        f"{case.__name__} {solver}": (case, solver)
        for case in (beam, wells, follower, latch)
        for solver in ("sparse", "dense")
    },
    **dict.fromkeys(KINDS),
}


@pytest.mark.parametrize("name", CASES)
def test_any_order_and_mix_gives_what_each_sample_gives_alone(name):
    net, good, bad = ordinary(name) if name in KINDS else CASES[name][0](solver=CASES[name][1])
    rng = np.random.default_rng(0)

    def outputs_and_slopes(model, rows):
        x = torch.tensor(rows, dtype=torch.float64, requires_grad=True)
        outputs = model(x)
        return torch.cat([outputs, *torch.autograd.grad(outputs.sum(), x)], 1)

    alone = torch.cat([outputs_and_slopes(copy.deepcopy(net), [row]) for row in good])
    for size in (5, 9, 2, 8, 4, 1, 13)[: 3 if "dense" in name else None]:
        chosen = rng.integers(len(good), size=size)
        rows = [good[i] for i in chosen]
        torch.testing.assert_close(
            outputs_and_slopes(net, rows), alone[chosen], atol=1e-7, rtol=1e-6
        )
        if bad:
            place = rng.integers(size)
            rows[place] = bad[rng.integers(len(bad))]
            with pytest.raises(PhysnetError, match=f"Sample {place},"):
                net(rows)


@pytest.mark.parametrize("case", [beam, wells, follower, latch])
def test_each_member_of_an_ensemble_trains_as_it_would_alone(case):
    net, good, bad = case()
    inputs = [[row] for row in (*good[:3], bad[0], *good[3:])]
    desired = [net(good[1:2]).detach() + 0.01] * len(inputs)
    members = [copy.deepcopy(net) for _ in inputs]
    options = {"steps": 6, "lr": 1e-3, "eta": 0.01}
    with pytest.warns(RuntimeWarning):
        histories = physnet.train_ensemble(members, inputs, desired, **options)
    assert [history.failure is not None for history in histories] == [x[0] in bad for x in inputs]
    for member, history, x, y in zip(members, histories, inputs, desired):
        if history.failure is None:
            single = copy.deepcopy(net)
            close(history.loss, physnet.train(single, x, y, **options).loss, 1e-8)
            close(flat(member), flat(single), 1e-8)
