"""Circuits: a training step against ngspice, and how often a hard solve converges."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import physnet
from benchmarks.timing import in_turns, report, row, training
from physnet.elements import Diode, Resistor, Transistor
from physnet.terminals import Current, Differential


def mixed_circuit(seed: int) -> tuple[physnet.CircuitNetwork, np.ndarray]:
    """Resistors reach every node, so that the answer is unique.

    Odd seeds have a body effect and modulation.
    """
    rng = np.random.default_rng(seed)
    graph = physnet.graphs.delaunay(int(rng.integers(8, 25)), seed=seed)
    edges, nodes = rng.permutation(graph.edges.numpy()), graph.num_nodes
    chain = rng.permutation(nodes)
    extras = (
        {"body_effect": rng.uniform(0, 0.6), "modulation": rng.uniform(0, 0.1)} if seed % 2 else {}
    )
    parts = [
        Transistor(
            edges[3:],
            gate=rng.uniform(0, 4, len(edges) - 3),
            strength=10 ** rng.uniform(-4, -2),
            **extras,
        ),
        Diode(
            edges[:3], saturation_current=10 ** rng.uniform(-16, -13, 3), ideality=rng.uniform(1, 2)
        ),
        Resistor(np.c_[chain[:-1], chain[1:]], conductance=10 ** rng.uniform(-5, -3, nodes - 1)),
    ]
    net = physnet.CircuitNetwork(graph, [0, (1, 2), Current(3)], [4], parts, ground=[nodes - 1])
    return net, rng.uniform([0, -1, -1e-4], [3, 1, 1e-4])


def hard_circuit(seed: int, **options: str) -> tuple[physnet.CircuitNetwork, np.ndarray]:
    """Up to 20 V either way, gates from off to 8 V, a third of the edges diodes, and resistors over
    six decades.

    Only the target has a resistor to the ground, so other nodes may float. No diode touches a
    source.
    """
    rng = np.random.default_rng(seed)
    graph = physnet.graphs.delaunay(int(rng.integers(16, 100)), seed=seed)
    edges = rng.permuted(graph.edges.numpy(), axis=1)
    kind = np.where(
        (edges < 3).any(1),
        2 * rng.integers(2, size=len(edges)),
        rng.choice(3, len(edges), p=[0.55, 0.35, 0.1]),
    )
    parts = [
        Transistor(
            edges[kind == 0],
            gate=rng.uniform(0, 8, (kind == 0).sum()),
            body_effect=0.5 * (seed % 2),
        ),
        Diode(edges[kind == 1], saturation_current=10 ** rng.uniform(-16, -9, (kind == 1).sum())),
        Resistor(
            [*edges[kind == 2].tolist(), [4, 3]],
            conductance=10 ** rng.uniform(-7, -1, (kind == 2).sum() + 1),
        ),
    ]
    return physnet.CircuitNetwork(graph, [0, 1, 2], [4], parts, ground=[3], **options), rng.uniform(
        -20, 20, 3
    )


def operating_points(net: physnet.CircuitNetwork, x: torch.Tensor, count: int) -> float:
    """Seconds for two, inside one process, at ngspice's default tolerances and with nothing printed
    or altered.
    """
    cards = [
        line
        for line in physnet.to_spice(net, x).split(".op\n")[0].splitlines()
        if not line.startswith(".options")
    ]
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for repeats in (1, 1 + 2 * count):
            control = [
                ".control",
                f"repeat {repeats}",
                "op",
                "destroy all",
                "end",
                "quit",
                ".endc",
                ".end",
            ]
            Path(folder, "net.cir").write_text("\n".join([*cards, *control, ""]))
            start = time.perf_counter()
            subprocess.run(
                ["ngspice", "-b", "net.cir"],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                check=True,
            )
            seconds.append(time.perf_counter() - start)
    return (seconds[1] - seconds[0]) / count


def speed(side: int, steps: int, count: int) -> None:
    """XOR on a periodic grid, one sample a step, at the published rate and nudge."""
    graph, scale = physnet.graphs.lattice(side, periodic=True), side // 4
    node = {place: scale * (place[0] * side + place[1]) for place in np.ndindex(4, 4)}
    gates = Transistor(gate=np.random.default_rng(0).uniform(2, 4, graph.num_edges))
    supplies, target = {node[1, 1]: 0.11, node[1, 3]: 0.33}, Differential(node[2, 2], node[0, 0])
    net = physnet.CircuitNetwork(
        graph, [node[3, 3], node[3, 1]], [target], gates, supplies=supplies
    )
    net.bounds["gate"] = (1.0, 8.0)
    x, y = (
        0.45 * torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]]),
        -0.087 * torch.tensor([[0.0], [1], [1], [0]]),
    )
    work, ours, theirs = training(net, x, y, steps, 0.3, eta=0.5, repeat=1), [], []
    for _ in range(5):
        ours += in_turns({"train": work}, rounds=1)["train"]
        theirs.append(operating_points(net, x[1], count))
    moving = physnet.train(net, x, y, steps=4, lr=0.3, eta=0.5, repeat=1).update.mean()
    report(
        f"Two operating points in ngspice / step, "
        f"{graph.num_edges:,} edges (gates move {moving:.0e} V)",
        theirs,
        ours,
    )


def robustness(count: int = 1000) -> None:
    converged, worst = 0, 0.0
    for seed in range(count):
        net, x = hard_circuit(seed)
        try:
            state = net.solve(x)
        except physnet.PhysnetError:
            continue
        converged, worst = converged + 1, max(worst, state.residual.item())
    row(
        "Hard cold starts that converge, circuits",
        f"{converged} of {count}",
        f"worst imbalance {worst:.0e} A",
    )


def main() -> None:
    if shutil.which("ngspice"):
        speed(4, 100_000, 500)
        speed(25, 500, 3)
    robustness()
