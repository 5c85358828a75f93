"""Inference mode changes no answer. Nor does a default device, for which meta stands in."""

import contextlib
import copy

import pytest
import torch

import physnet
from physnet import analysis, graphs
from physnet.errors import UnsupportedError
from physnet.terminals import Force
from tests.helpers import KINDS, close, flat, make, run, soft_pipe


def under_a_default_device(work):
    """`work` gives a list of tensors or numbers. It runs under meta first, with nothing cached."""
    with torch.device("meta"):
        found = work()
    for value, expected in zip(found, work(), strict=True):
        close(value, expected, 1e-9)


def test_graphs_and_tasks_stay_on_the_cpu(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,weight\na,b,1\nb,c,2\n")
    (tmp_path / "nodes.csv").write_text("name,x,y\nc,0,0\nb,1,0\na,1,1\n")

    def work():
        read = physnet.load_graph(tmp_path / "edges.csv", nodes=tmp_path / "nodes.csv")
        grid = graphs.lattice(3)
        made = [
            read.without_edges([True, False]).with_edges([(0, 2)], weight=3.0),
            grid.without_edges(grid.find_edges([(0, 1)])),
            physnet.Graph.from_networkx(graphs.delaunay(8).to_networkx()),
            graphs.within(grid.positions, 1.5),
            graphs.jammed(32),
        ]
        tasks = (
            physnet.datasets.flow_task(made[-1], 2, 1),
            physnet.datasets.spring_task(made[-1], 2, 1),
        )
        return [graph.vectors() for graph in made] + [task.y for task in tasks]

    under_a_default_device(work)


def test_networks_are_built_trained_saved_and_drawn_under_a_default_device(kind, tmp_path):
    def work():
        net, x, y = make(kind)
        net.freeze([1])
        machine = physnet.Hardware.sample(net, 1, clamp_offset=1e-4)[0]
        options = {"lr": 0.01, "eta": 0.1, "noise": 1e-6, "hardware": machine, "seed": 0}
        history = physnet.train(net, x, y, steps=2, batch_size=2, **options)
        optimizer = physnet.CoupledLearningOptimizer(net, **options)
        run(optimizer, x, y, 2)
        optimizer.load_state_dict(optimizer.state_dict())
        physnet.train_ensemble([net], [x], [y], steps=2, n_jobs=1, **options)
        physnet.save(net, tmp_path / "net.pt")
        net = physnet.load(tmp_path / "net.pt", energies=[soft_pipe] * (kind == "energy"))
        with physnet.Monitor(net, tmp_path) as monitor:
            monitor.log(0, x=x, error=1.0)
        physnet.plot.network(net)
        return [history.loss, flat(net), net.solve(x).nodes]

    under_a_default_device(work)


def test_networks_are_analysed_and_fitted_under_a_default_device(kind):
    def work():
        net, x, y = make(kind, 2)
        calls = [
            lambda: analysis.alignment(net, x, y),
            lambda: analysis.response_matrix(net),
            lambda: analysis.share_at_floor(net),
            lambda: analysis.soft_modes(net, x[0], count=2)[0],
            lambda: analysis.relaxation_time(net, x[0]),
            lambda: analysis.cost_hessian(net, x[0]),
            lambda: analysis.sweep(net, x).outputs,
            lambda: analysis.elastic_moduli(net).tensor,
            lambda: analysis.out_of_range(net, x, y),
            lambda: physnet.prune(copy.deepcopy(net), x, y, cuts=1).loss,
            lambda: (
                physnet.simulate(
                    copy.deepcopy(net), x[0], y[0], duration=0.1, rate=0.1, records=2
                ).loss
            ),
            lambda: (
                physnet.calibrate(
                    copy.deepcopy(net), x, net.solve(x).nodes, fit=net.learned_kinds()[0]
                ).residual
            ),
        ]
        found = []
        for call in calls:
            with contextlib.suppress(UnsupportedError):
                found.append(call())
        return found

    under_a_default_device(work)


def test_hardware_is_fitted_under_a_default_device():
    def work():
        net, x, y = make("flow", 2)
        recording = physnet.Recording(
            x, y, [0, 2], {"conductance": torch.stack([flat(net), 1.01 * flat(net)])}
        )
        fit = physnet.calibrate_hardware(
            net, [recording], fit=["lr", "clamp_offset"], lr=0.1, eta=0.5, evaluations=2
        )
        return [fit.lr, fit.hardware.clamp_offset]

    under_a_default_device(work)


def stretched(p, q, stiffness):
    return stiffness * ((p - q).norm(dim=1) - 1) ** 2


def build(kind, solver):
    if kind != "elastic":
        return make(
            kind, **({} if kind in ("layered", "convolutional", "chip") else {"solver": solver})
        )[:2]
    graph = graphs.lattice(4, kind="triangular")
    term = physnet.Term(stretched, stiffness=1.0)
    task = [(0, 1), Force(15, 0)], [(9, 10)]
    return physnet.EnergyNetwork(
        graph, *task, term, field="position", pinned=[3, 12], solver=solver
    ), [0.01, 0.01]


@pytest.mark.parametrize("kind", [*KINDS, "elastic"])
@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("way", ["copied", "built", "loaded"])
def test_a_network_made_in_inference_mode_answers_there_and_after(kind, solver, way, tmp_path):
    net, x = build(kind, solver)
    energies = {"energy": [soft_pipe], "elastic": [stretched]}.get(kind, [])
    physnet.save(net, tmp_path / "net.pt")
    ways = {
        "copied": lambda: copy.deepcopy(net),
        "built": lambda: build(kind, solver)[0],
        "loaded": lambda: physnet.load(tmp_path / "net.pt", energies=energies),
    }
    with torch.inference_mode():
        close(ways[way]()(x), net(x), 1e-9)
        unused = ways[way]()
    close(unused.solve(x).nodes, net.solve(x).nodes, 1e-9)
