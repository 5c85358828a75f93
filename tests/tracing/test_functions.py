"""What users write in energies, currents and rules gives torch's numbers, or a clear refusal."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import physnet
from physnet import CircuitNetwork, CoupledLearningOptimizer, EnergyNetwork, Term, rules
from physnet.elements import Element
from physnet.errors import InputError, UnsupportedError
from physnet.solvers.batch.assembly import trace_terms
from physnet.solvers.batch.kinks import may_have_kinks
from physnet.solvers.batch.terms import Terms
from physnet.tracing.program import UntraceableError
from physnet.tracing.recorder import trace
from physnet.training.compiled import CompiledLoop
from tests.helpers import close, flat, randn
from tests.tracing.expressions import by_kernel
from tests.tracing.test_derived import assert_equals_autograd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DIVIDER = physnet.Graph([(0, 1), (1, 2)])
SQUARE = physnet.graphs.lattice(2)
GRID = torch.linspace(-4, 4, 2000, dtype=torch.float64)
ROWS = randn(13, 5, seed=1)


def matrix(size, *entries):
    return torch.stack(entries, 1).view(-1, size, size) + 3 * torch.eye(size)


def cell(a, count):
    return ((a + 4) / 8 * count).floor().long().clamp(0, count - 1)


def in_a_long_table(a, b):
    i = torch.searchsorted(GRID, a.detach()).clamp(1, len(GRID) - 1)
    heights = GRID.sin()
    return b * torch.lerp(heights[i - 1], heights[i], (a - GRID[i - 1]) / (GRID[i] - GRID[i - 1]))


@pytest.mark.parametrize(
    ("function", "variables"),
    [
        (
            lambda *x: (
                matrix(2, *x).det() + matrix(2, *x).logdet() + matrix(2, *x).inverse()[:, 0, 1]
            ),
            4,
        ),
        (lambda a, b, c: matrix(3, a, b, c, b * c, a, -b, c, a * b, a).det(), 3),
        (lambda *x: torch.einsum("gij,gji->g", matrix(2, *x), 0.5 * matrix(2, *x).mT), 4),
        (lambda *x: (2 * matrix(2, *x).mT).mT.view(-1, 4)[:, 1], 4),
        (in_a_long_table, 2),
        (lambda a, b: a * b * ROWS[cell(a, 13), cell(b, 5)], 2),
        (lambda a: (ROWS[cell(a, 13)] * a[:, None] ** torch.arange(5)).sum(1), 1),
        (lambda a: a * ROWS[:3, cell(a, 5)].sum(0) + a * ROWS[torch.arange(13), cell(a, 5)], 1),
        (
            lambda a: (
                a * ROWS.gather(1, cell(a, 5)[:, None])[:, 0] * GRID.index_select(0, cell(a, 9))
            ),
            1,
        ),
        (lambda a: a * torch.searchsorted(ROWS.sort().values, a.detach()[:, None])[:, 0], 1),
        (lambda a: a * torch.take(GRID, -1 - cell(a, 7)), 1),
    ],
)
def test_matrices_and_tables(function, variables):
    assert_equals_autograd(function, randn(13, variables))


def test_an_index_beyond_a_table_reads_no_memory():
    traced = trace(lambda inputs: [GRID[inputs.variable().long()]], 5)
    found = by_kernel(traced, np.array([[1999.0, 2000.0, -2001.0, 1e30, math.nan]]), [(0,)])
    np.testing.assert_equal(found[0], [4.0, *[math.nan] * 4])


def test_a_mask_is_not_an_index():
    def picked(index):
        def source(inputs):
            return [inputs.variable(2)[:, index].sum(1)]

        return by_kernel(trace(source, 1), np.array([[3.0], [4.0]]), [(0,)]).item()

    assert [
        picked(torch.tensor(index)) for index in ([0, 1], [False, True], [1, 1], [True, True])
    ] == [7, 4, 8, 7]


def test_float32_operands_are_rounded_first():
    traced = trace(lambda inputs: [(inputs.variable().float() <= 0.1).double()], 1)
    assert (
        by_kernel(traced, np.array([[0.1]]), [(0,)]).item()
        == (torch.tensor(0.1) <= 0.1).item()
        == 1
    )


@pytest.mark.parametrize(
    "copied",
    [
        copy.copy,
        copy.deepcopy,
        lambda a: torch.tensor(list(a)),
        lambda a: torch.func.grad(torch.sum)(a * a),
    ],
)
def test_what_goes_around_the_tracer_is_refused(copied):
    with pytest.raises(UntraceableError):
        trace(lambda inputs: [copied(inputs.variable())], 3)


@pytest.mark.parametrize("width", [3, 4])  # The square has four edges.
def test_layers_compile_whatever_their_width(width):
    torch.manual_seed(0)
    layers = nn.Sequential(
        nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Softmax(1), nn.Linear(width, 1)
    )
    layers.double().requires_grad_(False)
    term = Term(lambda p, q, k: k * ((p - q) ** 2 + layers((p - q)[:, None])[:, 0]), k=1.0)
    nets = [EnergyNetwork(SQUARE, [0, 3], [1], term, solver=solver) for solver in ("auto", "dense")]
    assert [physnet.train(net, [1.0, 0.0], [0.2], steps=3, lr=0.1).compiled for net in nets] == [
        True,
        False,
    ]
    close(*map(flat, nets), 1e-9)


def test_a_trainable_tensor_from_outside_is_named_once():
    layer = nn.Linear(1, 1, dtype=torch.float64)
    term = Term(lambda p, q, k: k * (p - q) ** 2 + layer((p - q)[:, None])[:, 0], k=1.0)
    with pytest.warns(UserWarning, match=r"will not learn: layer.bias, layer.weight") as said:
        history = physnet.train(
            EnergyNetwork(DIVIDER, [0, 2], [1], term), [1.0, 0.0], [0.2], steps=2, lr=0.1
        )
    assert (history.compiled, len(said)) == (True, 1)


class Scaled(nn.Module):
    def __init__(self, power):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
        self.power = power

    def forward(self, a, b, k):
        return self.gain * k * (a - b) ** self.power


def from_energy(energy, solver="auto", **parameters):
    return EnergyNetwork(DIVIDER, [0], [1], Term(energy, **parameters), pinned=[2], solver=solver)


def from_current(current, solver="auto", **parameters):
    return CircuitNetwork(
        DIVIDER, [0], [1], Element(current, **parameters), ground=[2], solver=solver
    )


PHYSICS = pytest.mark.parametrize(("make", "power"), [(from_energy, 2), (from_current, 1)])


@PHYSICS
def test_a_module_that_expects_to_learn_is_refused_by_name(make, power):
    module = Scaled(power)
    with pytest.warns(UserWarning, match="will not learn: gain"):
        close(make(module, k=1.0)([1.0]), [0.5])
    with pytest.raises(UnsupportedError, match="cannot train: gain"):
        physnet.train(make(module, k=1.0), [1.0], [0.2], steps=1, lr=0.1)
    with pytest.raises(UnsupportedError, match="cannot train: gain"):
        CoupledLearningOptimizer(make(module.forward, k=1.0), 0.1)
    assert physnet.train(
        make(module.requires_grad_(False), k=1.0), [1.0], [0.2], steps=1, lr=0.1
    ).compiled


@PHYSICS
@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_a_copy_made_in_inference_mode_solves(make, power, solver):
    net = make(Scaled(power).requires_grad_(False), solver, k=[3.0, 1.0])
    with torch.inference_mode():
        close(copy.deepcopy(net)([1.0]), [0.75])


@PHYSICS
@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_edits_in_place_stay_inside_the_function(make, power, solver):
    def editing(a, b, k, offset):
        k *= 2
        offset += 1
        a -= b
        return (k + offset) * a**power

    def pure(a, b, k, offset):
        return (2 * k + offset + 1) * (a - b) ** power

    nets = [make(function, solver, k=[3.0, 1.0], offset=1.0) for function in (editing, pure)]
    for net in nets:
        close(net([[1.0], [2.0]]), [[2 / 3], [4 / 3]])
        physnet.train(net, [[1.0], [2.0]], [[0.2], [0.4]], steps=2, lr=0.1)
    close(*map(flat, nets), 1e-10)


@PHYSICS
def test_a_complex_result_is_refused(make, power):
    with pytest.raises(InputError, match="complex"):
        make(lambda a, b, k: 1j * k * (a - b) ** power, k=1.0)([1.0])


def test_a_current_may_be_a_derivative_by_autograd():
    def derived(a, b, k):
        drop = (a - b).requires_grad_()
        return torch.autograd.grad((k * drop).cosh().sum(), drop, create_graph=True)[0]

    nets = [
        from_current(current, k=[1.0, 2.0])
        for current in (derived, lambda a, b, k: k * (k * (a - b)).sinh())
    ]
    with pytest.warns(UserWarning, match="autograd") as said:
        for net in nets:
            physnet.train(net, [1.0], [0.5], steps=2, lr=0.5)
    assert len(said) == 1
    close(*map(flat, nets), 1e-9)


def test_a_content_that_cannot_be_compiled_takes_the_plain_path():
    class Checked(Element):
        def content(self, a, b, k):
            return 0.5 * k * (a - b) ** 2 if k.min() > 0 else k

    def ohm(a, b, k):
        return k * (a - b)

    net, same = (
        CircuitNetwork(DIVIDER, [0], [1], Checked(ohm, k=1.0), ground=[2]),
        from_current(ohm, k=1.0),
    )
    with pytest.warns(UserWarning, match="cannot be compiled") as said:
        history = physnet.train(net, [1.0], [0.2], steps=3, lr=0.1)
    assert (history.compiled, len(said)) == (False, 1)
    close(history.loss, physnet.train(same, [1.0], [0.2], steps=3, lr=0.1).loss, 1e-9)


class Scheduled(rules.Rule):
    def __init__(self, schedule):
        self.schedule = schedule

    def rate(self, probe):
        return 0 * probe.slope(0) + self.schedule(probe.step)


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize(
    ("schedule", "rates"),
    [
        (lambda step: torch.exp(-step), [1, math.exp(-1), math.exp(-2)]),
        (lambda step: math.exp(-step), [1, math.exp(-1), math.exp(-2)]),
        (lambda step: step.clamp(max=1) + step % 2, [0, 2, 1]),
        (lambda step: 5 if step < 2 else 7, [5, 5, 7]),
        (lambda step: [5, 7][step // 2], [5, 5, 7]),
        (lambda step: {1: 3}.get(step, 1) + len(range(step)), [1, 4, 3]),
        (lambda step: torch.tensor([4.0, 2.0, 8.0])[step] + (step & 1), [4, 3, 8]),
        (lambda step: round(step / 3) + int(f"{step:d}"), [0, 1, 3]),
    ],
)
def test_the_step_count_is_a_tensor_and_a_number_on_both_paths(schedule, rates, solver):
    net = physnet.FlowNetwork(DIVIDER, [0, 2], [1], solver=solver)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be compiled")
        history = physnet.train(net, [1.0, 0.0], [0.2], steps=3, lr=1.0, rule=Scheduled(schedule))
    close(history.update, math.sqrt(2) * np.array(rates))


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_a_callback_changes_the_rule_even_to_one_that_cannot_be_compiled(solver):
    rule = Scheduled(lambda step: 1.0)
    schedules = iter([lambda step: 2.0 + step, lambda step: math.sqrt(step**2), None])
    net = physnet.FlowNetwork(DIVIDER, [0, 2], [1], solver=solver)

    def change(_):
        rule.schedule = next(schedules)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be compiled")
        history = physnet.train(
            net, [1.0, 0.0], [0.2], steps=6, lr=1.0, rule=rule, callback=change, every=2
        )
    close(history.update, math.sqrt(2) * np.array([1, 1, 4, 5, 4, 5]))


@pytest.mark.parametrize("rule", ["coupled", "gradient"])
@pytest.mark.parametrize(
    ("physics", "function"),
    [
        (EnergyNetwork, lambda a, b, k: (k * (a - b)).square() / (k * (a - b)).abs().sqrt()),
        (CircuitNetwork, lambda a, b, k: k * (a - b) / (a - b).abs().sqrt()),
    ],
)
def test_a_reading_on_a_kink_stays_in_the_compiled_loop(physics, function, rule, monkeypatch):
    """The edge between the two sources has no drop, so its formula is 0 / 0."""
    graph = physnet.Graph([(0, 1), (1, 2), (0, 3)])
    part = (Term if physics is EnergyNetwork else Element)(function, k=1.0)
    net, plain = (
        physics(graph, [0, 2, 3], [1], part, solver=solver) for solver in ("auto", "dense")
    )
    options = {"x": [1.0, 0.0, 1.0], "y": [0.3], "steps": 3, "lr": 0.1, "rule": rule}
    physnet.train(plain, **options)
    monkeypatch.setattr(
        CompiledLoop,
        "_retry_in_torch",
        lambda *_: pytest.fail("A step was left to the plain path."),
    )
    assert physnet.train(net, **options).compiled
    close(flat(net), flat(plain), 1e-6)
    assert flat(net)[0] < 0.999


@pytest.mark.parametrize(
    ("energy", "kinked"),
    [
        (lambda d, k: d**2 / k.sqrt() + d.tanh() / 2, False),
        (lambda d, k: k * d.sin() / d, True),
        (lambda d, k: k * d**3 * d**-1, True),
        (lambda d, k: k * d * (d * d).log(), True),
        (lambda d, k: d**k, True),
        (lambda d, k: k * d.abs() ** 2, True),
    ],
)
def test_only_what_is_smooth_at_every_drop_skips_the_search_for_kinks(energy, kinked):
    term = Terms(
        lambda local, k: energy(local[:, 0, 0] - local[:, 1, 0], k),
        DIVIDER.edges,
        ("k",),
        "An energy",
    )
    assert may_have_kinks([term], [trace_terms(term.function, term.nodes, 1, 1)]) == kinked
