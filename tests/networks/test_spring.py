import subprocess

import numpy as np
import pytest
import torch

import physnet
from benchmarks.baseline import SpringBaseline
from benchmarks.springs import hard_task
from physnet import Graph, PhysnetError, SpringNetwork
from physnet.solvers.nonlinear import newton
from physnet.terminals import Displacement
from tests.helpers import close, flat, jammed, make, needs, randn, run, update

each_solver = pytest.mark.parametrize("solver", ["sparse", "dense"])
CHAIN = Graph([[0, 1], [1, 2]], positions=[[0, 0], [1, 0], [2, 0]])


def lengths(net, nodes, pairs):
    pairs = torch.as_tensor(pairs)
    moved = nodes - net.graph.positions
    return (net.graph.vectors(pairs) + moved[pairs[:, 1]] - moved[pairs[:, 0]]).norm(dim=1)


def verify_minimum(net, x):
    """Force balance and second-order conditions, by autograd on the plain energy."""
    nodes = net.solve(x).nodes

    def energy(nodes):
        return (
            0.5
            * (
                net.stiffness.detach()
                * (lengths(net, nodes, net.graph.edges) - net.rest_length.detach()) ** 2
            ).sum()
        )

    def strains(nodes):
        return lengths(net, nodes, net.sources) / net.graph.vectors(net.sources).norm(dim=1) - 1

    close(strains(nodes), x, 1e-13)
    force, rows = (
        torch.func.grad(energy)(nodes).flatten(),
        torch.func.jacrev(strains)(nodes).flatten(1),
    )
    multipliers = torch.linalg.pinv(rows.T) @ force
    close(rows.T @ multipliers, force, 1e-10)
    hessian = torch.func.jacrev(
        torch.func.grad(lambda nodes: energy(nodes) - multipliers @ strains(nodes))
    )(nodes)
    allowed = torch.linalg.svd(rows)[2][len(rows) :]
    assert torch.linalg.eigvalsh(allowed @ hessian.reshape(len(force), -1) @ allowed.T)[0] > -1e-9


@each_solver
def test_springs_in_series_and_buckling(solver):
    net = SpringNetwork(CHAIN, [(0, 2)], [(0, 1)], stiffness=[1, 3], solver=solver)
    close(net([0.2]), [0.3])
    # Pushed, the straight chain is a saddle. The minimum folds, with both springs relaxed.
    state = net.solve([-0.2])
    close(state.energy, 0)
    close(state.length, [1, 1], 1e-10)


@each_solver
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("learn", ["stiffness", "rest_length"])
def test_follows_the_baseline(solver, dim, learn):
    graph = jammed(64, dim=dim)
    sources, targets, x, y = (
        np.array([0, 30, 60]),
        np.array([90, 120]),
        0.04 * randn(3),
        0.04 * randn(2, seed=1),
    )
    net = SpringNetwork(
        graph, graph.edges[sources], graph.edges[targets], learn=learn, solver=solver
    )
    baseline = SpringBaseline(
        graph.positions.numpy(), graph.edges.numpy(), graph.box.numpy(), sources, targets
    )
    run(physnet.CoupledLearningOptimizer(net, 0.3), x, y, 5)
    for _ in range(5):
        baseline.step(x.numpy(), y.numpy(), 0.3, 1e-3, learn)
    close(getattr(net, learn), getattr(baseline, learn), 1e-8)
    close(net(x), baseline.outputs(x.numpy()), 1e-9)
    verify_minimum(net, x)


@needs("lmp")
def test_a_pinned_prestressed_network_agrees_with_lammps(tmp_path):
    """LAMMPS has no exact constraint, so a stiff bond of corrected length holds the source."""
    graph = physnet.graphs.lattice(5, kind="triangular")
    k, rest = 1 + 0.2 * randn(graph.num_edges), 1 + 0.03 * randn(graph.num_edges, seed=1)
    net = SpringNetwork(
        graph, [(6, 12)], [(17, 18), (3, 21)], pinned=[0, 4, 20], stiffness=k, rest_length=rest
    )
    wanted, bonds = 1.1 * graph.vectors([(6, 12)]).norm().item(), [*graph.edges.tolist(), [6, 12]]
    data = [
        "springs",
        "",
        "25 atoms",
        f"{len(bonds)} bonds",
        "1 atom types",
        f"{len(bonds)} bond types",
    ]
    data += [
        "-9 9 xlo xhi",
        "-9 9 ylo yhi",
        "-1 1 zlo zhi",
        "",
        "Masses",
        "",
        "1 1",
        "",
        "Atoms",
        "",
    ]
    data += [f"{i + 1} 1 1 {x!r} {y!r} 0" for i, (x, y) in enumerate(graph.positions.tolist())] + [
        "",
        "Bonds",
        "",
    ]
    data += [f"{b + 1} {b + 1} {i + 1} {j + 1}" for b, (i, j) in enumerate(bonds)]
    (tmp_path / "data").write_text("\n".join(data) + "\n")
    script = [
        "dimension 2",
        "atom_style bond",
        "atom_modify map array",
        "read_data data",
        "pair_style zero 5",
        "pair_coeff * *",
        "bond_style harmonic",
    ]
    script += [
        f"bond_coeff {b + 1} {k / 2!r} {r!r}"
        for b, (k, r) in enumerate(zip(k.tolist(), rest.tolist()))
    ]
    script += [
        "group pins id 1 5 21",
        "fix 1 pins setforce 0 0 0",
        "fix 2 all enforce2d",
        "min_modify line quadratic",
    ]
    script += [
        "variable r equal sqrt((x[7]-x[13])^2+(y[7]-y[13])^2)",
        f"variable rest equal {wanted!r}",
    ]
    for _ in range(10):  # The method of multipliers.
        script += [f"bond_coeff {len(bonds)} 50 $(v_rest:%.17g)", "minimize 0 1e-13 9999 99999"]
        script += [f"variable rest equal $(v_rest+{wanted!r}-v_r:%.17g)"]
    script += ["write_dump all custom out id x y modify sort id format float %.17g"]
    (tmp_path / "in").write_text("\n".join(script) + "\n")
    subprocess.run(["lmp", "-in", "in"], cwd=tmp_path, capture_output=True, check=True)
    nodes = torch.from_numpy(np.loadtxt(tmp_path / "out", skiprows=9)[:, 1:])
    close(net.solve([0.1]).nodes, nodes, 1e-8)
    close(
        net([0.1]),
        lengths(net, nodes, net.targets) / graph.vectors(net.targets).norm(dim=1) - 1,
        1e-8,
    )


@pytest.mark.parametrize("seed", range(10))
def test_hard_tasks_end_in_true_minima(seed):
    net, x, _ = hard_task(seed, 64)
    verify_minimum(net, x)


@each_solver
def test_free_network_with_dangling_and_isolated_nodes_and_shared_terminals(solver):
    mesh = physnet.graphs.delaunay(20)
    graph = Graph(
        [*mesh.edges.tolist(), [0, 20]], positions=[*mesh.positions.tolist(), [-1, -1], [-2, -2]]
    )
    rest = graph.vectors().norm(dim=1) * (1 + 0.05 * randn(graph.num_edges))
    verify_minimum(
        SpringNetwork(graph, [(3, 9), (9, 15)], [(1, 18)], rest_length=rest, solver=solver),
        torch.tensor([0.3, -0.2]).double(),
    )


@pytest.mark.parametrize("name", ["stiffness", "rest_length"])
def test_the_rule_is_a_finite_difference_of_the_energy(name):
    net, x, y = make("spring", 1, learn=name)
    free = net(x).detach()
    clamped = SpringNetwork(net.graph, [*net.sources, *net.targets], net.graph.edges[[50]])
    held, found = torch.cat([x, free + 0.1 * (y - free)], 1), update(net, x, y, 0.1)
    for edge in (0, 10, 33):
        gaps = []
        for step in (1e-5, -1e-5):
            for each in (net, clamped):
                getattr(each, name).data[edge] += step
            gaps.append((clamped.solve(held).energy - net.solve(x).energy).item() / 0.1)
            for each in (net, clamped):
                getattr(each, name).data[edge] -= step
        close(found[edge], (gaps[0] - gaps[1]) / 2e-5, 1e-10)


@pytest.mark.parametrize(
    "rule", ["coupled", "centered", "equilibrium_propagation", "gradient", "aging"]
)
def test_compiled_equals_pure_torch(rule):
    fast, plain = (
        update(*make("spring", solver=solver, pinned=[31]), rule=rule)
        for solver in ("sparse", "dense")
    )
    close(fast, plain, 1e-10)


def test_rest_lengths_learn_and_warm_starts_change_nothing_in_one_basin():
    (warm, x, y), (cold, _, _) = (
        make("spring", 1, learn="rest_length", warm_start=start) for start in (True, False)
    )
    losses = [physnet.train(net, x, y, steps=100, lr=0.2).loss for net in (warm, cold)]
    assert losses[0][-1] < 1e-12 * losses[0][0]
    close(flat(warm), flat(cold), 1e-8)
    assert warm.stiffness.eq(1).all()


@pytest.mark.parametrize(
    ("graph", "sources", "targets", "options", "message"),
    [
        (Graph(CHAIN.edges), [(0, 2)], [(0, 1)], {}, "no positions"),
        (
            Graph(CHAIN.edges, positions=[[0, 0], [0, 0], [1, 0]]),
            [(0, 2)],
            [(1, 2)],
            {},
            "Nodes 0 and 1 .* coincide",
        ),
        (CHAIN, [0], [(0, 1)], {}, "needs a pair"),
        (CHAIN, [(0, 2)], [(0, 1)], {"pinned": [0, 2]}, "pinned"),
        (CHAIN, [(0, 2)], [(0, 1)], {"learn": ["mass"]}, "choose from"),
        (CHAIN, [(0, 2)], [(0, 1)], {"solver": "cg"}, "choose from"),
        (CHAIN, [(0, 2)], [(0, 1)], {"rest_length": -1}, "rest_length"),
    ],
)
def test_bad_networks(graph, sources, targets, options, message):
    with pytest.raises(PhysnetError, match=message):
        SpringNetwork(graph, sources, targets, **options)


@each_solver
def test_impossible_requests_name_the_sample_and_the_residual(solver):
    square = Graph([[0, 1], [1, 2], [2, 3], [3, 0]], positions=[[0, 0], [1, 0], [1, 1], [0, 1]])
    triangle = SpringNetwork(square, [(0, 1), (1, 2), (0, 2)], [(2, 3)], solver=solver)
    with pytest.raises(PhysnetError, match=r"Sample 1.*no state meets.*residual"):
        triangle([[0, 0, 0], [0, 0, 0.6]])
    with pytest.raises(PhysnetError, match=r"x\[1, 2\] is -1"):
        triangle([[0, 0, 0], [0, 0, -1]])
    with pytest.raises(PhysnetError, match=r"nothing holds target pair \(0, 2\)"):
        SpringNetwork(square, [(0, 1)], [(0, 2)], solver=solver)([0.1])


def test_an_unconverged_solve_raises_and_changes_nothing(monkeypatch):
    net, x, y = make("spring")
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    before = flat(net)
    with pytest.raises(PhysnetError, match=r"Sample 0.*did not converge.*residual"):
        physnet.train(net, x, y, steps=1, lr=1)
    assert flat(net).equal(before)


def prestressed_chain(linear):
    """Stretched to 2.4, the springs are 1.3 and 1.1 long, and both pull with 0.6."""
    options = {"stiffness": [1, 3], "rest_length": [0.7, 0.9], "learn": "rest_length"}
    sources = [Displacement(2, 0), Displacement(1, 1), Displacement(2, 1)]
    return SpringNetwork(CHAIN, sources, [(0, 1)], pinned=[0], linear=linear, **options)


@pytest.mark.parametrize("linear", [False, True])
def test_tension_is_from_the_rest_length_and_strain_from_the_positions(linear):
    state = prestressed_chain(linear).solve([0.4, 0, 0])
    close(state.length, [1.3, 1.1], 1e-11)
    close(state.strain, [0.3, 0.1], 1e-11)
    close(state.tension, [0.6, 0.6], 1e-11)
    close(state.energy, 0.5 * 0.6 * (0.6 + 0.2), 1e-11)


@pytest.mark.parametrize("linear", [False, True])
def test_aging_moves_each_rest_length_by_its_tension(linear):
    """Clamped, the springs are 1.4 and 1 long."""
    net = prestressed_chain(linear)
    x, y = (torch.tensor(values, dtype=torch.float64) for values in ([0.4, 0, 0], [0.4]))
    close(-update(net, x, y, rule="aging"), [0.7, 0.3], 1e-11)
    close(
        -update(net, x.tolist(), y.tolist(), rule="aging"), [0.7, 0.3], 1e-11
    )  # Lists take the plain path.
