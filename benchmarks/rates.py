"""Training with no `lr`: the error that is left on 40 learnable tasks, and the search's cost."""

import copy
import statistics
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

import physnet
from benchmarks.timing import in_turns, report, row
from physnet.elements import Transistor
from physnet.networks import Network

STEPS = 500
SAMPLES = 4
Task = tuple[Network, Tensor, Tensor]


def taught(net: Network, x: np.ndarray, spread: float, rng: np.random.Generator) -> Task:
    """The desired outputs are those of the same network with other parameters, so they can be met.

    `spread` is the standard deviation of the logarithm of each parameter's factor.
    """
    teacher = copy.deepcopy(net)
    with torch.no_grad():
        for values in teacher.parameters():
            if values.requires_grad:
                values *= torch.from_numpy(rng.lognormal(0.0, spread, len(values)))
        return net, torch.from_numpy(x), teacher(x)


def _terminals(graph: physnet.Graph, rng: np.random.Generator) -> list[int]:
    return rng.choice(graph.num_nodes, 7, replace=False).tolist()


def pipes(rng: np.random.Generator) -> Task:
    graph = physnet.graphs.delaunay(int(rng.integers(32, 256)), seed=int(rng.integers(1000)))
    nodes = _terminals(graph, rng)
    net = physnet.FlowNetwork(graph, nodes[:3], nodes[3:6], ground=nodes[6:])
    return taught(net, rng.normal(size=(SAMPLES, 3)), 1.0, rng)


def vessels(rng: np.random.Generator) -> Task:
    """Poiseuille's law for blood, in SI units. The conductances span about four decades."""
    graph = physnet.graphs.delaunay(int(rng.integers(32, 256)), seed=int(rng.integers(1000)))
    nodes = _terminals(graph, rng)
    radius = 3e-6 * rng.lognormal(0.0, 0.5, graph.num_edges)
    length = 80e-6 * graph.vectors().norm(dim=1).numpy()
    conductance = np.pi * radius**4 / (8 * 3.5e-3 * length)
    net = physnet.FlowNetwork(
        graph, nodes[:3], nodes[3:6], ground=nodes[6:], conductance=conductance
    )
    return taught(net, rng.uniform(1e3, 1e4, (SAMPLES, 3)), 1.0, rng)


def springs(rng: np.random.Generator) -> Task:
    graph = physnet.graphs.jammed(int(rng.choice([32, 64, 128])), seed=int(rng.integers(1000)))
    task = physnet.datasets.spring_task(graph, 3, 2, seed=int(rng.integers(1000)))
    net = physnet.SpringNetwork(graph, task.sources, task.targets, stiffness=2e7)
    return taught(net, rng.uniform(-0.02, 0.02, (SAMPLES, 3)), 0.7, rng)


def transistors(rng: np.random.Generator) -> Task:
    graph = physnet.graphs.lattice(int(rng.integers(4, 8)), periodic=True)
    nodes = _terminals(graph, rng)
    parts = [Transistor(gate=3.0, strength=2e-4)]
    net = physnet.CircuitNetwork(graph, nodes[:3], nodes[3:5], parts, ground=nodes[6:])
    return taught(net, rng.uniform(0.0, 0.45, (SAMPLES, 3)), 0.25, rng)


FAMILIES: list[Callable[[np.random.Generator], Task]] = [pipes, vessels, springs, transistors]


def tasks(seeds: range = range(10)) -> Iterator[tuple[str, Task]]:
    """The search's constants were chosen on the seeds from 100 on."""
    for number, family in enumerate(FAMILIES):
        for seed in seeds:
            yield family.__name__, family(np.random.default_rng([number, seed]))


def error_left(task: Task, **options: object) -> float:
    """The squared error after `STEPS`, over the first."""
    net, x, y = task
    first = (net(x) - y).square().sum().item()
    physnet.train(net, x, y, steps=STEPS, **options)
    return (net(x) - y).square().sum().item() / first


def _errors(what: str, **options: object) -> None:
    left = [error_left(task, **options) for _, task in tasks()]
    row(f"The error left with no lr, {what}", f"{statistics.median(left):.0e}", f"{max(left):.0e}")


def _cost(steps: int) -> None:
    net, x, y = springs(np.random.default_rng(0))
    lr = physnet.suggest_lr(net, x, y)
    times = in_turns(
        {
            "found": (lambda: physnet.train(copy.deepcopy(net), x, y, steps=steps), 1),
            "given": (lambda: physnet.train(copy.deepcopy(net), x, y, steps=steps, lr=lr), 1),
        }
    )
    report(f"{steps:,} steps with no lr, over those with it", times["found"], times["given"])


def main() -> None:
    _errors("median and worst of 40 tasks")
    _errors("by Adam", base=torch.optim.Adam)
    _errors("one sample a step", batch_size=1, seed=0)
    for steps in (STEPS, 10_000):
        _cost(steps)
