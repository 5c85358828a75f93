import pytest
import torch

from physnet import EnergyNetwork, Graph, PhysnetError, Term, train
from tests.helpers import close, make, update

PATH = Graph([[0, 1], [1, 2]])
each_rule = pytest.mark.parametrize("rule", ["coupled", "equilibrium_propagation", "gradient"])


@each_rule
def test_reproduces_the_flow_network(rule):
    flow, x, y = make("flow", ground=[20])
    term = Term(lambda p, q, k: 0.5 * k * (p - q) ** 2, k=1.0)
    net = EnergyNetwork(flow.graph, flow.sources, flow.targets, term, pinned=[20])
    close(net.solve(x).nodes, flow.solve(x).nodes, 1e-11)
    close(net.solve(x).terms[0], flow.solve(x).power, 1e-11)
    close(update(net, x, y, rule=rule), update(flow, x, y, rule=rule), 1e-9)


@each_rule
def test_reproduces_the_spring_network(rule):
    springs, x, y = make("spring")
    term = Term(
        lambda a, b, k, rest: 0.5 * k * ((a - b).norm(dim=-1) - rest) ** 2,
        k=1.0,
        rest=springs.rest_length,
    )
    net = EnergyNetwork(springs.graph, springs.sources, springs.targets, term, field="position")
    close(net(x), springs(x))
    close(update(net, x, y, rule=rule), update(springs, x, y, rule=rule), 1e-10)


def test_a_double_well_leaves_its_hilltop():
    net = EnergyNetwork(
        PATH, [0], [1], Term(lambda p, q, depth: depth * ((p - q) ** 2 - 1) ** 2, depth=1.0)
    )
    close(net([0.0]).abs(), [1])


def test_a_steep_diode_is_ramped():
    terms = [
        Term(lambda p, q, k: 0.5 * k * (p - q) ** 2, [[1, 2]], k=1.0),
        Term(lambda p, q: 0.05 * ((p - q) / 0.05).exp(), [[0, 1]]),
    ]
    out = EnergyNetwork(PATH, [0], [1], terms, pinned=[2])([60.0])
    close(((60 - out) / 0.05).exp(), out, 1e-8)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda p, q, k: -k * (p - q) ** 2, r"Sample 0.*without bound.*residual"),
        (lambda p, q, k: k * (p - q), r"Sample 0.*without bound"),
        (lambda p, q, k: k * (p - q - 5).sqrt(), r"Sample 0.*energy is nan.*residual"),
        (lambda p, q, k: (k * (p - q) ** 2).sum(), "one a group"),
        (lambda p, q, k: k * (p - q.mean()) ** 2, "mixes groups"),
        (lambda p, q, k: k * 0 * p, "nothing holds target"),
    ],
)
@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_bad_energies(energy, message, solver):
    net = EnergyNetwork(PATH, [0], [2], Term(energy, k=1.0), solver=solver)
    for call in (lambda: net([1.0]), lambda: train(net, [1.0], [0.0], steps=2, lr=1.0)):
        with pytest.raises(PhysnetError, match=message):
            call()
    assert net.k.eq(1).all()


@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_each_sample_keeps_its_own_minimum_and_training_warns_if_that_is_not_the_cold_one(solver):
    """A double well tilts from one side to the other, and a warm start stays behind."""
    tilt = [0.3]
    term = Term(lambda p, q, k: k * ((p - q) ** 2 - 1) ** 2 + tilt[0] * (p - q), [[0, 1]], k=1.0)
    net, x = (
        EnergyNetwork(Graph([[0, 1]]), [0], [1], term, solver=solver),
        torch.tensor([[0.0], [0.01]]).double(),
    )
    options = {
        "steps": 4,
        "lr": 0.0,
        "repeat": 1,
        "callback": lambda _: tilt.insert(0, -0.3),
        "every": 2,
    }
    with pytest.warns(RuntimeWarning, match="another minimum.*warm_start=False"):
        history = train(net, x, x + 1, **options)
    assert history.loss.max() < 0.01
    assert net(x[0]) < -1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (torch.add, "wrap each energy"),
        (Term(torch.add), "No term has a parameter"),
        (Term(torch.add, rule=1), "taken"),
        (Term(torch.add, [[0, 7]], k=1), "node 7"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(PhysnetError, match=message):
        EnergyNetwork(PATH, [0], [2], terms)
