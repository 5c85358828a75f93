"""The compiled loop skips factoring where a state is certified stable. It must miss no buckling."""

import math

import pytest
import torch

import physnet
from physnet import EnergyNetwork, Graph, Hardware, SpringNetwork, Term
from physnet.terminals import Displacement
from physnet.training.compiled import loops_for
from physnet.training.run import Run
from tests.helpers import close, flat, jammed, make, randn

STEPS = 60


def losses(build, x, y, bias):
    """Of the compiled loop and the plain one, while `bias` alone moves the parameters."""
    options = {"steps": STEPS, "lr": 0.0, "hardware": Hardware(bias=bias)}
    histories = [physnet.train(build(solver), x, y, **options) for solver in ("sparse", "dense")]
    assert [history.compiled for history in histories] == [True, False]
    return [history.loss for history in histories]


@pytest.mark.parametrize("batch", [1, 5])
def test_a_slowly_squeezed_column_buckles_on_time(batch):
    """Node 1 lies between two struts, with a weak brace. The straight state is always balanced."""
    places = [[-1, 0], [0, 0], [1, 0], [0, 1], [0, -1], [5, 0], [6, 0]]
    graph = Graph([[0, 1], [1, 2], [1, 3], [1, 4], [5, 6]], positions=places)

    def build(solver):
        options = {
            "pinned": [0, 2, 3, 4, 5],
            "stiffness": [1, 1, 0.1, 0.1, 1],
            "learn": "rest_length",
        }
        return SpringNetwork(graph, [(5, 6)], [Displacement(1, 1)], solver=solver, **options)

    x = torch.linspace(0.01, 0.02, batch, dtype=torch.float64)[:, None]
    compiled, plain = losses(build, x, 0 * x, {"rest_length": [0.003, 0.003, 0, 0, 0]})
    close(compiled, plain, 1e-9)
    assert (compiled > 1e-6).nonzero()[0].item() == math.ceil(0.1 / 0.003)


def well(v, depth):
    return 0.25 * v**4 + 0.5 * depth * v**2


def pipe(p, q, conductance):
    return 0.5 * conductance * (p - q) ** 2


def tethered(p, q, depth):
    return pipe(p, q, 1.0) + well(p + q, depth)


@pytest.mark.parametrize(
    "term", [Term(well, [[2]], depth=0.0105), Term(tethered, [[2, 3]], depth=0.0105)]
)
def test_a_change_that_resists_translation_is_never_certified(term):
    """Two nodes move as one, in a shallow well that becomes a hump. Their link is far stiffer."""
    graph = Graph([[0, 1], [2, 3]])

    def build(solver):
        terms = [Term(pipe, conductance=1.0), term]
        net = EnergyNetwork(graph, [0], [2], terms, pinned=[1], learn="depth", solver=solver)
        net.bounds["depth"] = (-1.0, 1.0)
        return net

    compiled, plain = losses(build, [1.0], [0.0], {"depth": -0.001})
    close(compiled, plain, 1e-9)
    assert (compiled > 1e-6).nonzero()[0].item() == 11


@pytest.mark.parametrize("dim", [2, 3])
def test_whatever_is_certified_is_stable(dim):
    """Rest lengths grow unevenly, until the packing is unstable where it stands."""
    graph = jammed(32, dim=dim)
    net = SpringNetwork(graph, graph.edges[[0]], graph.edges[[10]], learn="rest_length")
    (loop,) = loops_for([Run(net, [0.0], [0.0], steps=2, lr=0.0, eta=1e-3)])
    loop.advance(1)
    state, lengths = loop.workspace.updates[0].state, graph.vectors().norm(dim=1)
    directions, verdicts = graph.vectors() / lengths[:, None], []
    ends = torch.nn.functional.one_hot(graph.edges).double()
    incidence, along = ends[:, 0] - ends[:, 1], directions[:, :, None] * directions[:, None]
    for seed, growth in enumerate(torch.logspace(-4, -0.5, 30)):
        rest = lengths * (1 + growth * randn(len(lengths), seed=seed).abs())
        state.problem.weights["rest_length"][: len(rest)] = rest.numpy()
        blocks = along + (1 - rest / lengths)[:, None, None] * (torch.eye(dim) - along)
        hessian = (
            torch.einsum("ei,ej,eab->iajb", incidence, incidence, blocks).flatten(2).flatten(0, 1)
        )
        verdicts.append(
            (state.certificate.certifies(), torch.linalg.eigvalsh(hessian)[0].item() > -1e-12)
        )
    assert set(verdicts) == {(True, True), (False, True), (False, False)}


@pytest.mark.parametrize("kind", ["spring", "energy"])
@pytest.mark.parametrize(
    ("batch", "rule"), [(1, "coupled"), (5, "centered"), (1, "equilibrium_propagation")]
)
def test_long_slow_runs_equal_the_optimizers_own_loop(kind, batch, rule):
    net, x, y = make(kind, batch)
    plain = make(kind)[0]
    physnet.train(net, x, y, steps=STEPS, lr=0.02, rule=rule)
    optimizer = physnet.CoupledLearningOptimizer(plain, 0.02, rule=rule)
    for _ in range(STEPS):
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()
    close(flat(net), flat(plain), 1e-9)
