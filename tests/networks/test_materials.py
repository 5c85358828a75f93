"""Forces, displacements, a box that deforms, and linear response."""

import subprocess

import numpy as np
import pytest
import torch

import physnet
from physnet import Graph, PhysnetError, SpringNetwork, analysis, graphs
from physnet.terminals import BoxStrain, Displacement, Force
from tests.helpers import close, jammed, make, needs, randn

TERMINALS = {
    "force": ([Force(3, 0), Force(9, 1)], [Displacement(20, 1)]),
    "displacement": ([Displacement(3, 0), Displacement(9, 1)], [(10, 12)]),
    "box": ([BoxStrain(0), (3, 9)], [BoxStrain(1), Displacement(20, 0)]),
}


def test_li_and_maos_lattice_sinks_as_published():
    points = [
        (0.016 * (i + row / 2), -0.016 * row * 0.75**0.5)
        for row in range(4)
        for i in range(5 - row)
    ]
    graph, bottom = graphs.within(points, 0.017), [Displacement(12, 1), Displacement(13, 1)]
    net = SpringNetwork(graph, [Force(10, 1)], bottom, pinned=[0, 4], stiffness=137.5, linear=True)
    assert graph.num_edges == 28
    close(net([-0.049]), [-0.524292929e-3] * 2, 1e-12)


def lammps(net, sides, commands, folder):
    """Each node's non-affine displacement, and the pressure along y, in a box of these `sides`."""
    graph, (width, height) = (
        net.graph,
        (net.graph.box * torch.tensor(sides, dtype=torch.float64)).tolist(),
    )
    start, count = (
        graph.positions % graph.box * torch.tensor(sides, dtype=torch.float64),
        graph.num_edges,
    )
    data = [
        "springs",
        "",
        f"{graph.num_nodes} atoms",
        f"{count} bonds",
        "1 atom types",
        f"{count} bond types",
    ]
    data += [
        f"0 {width!r} xlo xhi",
        f"0 {height!r} ylo yhi",
        "-9 9 zlo zhi",
        "",
        "Masses",
        "",
        "1 1",
        "",
        "Atoms",
        "",
    ]
    data += [f"{i + 1} 1 1 {x!r} {y!r} 0" for i, (x, y) in enumerate(start.tolist())] + [
        "",
        "Bonds",
        "",
    ]
    data += [f"{b + 1} {b + 1} {i + 1} {j + 1}" for b, (i, j) in enumerate(graph.edges.tolist())]
    (folder / "data").write_text("\n".join(data) + "\n")
    script = [
        "dimension 2",
        "atom_style bond",
        "read_data data",
        "pair_style zero 2.5",
        "pair_coeff * *",
    ]
    springs = enumerate(zip(net.stiffness.tolist(), net.rest_length.tolist()))
    script += [
        "bond_style harmonic",
        *(f"bond_coeff {b + 1} {k / 2!r} {r!r}" for b, (k, r) in springs),
        *commands,
    ]
    script += [
        "group pin id 1",
        "fix 1 pin setforce 0 0 0",
        "fix 2 all enforce2d",
        "min_modify line quadratic",
    ]
    script += [
        "thermo_style custom step pyy",
        *["minimize 0 1e-13 9999 99999"] * 3,
        'print "$(pyy:%.17g)" file pressure',
    ]
    script += ["write_dump all custom out id xu yu modify sort id format float %.17g"]
    (folder / "in").write_text("\n".join(script) + "\n")
    subprocess.run(["lmp", "-in", "in"], cwd=folder, capture_output=True, check=True)
    return np.loadtxt(folder / "out", skiprows=9)[:, 1:] - start.numpy(), float(
        (folder / "pressure").read_text()
    )


@needs("lmp")
def test_forces_in_a_deformed_box_agree_with_lammps(tmp_path):
    graph = graphs.lattice(8, kind="triangular", periodic=True)
    options = {"pinned": [0], "stiffness": (0.4 * randn(graph.num_edges)).exp()}
    pushed = SpringNetwork(
        graph, [BoxStrain(0), BoxStrain(1), Force(27, 0), Force(27, 1)], [(3, 4)], **options
    )
    push = ["group load id 28", "fix 3 load addforce 0.05 -0.08 0", "fix_modify 3 energy yes"]
    moves, _ = lammps(pushed, [0.96, 1.03], push, tmp_path)
    affine = graph.positions * torch.tensor([-0.04, 0.03], dtype=torch.float64)
    close(pushed.solve([-0.04, 0.03, 0.05, -0.08]).displacement - affine, moves, 1e-8)

    squeezed = SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)], **options)
    bulge = squeezed([-0.04]).item()
    assert abs(lammps(squeezed, [0.96, 1 + bulge], [], tmp_path)[1]) < 1e-9 < 0.01 < bulge


def test_a_triangular_lattice_has_the_textbook_moduli():
    graph = graphs.lattice(6, kind="triangular", periodic=True)
    net = SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)], stiffness=2.0, linear=True)
    moduli = analysis.elastic_moduli(net)
    close([moduli.bulk, moduli.shear], [3**0.5, 3**0.5 / 2])
    close(
        [analysis.poisson_ratio(net), analysis.poisson_ratio(net, 1), -net([0.01]).item() / 0.01],
        [1 / 3] * 3,
    )


def test_poissons_ratio_in_three_dimensions_is_what_the_box_reads():
    net = SpringNetwork(
        jammed(64, dim=3), [BoxStrain(2)], [BoxStrain(0), BoxStrain(1)], linear=True
    )
    close(analysis.poisson_ratio(net, 2), -net([1e-3]).mean() / 1e-3, 1e-9)


@pytest.mark.parametrize("terminals", TERMINALS)
def test_linear_response_is_the_limit_of_the_full_model(terminals):
    graph, x = jammed(32), torch.tensor([1.0, -0.7], dtype=torch.float64)
    full, linear = (
        SpringNetwork(graph, *TERMINALS[terminals], pinned=[31], linear=each)
        for each in (False, True)
    )
    gaps = [
        (full(size * x) - linear(size * x)).norm() / linear(size * x).norm()
        for size in (1e-4, 1e-5)
    ]
    assert (gaps[1] / gaps[0]).item() == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("terminals", TERMINALS)
def test_exact_gradients(terminals, linear):
    net = SpringNetwork(
        jammed(32),
        *TERMINALS[terminals],
        pinned=[31],
        linear=linear,
        learn=("stiffness", "rest_length"),
    )

    def outputs(x, stiffness, rest_length):
        return torch.func.functional_call(
            net, {"stiffness": stiffness, "rest_length": rest_length}, x
        )

    inputs = (0.01 * randn(2, 2)).requires_grad_(), net.stiffness, net.rest_length
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_a_positional_energy_takes_the_same_terminals():
    def spring(a, b, stiffness, rest):
        return 0.5 * stiffness * ((a - b).norm(dim=-1) - rest) ** 2

    graph, task = jammed(32), ([BoxStrain(0), Force(9, 1)], [BoxStrain(1), Displacement(20, 0)])
    term = physnet.Term(spring, stiffness=1.0, rest=graph.vectors().norm(dim=1))
    own = physnet.EnergyNetwork(
        graph, *task, term, field="position", pinned=[31], learn="stiffness"
    )
    built_in = SpringNetwork(graph, *task, pinned=[31])
    for net in own, built_in:
        assert physnet.train(net, [-0.02, 0.01], [0.0, 0.01], steps=5, lr=10.0).compiled
    close(own.stiffness, built_in.stiffness, 1e-8)


def test_susceptibility_is_the_slope_of_each_output(kind):
    net, x, _ = make(kind)
    found = analysis.susceptibility(net, x)
    name, weight = next(iter(net.named_weights().items()))
    change, outputs = 1e-5 * randn(*weight.values.shape) * weight.values.detach(), []
    for side in 1, -1:
        with net.assuming({name: weight.values.detach() + side * change}):
            outputs.append(net.settle(x).outputs)
    close((found[name] * change).flatten(2).sum(2), (outputs[0] - outputs[1]) / 2, 1e-9)


def test_a_sweep_shows_that_an_arch_stays_snapped_through():
    graph = Graph([(0, 1), (1, 2)], positions=[(-1, 0), (0, 0.3), (1, 0)])
    net = SpringNetwork(graph, [Force(1, 1)], [Displacement(1, 1)], pinned=[0, 2])
    path = torch.tensor([0, -0.005, -0.01, -0.02, -0.01, -0.005, 0]).double()[:, None]
    close(analysis.sweep(net, path).outputs[[0, -1], 0], [0.0, -0.6], 1e-9)
    close(net(path[-1]), [0.0])


def test_graphs_gain_and_lose_edges_with_their_data():
    graph = Graph([(0, 1), (1, 2)], positions=[(0, 0), (1, 0), (1, 1)], data={"weight": [2.0, 3.0]})
    changed = graph.without_edges([0]).with_edges([(0, 2)], weight=[5.0])
    assert (changed.edges.tolist(), changed.data["weight"].tolist()) == (
        [[1, 2], [0, 2]],
        [3.0, 5.0],
    )
    with pytest.raises(PhysnetError, match="weight"):
        graph.with_edges([(0, 2)])
    assert graphs.within([(0.1, 1), (3.9, 1), (2, 1)], 0.5, box=[4, 4]).edges.tolist() == [[0, 1]]
    sources, targets, *_ = physnet.datasets.spring_task(jammed(64), 3, 3, joined=False)
    assert not {frozenset(pair) for pair in jammed(64).edges.tolist()} & {
        frozenset(p) for p in (*sources, *targets)
    }


OPEN, SQUARE = graphs.lattice(4, kind="triangular"), graphs.lattice(4)


@pytest.mark.parametrize(
    ("graph", "sources", "targets", "options", "x", "message"),
    [
        (OPEN, [Force(5, 0)], [(1, 2)], {}, 0.1, "nothing balances"),
        (OPEN, [Force(5, 0)], [(1, 2)], {"pinned": [0], "linear": True}, 0.1, "nothing balances"),
        (OPEN, [(1, 2)], [Displacement(5, 0)], {}, 0.1, "nothing there is pinned"),
        (OPEN, [BoxStrain(0)], [(1, 2)], {}, 0.1, "no box"),
        (OPEN, [Force(5, 2)], [(1, 2)], {"pinned": [0]}, 0.1, "axis 2"),
        (SQUARE, [(0, 5)], [(10, 15)], {"linear": True}, 0.1, "floppy"),
        (
            graphs.lattice(4, kind="triangular", periodic=True),
            [BoxStrain(1)],
            [(1, 2)],
            {},
            -1.0,
            "no length",
        ),
        (
            graphs.lattice((3, 4), kind="triangular", periodic=True),
            [BoxStrain(0), (0, 1)],
            [(5, 6)],
            {},
            [-0.4, 0.1],
            "half of the box",
        ),
    ],
)
def test_what_has_no_answer_is_named(graph, sources, targets, options, x, message):
    nets = []
    with pytest.raises(PhysnetError, match=message):
        nets.append(SpringNetwork(graph, sources, targets, **options))
        physnet.train(nets[0], np.atleast_1d(x), [0.0], steps=2, lr=1.0)
    assert all((net.stiffness == 1).all() for net in nets)


@pytest.mark.parametrize("rest_length", [0.8, 1.05])
def test_prestress_enters_the_moduli_as_the_energy_has_it(rest_length):
    """A triangular lattice deforms affinely, so its moduli come from a sum over three bonds."""
    net = physnet.SpringNetwork(
        physnet.graphs.lattice(4, kind="triangular", periodic=True),
        [(0, 1)],
        [(5, 6)],
        rest_length=rest_length,
    )
    angles = torch.arange(3, dtype=torch.float64) * torch.pi / 3
    bonds = torch.stack([angles.cos(), angles.sin()], 1)

    def energy_per_area(voigt):
        xx, yy, xy = voigt
        strain = torch.stack([xx, xy / 2, xy / 2, yy]).view(2, 2)
        lengths = (bonds + bonds @ strain).norm(dim=1)
        return 0.5 * (lengths - rest_length).square().sum() / 0.75**0.5

    expected = torch.autograd.functional.hessian(
        energy_per_area, torch.zeros(3, dtype=torch.float64)
    )
    close(physnet.analysis.elastic_moduli(net).tensor, expected, 1e-9)


def test_the_tensor_in_three_dimensions_is_in_voigts_order():
    """Where all nodes are alike, strain is affine: a spring adds `k * (n n)(n n) * length**2`."""
    places = np.indices((3, 3, 3)).reshape(3, -1).T
    springs = {
        (1, 0, 0): 1.0,
        (0, 1, 0): 2.0,
        (0, 0, 1): 3.0,
        (0, 1, 1): 4.0,
        (1, 0, 1): 5.0,
        (1, 1, 0): 6.0,
    }
    ends = [np.ravel_multi_index((places + step).T, (3, 3, 3), mode="wrap") for step in springs]
    graph = Graph(
        np.c_[np.tile(range(27), 6), np.concatenate(ends)], positions=places, box=[3, 3, 3]
    )
    stiffness = np.repeat(list(springs.values()), 27)
    net = SpringNetwork(graph, [BoxStrain(0)], [BoxStrain(1)], stiffness=stiffness, linear=True)
    expected = np.zeros((6, 6))
    for (x, y, z), k in springs.items():
        voigt = np.array([x * x, y * y, z * z, y * z, x * z, x * y])
        expected += k * np.outer(voigt, voigt) / (x * x + y * y + z * z)
    close(analysis.elastic_moduli(net).tensor, expected, 1e-9)
