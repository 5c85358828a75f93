"""One of everything that a user of version 0.2 may have saved.

The fixtures in `tests/fixtures/0.2.0` name this module's functions and classes, and the tests
build these objects again beside them. So add to it, but change nothing.
"""

import copy
import dataclasses
from collections.abc import Mapping

import numpy as np
import torch
from torch import nn
from torch.nn.utils import prune

import physnet
from physnet import analysis, elements, errors, graphs, rules
from physnet.terminals import BoxStrain, Current, Differential, Displacement, Force
from tests.helpers import randn, run


def quartic(p, q, conductance):
    return conductance * (0.5 * (p - q) ** 2 + 0.25 * (p - q) ** 4)


def bond(p, q, stiffness, length):
    return 0.5 * stiffness * ((p - q).norm(dim=1) - length) ** 2


def saturating(a, b, limit):
    return limit * (a - b).tanh()


def cubic(a, b, gain):
    return gain * (a - b) ** 3


class Varistor(elements.Element):
    """A user's element with a reading of its own."""

    def __init__(self, edges, gain):
        super().__init__(cubic, edges, gain=gain)

    def content(self, a, b, gain):
        return 0.25 * gain * (a - b) ** 4


class Halved(rules.Rule):
    """A user's rule."""

    def rate(self, probe):
        return probe.contrast(0, probe.eta) / (2 * probe.eta)


def _named_grid():
    grid = graphs.lattice(3)
    weights = np.linspace(1, 2, grid.num_edges)
    return physnet.Graph(
        grid.edges, positions=grid.positions, names="abcdefghi", data={"weight": weights}
    )


def _flow(**options):
    graph = _named_grid()
    task = ["a", Current("c", out_of="f"), ("g", "h")], ["e", Differential("b", "d")]
    return physnet.FlowNetwork(
        graph, *task, ground=["i"], conductance=graph.data["weight"], **options
    )


def _springs(**options):
    graph = graphs.lattice((3, 4), kind="triangular", periodic=True)
    task = [(0, 1), Force(6, 1), BoxStrain(0)], [Displacement(9, 0), BoxStrain(1)]
    stiffness = np.linspace(1, 2, graph.num_edges)
    learn = ("stiffness", "rest_length")
    return physnet.SpringNetwork(
        graph, *task, pinned=[11], stiffness=stiffness, learn=learn, **options
    )


def _energy():
    term = physnet.Term(quartic, conductance=1.0)
    return physnet.EnergyNetwork(
        graphs.lattice(3), [0, 2, (6, 7)], [4, Differential(1, 3)], term, pinned=[8]
    )


def _elastic():
    graph = graphs.lattice(3, kind="triangular")
    term = physnet.Term(bond, stiffness=1.0, length=1.0)
    task = [(0, 1), Force(8, 0), Displacement(7, 1)], [(4, 5), Displacement(3, 0)]
    return physnet.EnergyNetwork(
        graph, *task, term, field="position", pinned=[2, 6], learn="stiffness"
    )


def _parts(edges):
    return [
        elements.Transistor(edges, gate=3.0, strength=0.4, body_effect=0.1, modulation=0.02),
        elements.Resistor(edges[::2], conductance=1.0),
        elements.Diode(edges[1::4], saturation_current=1e-3, ideality=4.0),
        elements.Element(saturating, edges[:2], limit=0.5),
    ]


def _circuit():
    graph = graphs.lattice((3, 4))
    task = [0, Current(2), (8, 9)], [5, Differential(6, 10)]
    return physnet.CircuitNetwork(graph, *task, _parts(graph.edges), ground=[11], supplies={3: 0.4})


def _convolutional(**options):
    return physnet.ConvolutionalNetwork(
        (1, 1, 3), [(4, (1, 2), 1, (0, 1))], [2], gain=2.0, scales=(4, 1), **options
    )


NETWORKS = {
    "flow": _flow,
    "iterative": lambda: _flow(solver="cg", dtype=torch.float32),
    "spring": _springs,
    "dense": lambda: _springs(solver="dense", warm_start=False),
    "linear": lambda: _springs(linear=True),
    "energy": _energy,
    "elastic": _elastic,
    "circuit": _circuit,
    "layered": lambda: physnet.LayeredNetwork(
        [3, 4, 2], gain="auto", scales=(3, 1), mirrored=True, tolerance=1e-13
    ),
    "convolutional": _convolutional,
    "unshared": lambda: _convolutional(shared=False, mirrored=False),
}
FUNCTIONS = {"energy": [quartic], "elastic": [bond], "circuit": [saturating]}


def examples(net):
    size = (
        0.02
        if isinstance(net, physnet.SpringNetwork) or getattr(net, "field", "") == "position"
        else 0.3
    )
    dtype = next(net.parameters()).dtype
    return (size * randn(3, 3)).to(dtype), (size * randn(3, 2, seed=1)).to(dtype)


def start(kind, seed=0):
    """A network with bounds, and an optimizer with every sort of state and of flaw."""
    net = NETWORKS[kind]()
    if "conductance" in net.bounds and kind != "energy":  # That one keeps its default floor.
        net.bounds["conductance"] = (1e-3, 10.0)
        net.clip_()
    # Version 0.2 measured layers in the wrong unit, so those have exact readings.
    measured = hasattr(net, "graph")
    spreads = {net.learned_kinds()[0]: 1e-5}
    flaws = {
        "bias": spreads,
        "mismatch": spreads,
        "clamp_offset": 1e-5,
        "resolution": 2.0**-40 * measured,
    }
    options = {
        "rule": rules.Intermittent(rules.Centered(power_penalty=1e-4), probability=0.8),
        "hardware": physnet.Hardware.sample(net, 1, **flaws)[0],
        "noise": 1e-5 * measured,
        "drift": 1e-4,
        "momentum": 0.5,
    }
    return net, physnet.CoupledLearningOptimizer(net, 1e-2, 0.1, seed=seed, **options)


def midway(kind):
    """As they are when they are saved."""
    net, optimizer = start(kind)
    net.freeze([1], None if hasattr(net, "graph") else "bias.0")
    run(optimizer, *examples(net))
    return net, optimizer


def hybrid():
    """Ordinary layers, a pruned network and a deep one, under one optimizer and a schedule."""
    pipes = _flow()
    prune.custom_from_mask(pipes, "conductance", torch.arange(pipes.graph.num_edges) != 1)
    front = nn.Linear(3, 3, dtype=torch.float64)
    front.load_state_dict({"weight": randn(3, 3, seed=2), "bias": randn(3, seed=3)})
    model = nn.Sequential(front, pipes, physnet.LayeredNetwork([2, 4, 2], gain=3.0))
    optimizer = physnet.CoupledLearningOptimizer(
        model, 1e-3, 0.1, rule=Halved(), base=torch.optim.Adam, seed=0
    )
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    follow(model, optimizer, schedule)
    return model, optimizer, schedule


def follow(model, optimizer, schedule):
    for _ in range(2):
        optimizer.zero_grad()
        (model(randn(3, 3)) - 0.3).square().sum().backward()
        optimizer.step()
        schedule.step()


def _results():
    net = _flow()
    x, y = examples(net)
    before = net.conductance.detach().clone()
    trained = copy.deepcopy(net)
    history = physnet.train(trained, x, y, steps=3, lr=0.1, eta=0.5)
    recording = physnet.Recording(
        x, y, [0, 3], {"conductance": torch.stack([before, trained.conductance.detach()])}
    )
    quiet = {"progress": False}
    failing = copy.deepcopy(net)
    failing.bounds["conductance"] = (0.0, 0.0)
    return {
        "history": history,
        "failed": physnet.train_ensemble([failing], [x], [y], steps=3, lr=0.1, n_jobs=1)[0],
        "recording": recording,
        "pruning": physnet.prune(copy.deepcopy(net), x, y, cuts=1),
        "trajectory": physnet.simulate(
            copy.deepcopy(net), x[0], y[0], duration=1.0, rate=0.1, records=3
        ),
        "calibration": physnet.calibrate(
            copy.deepcopy(net), x, trained.solve(x).nodes, fit="conductance", **quiet
        ),
        "hardware calibration": physnet.calibrate_hardware(
            net, [recording], fit=["lr"], lr=0.12, eta=0.5, **quiet
        ),
        "moduli": analysis.elastic_moduli(_springs()),
        "sweep": analysis.sweep(net, x),
    }


def others():
    """Every other public object that can be pickled."""
    pixels = torch.zeros(1, 2, 2, dtype=torch.uint8)
    labels = torch.tensor([7])
    table = randn(12, 2).numpy()
    grid = graphs.lattice((3, 4))
    parts = [*_parts(grid.edges), Varistor(grid.edges[5:8], gain=0.3)]
    small = {"hidden": 4, "steps": 5, "random_state": 0}
    flaws = {"bias": {"conductance": 1e-3}, "mismatch": {"conductance": np.linspace(0, 0.1, 12)}}
    return _results() | {
        "graph": _named_grid(),
        "periodic graph": graphs.lattice(3, periodic=True),
        "task": physnet.datasets.flow_task(graphs.lattice(3), 2, 1),
        "images": physnet.datasets.Images(pixels, labels, pixels, labels),
        "hardware": physnet.Hardware(**flaws, clamp_offset=[0.01, 0.02], resolution=1e-6),
        "terminals": [
            Current(1, out_of=2),
            Differential(1, 2),
            Force(1, 0),
            Displacement(2, 1),
            BoxStrain(1),
        ],
        "elements": parts,
        "circuit": physnet.CircuitNetwork(
            grid, [0], [5], parts, ground=[11]
        ),  # `save` refuses a subclass of Element.
        "term": physnet.Term(quartic, conductance=2.0),
        "errors": [cls("It failed.") for cls in vars(errors).values() if isinstance(cls, type)],
        "classifier": physnet.estimators.CoupledLearningClassifier(**small).fit(
            table, table[:, 0] > 0
        ),
        "regressor": physnet.estimators.CoupledLearningRegressor(**small).fit(table, table.sum(1)),
        "rules": [
            rules.Coupled(power_penalty=1e-3),
            rules.Centered(),
            rules.EquilibriumPropagation(),
            rules.CenteredEquilibriumPropagation(),
            rules.Overclamp(rail=(-1.0, 2.0), scale=0.5),
            rules.Potentiometer(levels=16),
            rules.OneSided(),
            rules.SignOfFlow(),
            rules.Sign(levels=9),
            rules.Aging(period=5),
            rules.Intermittent("sign", probability=0.5),
            rules.Gradient(),
            Halved(),
        ],
    }


def uses(held):
    """What comes of putting `others` to work."""

    def trained(**options):
        net = _flow()
        net.bounds["conductance"] = (0.5, 2.5)
        physnet.train(net, *examples(net), steps=2, lr=0.3, eta=0.5, seed=0, **options)
        return net.conductance

    grid = graphs.lattice((3, 4))
    table = randn(3, 2, seed=4).numpy()
    current, differential, force, displacement, strain = held["terminals"]
    cell = graphs.lattice((3, 4), kind="triangular", periodic=True)
    return {
        "rules": [trained(rule=rule) for rule in held["rules"]],
        "hardware": [
            trained(hardware=each)
            for each in (held["hardware"], held["hardware calibration"].hardware)
        ],
        "graph": physnet.FlowNetwork(held["graph"].without_edges([0]), ["a", "i"], ["e"])(
            [1.0, 0.0]
        ),
        "elements": physnet.CircuitNetwork(grid, [0], [5], held["elements"], ground=[11])([0.5]),
        "circuit": physnet.train(held["circuit"], [0.5], [0.1], steps=3, lr=0.1, eta=0.5).loss,
        "term": physnet.EnergyNetwork(grid, [0, 11], [5], held["term"])([1.0, 0.0]),
        "pipes": physnet.FlowNetwork(grid, [current], [differential], ground=[11])([1.0]),
        "springs": physnet.SpringNetwork(cell, [force, strain], [displacement], pinned=[11])(
            [0.01, 0.01]
        ),
        "classifier": held["classifier"].predict_proba(table),
        "regressor": held["regressor"].predict(table),
    }


def public(value):
    """What a user sees of a value, as JSON can hold it."""
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): public(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return list(map(public, value))
    if isinstance(value, BaseException):
        return [type(value).__name__, str(value)]
    if isinstance(value, nn.Module):
        return public(value.state_dict())
    if callable(value):
        return value.__name__
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = getattr(value, "_fields", None) or vars(value)
    return {name: public(getattr(value, name)) for name in names if not name.startswith("_")}


def settings(net):
    """A network's documented attributes."""
    names = {*net.SAVED, "bounds", "num_sources", "num_targets"}
    frozen = {name: net.frozen(name) for name, _ in net.named_parameters()}
    learns = {name: values.requires_grad for name, values in net.named_parameters()}
    return public(
        {name: getattr(net, name) for name in names} | {"frozen": frozen, "learns": learns}
    )
