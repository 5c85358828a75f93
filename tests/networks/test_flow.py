import functools
import re
from fractions import Fraction
from operator import attrgetter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

import physnet
from benchmarks import accuracy
from benchmarks.baseline import FlowBaseline
from physnet import FlowNetwork, Graph, PhysnetError
from physnet.errors import SolveError
from tests.helpers import (
    bordered_solve,
    close,
    flat,
    jammed,
    laplacian,
    make,
    needs,
    ngspice,
    randn,
    run,
    terminal_rows,
    update,
)

each_solver = pytest.mark.parametrize("solver", ["sparse", "dense", "cg", "multigrid"])
TERMINALS = [
    ([0, 1, 2], [10, 20], []),
    ([(0, 9), (9, 30)], [(10, 20)], []),
    ([(0, 9), 5], [(9, 4), 12], [7]),
]


def uneven(graph):
    return randn(graph.num_edges).exp()


def test_voltage_divider():
    state = FlowNetwork(Graph([[0, 1], [1, 2]]), [0], [1], ground=[2], conductance=[1, 3]).solve(
        [4.0]
    )
    close(state.nodes, [4, 1, 0])
    close(state.drop, [3, 1])
    close(state.current, [3, 3])
    close(state.power, [4.5, 1.5])
    close(state.energy, 6)
    close(state.residual, 0)


@each_solver
@pytest.mark.parametrize(("sources", "targets", "ground"), TERMINALS)
def test_pressures_equal_a_dense_solve(solver, sources, targets, ground):
    graph, x = jammed(128), randn(len(sources))
    state = FlowNetwork(
        graph, sources, targets, ground=ground, conductance=uneven(graph), solver=solver
    ).solve(x)
    expected = bordered_solve(graph, uneven(graph), sources + ground, np.r_[x, [0] * len(ground)])
    floating = all(isinstance(source, tuple) for source in sources)
    close(state.nodes - floating * state.nodes.mean(), expected, 1e-11)
    close(state.outputs, terminal_rows(graph, targets) @ expected, 1e-11)


@needs("ngspice")
@each_solver
@pytest.mark.parametrize(("sources", "targets", "ground"), TERMINALS)
def test_pressures_equal_ngspice(solver, sources, targets, ground, tmp_path):
    main = jammed(64)
    n = main.num_nodes
    names = ["a\n.end", *range(1, n + 3)]
    graph = Graph([*main.edges.tolist(), [0, 1], [0, 1], [3, 3], [n, n + 1]], names=names)
    net, x = (
        FlowNetwork(
            graph, sources, targets, ground=ground, conductance=uneven(graph), solver=solver
        ),
        randn(len(sources)),
    )
    nodes, targets = ngspice(net, x, tmp_path)
    close(nodes, net.solve(x).nodes, 1e-11)
    close(targets, net(x), 1e-11)


def faults_of(graph, k, sources, targets):
    """Every true reason to refuse a task, by linear algebra, in the words of its error."""
    held = terminal_rows(graph, sources)
    read = terminal_rows(graph, targets)
    stiffness = laplacian(graph, k > 0)
    faults = []
    if np.linalg.matrix_rank(np.r_[held, read]) < len(sources) + len(targets):
        faults.append("already fixed|give it one role")
    if np.abs(read @ null_space(np.r_[stiffness, held])).max(initial=0) > 1e-9:
        faults.append("floats")
    # Pipes and pair sources join nodes into pieces. Each column here is constant on each piece.
    pairs = terminal_rows(graph, [source for source in sources if isinstance(source, tuple)])
    pieces = null_space(np.r_[stiffness, pairs])
    joined = pieces @ pieces.T > 1e-9
    if not (np.abs(read) @ joined @ np.abs(held).sum(0)).all():
        faults.append("cut off from every source")
    return faults


@pytest.mark.parametrize("seeds", np.arange(400).reshape(4, -1))
def test_any_messy_graph_is_solved_or_refused_for_a_true_reason(seeds):
    solved = [solved_or_refused(seed) for seed in seeds]
    assert 20 < sum(solved) < 80


def solved_or_refused(seed):
    rng = np.random.default_rng(seed)
    graph = Graph(rng.integers(10, size=(14, 2)), num_nodes=11)
    terminals = [
        tuple(rng.choice(11, 2, replace=False).tolist())
        if rng.random() < 0.5
        else int(rng.integers(11))
        for _ in range(4)
    ]
    k, x = rng.random(14) * (rng.random(14) < 0.9), rng.normal(size=2)
    faults = faults_of(graph, k, terminals[:2], terminals[2:])
    if faults:
        with pytest.raises(PhysnetError, match="|".join(faults)):
            FlowNetwork(graph, terminals[:2], terminals[2:], conductance=k)(x)
        return False
    net = FlowNetwork(graph, terminals[:2], terminals[2:], conductance=k)
    outputs = net(x)
    free = bordered_solve(graph, k, terminals[:2], x)
    close(outputs, terminal_rows(graph, terminals[2:]) @ free, 1e-9)
    clamped = bordered_solve(graph, k, terminals, np.r_[x, 0.5 * outputs.detach()])
    conducting = torch.from_numpy(k > 0)
    drops = [(p[graph.edges[:, 0]] - p[graph.edges[:, 1]])[k > 0] for p in (free, clamped)]
    close(
        update(net, torch.from_numpy(x), 0 * outputs.detach(), 0.5)[conducting],
        drops[1] ** 2 - drops[0] ** 2,
        1e-8,
    )
    return True


@each_solver
def test_conductances_that_span_twelve_decades_match_exact_arithmetic(solver):
    graph = physnet.graphs.lattice(5)
    for seed in range(4):
        k = 10.0 ** np.random.default_rng(seed).choice([-6, -6, 6, 0], graph.num_edges)
        rows = [[Fraction(0)] * 26 for _ in range(25)]
        for (i, j), value in zip(graph.edges.tolist(), map(Fraction, k)):
            for a, b in ((i, j), (j, i)):
                rows[a][a] += value
                rows[a][b] -= value
        for node, value in ((0, 1), (24, -1)):
            rows[node] = [Fraction(column == node) for column in range(25)] + [Fraction(value)]
        for p in range(25):
            rows[p] = [entry / rows[p][p] for entry in rows[p]]
            rows = [
                row if row is rows[p] else [a - row[p] * b for a, b in zip(row, rows[p])]
                for row in rows
            ]
        net = FlowNetwork(graph, [0, 24], [12], conductance=k, solver=solver)
        close(net.solve([1, -1]).nodes, [float(row[-1]) for row in rows], 1e-11)


@given(st.integers(0, 10**6))
def test_twelve_decades_with_mixed_terminals_match_extended_precision(seed):
    assert all(error is not None and error < 1e-10 for error in accuracy.errors(seed).values())


def test_multigrid_takes_pair_targets_in_3d():
    graph, solvers = physnet.graphs.lattice((6, 6, 6)), ("multigrid", "dense")
    for pair in [(7, 204), (0, 215), (30, 100), (43, 172)]:
        close(
            *(
                update(FlowNetwork(graph, [201, 98], [pair], solver=s), [1.0, 0.0], [0.1])
                for s in solvers
            ),
            1e-11,
        )


@pytest.mark.parametrize("solver", ["sparse", "dense"])
def test_aging_to_the_floor_is_not_refused(solver):
    net = FlowNetwork(
        jammed(256, seed=104, coordination=4.05), [(130, 155)], [(107, 137)], solver=solver
    )
    assert len(physnet.train(net, [0.1], [0.1], steps=20, lr=200, rule="aging")) == 20
    assert flat(net).min() == 1e-6


@each_solver
def test_a_span_beyond_float64_is_refused_or_right(solver):
    """A tight triangle hangs between two weak pipes, so it must sit at 3/4."""
    graph = Graph([[0, 1], [1, 2], [2, 3], [3, 1], [3, 4]])
    for strong in 10 ** np.random.default_rng(0).uniform(4, 40, (60, 1)) * [1, 1.37, 0.71]:
        net = FlowNetwork(
            graph, [0], [2], ground=[4], conductance=[3e-6, *strong, 1e-6], solver=solver
        )
        solve = functools.partial(net, [1.0])
        train = functools.partial(physnet.train, net, [1.0], [0.0], steps=1, lr=0)
        for call, read, expected in (
            (solve, torch.clone, 0.75),
            (train, attrgetter("loss"), 0.5 * 0.75**2),
        ):
            try:
                close(read(call()), [expected], 1e-10)
            except SolveError as error:
                assert strong[0] > 1e6
                assert re.search("singular|did not converge", str(error))


@each_solver
def test_conductances_follow_the_baseline(solver):
    graph = jammed(64)
    task = physnet.datasets.flow_task(graph)
    net = FlowNetwork(graph, task.sources, task.targets, solver=solver)
    baseline = FlowBaseline(
        graph.edges.numpy(), graph.num_nodes, np.array(task.sources), np.array(task.targets)
    )
    losses = run(physnet.CoupledLearningOptimizer(net, 0.5), task.x, task.y, 100)
    close(
        losses, [baseline.step(task.x.numpy(), task.y.numpy(), 0.5, 1e-3) for _ in range(100)], 1e-9
    )
    close(net.conductance, baseline.conductance, 1e-9)


def test_zero_conductances_reuse_the_pattern_unless_they_cut_off_an_island():
    net = FlowNetwork(Graph([[0, 1], [0, 1], [1, 2], [1, 3]]), [0], [1], ground=[2])
    whole = net._circuit()
    net.conductance.data[0] = 0
    close(net.solve([2]).nodes, [2, 1, 0, 1])
    assert net._factored()[0] is whole
    net.conductance.data[3] = 0
    close(net.solve([2]).nodes, [2, 1, 0, 0])


def test_a_feasible_task_is_learned_to_machine_precision():
    graph = jammed(512)
    sources, targets, x, _ = physnet.datasets.flow_task(graph)
    y = FlowNetwork(graph, sources, targets, conductance=uneven(graph))(x).detach()
    loss = physnet.train(
        FlowNetwork(graph, sources, targets), x, y, steps=30_000, lr=2.0, tolerance=1e-26
    ).loss
    assert loss[-1] / loss[0] < 1e-20


@pytest.mark.parametrize(
    ("sources", "targets", "options", "message"),
    [
        ([9], [1], {}, "sources names node 9"),
        ([-1], [1], {}, "node -1"),
        (0, [1], {}, "list"),
        ([0], [], {}, "targets is empty"),
        ([0], [0], {}, "Node 0 appears in both sources and targets"),
        ([(0, 1), (1, 0)], [(0, 2)], {}, "twice in sources"),
        ([0], [1], {"ground": [0]}, "sources and ground"),
        ([0, 1, (0, 1)], [2], {}, "already fixed"),
        ([0, 1], [(0, 1)], {}, r"pair \(0, 1\) is already fixed"),
        ([(0, 0)], [1], {}, "itself"),
        ([0], [3], {}, "node 3 is cut off"),
        ([0], [3], {"ground": [4]}, "node 3 is cut off"),
        ([0], [(1, 3)], {}, "floats"),
        ([(0, 1)], [2], {}, "ground="),
        ([0], [1], {"conductance": [1, -2, 1]}, r"conductance\[1\] is -2"),
        ([0], [1], {"conductance": np.inf}, "is inf"),
        ([0], [1], {"conductance": [1, 1]}, "one an edge"),
        ([0], [1], {"solver": "magic"}, "choose from"),
        ([0], [1], {"dtype": torch.int64}, "dtype"),
    ],
)
def test_bad_networks(sources, targets, options, message):
    with pytest.raises(PhysnetError, match=message):
        FlowNetwork(Graph([[0, 1], [1, 2], [3, 4]]), sources, targets, **options)


@pytest.mark.parametrize(("value", "message"), [(-1, "is -1"), (np.nan, "is nan"), (0, "cut off")])
def test_conductances_edited_into_nonsense_are_refused(value, message):
    net, x, y = make("flow")
    net(x)
    net.conductance.data[(net.graph.edges == 10).any(1)] = value
    before = flat(net)
    for call in (
        lambda: net(x),
        lambda: update(net, x, y),
        lambda: physnet.train(net, x, y, steps=2, lr=1),
    ):
        with pytest.raises(PhysnetError, match=message):
            call()
    assert torch.allclose(flat(net), before, 0, 0, equal_nan=True)
