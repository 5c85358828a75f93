"""Small networks of every kind, and independent references."""

import functools
import gzip
import re
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import physnet
from physnet import elements
from physnet.datasets.images import FILES
from physnet.terminals import BoxStrain, Current, Differential, Displacement, Force

ROOT = Path(__file__).parents[1]
COMPILED_KINDS = ["flow", "spring", "linear", "energy", "circuit"]
KINDS = [*COMPILED_KINDS, "layered", "convolutional", "chip"]
jammed = functools.cache(physnet.graphs.jammed)


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


def close(actual, expected, tolerance=1e-12):
    actual, expected = (
        torch.as_tensor(v if torch.is_tensor(v) else np.array(v)).detach().double()
        for v in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0)


def printed_voltages(text):
    return {node: float(value) for node, value in re.findall(r"^(\S+) = (\S+)$", text, re.M)}


def ngspice(net, x, folder):
    """The voltages of the nodes, and of the targets."""
    (folder / "net.cir").write_text(physnet.to_spice(net, x).replace(".endc", "print all\n.endc"))
    done = subprocess.run(
        ["ngspice", "-b", "net.cir"], cwd=folder, capture_output=True, text=True, check=True
    )
    found = printed_voltages(done.stdout)
    nodes = [
        found[f"n{node}"]
        for node in range(sum(bool(re.fullmatch(r"n\d+", name)) for name in found))
    ]
    return nodes, [value for name, value in found.items() if name.startswith("v(")]


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def soft_pipe(p, q, conductance):
    return conductance * (0.5 * (p - q) ** 2 + 0.25 * (p - q) ** 4)


def make(kind, batch=4, **options):
    """A network with 3 sources and 2 targets, and a batch for it."""
    graph, x, y = jammed(32), randn(batch, 3), 0.3 * randn(batch, 2, seed=1)
    if kind == "flow":
        return physnet.FlowNetwork(graph, [0, 1, (2, 3)], [10, (11, 12)], **options), x, y
    if kind == "spring":
        options.setdefault("learn", ("stiffness", "rest_length"))
        return (
            physnet.SpringNetwork(
                graph, graph.edges[[0, 20, 40]], graph.edges[[10, 30]], **options
            ),
            0.02 * x,
            0.05 * y,
        )
    if kind == "linear":
        options.setdefault("learn", ("stiffness", "rest_length"))
        task = [graph.edges[0], Force(9, 1), BoxStrain(0)], [Displacement(20, 0), BoxStrain(1)]
        return (
            physnet.SpringNetwork(graph, *task, pinned=[31], linear=True, **options),
            0.02 * x,
            0.05 * y,
        )
    if kind == "energy":
        return (
            physnet.EnergyNetwork(
                graph,
                [0, 1, (2, 3)],
                [10, (11, 12)],
                physnet.Term(soft_pipe, conductance=1.0),
                **options,
            ),
            x,
            y,
        )
    if kind == "circuit":
        parts = [
            elements.Transistor(gate=3.0, strength=0.4, body_effect=0.1, modulation=0.02),
            elements.Resistor(graph.edges[::4], conductance=1.0),
            elements.Diode(graph.edges[1::9], saturation_current=1e-3, ideality=4.0),
        ]
        sources, targets = [0, Current(1), (2, 3)], [10, Differential(11, 12)]
        return (
            physnet.CircuitNetwork(graph, sources, targets, parts, ground=[31], **options),
            0.5 * x,
            y,
        )
    if kind == "chip":  # Of about 1 S, so that the other kinds' rates suit it.
        devices = physnet.Devices(low=1e-3, high=1.0, bits=None, stuck=0.0)
        options = {"gain": 2.0, "feedback": 0.5, "read_noise": 0.0, **options}
        net = physnet.ChipNetwork([3, 8, 6, 2], devices=devices, **options)
        for values in net.parameters():
            values.data.mul_(0.9).add_(0.02)  # At the ends of its range, a device has a kink.
        return net, x, y
    if kind == "convolutional":
        layers = (1, 1, 3), [(4, (1, 2), 1, (0, 1)), (6, (1, 2), 2)], [2]
        net = physnet.ConvolutionalNetwork(*layers, gain=2.0, scales=(4, 2, 1), **options)
    else:
        net = physnet.LayeredNetwork([3, 8, 6, 2], gain=4.0, **options)
    net.bounds["conductance"] = (1e-6, float("inf"))
    return net, x, y


def take_plain_path(net, monkeypatch):
    monkeypatch.setattr(type(net), "rig_recipe", lambda _: None)


def flat(net):
    return torch.cat([values.detach().flatten() for values in net.parameters()])


def grads(net):
    return torch.cat(
        [values.grad.flatten() for values in net.parameters() if values.grad is not None]
    )


def squared(outputs, y):
    return 0.5 * (outputs - y).square().sum(-1).mean()


def update(net, x, y, eta=1e-3, **options):
    net.zero_grad()
    physnet.CoupledLearningOptimizer(net, 0.1, eta, **options).backward(x, y)
    return grads(net)


def run(optimizer, x, y, steps=3):
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append(optimizer.backward(x, y).item())
        optimizer.step()
    return losses


def laplacian(graph, k):
    incidence = np.zeros((graph.num_edges, graph.num_nodes))
    for row, (i, j) in zip(incidence, graph.edges.tolist()):
        row[i] += 1
        row[j] -= 1
    return incidence.T @ (np.asarray(k)[:, None] * incidence)


def terminal_rows(graph, terminals):
    rows = np.zeros((len(terminals), graph.num_nodes))
    for row, terminal in zip(rows, terminals):
        row[list(np.atleast_1d(terminal))] = [1, -1][: np.size(terminal)]
    return rows


def bordered_solve(graph, k, held, values):
    """Pressures by Lagrange multipliers and dense least squares."""
    rows = terminal_rows(graph, held)
    system = np.block([[laplacian(graph, k), rows.T], [rows, np.zeros((len(held),) * 2)]])
    return np.linalg.lstsq(system, np.r_[np.zeros(graph.num_nodes), values], rcond=1e-13)[0][
        : graph.num_nodes
    ]


def write_idx(folder, *, zipped=False):
    """A toy set in MNIST's format: each class lights its own rows."""
    folder.mkdir(parents=True)
    rng, contents = np.random.default_rng(0), []
    for count in (700, 100):
        labels = np.arange(count, dtype=np.uint8) % 10
        images = rng.integers(0, 60, (count, 28, 28), dtype=np.uint8)
        for image, label in zip(images, labels):
            image[4 + 2 * label : 6 + 2 * label] += 190
        contents += [
            struct.pack(">4I", 2051, count, 28, 28) + images.tobytes(),
            struct.pack(">2I", 2049, count) + labels.tobytes(),
        ]
    for name, raw in zip(FILES, contents):
        (folder / (name + ".gz" * zipped)).write_bytes(gzip.compress(raw, 1) if zipped else raw)
    return folder


def load_pickle(path):
    """One that a release wrote, under NumPy 2."""
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":
        pytest.skip("NumPy 1 cannot open what NumPy 2 has pickled")
    return torch.load(path, weights_only=False)
