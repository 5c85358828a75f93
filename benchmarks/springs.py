"""Spring networks: speed against the SciPy baseline, and how often a hard solve converges."""

import time

import numpy as np
import torch

import physnet
from benchmarks.baseline import SpringBaseline
from benchmarks.timing import (
    Work,
    duration,
    in_turns,
    optimizer_step,
    repeated,
    report,
    row,
    training,
)

RATES = {"rest_length": 0.1, "stiffness": 200.0}


def baseline(
    graph: physnet.Graph, task: physnet.datasets.Task, learn: str, lr: float, steps: int
) -> Work:
    """The SciPy script, from the start of training each time."""
    edges = [np.array([graph.find_edges([pair]).item() for pair in pairs]) for pairs in task[:2]]

    def run() -> None:
        plain = SpringBaseline(
            graph.positions.numpy(), graph.edges.numpy(), graph.box.numpy(), *edges
        )
        for _ in range(steps):
            plain.step(task.x.numpy(), task.y.numpy(), lr, 1e-3, learn)

    return run, steps


def speed(learn: str, lr: float) -> None:
    """All take the first 96 steps of training, when each step has most to do, from a cold start."""
    graph, steps = physnet.graphs.jammed(512), 96
    task = physnet.datasets.spring_task(graph)
    draws = torch.Generator().manual_seed(0)
    xs, ys = (values + 0.005 * torch.randn(32, len(values), generator=draws) for values in task[2:])

    def springs() -> physnet.SpringNetwork:
        return physnet.SpringNetwork(graph, task.sources, task.targets, learn=learn)

    def loop() -> None:
        looped.load_state_dict(springs().state_dict())
        repeated(optimizer_step(looped, task.x, task.y, lr), steps)[0]()

    term = physnet.Term(spring, stiffness=1.0, rest_length=graph.vectors().norm(dim=1))
    written = physnet.EnergyNetwork(
        graph, task.sources, task.targets, term, field="position", learn=learn
    )
    looped = springs()
    works = {
        "baseline": baseline(graph, task, learn, lr, steps),
        "train": training(springs(), task.x, task.y, steps, lr),
        "loop": (loop, steps),
        "written": training(written, task.x, task.y, steps, lr),
        "batch": training(springs(), xs, ys, steps, lr),
    }
    times = in_turns(works, rounds=5)
    report(
        f"Baseline / `train`, springs by `{learn}`, 512 nodes", times["baseline"], times["train"]
    )
    report(f"Baseline / optimizer loop, springs by `{learn}`", times["baseline"], times["loop"])
    report(f"Batch of 32 / one sample, springs by `{learn}`", times["batch"], times["train"])
    report(
        f"Springs as an `EnergyNetwork` / `SpringNetwork`, by `{learn}`",
        times["written"],
        times["train"],
    )


def spring(
    a: torch.Tensor, b: torch.Tensor, stiffness: torch.Tensor, rest_length: torch.Tensor
) -> torch.Tensor:
    return 0.5 * stiffness * ((a - b).norm(dim=-1) - rest_length) ** 2


def hard_task(seed: int, nodes: int) -> tuple[physnet.SpringNetwork, torch.Tensor, torch.Tensor]:
    """Coordination from 4.02 to 6 and strains up to 20%.

    Every second task has 15% of its springs at the floor.
    """
    rng = np.random.default_rng(seed)
    graph = physnet.graphs.jammed(nodes, seed=seed, coordination=rng.uniform(4.02, 6))
    task = physnet.datasets.spring_task(graph, seed=seed, strain=0.2)
    uneven = np.where(
        rng.random(graph.num_edges) < 0.15, 1e-6, rng.uniform(0.1, 3, graph.num_edges)
    )
    return (
        physnet.SpringNetwork(
            graph, task.sources, task.targets, stiffness=uneven if seed % 2 else 1.0
        ),
        task.x,
        task.y,
    )


def robustness() -> None:
    """A task passes if its free and clamped solves converge, and a dense eigenvalue check confirms
    the minimum.
    """
    converged, residual, softest = 0, 0.0, 0.0
    for seed in range(200):
        net, x, y = hard_task(seed, 256)
        try:
            physnet.CoupledLearningOptimizer(net, 1.0).backward(x, y)
        except physnet.PhysnetError:
            continue
        converged, residual = converged + 1, max(residual, net.solve(x).residual.item())
        softest = min(softest, physnet.analysis.soft_modes(net, x, count=1)[0].item())
    detail = f"worst force {residual:.0e}, lowest eigenvalue {softest:.0e}"
    row("Hard spring tasks that converge, 256 nodes", f"{converged} of 200", detail)


def large() -> None:
    start = time.perf_counter()
    physnet.graphs.jammed(10_000)
    row("`graphs.jammed(10_000)`", duration(time.perf_counter() - start))
    graph = physnet.graphs.jammed(20_100)
    task = physnet.datasets.spring_task(graph)
    net = physnet.SpringNetwork(graph, task.sources, task.targets, learn="rest_length")
    start = time.perf_counter()
    loss = physnet.train(net, task.x, task.y, steps=30, lr=0.3).loss
    detail = f"{duration((time.perf_counter() - start) / 30)} a step"
    row(
        f"Error ratio after 30 steps, {graph.num_nodes:,} spring nodes",
        f"{loss[-1] / loss[0]:.0e}",
        detail,
    )


def main() -> None:
    for learn, lr in RATES.items():
        speed(learn, lr)
    robustness()
    large()
